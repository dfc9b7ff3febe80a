"""Sweeps on 2-D and 3-D grids: red-black multigrid cycles on the stencil.

Link `axis * d + i` joins cell i to the next along the axis, and has rate 0 across a wall. A
coarse cell merges two cells along each coarsened axis. Rates add up, and then their symmetric
part, the diffusion, is rescaled to the longer distance between centres.

Step n solves (shift[n] volume - Q) X = b / tau[n], with shift = leak / tau.
"""

from typing import NamedTuple

import numpy as np
from numba import prange

from .jit import Floats, Ints, leaf, parallel_kernel
from .steps import Steps, Sweep

#: Levels with fewer cells than this run on one thread.
SHARED_CELLS = 8192
# Where no diagonal is this many times its leak, relaxation needs no coarser level.
_STIFF = 3.0

START, RED, BLACK, RESTRICT, PROLONG, FINISH = range(6)


class Hierarchy(NamedTuple):
    #: Row l is (nz, ny, nx, first cell, first link, z shift, y shift, x shift), with nz = 1 in 2-D
    #: and a shift of 1 on the axes that the next level halves.
    levels: Ints
    #: (levels, 3, side): the distance between centres, over that on the next level.
    ratios: Floats
    #: How many of the finest cells each cell holds, level after level.
    volume: Floats


class GridFactors(NamedTuple):
    #: (steps, 2, links): the rates of all levels but the finest.
    coarse: Floats
    #: (steps, cells): the inverse diagonals of all levels.
    inverse: Floats
    #: How many levels each step needs.
    depth: Ints

    def only(self, which: slice) -> "GridFactors":
        return GridFactors(self.coarse[which], self.inverse[which], self.depth[which])


class _Task(NamedTuple):
    """One of `parts` shares of the work on a level, in time step n."""

    kind: int
    level: int
    n: int
    part: int | np.int64
    parts: int | np.int64


class _Rows(NamedTuple):
    """Some rows of cells along x. `level` and `coarser` are rows of `Hierarchy.levels`."""

    level: Ints
    coarser: Ints
    first: int
    last: int


class _Stencil(NamedTuple):
    """The pull of the neighbour before and after, by link, and the inverse diagonal."""

    lower: Floats
    upper: Floats
    inverse: Floats


@leaf
def _axis_offsets(level: Ints) -> tuple[int, int, int]:
    """Where the links of the z, y and x axes start."""
    cells = level[0] * level[1] * level[2]
    y = level[4] + (cells if level[0] > 1 else 0)
    return level[4], y, y + cells


@leaf
def _coarsen(level: Ints, fine: Floats, coarser: Ints, ratios: Floats, out: Floats) -> None:
    nz, ny, nx = level[0], level[1], level[2]
    cells = coarser[0] * coarser[1] * coarser[2]
    sources, targets = _axis_offsets(level), _axis_offsets(coarser)
    for axis in range(0 if nz > 1 else 1, 3):
        if coarser[0] == 1 and axis == 0:
            continue
        up, down = out[0, targets[axis] :], out[1, targets[axis] :]
        for i in range(cells):
            up[i] = down[i] = 0.0
        size, shift = level[axis], level[5 + axis]
        if coarser[axis] == 1:
            continue
        ratio = ratios[axis]
        for z in range(nz):
            for y in range(ny):
                along = z if axis == 0 else y
                if axis < 2 and shift and along % 2 == 0 and along != size - 1:
                    continue
                source = sources[axis] + (z * ny + y) * nx
                target = ((z >> level[5]) * coarser[1] + (y >> level[6])) * coarser[2]
                stride = 2 if axis == 2 and shift else 1
                for step in range((nx + stride - 1) // stride):
                    x = min(stride * step + stride - 1, nx - 1)
                    a, b = fine[0, np.uint64(source + x)], fine[1, np.uint64(source + x)]
                    excess = min(a, b) * (1.0 - ratio[x if axis == 2 else along])
                    at = np.uint64(target + (x >> level[7]))
                    up[at] += a - excess
                    down[at] += b - excess


@leaf
def _neighbour_rows(level: Ints, row: int) -> tuple[int, int, int, int]:
    """First cells of the rows before and after this one, along z and then y."""
    nz, ny, nx = level[0], level[1], level[2]
    z, y = row // ny, row % ny
    return (
        ((z - 1 if z else nz - 1) * ny + y) * nx,
        ((z + 1 if z + 1 < nz else 0) * ny + y) * nx,
        (z * ny + (y - 1 if y else ny - 1)) * nx,
        (z * ny + (y + 1 if y + 1 < ny else 0)) * nx,
    )


@leaf
def _diagonal(level: Ints, rates: Floats, shift: float, volume: Floats, out: Floats) -> float:
    """Store the inverse diagonal, and return the largest ratio of diagonal to leak."""
    nz, ny, nx = level[0], level[1], level[2]
    oz, oy, ox = _axis_offsets(level)
    stiffest = 0.0
    for row in range(nz * ny):
        before_z, _, before_y, _ = _neighbour_rows(level, row)
        at = row * nx
        total, size = out[level[3] + at :], volume[level[3] + at :]
        right, left = rates[0, ox + at :], rates[1, ox + at :]
        south, north = rates[0, oy + at :], rates[1, oy + before_y :]
        total[0] = left[nx - 1]
        shifted = total[1:]
        for i in range(nx - 1):
            shifted[i] = left[i]
        if nz > 1:
            below, above = rates[0, oz + at :], rates[1, oz + before_z :]
            for i in range(nx):
                total[i] += below[i] + above[i]
        for i in range(nx):
            total[i] = 1.0 / (total[i] + right[i] + south[i] + north[i] + shift * size[i])
        for i in range(0, nx, 4):
            stiffest = max(stiffest, 1.0 / (total[i] * shift * size[i]))
    return stiffest


@leaf
def _factor_step(
    hierarchy: Hierarchy, rates: Floats, shift: float, factors: GridFactors, n: int
) -> None:
    levels, ratios, volume = hierarchy
    coarse, inverse = factors.coarse[n], factors.inverse[n]
    for l in range(len(levels)):
        own = coarse if l else rates
        if _diagonal(levels[l], own, shift, volume, inverse) < _STIFF or l == len(levels) - 1:
            factors.depth[n] = l + 1
            return
        _coarsen(levels[l], own, levels[l + 1], ratios[l], coarse)


@parallel_kernel
def factor_grid(hierarchy: Hierarchy, rates: Floats, shift: Floats, factors: GridFactors) -> None:
    """Fill `factors`, down to the depth at which smoothing suffices."""
    for n in prange(len(rates)):
        _factor_step(hierarchy, rates[n], shift[n], factors, np.int64(n))


@leaf
def _relax_rows(rows: _Rows, stencil: _Stencil, colour: int, restrict: bool, sweep: Sweep) -> None:
    """Relax one colour of some rows, or add its residual to the coarser level's right side."""
    level, coarser, first, last = rows
    (lower, upper, inverse), b, x = stencil, sweep.b, sweep.x
    nz, ny, nx, cell = level[0], level[1], level[2], level[3]
    oz, oy, ox = _axis_offsets(level)
    one, shift = np.uint64(1), np.uint64(level[7])
    for row in range(first, last):
        before_z, after_z, before_y, after_y = _neighbour_rows(level, row)
        z, y, at = row // ny, row % ny, row * nx
        own, rhs, scale = x[cell + at :], b[cell + at :], inverse[cell + at :]
        west, east = lower[ox + at :], upper[ox + at :]
        north, south = lower[oy + before_y :], upper[oy + at :]
        x_north, x_south = x[cell + before_y :], x[cell + after_y :]
        above, below = lower[oz + before_z :], upper[oz + at :]
        x_above, x_below = x[cell + before_z :], x[cell + after_z :]
        merged = b[coarser[3] + ((z >> level[5]) * coarser[1] + (y >> level[6])) * coarser[2] :]
        start, stride, end = (z + y + colour) & 1, 2, np.uint64(nx - 1)
        count = (nx - start + 1) >> 1
        if restrict and colour:
            # Black cells have just been relaxed, and keep a residual only where an odd side
            # wraps round and makes them each other's neighbours.
            seam = (ny & 1 and y in (0, ny - 1)) or (nz > 1 and nz & 1 and z in (0, nz - 1))
            if not seam:
                stride, count = nx - 1, min(count, 2) if nx & 1 and start == 0 else 0
        for step in range(count):
            i = np.uint64(start + stride * step)
            left, right = (i - one if i else end), (i + one if i != end else np.uint64(0))
            total = rhs[i] + north[i] * x_north[i] + south[i] * x_south[i]
            total += west[left] * own[left] + east[i] * own[right]
            if nz > 1:
                total += above[i] * x_above[i] + below[i] * x_below[i]
            if restrict:
                merged[i >> shift] += total - own[i] / scale[i]
            else:
                own[i] = total * scale[i]


@leaf
def _prolong_rows(rows: _Rows, x: Floats) -> None:
    level, coarser, first, last = rows
    ny, nx, shift = level[1], level[2], np.uint64(level[7])
    for row in range(first, last):
        z, y = row // ny, row % ny
        own = x[level[3] + row * nx :]
        merged = x[coarser[3] + ((z >> level[5]) * coarser[1] + (y >> level[6])) * coarser[2] :]
        for i in range(np.uint64(nx)):
            own[i] += merged[i >> shift]


@leaf
def _perform(share: _Task, levels: Ints, steps: Steps, factors: GridFactors, sweep: Sweep) -> None:
    """One thread's share of a task. Shares are pairs of planes or rows, as coarse cells are."""
    task, l, n, part, parts = share
    y, forward, b, x = sweep
    level, coarser = levels[l], levels[min(l + 1, len(levels) - 1)]
    slabs, thickness = (level[0], level[1]) if level[0] > 1 else (level[1], 1)
    pairs = (slabs + 1) // 2
    low, high = 2 * (pairs * part // parts), min(2 * (pairs * (part + 1) // parts), slabs)
    first, last = low * thickness, high * thickness
    rows = _Rows(level, coarser, first, last)
    if task in (START, FINISH):
        cells = slice(first * level[2], last * level[2])
        new, old = (n + 1, n) if forward else (n, n + 1)
        tau, weight = steps.tau[n], steps.weight[n]
        before, after, rhs, own = y[old, cells], y[new, cells], b[cells], x[cells]
        if task == START:
            for i in range(len(own)):
                rhs[i], own[i] = (before[i] + weight * after[i]) * (1.0 / tau), before[i]
        else:
            for i in range(len(own)):
                after[i] = (own[i] - (1.0 - weight) * before[i]) * (1.0 / weight)
    elif task == PROLONG:
        _prolong_rows(rows, x)
    else:
        if task == RESTRICT:
            shift = level[5] if level[0] > 1 else level[6]
            size = coarser[2] * (coarser[1] if level[0] > 1 else 1)
            cells = slice(
                coarser[3] + ((low + shift) >> shift) * size,
                coarser[3] + ((high + shift) >> shift) * size,
            )
            rhs, own = b[cells], x[cells]
            for i in range(len(own)):
                rhs[i] = own[i] = 0.0
        rates, side = (factors.coarse[n] if l else steps.rates[n]), (0 if forward else 1)
        stencil = _Stencil(rates[side], rates[1 - side], factors.inverse[n])
        for colour in range(1 if task == BLACK else 0, 1 if task == RED else 2):
            _relax_rows(rows, stencil, colour, task == RESTRICT, sweep)


@parallel_kernel
def sweep_grid(
    levels: Ints, plans: Ints, steps: Steps, factors: GridFactors, sweep: Sweep, threads: int
) -> None:
    """`plans[depth]` lists a step's (task, level) pairs, up to FINISH."""
    count, tau, depth, y = len(steps.rates), steps.tau, factors.depth, sweep.y
    for step in range(count):
        n = step if sweep.forward else count - 1 - step
        if tau[n] == 0.0:
            new, old = (n + 1, n) if sweep.forward else (n, n + 1)
            for i in range(y.shape[1]):
                y[new, i] += y[old, i]
            continue
        for k in range(plans.shape[1]):
            task, l = plans[depth[n], k, 0], plans[depth[n], k, 1]
            if levels[l, 0] * levels[l, 1] * levels[l, 2] < SHARED_CELLS:
                _perform(_Task(task, l, n, np.int64(0), np.int64(1)), levels, steps, factors, sweep)
            else:
                for part in prange(threads):
                    share = _Task(task, l, n, np.int64(part), threads)
                    _perform(share, levels, steps, factors, sweep)
            if task == FINISH:
                break
