from kernels.hamiltonian import *
