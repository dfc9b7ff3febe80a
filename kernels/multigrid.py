"""Sweeps on 2-D and 3-D grids, with or without walls: red-black multigrid cycles on the stencil.

Each level is a box with a halo, numbered so that all strides are odd. A cell's colour is then the
parity of its number f, and it is stored at `[f & 1, f >> 1]`. That position, flattened, is its
*place*. So a colour of a whole level relaxes in one loop over consecutive places, which vectorises.

A coarse cell merges two cells along each coarsened axis. Rates add up, and then their symmetric
part, the diffusion, is rescaled to the longer distance between centres. Rates are kept in single
precision. The diagonal is their exact sum, so that no mass leaks however stiff they are.

Exits belong to no coarse cell, as their X does not follow their neighbours'. The rates into them,
the *drains*, stay in the coarse diagonals.

Step n solves (shift[n] volume - Q) X = b / tau[n], with shift = leak / tau.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import prange

from .jit import BLOCK, Floats, Ints, Singles, leaf, parallel_kernel, stack_block
from .lanes import LANES, evens, odds, read, write, zip_high, zip_low
from .steps import Steps, Sweep

#: Levels with fewer cells than this run on one thread.
SHARED_CELLS = 16_384
# Where no diagonal is this many times its leak, relaxation needs no coarser level.
_STIFF = 3.0

START, RED, BLACK, RESTRICT, PROLONG, FINISH = range(6)

#: The columns of `Hierarchy.levels`: the numbers of the first cell and of the first of the next
#: level, the slabs along the first axis, the range of `halo`, whether an odd side wraps round and
#: joins cells of one colour, and then the strides.
FIRST, END, SLABS, HALO, HALO_END, SEAM, STRIDES = range(7)


class Hierarchy(NamedTuple):
    levels: Ints
    #: (runs, 4), for states in consecutive cells: their range, and the places of the first two.
    runs: Ints
    #: (2, copies): the places in the halos that stand for a cell across the edge, and that cell's.
    halo: Ints
    #: By place: the place on the next level.
    parent: Ints


class Coarsening(NamedTuple):
    """By axis and place, for the link from that place to the next along the axis."""

    #: On the finest level the game's own link, and -1 where there is none.
    link: Ints
    #: The place of the coarse link that it is part of, or -1.
    target: Ints
    #: The share of its diffusion that the longer coarse link loses.
    softening: Singles
    #: By place alone: how many states the cell holds.
    volume: Floats
    #: (2, drains): in a step's flat rates, a rate into an exit, and its cell's rate the other way.
    drains: Ints
    #: (levels, drains): that cell's place, and the share of its diffusion that the distance loses.
    drained: Ints
    drain_softening: Floats


class GridFactors(NamedTuple):
    #: (steps, 2, axes, places): along each link, and against it.
    rates: Singles
    #: (steps, places): the inverse diagonals; 0 on halos and walls.
    inverse: Floats
    #: How many levels each step needs.
    depth: Ints

    def only(self, which: slice) -> "GridFactors":
        return GridFactors(self.rates[which], self.inverse[which], self.depth[which])


class _Task(NamedTuple):
    """One of `parts` shares of the work on a level, in time step n."""

    kind: int
    level: int
    n: int
    part: int | np.int64
    parts: int | np.int64


@leaf
def _place(number: int, half: int) -> int:
    return (number & 1) * half + (number >> 1)


@leaf
def _run(first: int, end: int, colour: int) -> tuple[int, int]:
    """The first number of this colour from `first` on, and how many there are before `end`."""
    first += (first ^ colour) & 1
    return first, (end - first + 1) >> 1


@leaf
def _diagonal(level: Ints, rates: Singles, shift: float, volume: Floats, out: Floats) -> bool:
    """Store the inverse diagonal, and return whether it is stiff anywhere."""
    half, stiff = len(out) >> 1, 0
    for colour in range(2):
        first, count = _run(level[FIRST] + level[STRIDES], level[END] - level[STRIDES], colour)
        own = _place(first, half)
        total, size = out[own : own + count], volume[own:]
        for k in range(count):
            total[k] = shift * size[k]
        for axis in range(rates.shape[1]):
            ahead = rates[0, axis, own:]
            behind = rates[1, axis, _place(first - level[STRIDES + axis], half) :]
            for k in range(count):
                total[k] += np.float64(ahead[k]) + np.float64(behind[k])
        for k in range(count):
            stiff += (size[k] > 0.0) & (not total[k] <= _STIFF * shift * size[k])
            total[k] = 1.0 / total[k] if size[k] > 0.0 else 0.0
    return stiff > 0


@leaf
def _coarsen(level: Ints, coarser: Ints, coarsening: Coarsening, rates: Singles) -> None:
    half = rates.shape[2] >> 1
    for axis in range(rates.shape[1]):
        up, down = rates[0, axis], rates[1, axis]
        target, softening = coarsening.target[axis], coarsening.softening[axis]
        for base in (0, half):
            for at in range(
                np.uint64(base + (coarser[FIRST] >> 1)), np.uint64(base + (coarser[END] >> 1))
            ):
                up[at] = down[at] = 0.0
        for base in (0, half):
            for at in range(
                np.uint64(base + (level[FIRST] >> 1)), np.uint64(base + (level[END] >> 1))
            ):
                if target[at] >= 0:
                    a, b, merged = up[at], down[at], np.uint32(target[at])
                    excess = min(a, b) * softening[at]
                    up[merged] += a - excess
                    down[merged] += b - excess


@leaf
def _drain(coarsening: Coarsening, l: int, rates: Singles, inverse: Floats) -> None:
    places, softening, flat = coarsening.drained[l], coarsening.drain_softening[l], rates.flat
    for k in range(len(places)):
        into, away = flat[coarsening.drains[0, k]], flat[coarsening.drains[1, k]]
        inverse[places[k]] = 1.0 / (
            1.0 / inverse[places[k]] + into - min(into, away) * softening[k]
        )


@leaf
def _factor_step(
    levels: Ints, coarsening: Coarsening, given: Floats, shift: float, factors: GridFactors, n: int
) -> None:
    rates, half = factors.rates[n], factors.rates.shape[3] >> 1
    for axis in range(rates.shape[1]):
        link, up, down = coarsening.link[axis], rates[0, axis], rates[1, axis]
        for base in (0, half):
            for at in range(np.uint64(base), np.uint64(base + (levels[0, END] >> 1))):
                exists, k = link[at] >= 0, np.uint32(max(link[at], 0))
                up[at], down[at] = given[0, k] if exists else 0.0, given[1, k] if exists else 0.0
    for l in range(len(levels)):
        stiff = _diagonal(levels[l], rates, shift, coarsening.volume, factors.inverse[n])
        if l:
            _drain(coarsening, l, rates, factors.inverse[n])
        if not stiff or l == len(levels) - 1:
            factors.depth[n] = l + 1
            return
        _coarsen(levels[l], levels[l + 1], coarsening, rates)


@parallel_kernel
def factor_grid(
    levels: Ints, coarsening: Coarsening, rates: Floats, shift: Floats, factors: GridFactors
) -> None:
    """Fill `factors`, down to the depth at which smoothing suffices."""
    for n in prange(len(rates)):
        _factor_step(levels, coarsening, rates[n], shift[n], factors, np.int64(n))


@leaf
def _pulls(
    level: Ints, rates: Singles, sweep: Sweep, axis: int, first: int
) -> tuple[Singles, Floats, Singles, Floats]:
    """For a run of cells: the pull of the neighbour ahead and its X, and the same for behind."""
    half, stride, side = len(sweep.x) >> 1, level[STRIDES + axis], 1 if sweep.forward else 0
    ahead, behind = _place(first + stride, half), _place(first - stride, half)
    pull, back = rates[side, axis, _place(first, half) :], rates[1 - side, axis, behind:]
    return pull, sweep.x[ahead:], back, sweep.x[behind:]


@leaf
def _pulled(pulls: tuple[Singles, Floats, Singles, Floats], k: int) -> Any:
    return read(pulls[0], k) * read(pulls[1], k) + read(pulls[2], k) * read(pulls[3], k)


@leaf
def _relaxed(
    pulls: Any, axes: int, right: Floats, inverse: Floats, count: int, out: Floats
) -> None:
    """The X that solves each cell's own equation, for whole vectors of cells."""
    for k in range(0, count, LANES):
        total = read(right, k) + _pulled(pulls[0], k) + _pulled(pulls[1], k)
        write(out, k, (total + _pulled(pulls[2], k) if axes == 3 else total) * read(inverse, k))


@leaf
def _relax(
    task: _Task, level: Ints, factors: GridFactors, sweep: Sweep, run: tuple[int, int], out: Floats
) -> None:
    (first, count), rates = run, factors.rates[task.n]
    at, axes = _place(first, len(sweep.x) >> 1), rates.shape[1]
    right, inverse = sweep.b[at:], factors.inverse[task.n, at:]
    pulls = (
        _pulls(level, rates, sweep, np.int64(0), first),
        _pulls(level, rates, sweep, np.int64(1), first),
        _pulls(level, rates, sweep, axes - 1, first),
    )
    # With a loop of its own, a plane keeps all its addresses in registers.
    if axes == 2:
        _relaxed(pulls, np.int64(2), right, inverse, count, out)
    else:
        _relaxed(pulls, np.int64(3), right, inverse, count, out)


@leaf
def _visit(
    task: _Task, hierarchy: Hierarchy, factors: GridFactors, sweep: Sweep, run: tuple[int, int]
) -> None:
    """A run of cells of one colour. Its last vector reads past its end, but writes only within."""
    (first, count), (_, _, b, x), spare = run, sweep, stack_block()
    while count > 0:
        at, direct = _place(first, len(x) >> 1), task.kind != RESTRICT and count >= LANES
        own, inverse, parent = x[at:], factors.inverse[task.n, at:], hierarchy.parent[at:]
        if task.kind == PROLONG:
            for k in range(count):
                own[k] += x[np.uint32(parent[k])]
            return
        size = count // LANES * LANES if direct else min(count, BLOCK)
        level = hierarchy.levels[task.level]
        _relax(task, level, factors, sweep, (first, size), own if direct else spare)
        if task.kind == RESTRICT:
            for k in range(size):
                spare[k] = (spare[k] - own[k]) / inverse[k] if inverse[k] > 0.0 else 0.0
            for k in range(size):
                b[np.uint32(parent[k])] += spare[k]
        elif not direct:
            for k in range(size):
                own[k] = spare[k]
        first, count = first + 2 * size, count - size


@leaf
def _cycle_task(task: _Task, hierarchy: Hierarchy, factors: GridFactors, sweep: Sweep) -> None:
    """One thread's share. Shares are pairs of slabs, as coarse cells are."""
    kind, l, _, part, parts = task
    level = hierarchy.levels[l]
    pairs, slab = (level[SLABS] + 1) // 2, level[STRIDES]
    low, high = 2 * (pairs * part // parts), min(2 * (pairs * (part + 1) // parts), level[SLABS])
    first, end = level[FIRST] + (low + 1) * slab, level[FIRST] + (high + 1) * slab
    # Just relaxed, black cells have no residual; about to be relaxed, red ones need no correction.
    only = 1 if kind in (BLACK, PROLONG) else 0
    both = kind in (RESTRICT, PROLONG) and level[SEAM]
    for colour in range(0 if both else only, 2 if both else only + 1):
        _visit(task, hierarchy, factors, sweep, _run(first, end, colour))


@leaf
def _start(
    run: Ints, before: Floats, after: Floats, step: tuple[float, float], sweep: Sweep
) -> None:
    first, end, even, odd = run[0], run[1], run[2], run[3]
    (weight, scale), b, x = step, sweep.b, sweep.x
    whole = (end - first) // (2 * LANES) * LANES
    for k in range(0, whole, LANES):
        i = first + 2 * k
        low, high = read(before, i), read(before, i + LANES)
        write(x, even + k, evens(low, high))
        write(x, odd + k, odds(low, high))
        low = (low + weight * read(after, i)) * scale
        high = (high + weight * read(after, i + LANES)) * scale
        write(b, even + k, evens(low, high))
        write(b, odd + k, odds(low, high))
    for k in range(2 * whole, end - first):
        i, at = np.uint64(first + k), np.uint64((odd if k & 1 else even) + (k >> 1))
        b[at], x[at] = (before[i] + weight * after[i]) * scale, before[i]


@leaf
def _finish(run: Ints, before: Floats, after: Floats, weight: float, x: Floats) -> None:
    first, end, even, odd = run[0], run[1], run[2], run[3]
    whole, kept, scale = (end - first) // (2 * LANES) * LANES, 1.0 - weight, 1.0 / weight
    for k in range(0, whole, LANES):
        i, one, other = first + 2 * k, read(x, even + k), read(x, odd + k)
        write(after, i, (zip_low(one, other) - kept * read(before, i)) * scale)
        write(after, i + LANES, (zip_high(one, other) - kept * read(before, i + LANES)) * scale)
    for k in range(2 * whole, end - first):
        i, at = np.uint64(first + k), np.uint64((odd if k & 1 else even) + (k >> 1))
        after[i] = (x[at] - kept * before[i]) * scale


@leaf
def _exchange(task: _Task, runs: Ints, steps: Steps, sweep: Sweep) -> None:
    """One thread's share of moving a time step's data to the finest level, or back."""
    (kind, _, n, part, parts), (y, forward, _, x) = task, sweep
    before, after = y[n if forward else n + 1], y[n + 1 if forward else n]
    scale, weight = 1.0 / steps.tau[n], steps.weight[n]
    for k in range(len(runs) * part // parts, len(runs) * (part + 1) // parts):
        if kind == START:
            _start(runs[k], before, after, (weight, scale), sweep)
        else:
            _finish(runs[k], before, after, weight, x)


@leaf
def _perform(
    task: _Task, hierarchy: Hierarchy, steps: Steps, factors: GridFactors, sweep: Sweep
) -> None:
    if task.kind in (START, FINISH):
        _exchange(task, hierarchy.runs, steps, sweep)
    else:
        _cycle_task(task, hierarchy, factors, sweep)


@leaf
def _prepare(kind: int, l: int, hierarchy: Hierarchy, sweep: Sweep) -> None:
    """What comes before a task on one thread: fresh halos, and an empty coarser level."""
    level, x, (copies, cells) = hierarchy.levels[l], sweep.x, (hierarchy.halo[0], hierarchy.halo[1])
    if kind in (RED, BLACK, RESTRICT):
        for k in range(np.uint64(level[HALO]), np.uint64(level[HALO_END])):
            x[np.uint32(copies[k])] = x[np.uint32(cells[k])]
    if kind == RESTRICT:
        first, end = hierarchy.levels[l + 1, FIRST] >> 1, hierarchy.levels[l + 1, END] >> 1
        for base in (0, len(x) >> 1):
            right, iterate = sweep.b[base + first : base + end], x[base + first : base + end]
            for k in range(len(right)):
                right[k] = iterate[k] = 0.0


@parallel_kernel
def sweep_grid(
    hierarchy: Hierarchy,
    plans: Ints,
    steps: Steps,
    factors: GridFactors,
    sweep: Sweep,
    threads: int,
) -> None:
    """`plans[depth]` lists a step's (task, level) pairs, up to FINISH. `sweep.x` must be finite."""
    count, tau, depth, y, levels = (
        len(steps.rates),
        steps.tau,
        factors.depth,
        sweep.y,
        hierarchy.levels,
    )
    for step in range(count):
        n = step if sweep.forward else count - 1 - step
        if tau[n] == 0.0:
            new, old = (n + 1, n) if sweep.forward else (n, n + 1)
            for i in range(y.shape[1]):
                y[new, i] += y[old, i]
            continue
        for k in range(plans.shape[1]):
            kind, l = plans[depth[n], k, 0], plans[depth[n], k, 1]
            _prepare(kind, l, hierarchy, sweep)
            if threads == 1 or levels[l, END] - levels[l, FIRST] < SHARED_CELLS:
                _perform(
                    _Task(kind, l, n, np.int64(0), np.int64(1)), hierarchy, steps, factors, sweep
                )
            else:
                for part in prange(threads):
                    _perform(
                        _Task(kind, l, n, np.int64(part), threads), hierarchy, steps, factors, sweep
                    )
            if kind == FINISH:
                break
