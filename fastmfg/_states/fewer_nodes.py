"""Coarser versions of a `Grid` or a `States`, and moving data to and from them."""

import numpy as np

from fastmfg._states.coarse_grids import coarse_grids
from fastmfg._states.grid import Grid
from fastmfg._states.named_space import NamedSpace
from fastmfg._states.space import Space
from fastmfg._states.states import Chain, States
from fastmfg._states.transfer import Room, Transfer
from fastmfg.kernels.jit import Floats


class _BetweenStates:
    """As a `Transfer` is for grids."""

    def __init__(self, coarse: NamedSpace, fine: NamedSpace) -> None:
        self.spaces = coarse, fine

    def average(self, x: Floats) -> Floats:
        coarse, fine = self.spaces
        return coarse.compress(coarse.interpolate(fine.expand(x), fine))

    def refine(self, x: Floats, *, positive: bool = False, out: Floats | None = None) -> Floats:
        coarse, fine = self.spaces
        return np.positive(fine.compress(fine.interpolate(coarse.expand(x), coarse)), out=out)


Between = Transfer | _BetweenStates


def between(coarse: Space, fine: Space) -> Between:
    if isinstance(coarse, NamedSpace) and isinstance(fine, NamedSpace):
        return _BetweenStates(coarse, fine)
    assert coarse.grid and fine.grid
    return Transfer(Room(coarse, coarse.grid), Room(fine, fine.grid))


def coarse_spaces(space: Space) -> list[Space]:
    """From the finest down. Chains keep their states, and uneven nodes their grading."""
    if isinstance(space, NamedSpace):
        nodes, chains = space.states._nodes, space.states._chains
        lines = {name: x for name, x in nodes.items() if name not in chains}
        axes: dict = nodes | {name: Chain(nodes[name], rates) for name, rates in chains.items()}
        found: list[Space] = []
        for grid in coarse_grids(Grid([*map(len, lines.values())])) if 0 < len(lines) < 4 else ():
            for (name, x), count in zip(lines.items(), grid.shape, strict=True):
                axes[name] = np.interp(np.linspace(0, len(x) - 1, count), np.arange(len(x)), x)
            found.append(NamedSpace(States(**axes)))
        return found
    assert space.grid
    return [room.space for room in Room(space, space.grid).with_coarser()[1:]]
