from kernels.actions import *
