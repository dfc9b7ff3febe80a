from kernels.elimination import *
