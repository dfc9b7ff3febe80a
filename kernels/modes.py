"""Products with a table of modes. BLAS would leave its threads spinning against the kernels'.

The table may be too large for the cache, so several rows share each reading of it, and take four
of its modes at a time.
"""

import numpy as np
from numba import prange

from .jit import Floats, leaf, parallel_kernel, summing_leaf

_ROWS = 8


@summing_leaf
def _project_row(x: Floats, table: Floats, first: int, out: Floats) -> None:
    last = len(table) - 1
    j, k, m = min(first + 1, last), min(first + 2, last), min(first + 3, last)
    a = b = c = d = 0.0
    for i in range(len(x)):
        a, b = a + x[i] * table[first, i], b + x[i] * table[j, i]
        c, d = c + x[i] * table[k, i], d + x[i] * table[m, i]
    out[first], out[j], out[k], out[m] = a, b, c, d


@leaf
def _project_rows(x: Floats, table: Floats, start: int, out: Floats) -> None:
    for first in range(0, len(table), 4):
        for n in range(start, min(start + _ROWS, len(x))):
            _project_row(x[n], table, first, out[n])


@parallel_kernel
def project(x: Floats, table: Floats, out: Floats) -> None:
    """out = x tableᵀ."""
    for group in prange((len(x) + _ROWS - 1) // _ROWS):
        _project_rows(x, table, _ROWS * np.int64(group), out)


@leaf
def _superpose_rows(shares: Floats, table: Floats, start: int, out: Floats) -> None:
    last = len(table) - 1
    for first in range(0, len(table), 4):
        j, k, m = min(first + 1, last), min(first + 2, last), min(first + 3, last)
        one, two, three, four = table[first], table[j], table[k], table[m]
        for n in range(start, min(start + _ROWS, len(out))):
            a, b = shares[n, first], shares[n, j] if j > first else 0.0
            c, d = shares[n, k] if k > j else 0.0, shares[n, m] if m > k else 0.0
            row = out[n]
            for i in range(len(row)):
                row[i] += (a * one[i] + b * two[i]) + (c * three[i] + d * four[i])


@parallel_kernel
def superpose(shares: Floats, table: Floats, out: Floats) -> None:
    """out += shares table."""
    for group in prange((len(out) + _ROWS - 1) // _ROWS):
        _superpose_rows(shares, table, _ROWS * np.int64(group), out)
