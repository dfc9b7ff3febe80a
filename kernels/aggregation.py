"""Sweeps on large graphs: algebraic multigrid that merges strongly linked states.

All levels share one CSR structure with symmetric pattern; `starts[l]` is the first state of level
l. `parent` maps a state to its coarse state, or to -1 where relaxation alone suffices. `target`
maps an entry to its coarse entry, to INSIDE an aggregate, or to OUTSIDE the coarse level.
Only linked states merge, so a coarse state never straddles a wall.
"""

import numpy as np
from numba import njit

from .jit import OPTIONS, Floats, Ints, leaf

INSIDE, OUTSIDE = -1, -2
RELAX_UP, RELAX_DOWN, RESTRICT, PROLONG = range(4)


@njit(cache=True, **OPTIONS)
def pair_states(indptr: Ints, indices: Ints, strength: Floats, wanted: Ints) -> Ints:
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
def _build_step(
    starts: Ints, indptr: Ints, mirror: Ints, parent: Ints, target: Ints, places: Ints,
    rates: Floats, tau: float, leak: float, softening: float, forward: bool,
    out: Floats, pull: Floats, diagonal: Floats,
) -> None:  # fmt: skip
    for k in range(len(out)):
        out[k] = 0.0
    for i in range(len(diagonal)):
        diagonal[i] = leak if i < starts[1] else 0.0
    for side in range(2):
        for link in range(places.shape[1]):
            if places[side, link] >= 0:
                out[np.uint32(places[side, link])] += tau * rates[side, link]
    for i in range(len(diagonal)):
        lost = total = diagonal[i]
        for k in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
            rate, back = out[k], out[np.uint32(mirror[k])]
            pull[k] = back if forward else rate
            total += rate
            if target[k] >= 0:
                out[np.uint32(target[k])] += rate - softening * min(rate, back)
            elif target[k] == OUTSIDE:
                lost += rate
        diagonal[i] = total
        if parent[i] >= 0:
            diagonal[parent[i]] += lost


@leaf
def _gathered(indptr: Ints, indices: Ints, pull: Floats, i: int, b: Floats, x: Floats) -> float:
    total = b[i]
    for k in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
        total += pull[k] * x[np.uint32(indices[k])]
    return total


@leaf
def _perform(
    task: int, l: int, starts: Ints, indptr: Ints, indices: Ints, parent: Ints, pull: Floats,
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


@njit(cache=True, **OPTIONS)
def sweep_aggregated(
    starts: Ints, indptr: Ints, indices: Ints, mirror: Ints, parent: Ints, target: Ints,
    places: Ints, plan: Ints, softening: float, rates: Floats, tau: Floats, leak: Floats,
    weight: Floats, forward: bool, entries: Floats, states: Floats, y: Floats,
) -> None:  # fmt: skip
    """Sweep y in place, following the (task, level) pairs of `plan` at each step.

    `softening` is the share of the diffusion that a coarser level drops. `entries` (2, ·) and
    `states` (3, ·) are scratch.
    """
    steps, size = len(rates), y.shape[1]
    out, pull, diagonal, b, x = entries[0], entries[1], states[0], states[1], states[2]
    for step in range(steps):
        n = step if forward else steps - 1 - step
        new, old = (n + 1, n) if forward else (n, n + 1)
        w = weight[n]
        _build_step(
            starts, indptr, mirror, parent, target, places, rates[n], tau[n], leak[n], softening,
            forward, out, pull, diagonal,
        )  # fmt: skip
        for i in range(size):
            b[i], x[i] = y[old, i] + w * y[new, i], y[old, i]
        for k in range(len(plan)):
            _perform(plan[k, 0], plan[k, 1], starts, indptr, indices, parent, pull, diagonal, b, x)
        for i in range(size):
            y[new, i] = (x[i] - (1.0 - w) * y[old, i]) / w
