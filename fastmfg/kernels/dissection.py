from kernels.dissection import *
