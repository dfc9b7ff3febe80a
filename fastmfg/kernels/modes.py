from kernels.modes import *
