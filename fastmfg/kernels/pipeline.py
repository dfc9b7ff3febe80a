from kernels.pipeline import *
