"""Interpolation and averages along one axis of an array viewed as (outer, axis, inner)."""

import numpy as np
from numba import prange

from .jit import Floats, Ints, kernel, leaf, parallel_kernel


@leaf
def _blend(weights: Floats, a: float, b: float, c: float, d: float, positive: bool) -> float:
    value = weights[0] * a + weights[1] * b + weights[2] * c + weights[3] * d
    # A cubic undershoots beside a steep rise, which a density cannot afford.
    return max(value, 0.5 * min(b, c)) if positive else value


@leaf
def _interpolate_slab(index: Ints, weights: Floats, positive: bool, x: Floats, out: Floats) -> None:
    if x.shape[1] == 1:
        for i in range(len(index)):
            a, b = x[np.uint64(index[i, 0]), 0], x[np.uint64(index[i, 1]), 0]
            c, d = x[np.uint64(index[i, 2]), 0], x[np.uint64(index[i, 3]), 0]
            out[i, 0] = _blend(weights[i], a, b, c, d, positive)
        return
    for i in range(len(index)):
        first, second, third = x[index[i, 0]], x[index[i, 1]], x[index[i, 2]]
        fourth, row, weight = x[index[i, 3]], out[i], weights[i]
        for k in range(len(row)):
            row[k] = _blend(weight, first[k], second[k], third[k], fourth[k], positive)


@parallel_kernel
def interpolate(index: Ints, weights: Floats, positive: bool, x: Floats, out: Floats) -> None:
    """out[:, i] = Σ_k weights[i, k] x[:, index[i, k]], over four points."""
    for n in prange(len(x)):
        _interpolate_slab(index, weights, positive, x[n], out[n])


@kernel
def collect(position: Floats, periodic: bool, x: Floats, out: Floats) -> None:
    """Means of x under the hat around each node of `out`, among which x[:, i] is at position[i]."""
    side = out.shape[1]
    for n in range(len(x)):
        total, weight = out[n], np.zeros(side)
        for j in range(side):
            for k in range(total.shape[1]):
                total[j, k] = 0.0
        for i in range(len(position)):
            left = int(np.floor(position[i]))
            for node in range(left, left + 2):
                share, j = 1.0 - abs(position[i] - node), min(max(node, 0), side - 1)
                j = node % side if periodic and j != node else j
                weight[j] += share
                for k in range(total.shape[1]):
                    total[j, k] += share * x[n, i, k]
        for j in range(side):
            for k in range(total.shape[1]):
                total[j, k] /= weight[j]
