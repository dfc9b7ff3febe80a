from kernels.mixing import *
