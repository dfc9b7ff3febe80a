"""The stencil of a `States` or a `Grid`, and the rates of drift and diffusion on it."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from fastmfg._states.named_space import NamedSpace
from fastmfg._states.space import Space
from fastmfg._states.states import spacings
from fastmfg._states.stencil import Stencil
from fastmfg.kernels.jit import Floats, Ints


def axis_nodes(space: Space) -> dict[str, Floats]:
    if isinstance(space, NamedSpace):
        return space.states._nodes
    assert space.grid
    return dict(zip("xyz", space.grid.axes, strict=False))


def chain_rates(space: Space) -> dict[str, Floats]:
    return space.states._chains if isinstance(space, NamedSpace) else {}


def coordinates(space: Space) -> dict[str, Floats]:
    """Each axis's value in every state, as users' functions receive it."""
    nodes = axis_nodes(space)
    whole = np.meshgrid(*nodes.values(), indexing="ij")
    return {name: read_only(values) for name, values in zip(nodes, whole, strict=True)}


def read_only(array: Floats) -> Floats:
    view = array.view()
    view.flags.writeable = False
    return view


def viewer(flat: Floats, space: Space) -> Callable[[], Floats]:
    """Gives the present content of a flat array, in the states' shape."""
    if space.free is not None:
        return functools.partial(space.expand, flat)
    view = read_only(flat.reshape(space.shape))
    return lambda: view


class Lattice:
    """Each axis that players move along has a slot up and then a slot down. Chains' slots follow.

    Args:
        steered: the axes along which controls drift.
        moving: the axes with a drift or viscosity that nobody chooses.
    """

    def __init__(self, space: Space, steered: Sequence[str], moving: Sequence[str]) -> None:
        self.space, nodes = space, axis_nodes(space)
        self._positions = {name: k for k, name in enumerate(nodes)}
        #: The slot up each of those axes.
        self.slots = {name: 2 * k for k, name in enumerate(dict.fromkeys((*steered, *moving)))}
        self.lengths = {name: float(nodes[name][-1] - nodes[name][0]) for name in self.slots}
        self._numbers = space.expand(np.arange(1.0, space.size + 1)).astype(np.int32) - 1
        own, targets, gaps = np.arange(space.size, dtype=np.int32), [], []
        for name in self.slots:
            for step, gap in zip((1, -1), self._spacings(name, nodes[name]), strict=True):
                targets.append(self._neighbours(name, step, self._wraps(name)))
                gaps.append(self._along(name, gap))
        self._gaps = np.reshape(gaps, (-1, space.size))
        self._exists = np.reshape(targets, self._gaps.shape) != own
        #: 1/spacing in those slots, and NaN where there is no neighbour.
        self.reach = np.where(self._exists, 1 / self._gaps, np.nan)
        jumps = []
        for name, rates in chain_rates(space).items():
            for step in range(1, len(rates)):
                if (rate := np.roll(rates, -step, axis=1).diagonal()).any():
                    jumps.append(self._along(name, rate))
                    targets.append(np.where(jumps[-1] > 0, self._neighbours(name, step, True), own))
        #: The rates in the chains' slots.
        self.jumps = np.reshape(jumps, (-1, space.size))
        self.stencil = Stencil(
            np.reshape(targets, (-1, space.size)), 2 * len(set(steered)), self._banded_order()
        )

    def unchosen_rates(self, name: str, drift: Floats, viscosity: Floats) -> Floats:
        """(2, d): the rates up and down an axis. Those that lead outward are dropped."""
        pair = slice(self.slots[name], self.slots[name] + 2)
        gaps = self._gaps[pair]
        speeds = np.maximum([drift, -drift], 0.0) + 2 * viscosity / (gaps[0] + gaps[1])
        return np.where(self._exists[pair], speeds / gaps, 0.0)

    def velocity(self, rates: Floats) -> Floats:
        """(axes, d): the mean drift along each axis that is no chain."""
        chains = chain_rates(self.space)
        names = [name for name in self._positions if name not in chains]
        found = np.zeros((len(names), self.space.size))
        for name, up in self.slots.items():
            found[names.index(name)] = (
                rates[up] * self._gaps[up] - rates[up + 1] * self._gaps[up + 1]
            )
        return found

    def absorbing(self) -> Ints:
        """The end nodes of a grid's absorbing axes."""
        flags = np.zeros(self.space.shape, bool)
        for k, ends in enumerate(self.space.grid._ends if self.space.grid else ()):
            for node, kind in zip((0, -1), ends, strict=True):
                np.moveaxis(flags, k, 0)[node] |= kind == "absorbing"
        return np.flatnonzero(self.space.compress(flags))

    def _wraps(self, name: str) -> bool:
        grid = self.space.grid
        return grid is not None and grid.boundary[self._positions[name]] == "periodic"

    def _spacings(self, name: str, nodes: Floats) -> tuple[Floats, Floats]:
        if grid := self.space.grid:
            return (np.full(len(nodes), grid.spacing[self._positions[name]]),) * 2
        return spacings(nodes)

    def _along(self, name: str, line: Floats) -> Any:
        whole = np.empty(self.space.shape)
        np.swapaxes(whole, self._positions[name], -1)[...] = line
        return self.space.compress(whole)

    def _neighbours(self, name: str, step: int, wraps: bool) -> Ints:
        """The state that is `step` nodes on; beyond an end or at a wall, the state itself."""
        axis, numbers = self._positions[name], self._numbers
        ahead = np.arange(numbers.shape[axis]) + step
        found = numbers.take(ahead, axis, mode="wrap" if wraps else "clip")
        return self.space.compress(np.where(found < 0, numbers, found))

    def _banded_order(self) -> Ints | None:
        """With the longest axis outermost, unless some axis wraps round."""
        if any(map(self._wraps, self.slots)):
            return None
        linked = {*self.slots, *(name for name, q in chain_rates(self.space).items() if q.any())}
        weights = [
            side if name in linked else np.inf
            for name, side in zip(self._positions, self.space.shape, strict=True)
        ]
        order = self._numbers.transpose(np.argsort(weights)[::-1]).ravel()
        return order[order >= 0]
