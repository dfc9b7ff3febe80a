from kernels.steps import *
