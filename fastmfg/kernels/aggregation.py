from kernels.aggregation import *
