from kernels.downhill import *
