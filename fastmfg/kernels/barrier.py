from kernels.barrier import *
