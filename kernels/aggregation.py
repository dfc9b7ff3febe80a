"""Sweeps on large graphs: algebraic multigrid that merges strongly linked states.

Only linked states merge, so a coarse state never straddles a wall.
"""

from typing import NamedTuple

import numpy as np
from numba import prange

from .jit import TINY, Flags, Floats, Ints, Singles, kernel, leaf, parallel_kernel
from .steps import Steps, Sweep

INSIDE, OUTSIDE = -1, -2
RELAX_UP, RELAX_DOWN, RESTRICT, PROLONG = range(4)


class Aggregates(NamedTuple):
    """All levels in one CSR structure with a symmetric pattern."""

    #: The first state of each level, and the number of states.
    starts: Ints
    indptr: Ints
    indices: Ints
    #: Each entry's place in the transpose.
    mirror: Ints
    #: Each state's coarse state, or -1 where relaxation alone suffices.
    parent: Ints
    #: Each entry's coarse entry, or INSIDE an aggregate, or OUTSIDE the coarse level.
    target: Ints
    #: (2, links): the entry that holds each rate, or -1.
    places: Ints


class Matrices(NamedTuple):
    """Each step's matrix on the `Aggregates`. The lengths may stop at any level."""

    #: (steps, 2, entries): minus the matrix off its diagonal, and the transpose.
    pulls: Singles
    #: (steps, states)
    diagonal: Floats

    def only(self, which: slice) -> "Matrices":
        return Matrices(self.pulls[which], self.diagonal[which])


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
    levels: Aggregates, softening: float, steps: Steps, matrices: Matrices, n: int, out: Floats
) -> None:
    size, indptr, mirror = levels.starts[1], levels.indptr, levels.mirror
    parent, target, places = levels.parent, levels.target, levels.places
    rates, tau, leak = steps.rates[n], steps.tau[n], steps.leak[n]
    pulls, diagonal = matrices.pulls[n], matrices.diagonal[n]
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
    levels: Aggregates, softening: float, steps: Steps, matrices: Matrices, scratch: Floats
) -> None:
    """Fill `matrices`.

    `softening` is the share of the diffusion that a coarser level drops, and `scratch` is
    (threads, entries).
    """
    for worker in prange(len(scratch)):
        for n in range(worker, len(steps.rates), len(scratch)):
            _factor_step(levels, softening, steps, matrices, n, scratch[worker])


@leaf
def _gathered(indptr: Ints, indices: Ints, pull: Singles, i: int, b: Floats, x: Floats) -> float:
    total = b[i]
    for k in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
        total += pull[k] * x[np.uint32(indices[k])]
    return total


@leaf
def _perform(
    task: int, l: int, levels: Aggregates, pull: Singles, diagonal: Floats, sweep: Sweep
) -> None:
    starts, indptr, indices, parent = levels.starts, levels.indptr, levels.indices, levels.parent
    b, x = sweep.b, sweep.x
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
    levels: Aggregates, plan: Ints, matrices: Matrices, weight: Floats, sweep: Sweep
) -> None:
    """Follow the (task, level) pairs of `plan` at each step."""
    (pulls, diagonal), (y, forward, b, x) = matrices, sweep
    steps, size = len(pulls), y.shape[1]
    for step in range(steps):
        n = step if forward else steps - 1 - step
        new, old = (n + 1, n) if forward else (n, n + 1)
        w, pull = weight[n], pulls[n, 1 if forward else 0]
        for i in range(size):
            b[i], x[i] = y[old, i] + w * y[new, i] + TINY, y[old, i]
        for task, level in plan:
            _perform(task, level, levels, pull, diagonal[n], sweep)
        for i in range(size):
            y[new, i] = (x[i] - (1.0 - w) * y[old, i]) / w
