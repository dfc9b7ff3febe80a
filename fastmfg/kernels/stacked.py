from kernels.stacked import *
