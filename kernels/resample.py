"""Interpolation and averages along one axis of an array viewed as (outer, axis, inner)."""

from typing import Any

import numpy as np
from numba import prange

from .jit import Floats, Ints, leaf, parallel_kernel
from .lanes import LANES, if_less, load, square_in, square_out, store

# Short lines share their scratch memory until they add up to this length.
_GROUP = 2048


@leaf
def _blend(weights: Any, a: float, b: float, c: float, d: float, positive: bool) -> float:
    value = weights[0] * a + weights[1] * b + weights[2] * c + weights[3] * d
    # A cubic undershoots beside a steep rise, which a density cannot afford.
    return max(value, 0.5 * min(b, c) - (0.0 if positive else np.inf))


@leaf
def _interpolate_slab(index: Ints, weights: Floats, positive: bool, x: Floats, out: Floats) -> None:
    for i in range(len(index)):
        first, second, third = x[index[i, 0]], x[index[i, 1]], x[index[i, 2]]
        fourth, row, weight = x[index[i, 3]], out[i], weights[i]
        for k in range(len(row)):
            row[k] = _blend(weight, first[k], second[k], third[k], fourth[k], positive)


@leaf
def _interpolate_lines(
    stencil: tuple[Ints, Floats, bool], x: Floats, out: Floats, starts: Ints, turned: Floats
) -> None:
    """Along `LANES` lines at once, which begin at `starts[0]` in x and at `starts[1]` in `out`.

    They are `turned` so that each has a lane. Where a length is no multiple of `LANES`, the last
    squares overlap.
    """
    (index, weights, positive), size = stencil, turned.shape[1]
    for j in range(0, size, LANES):
        square_in(x, starts[0], turned, 0, min(j, size - LANES))
    for first in range(0, len(index), LANES):
        i = min(first, len(index) - LANES)
        for k in range(LANES):
            at, weight = index[i + k], weights[i + k]
            a, b = load(turned, 0, np.int64(at[0])), load(turned, 0, np.int64(at[1]))
            c, d = load(turned, 0, np.int64(at[2])), load(turned, 0, np.int64(at[3]))
            value = weight[0] * a + weight[1] * b + weight[2] * c + weight[3] * d
            least = 0.5 * if_less(c, b, c, b)
            store(turned, 1, k, if_less(value, least, least, value) if positive else value)
        square_out(out[i:], starts[1], turned, 1, 0)


@parallel_kernel
def interpolate(index: Ints, weights: Floats, positive: bool, x: Floats, out: Floats) -> None:
    """out[:, i] = Σ_k weights[i, k] x[:, index[i, k]], over four points."""
    lines, size, inner = x.shape
    by_lines = inner == 1 and min(size, len(index)) >= LANES
    share = LANES * max(_GROUP // len(index), 1) if by_lines else 1
    source, target = x.reshape(-1), out.reshape(-1)
    for group in prange(-(-lines // share)):
        first: Any = share * np.int64(group)
        if not by_lines:
            _interpolate_slab(index, weights, positive, x[first], out[first])
            continue
        starts, turned = np.empty((2, LANES), np.intp), np.empty((2, size, LANES))
        for n in range(first, min(first + share, lines), LANES):
            for k in range(LANES):
                line = min(n + k, lines - 1)
                starts[0, k], starts[1, k] = line * size, line * len(index)
            _interpolate_lines((index, weights, positive), source, target, starts, turned)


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
