from kernels.equations import *
