from kernels.coupled import *
