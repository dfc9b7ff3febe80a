from kernels.differences import *
