from kernels.h1 import *
