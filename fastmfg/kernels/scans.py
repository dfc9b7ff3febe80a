from kernels.scans import *
