"""An affine interaction on coarse grids, from its values on a few smooth modes.

Only the user's own grid can call the function, so every coarse sweep would cost as many calls as a
fine one. But most interactions are affine, as convolutions are, and a crowd is smooth. Coarse grids
give only a start, so a poor fit costs time and never accuracy.
"""

import functools
import itertools
import math
from collections.abc import Sequence

import numpy as np

from fastmfg._games.costs import Map
from fastmfg._games.protocol import FarInPlace, RoughFar
from fastmfg._states.grid import Grid
from fastmfg._states.transfer import Transfer
from fastmfg._support.threads import run
from fastmfg._support.validation import CostError
from fastmfg._support.vectors import combine, peaks
from fastmfg.kernels.jit import Floats
from fastmfg.kernels.modes import project, superpose

# Modes along each axis, by the number of axes: in all, the calls of a few sweeps.
_MODES = {1: 65, 2: 15, 3: 7}
# Against the cost's own size, a change below this is rounding.
_ROUNDING = 1e-11


def _modes(grid: Grid, axis: int, count: int) -> Floats:
    """(modes, nodes): waves of mean square 1 that suit the boundary, from the constant on."""
    (low, high), periodic = grid.bounds[axis], grid.boundary[axis] == "periodic"
    turn = np.exp((2j if periodic else 1j) * np.pi * (grid.axes[axis] - low) / (high - low))
    # Powers cost far less than a cosine each.
    waves, wave = np.ones((count, len(turn))), math.sqrt(2) * turn
    for k in range(1, count):
        is_sine = periodic and k % 2
        waves[k] = wave.imag if is_sine else wave.real
        if not is_sine:
            wave *= turn
    return waves


class _Expansion:
    """A cost of rows of θ on one coarse grid."""

    def __init__(
        self, modes: Sequence[Floats], constant: Floats, images: Floats, used: np.ndarray
    ) -> None:
        self._modes, self._constant, self._images, self._used = modes, constant, images, used

    def __call__(self, theta: Floats) -> Floats:
        shares = theta
        for waves in reversed(self._modes):  # each axis in turn moves from last to first
            lines = np.ascontiguousarray(shares).reshape(-1, waves.shape[1])
            shares = np.empty((len(lines), len(waves)))
            run(project, lines.size * len(waves), lines, waves, shares)
            shares = shares.reshape(len(theta), -1, len(waves)).swapaxes(1, 2)
        shares = np.take(shares.reshape(len(theta), -1), self._used, axis=1)
        costs = np.tile(self._constant, (len(theta), 1))
        run(superpose, costs.size * len(self._used), shares, self._images, costs)
        return costs


def expand(
    cost: Map, grid: Grid, coarse: Sequence[Grid], averages: Sequence[Map]
) -> list[Map] | None:
    """The cost on each `coarse` grid, from the finest down; None if it is not affine.

    Each of the `averages` leads to its grid from the one before.
    """
    axes, size = sum(side > 1 for side in grid.shape), math.prod(grid.shape)
    counts = [min(_MODES[axes], (side - 1) | 1) for side in coarse[0].shape]
    modes = [_modes(grid, axis, count) for axis, count in enumerate(counts)]
    even = np.full((1, size), 1 / size)
    try:
        if not is_affine(cost, size):
            return None
        even_costs, images = cost(even), []
        # A quarter of a mode, which peaks at less than 3, leaves the crowd positive.
        for waves in itertools.product(*modes):
            wave = functools.reduce(np.multiply.outer, waves).reshape(1, -1)
            images.append(averages[0](4 * (cost(even * (1 + wave / 4)) - even_costs))[0])
    except CostError:
        return None
    table = np.array([averages[0](even_costs)[0] - images[0], *images])
    sizes = np.abs(table).max(axis=1)
    used = np.flatnonzero(sizes[1:] > _ROUNDING * sizes.max())
    table, expansions = table[[0, *(used + 1)]], []
    # Later modes of the first axis have no effect, and need not be read.
    counts[0] = int(used.max(initial=0)) // math.prod(counts[1:]) + 1
    for index, level in enumerate(coarse):
        table = averages[index](table) if index else table
        # Modes beyond a grid's own would be read as smoother ones.
        own = [
            _modes(level, axis, count) * (np.arange(count) < max(level.shape[axis] - 1, 1))[:, None]
            for axis, count in enumerate(counts)
        ]
        expansions.append(_Expansion(own, table[0], table[1:], used))
    return list(expansions)


def rough_far(cost: Map, expansion: Map, transfer: Transfer) -> RoughFar:
    """The derivative of an affine `cost` on the user's grid, by its expansion on a coarse one."""
    coarse_size, size = (space.size for space in transfer.spaces)
    cells = transfer.spaces[0].volume / transfer.spaces[1].volume
    constant = expansion(np.zeros((1, coarse_size)))

    def add(direction: Floats, scales: Floats, out: Floats) -> None:
        # Each row is brought to the size of a crowd, or it would drown in the constant's rounding.
        means = transfer.average(direction)
        sizes = np.maximum(peaks(means), 1e-200)[:, None] * coarse_size
        change = (expansion(means / sizes) - constant) * (sizes * scales[:, None] * cells)
        combine(1.0, transfer.refine(change), 1.0, out)

    # A bump shows the error on smooth modes, and noise what the expansion leaves out.
    place, far = np.linspace(0, 1, size), FarInPlace(add)
    noise = np.cos(np.arange(size, dtype=float) ** 2)
    probe = (np.exp(-200 * (place - 0.4) ** 2) + 0.1 * noise)[None] / size
    try:
        exact = np.diff(cost(np.concatenate((0 * probe, probe)) + 1 / size), axis=0)
    except CostError:
        return RoughFar(far, math.inf)
    return RoughFar(far, np.abs(far(probe)[0] - exact).max() / max(np.abs(exact).max(), 1e-200))


def is_affine(cost: Map, size: int) -> bool:
    """Judged between a peaked crowd and a thin, uneven one."""
    place = np.linspace(0, 1, size)
    peaked, thin = 1e-3 + np.exp(-200 * (place - 0.4) ** 2), 1.1 + np.sin(7 * place)
    peaked, thin = peaked / peaked.sum(), 0.5 * thin / thin.sum()
    costs = cost(np.stack((peaked, thin, (peaked + thin) / 2)))
    return bool(np.abs(costs[0] + costs[1] - 2 * costs[2]).max() <= _ROUNDING * np.abs(costs).max())
