from kernels.minimise import *
