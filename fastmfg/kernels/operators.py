from kernels.operators import *
