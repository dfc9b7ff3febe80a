"""Arrays whose rows hold several populations side by side."""

from typing import NamedTuple

import numpy as np
from numba import prange

from .jit import BLOCK, Floats, Ints, leaf, parallel_kernel, stack_block


class Dependence(NamedTuple):
    """A function of some populations' θ in each state, that enters some populations' costs."""

    #: (sources, rows, states): its derivative in each source.
    slopes: Floats
    sources: Ints
    payers: Ints


@leaf
def _copy_row(source: Floats, count: int, target: Floats) -> None:
    for i in range(count):
        target[i] = source[i]


@parallel_kernel
def copy_columns(source: Floats, start: int, count: int, target: Floats, first: int) -> None:
    """target[:, first : first + count] = source[:, start : start + count]."""
    for n in prange(len(source)):
        _copy_row(source[n, start:], count, target[n, first:])


@leaf
def _cross_row(dependence: Dependence, change: Floats, scale: float, out: Floats, n: int) -> None:
    (slopes, sources, payers), total = dependence, stack_block()
    size = slopes.shape[2]
    for first in range(0, size, BLOCK):
        count = min(BLOCK, size - first)
        for i in range(count):
            total[i] = 0.0
        for k in range(len(sources)):
            slope, moved = slopes[k, n, first:], change[sources[k] * size + first :]
            for i in range(count):
                total[i] += slope[i] * moved[i]
        for payer in payers:
            own = -1
            for k in range(len(sources)):
                own = k if sources[k] == payer else own
            cost, moved = out[payer * size + first :], change[payer * size + first :]
            if own < 0:
                for i in range(count):
                    cost[i] += scale * total[i]
            else:
                slope = slopes[own, n, first:]
                for i in range(count):
                    cost[i] += scale * (total[i] - slope[i] * moved[i])


@parallel_kernel
def add_cross_response(dependence: Dependence, change: Floats, scale: Floats, out: Floats) -> None:
    """To each payer's part of row n, add `scale[n]` times the change that the others cause."""
    for n in prange(len(change)):
        _cross_row(dependence, change[n], scale[n], out[n], np.int64(n))
