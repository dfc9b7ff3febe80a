"""Sweeps on large graphs: algebraic multigrid that merges strongly linked states.

All levels share one CSR structure with symmetric pattern; `starts[l]` is the first state of level
l. `parent` maps a state to its coarse state, or to -1 where relaxation alone suffices. `target`
maps an entry to its coarse entry, to INSIDE an aggregate, or to OUTSIDE the coarse level.
Only linked states merge, so a coarse state never straddles a wall.
"""

import numpy as np
from numba import prange

from .jit import TINY, Flags, Floats, Ints, Singles, kernel, leaf, parallel_kernel

INSIDE, OUTSIDE = -1, -2
RELAX_UP, RELAX_DOWN, RESTRICT, PROLONG = range(4)


@kernel
def pair_states(indptr: Ints, indices: Ints, strength: Floats, wanted: Flags) -> Ints:
    """Number the aggregates: each wanted state joins a free strong neighbour, or its strongest."""
    group, count = np.full(len(wanted), -1, np.int64), 0
    for i in range(len(wanted)):
        if group[i] >= 0 or not wanted[i]:
            continue
        free, best, free_strength, best_strength = -1, -1, 0.0, 0.0
        for k in range(indptr[i], indptr[i + 1]):
            j = indices[k]
            if j == i or not wanted[j]:
                continue
            if strength[k] > best_strength:
                best, best_strength = j, strength[k]
            # The margin breaks near ties by index, which keeps the aggregates of a grid square.
            if group[j] < 0 and strength[k] > 1.3 * free_strength:
                free, free_strength = j, strength[k]
        if free >= 0 and free_strength >= 0.25 * best_strength:
            group[i] = group[free] = count
            count += 1
        elif best >= 0 and group[best] >= 0:
            group[i] = group[best]
        else:
            group[i] = count
            count += 1
    return group


@leaf
def _factor_step(
    size: int, indptr: Ints, mirror: Ints, parent: Ints, target: Ints, places: Ints,
    softening: float, rates: Floats, tau: float, leak: float, out: Floats, pulls: Singles,
    diagonal: Floats,
) -> None:  # fmt: skip
    states, entries = len(diagonal), len(out)
    for k in range(entries):
        out[k] = 0.0
    for i in range(states):
        diagonal[i] = leak if i < size else 0.0
    for side in range(2):
        for link in range(places.shape[1]):
            if places[side, link] >= 0:
                out[np.uint32(places[side, link])] += tau * rates[side, link]
    for i in range(states):
        lost = total = diagonal[i]
        for k in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
            rate, back = out[k], out[np.uint32(mirror[k])]
            pulls[0, k], pulls[1, k] = rate, back
            total += pulls[0, k]  # as rounded, so that the row's sum stays exact
            if 0 <= target[k] < entries:
                out[np.uint32(target[k])] += rate - softening * min(rate, back)
            elif target[k] == OUTSIDE:
                lost += rate
        diagonal[i] = total
        if 0 <= parent[i] < states:
            diagonal[parent[i]] += lost


@parallel_kernel
def factor_aggregated(
    size: int, indptr: Ints, mirror: Ints, parent: Ints, target: Ints, places: Ints,
    softening: float, rates: Floats, tau: Floats, leak: Floats, scratch: Floats, pulls: Singles,
    diagonal: Floats,
) -> None:  # fmt: skip
    """Fill `pulls` (steps, 2, entries), the matrix and its transpose, and `diagonal`.

    Their lengths may stop at any level. `softening` is the share of the diffusion that a coarser
    level drops, and `scratch` is (threads, entries).
    """
    for worker in prange(len(scratch)):
        for n in range(worker, len(rates), len(scratch)):
            _factor_step(
                size, indptr, mirror, parent, target, places, softening, rates[n], tau[n], leak[n],
                scratch[worker], pulls[n], diagonal[n],
            )  # fmt: skip


@leaf
def _gathered(indptr: Ints, indices: Ints, pull: Singles, i: int, b: Floats, x: Floats) -> float:
    total = b[i]
    for k in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
        total += pull[k] * x[np.uint32(indices[k])]
    return total


@leaf
def _perform(
    task: int, l: int, starts: Ints, indptr: Ints, indices: Ints, parent: Ints, pull: Singles,
    diagonal: Floats, b: Floats, x: Floats,
) -> None:  # fmt: skip
    first, last = starts[l], starts[l + 1]
    if task == RESTRICT:
        for i in range(last, starts[l + 2]):
            b[i] = x[i] = 0.0
        for i in range(first, last):
            if parent[i] >= 0:
                b[parent[i]] += _gathered(indptr, indices, pull, i, b, x) - diagonal[i] * x[i]
    elif task == PROLONG:
        for i in range(first, last):
            if parent[i] >= 0:
                x[i] += x[parent[i]]
    else:
        for step in range(last - first):
            i = first + step if task == RELAX_UP else last - 1 - step
            scale = 1.0 / diagonal[i]
            x[i] = _gathered(indptr, indices, pull, i, b, x) * scale


@kernel
def sweep_aggregated(
    starts: Ints, indptr: Ints, indices: Ints, parent: Ints, plan: Ints, pulls: Singles,
    diagonal: Floats, weight: Floats, forward: bool, b: Floats, x: Floats, y: Floats,
) -> None:  # fmt: skip
    """Sweep y in place, following the (task, level) pairs of `plan` at each step."""
    steps, size = len(pulls), y.shape[1]
    for step in range(steps):
        n = step if forward else steps - 1 - step
        new, old = (n + 1, n) if forward else (n, n + 1)
        w, pull = weight[n], pulls[n, 1 if forward else 0]
        for i in range(size):
            b[i], x[i] = y[old, i] + w * y[new, i] + TINY, y[old, i]
        for task, level in plan:
            _perform(task, level, starts, indptr, indices, parent, pull, diagonal[n], b, x)
        for i in range(size):
            y[new, i] = (x[i] - (1.0 - w) * y[old, i]) / w
