from kernels.lanes import *
