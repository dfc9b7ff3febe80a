from kernels.upwind import *
