from kernels.vectors import *
