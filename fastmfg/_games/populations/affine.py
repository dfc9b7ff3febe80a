"""An affine shared interaction on coarse grids, as a sum of one expansion for each population."""

import functools
from collections.abc import Sequence

import numpy as np

from fastmfg._games import modes
from fastmfg._games.costs import Map
from fastmfg._states.grid import Grid
from fastmfg._states.resample import Resampler
from fastmfg._states.stacked import StackedSpace
from fastmfg._support.validation import CostError
from fastmfg.kernels.jit import Floats


def expand(cost: Map, space: StackedSpace, coarse: Sequence[Grid]) -> list[Map] | None:
    """Like `modes.expand`, for a cost on the states of all populations."""
    assert space.grid
    count, pairs = len(space.names), zip(coarse, [space.grid, *coarse], strict=False)
    averages = [functools.partial(_average, Resampler(*pair), count) for pair in pairs]
    try:
        if not modes.is_affine(cost, space.size):
            return None
        # Each expansion would bring the whole constant term.
        surplus = cost(np.zeros((1, space.size))) * (1 - 1 / count)
    except CostError:
        return None

    def alone(part: slice, theta: Floats) -> Floats:
        whole = np.zeros((len(theta), space.size))
        whole[:, part] = theta
        return cost(whole) - surplus

    expansions = []
    for part in space.parts:
        levels = modes.expand(functools.partial(alone, part), space.grid, coarse, averages)
        if levels is None:
            return None
        expansions.append(levels)
    return [functools.partial(_total, level) for level in zip(*expansions, strict=True)]


def _average(resampler: Resampler, count: int, x: Floats) -> Floats:
    return resampler.average(x.reshape(len(x), count, -1)).reshape(len(x), -1)


def _total(expansions: Sequence[Map], theta: Floats) -> Floats:
    parts = zip(expansions, np.split(theta, len(expansions), axis=1), strict=True)
    return functools.reduce(np.add, (expansion(part) for expansion, part in parts))
