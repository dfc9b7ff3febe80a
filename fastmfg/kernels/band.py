from kernels.band import *
