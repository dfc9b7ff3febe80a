"""Euclidean projection on the simplex by Michelot's method, which needs no sort."""

import numpy as np
from numba import prange

from .jit import Floats, leaf, parallel_kernel, summing_leaf


@summing_leaf
def _above(x: Floats, level: float) -> tuple[float, int]:
    total, count = 0.0, 0
    for i in range(len(x)):
        # Written so that a NaN counts, and spreads.
        total += 0.0 if x[i] <= level else x[i]
        count += 0 if x[i] <= level else 1
    return total, count


@leaf
def _project_row(x: Floats, mass: float) -> None:
    level, kept = -np.inf, len(x) + 1
    while True:
        total, count = _above(x, level)
        if count >= kept or count == 0:
            break
        level, kept = (total - mass) / count, count
    for i in range(len(x)):
        x[i] = 0.0 if x[i] <= level else x[i] - level


@parallel_kernel
def project_rows(x: Floats, masses: Floats) -> None:
    """Replace each row by the closest non-negative one that sums to `masses[n]`."""
    for n in prange(len(x)):
        _project_row(x[n], masses[n])
