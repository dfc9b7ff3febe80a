"""Coarse versions of a grid game, whose solutions start Newton's method on the finer ones."""

import copy
import functools
import math
from typing import TYPE_CHECKING

import numpy as np

from fastmfg._games.protocol import CoarseLevel
from fastmfg._states.grid import Grid
from fastmfg._states.resample import Resampler, nearest_nodes
from fastmfg._states.space import Space

if TYPE_CHECKING:
    from fastmfg._games.grid import GridGame

# By the number of axes: how much each level shrinks a side, and the shortest side.
_RATIO = {1: 4, 2: 2, 3: 2}
_SHORTEST = {1: 32, 2: 16, 3: 8}


def ladder(game: "GridGame") -> list[CoarseLevel]:
    finer = game.grid
    assert finer is not None
    if game._exits or game._links.lattice is None:
        return []
    axes = len(game._links.lattice)
    # An interaction is always evaluated on the user's grid, so each level costs more: take fewer.
    ratio, shortest = _RATIO[axes] ** (2 if game._interaction else 1), _SHORTEST[axes]
    levels: list[CoarseLevel] = []
    while True:
        shape = [max(-(-side // ratio), min(side, shortest)) for side in finer.shape]
        if (2.5 if axes == 1 else 1.9) * math.prod(shape) > math.prod(finer.shape):
            return levels
        grid = Grid(shape, finer.bounds, finer.boundary)
        levels.append(_coarsening(game, grid, finer))
        finer = grid


def _coarsening(game: "GridGame", grid: Grid, finer: Grid) -> CoarseLevel:
    original = game.grid
    assert original is not None
    home, space = Resampler(grid, original), Space(grid)
    coarse = copy.copy(game)
    coarse._space = space
    coarse._potential = game._potential.averaged(home.average)
    for name in ("_coupling", "_congestion"):
        if (cost := getattr(game, name)) is not None:
            maps = [
                functools.partial(np.take, indices=() if cost.uniform else nearest_nodes(*pair))
                for pair in ((grid, original), (original, grid))
            ]
            setattr(coarse, name, cost.on(space, *maps))
    lift = functools.partial(home.refine, positive=True)
    if game._interaction:
        coarse._interaction = game._interaction.on(space, lift, home.average)
    if game._resistance is not None:
        coarse._resistance = home.average(game._resistance)
    if game._drift is not None:
        coarse._drift = np.stack([home.average(component) for component in game._drift])
    if game._inflow is not None:
        coarse._inflow = home.average(game._inflow) * (space.volume / game._space.volume)
    coarse._join_nodes(grid)

    ratios = [
        h / h0
        for h, h0, n in zip(grid.spacing, original.spacing, original.shape, strict=True)
        if n > 1
    ]
    regular = max(ratios) < 1.1 * min(ratios)
    error = max(ratios) ** (2 if game._sharpness else 1) if regular else None
    up = home if finer is original else Resampler(grid, finer)
    return CoarseLevel(coarse, home.average, lift, up.refine, math.prod(finer.shape), error)
