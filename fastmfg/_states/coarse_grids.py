"""The coarser grids whose solutions start a solve on a fine one."""

import math

import numpy as np

from fastmfg._states.grid import Grid
from fastmfg.kernels.jit import Flags

# By the number of axes: how much each level shrinks a side, and the shortest side.
_RATIO = {1: 4, 2: 2, 3: 2}
_SHORTEST = {1: 32, 2: 16, 3: 8}
# A level with more than one part in this many of the next one's nodes does not pay.
_LEAST_SAVING = {1: 2.5, 2: 1.9, 3: 1.9}
# Axes whose spacings grow by factors further apart than this have no common order of error.
_UNEVEN = 1.1
# Walls of one or two cells count once they add up to this share of a cut through the room.
_THIN_WALLS = 0.25


def coarse_grids(finer: Grid, stride: int = 1) -> list[Grid]:
    """From the finest down. A `stride` of 2 takes every other level."""
    axes = max(sum(side > 1 for side in finer.shape), 1)
    ratio, shortest = _RATIO[axes] ** stride, _SHORTEST[axes]
    shape = [max(-(-side // ratio), min(side, shortest)) for side in finer.shape]
    if _LEAST_SAVING[axes] * math.prod(shape) > math.prod(finer.shape):
        return []
    grid = Grid(shape, finer.bounds, finer.boundary)
    return [grid, *coarse_grids(grid, stride)]


def relative_spacing(coarse: Grid, fine: Grid) -> float | None:
    """How many times wider the coarse cells are; None if that differs by axis."""
    sides = zip(coarse.spacing, fine.spacing, fine.shape, strict=True)
    ratios = [wide / narrow for wide, narrow, nodes in sides if nodes > 1]
    return max(ratios) if max(ratios) < _UNEVEN * min(ratios) else None


def has_thin_walls(free: Flags) -> bool:
    """Coarse cells straddle a thin wall, and so miss the jump in u between its sides."""
    thin = 0
    for axis in range(free.ndim):
        lines = np.moveaxis(free, axis, 0)
        thin += int((lines[:-3] & ~lines[1:-2] & (lines[2:-1] | lines[3:])).sum())
    return bool(thin >= _THIN_WALLS * free.sum() ** (1 - 1 / free.ndim))
