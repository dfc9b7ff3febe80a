from kernels.stencil import *
