from kernels.jit import *
