from kernels.space_time import *
