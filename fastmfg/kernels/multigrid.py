from kernels.multigrid import *
