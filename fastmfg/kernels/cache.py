from kernels.cache import *
