from kernels.fronts import *
