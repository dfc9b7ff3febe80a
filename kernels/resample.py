"""Interpolation and averages along one axis of an array viewed as (outer, axis, inner)."""

import numpy as np
from numba import prange

from .jit import Floats, Ints, leaf, parallel_kernel


@leaf
def _blend(weights: Floats, a: float, b: float, c: float, d: float, positive: bool) -> float:
    value = weights[0] * a + weights[1] * b + weights[2] * c + weights[3] * d
    # A cubic undershoots beside a steep rise, which a density cannot afford.
    return max(value, 0.5 * min(b, c) - (0.0 if positive else np.inf))


@leaf
def _interpolate_slab(index: Ints, weights: Floats, positive: bool, x: Floats, out: Floats) -> None:
    # Every width is named, so that the compiler knows the strides.
    if x.shape[1] == out.shape[1] == 1 and index.shape[1] == weights.shape[1] == 4:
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


@leaf
def _collect_slab(
    left: Ints, right: Ints, share: Floats, scale: Floats, x: Floats, out: Floats
) -> None:
    for j in range(len(out)):
        for k in range(out.shape[1]):
            out[j, k] = 0.0
    if x.shape[1] == 1:
        for i in range(len(share)):
            a, b = np.uint64(left[i]), np.uint64(right[i])
            out[a, 0] += (1.0 - share[i]) * scale[a] * x[i, 0]
            out[b, 0] += share[i] * scale[b] * x[i, 0]
        return
    for i in range(len(share)):
        for node, weight in ((left[i], 1.0 - share[i]), (right[i], share[i])):
            total, row, factor = out[node], x[i], weight * scale[node]
            for k in range(len(row)):
                total[k] += factor * row[k]


@parallel_kernel
def collect(left: Ints, right: Ints, share: Floats, scale: Floats, x: Floats, out: Floats) -> None:
    """Add x[:, i] to the nodes left[i] and right[i], the latter's `share` of it; then `scale`."""
    for n in prange(len(x)):
        _collect_slab(left, right, share, scale, x[n], out[n])
