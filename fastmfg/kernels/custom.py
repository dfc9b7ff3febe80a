from kernels.custom import *
