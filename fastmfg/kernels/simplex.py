from kernels.simplex import *
