"""Multigrid for a whole Newton system, which merges states and keeps every time step.

The unknowns of state i in step n are U = δu_n and φ = δθ_{n+1} / ω, for positive weights ω like θ.
With the value equations multiplied by ω, and sums over the links of i, the rows are

    leak U - cost φ - carry_n U_{n+1}        + Σ flux_ij (U - U_j)
    loss φ + anchor U - carry_{n-1} φ_{n-1}  + Σ flux_ij φ - flux_ji φ_j + bend (U - U_j)

Adding up the rows and unknowns of several states gives a system of the same form. Time is the last
axis of every array, so that loops over it vectorise on any graph.

This file lays out and merges such systems. `dilu.py` smooths them.
"""

import numpy as np
from numba import prange

from .dilu import ANCHOR, BEND, CARRY, LEAK, LOSS, NOTHING
from .jit import Floats, Ints, kernel, leaf, parallel_kernel
from .lanes import LANES, load, read, square_in, square_out, store, write

# States that are transposed together, so that each line of the cache is fetched once.
_STATES = 256


@leaf
def _weigh(step: float, first: Floats, second: Floats, link: Floats) -> None:
    for n in range(len(first)):
        link[0, n] = step * first[n] * max(link[0, n], 0.0)
        link[1, n] = step * second[n] * max(link[1, n], 0.0)
        link[BEND, n] = step * max(link[BEND, n], 0.0)


@parallel_kernel
def weigh_links(ends: Ints, nodes: Floats, step: float, links: Floats) -> None:
    """Turn rates into fluxes and curvatures into bends. The nodes' carries are the weights."""
    for k in prange(len(links)):
        _weigh(step, nodes[ends[0, k], CARRY], nodes[ends[1, k], CARRY], links[k])


@leaf
def _turn_square(
    rows: tuple[Floats, Floats], i: int, n: int, back: bool, flat: Floats, starts: Ints, at: Floats
) -> None:
    """`LANES` states from i, in as many steps from n, by way of the square `at`."""
    by_time, scale = rows
    if back:
        square_in(flat, starts, at, 0, 0)
    for k in range(LANES):
        x = load(at, 0, k) if back else read(by_time[n + k], i)
        if len(scale):
            x = x * read(scale[n + k], i)
        if back:
            write(by_time[n + k], i, x)
        else:
            store(at, 0, k, x)
    if not back:
        square_out(flat, starts, at, 0, 0)


@parallel_kernel
def transpose(by_time: Floats, scale: Floats, first: Ints, by_state: Floats, back: bool) -> None:
    """by_state[first[i] + n] = scale[n, i] by_time[n, i]; or `back`, with the two exchanged.

    `scale` may have no rows. Where a side is no multiple of `LANES`, its last squares overlap.
    """
    steps, size = by_time.shape
    for tile in prange(-(-size // _STATES)):
        low, high = tile * _STATES, min((tile + 1) * _STATES, size)
        if min(steps, high - low) < LANES:
            for n in range(steps):
                for i in range(low, high):
                    factor = scale[n, i] if len(scale) else 1.0
                    if back:
                        by_time[n, i] = factor * by_state[first[i] + n]
                    else:
                        by_state[first[i] + n] = factor * by_time[n, i]
            continue
        square, starts = np.empty((1, LANES, LANES)), np.empty(LANES, np.intp)
        for step in range(0, steps, LANES):
            for state in range(low, high, LANES):
                m, j = min(step, steps - LANES), np.int64(min(state, high - LANES))
                for k in range(LANES):
                    starts[k] = first[j + k] + m
                _turn_square((by_time, scale), j, m, back, by_state, starts, square)


@leaf
def _add(source: Floats, target: Floats) -> None:
    for n in range(len(source)):
        target[n] += source[n]


@kernel
def restrict(parent: Ints, fine: Floats, coarse: Floats) -> None:
    """Add up rows by their parents, of which -1 is none."""
    coarse[:] = 0.0
    for i in range(len(parent)):
        if parent[i] >= 0:
            _add(fine[i], coarse[parent[i]])


@parallel_kernel
def prolong(parent: Ints, coarse: Floats, fine: Floats) -> None:
    for i in prange(len(parent)):
        if parent[i] >= 0:
            _add(coarse[parent[i]], fine[i])


@kernel
def merge_links(parents: Ints, slots: Ints, links: Floats, nodes: Floats, merged: Floats) -> None:
    """`parents` are those of each link's ends, and `slots` its first end's in `merged`, or -1.

    A link to a state that has no parent, and whose unknowns are so held at 0, goes to `nodes`.
    """
    merged[:] = 0.0
    for k in range(len(links)):
        for side in range(2):
            if slots[k] >= 0:
                _add(links[k, side], merged[slots[k] >> 1, side ^ (slots[k] & 1)])
            elif parents[side, k] >= 0 > parents[1 - side, k]:
                node = nodes[parents[side, k]]
                _add(links[k, side], node[LEAK])
                _add(links[k, side], node[LOSS])
                _add(links[k, BEND], node[ANCHOR])
        if slots[k] >= 0:
            _add(links[k, BEND], merged[slots[k] >> 1, BEND])


@kernel
def strengths(ends: Ints, size: int, links: Floats) -> Floats:
    """Each link's share of the bends and fluxes at its ends, summed over the steps."""
    steps = links.shape[2]
    totals, shares = np.full((size, 2, steps), NOTHING), np.empty(len(links))
    for k in range(len(links)):
        for side in range(2):
            for n in range(steps):
                totals[ends[side, k], 0, n] += links[k, BEND, n]
                totals[ends[side, k], 1, n] += links[k, 0, n] + links[k, 1, n]
    totals = 1.0 / np.sqrt(totals)
    for k in range(len(links)):
        first, second, share = totals[ends[0, k]], totals[ends[1, k]], NOTHING
        for n in range(steps):
            share += links[k, BEND, n] * first[0, n] * second[0, n]
            share += (links[k, 0, n] + links[k, 1, n]) * first[1, n] * second[1, n]
        shares[k] = share
    return shares


@kernel
def solve_dense(inverses: Floats, carry: Floats, b: Floats, x: Floats) -> None:
    """Block elimination in time, given the inverse (2 states, 2 states) of each step's pivot."""
    steps, size = len(inverses), len(b)
    right = np.ascontiguousarray(b.transpose(2, 1, 0)).reshape(steps, 2 * size)
    for n in range(steps - 1):
        arriving = inverses[n, size:] @ right[n]
        for i in range(size):
            right[n + 1, size + i] += carry[i, n] * arriving[i]
    for n in range(steps - 1, -1, -1):
        found = inverses[n] @ right[n]
        for i in range(size):
            x[i, 0, n], x[i, 1, n] = found[i], found[size + i]
            if n:
                right[n - 1, i] += carry[i, n - 1] * found[i]
