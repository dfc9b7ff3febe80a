from kernels.short_line import *
