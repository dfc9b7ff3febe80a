from kernels.relaxation import *
