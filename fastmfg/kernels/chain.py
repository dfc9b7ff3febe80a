from kernels.chain import *
