"""Sweeps on 2-D and 3-D grids: red-black multigrid cycles on the stencil.

Link `axis * d + i` joins cell i to the next along the axis, and has rate 0 across a wall. A
coarse cell merges two cells along each coarsened axis. Rates add up, and then their symmetric
part, the diffusion, is rescaled to the longer distance between centres.

Row l of `levels` is (nz, ny, nx, first cell, first link, z shift, y shift, x shift), with nz = 1
in 2-D and a shift of 1 on the axes that the next level halves. Level 0 takes its rates from
`rates`, the others from `coarse`. Step n solves (shift[n] volume - Q) X = b / tau[n].
"""

import numpy as np
from numba import prange

from .jit import Floats, Ints, leaf, parallel_kernel

#: Levels with fewer cells than this run on one thread.
SHARED_CELLS = 8192


@leaf
def _axis_offsets(level: Ints) -> tuple[int, int, int]:
    """Where the links of the z, y and x axes start."""
    cells = level[0] * level[1] * level[2]
    y = level[4] + (cells if level[0] > 1 else 0)
    return level[4], y, y + cells


@leaf
def _coarsen(level: Ints, fine: Floats, coarser: Ints, widths: Floats, l: int, out: Floats) -> None:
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
        ratio = widths[l, axis]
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
    levels: Ints, widths: Floats, volume: Floats, rates: Floats, shift: float,
    coarse: Floats, inverse: Floats,
) -> int:  # fmt: skip
    for l in range(len(levels)):
        own = coarse if l else rates
        if _diagonal(levels[l], own, shift, volume, inverse) < 3.0 or l == len(levels) - 1:
            return l + 1
        _coarsen(levels[l], own, levels[l + 1], widths, l, coarse)
    return len(levels)


@parallel_kernel
def factor_grid(
    levels: Ints, widths: Floats, volume: Floats, rates: Floats, shift: Floats,
    coarse: Floats, inverse: Floats, depth: Ints,
) -> None:  # fmt: skip
    """Coarse rates and inverse diagonals, down to the `depth[n]` at which smoothing suffices."""
    for n in prange(len(rates)):
        depth[n] = _factor_step(levels, widths, volume, rates[n], shift[n], coarse[n], inverse[n])


@leaf
def _relax_rows(
    level: Ints, coarser: Ints, lower: Floats, upper: Floats, inverse: Floats, colour: int,
    restrict: bool, first: int, last: int, b: Floats, x: Floats,
) -> None:  # fmt: skip
    """Relax one colour of some rows, or add its residual to the coarser level's right side."""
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
def _prolong_rows(level: Ints, coarser: Ints, first: int, last: int, x: Floats) -> None:
    ny, nx, shift = level[1], level[2], np.uint64(level[7])
    for row in range(first, last):
        z, y = row // ny, row % ny
        own = x[level[3] + row * nx :]
        merged = x[coarser[3] + ((z >> level[5]) * coarser[1] + (y >> level[6])) * coarser[2] :]
        for i in range(np.uint64(nx)):
            own[i] += merged[i >> shift]


START, RED, BLACK, RESTRICT, PROLONG, FINISH = range(6)


@leaf
def _perform(
    task: int, l: int, part: int, parts: int, levels: Ints, rates: Floats, coarse: Floats,
    inverse: Floats, forward: bool, tau: float, weight: float, old: Floats, new: Floats,
    b: Floats, x: Floats,
) -> None:  # fmt: skip
    """One thread's share of a task. Shares are pairs of planes or rows, as coarse cells are."""
    level, coarser = levels[l], levels[min(l + 1, len(levels) - 1)]
    slabs, thickness = (level[0], level[1]) if level[0] > 1 else (level[1], 1)
    pairs = (slabs + 1) // 2
    low, high = 2 * (pairs * part // parts), min(2 * (pairs * (part + 1) // parts), slabs)
    first, last = low * thickness, high * thickness
    if task in (START, FINISH):
        cells = slice(first * level[2], last * level[2])
        before, after, rhs, own = old[cells], new[cells], b[cells], x[cells]
        if task == START:
            for i in range(len(own)):
                rhs[i], own[i] = (before[i] + weight * after[i]) * (1.0 / tau), before[i]
        else:
            for i in range(len(own)):
                after[i] = (own[i] - (1.0 - weight) * before[i]) * (1.0 / weight)
    elif task == PROLONG:
        _prolong_rows(level, coarser, first, last, x)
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
        own_rates = coarse if l else rates
        lower, upper = own_rates[0 if forward else 1], own_rates[1 if forward else 0]
        for colour in range(1 if task == BLACK else 0, 1 if task == RED else 2):
            _relax_rows(
                level, coarser, lower, upper, inverse, colour, task == RESTRICT, first, last, b, x
            )


@parallel_kernel
def sweep_grid(
    levels: Ints, rates: Floats, coarse: Floats, inverse: Floats, depth: Ints, plans: Ints,
    tau: Floats, weight: Floats, forward: bool, threads: int, b: Floats, x: Floats, y: Floats,
) -> None:  # fmt: skip
    """Sweep y in place. `plans[depth]` lists a step's (task, level) pairs, up to FINISH."""
    steps = len(rates)
    for step in range(steps):
        n = step if forward else steps - 1 - step
        new, old = (n + 1, n) if forward else (n, n + 1)
        if tau[n] == 0.0:
            for i in range(y.shape[1]):
                y[new, i] += y[old, i]
            continue
        for k in range(plans.shape[1]):
            task, l = plans[depth[n], k, 0], plans[depth[n], k, 1]
            if levels[l, 0] * levels[l, 1] * levels[l, 2] < SHARED_CELLS:
                _perform(
                    task, l, np.int64(0), np.int64(1), levels, rates[n], coarse[n], inverse[n],
                    forward, tau[n], weight[n], y[old], y[new], b, x,
                )  # fmt: skip
            else:
                for part in prange(threads):
                    _perform(
                        task, l, np.int64(part), threads, levels, rates[n], coarse[n], inverse[n],
                        forward, tau[n], weight[n], y[old], y[new], b, x,
                    )  # fmt: skip
            if task == FINISH:
                break
