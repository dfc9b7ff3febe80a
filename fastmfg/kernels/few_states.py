from kernels.few_states import *
