from kernels.resample import *
