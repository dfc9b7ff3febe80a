"""Which states are joined: the one description of a game's graph that kernels work from."""

import copy
import functools
import math
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import dijkstra

from fastmfg._support.threads import run
from fastmfg.kernels import operators
from fastmfg.kernels.jit import BLOCK, Flags, Floats, Ints

_SHORTEST_STENCIL = 8
# The values of this many states stay in the first cache.
_TILE = 2048


class Box(NamedTuple):
    """Where the states and links of a grid lie in its box of cells."""

    shape: tuple[int, ...]
    #: The cell of each state, flat.
    cells: Ints
    #: (axes, *shape): the link from each cell to the next along each axis, or -1.
    links: Ints


class Links:
    """Unordered pairs of states; `ends[side, k]` is the state that rate `[side, k]` leaves.

    `lattice` is set when link `axis * size + i` joins node i of a box of that shape to the next
    along the axis, wrapping round. Links that only keep that layout are not `used`.
    """

    #: The links of each population, if these join several.
    parts: tuple["Links", ...] = ()

    def __init__(
        self,
        size: int,
        ends: Ints,
        used: Any = None,
        lattice: tuple[int, ...] | None = None,
        blocks: Ints | None = None,
    ) -> None:
        self.size = size
        self.ends = np.ascontiguousarray(ends, dtype=np.int32)
        self.count = self.ends.shape[1]
        self.used = (self.ends[0] != self.ends[1]) & (True if used is None else used)
        self.lattice = lattice
        self.blocks = (
            _in_order_of_states(_blocks(self.ends), self.ends) if blocks is None else blocks
        )
        #: The states that no edge leaves because they are exits.
        self.exits: Flags = np.zeros(size, bool)
        #: What solvers have derived from the graph alone, kept for later solves.
        self.analyses: dict[str, Any] = {}

    @functools.cached_property
    def box(self) -> Box | None:
        if self.lattice is None:
            return None
        numbers = np.where(self.used, np.arange(self.count, dtype=np.int32), -1)
        return Box(self.lattice, np.arange(self.size), numbers.reshape(-1, *self.lattice))

    def with_exits(self, states: Ints) -> "Links":
        marked = copy.copy(self)  # small lattices are shared among games
        marked.analyses = self.analyses  # a copy starts without, but its graph is the same
        marked.exits = np.zeros(self.size, bool)
        marked.exits[states] = True
        return marked

    def among(self, cells: Ints) -> tuple["Links", Flags]:
        """The links of a lattice between these cells, and which of its own those are."""
        assert self.lattice
        state = np.full(self.size, -1)
        state[cells] = np.arange(len(cells))
        kept = self.used & (state[self.ends] >= 0).all(axis=0)
        links = Links(len(cells), state[self.ends[:, kept]])
        numbers = np.where(kept, np.cumsum(kept, dtype=np.int32) - 1, -1)
        links.box = Box(self.lattice, cells, numbers.reshape(-1, *self.lattice))
        return links, kept

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "analyses": {}}

    @property
    def on_lattice(self) -> bool:
        """Whether the states form a lattice, or one for each population."""
        return all(part.lattice for part in self.parts or (self,))

    @property
    def on_line(self) -> bool:
        """Whether that lattice is a path or a ring."""
        return all(len(part.lattice or ()) == 1 for part in self.parts or (self,))

    def matrix(self, values: Any) -> sp.csr_array:
        """The sparse matrix with `values[side, link]` from each state to its neighbour."""
        values = np.broadcast_to(values, self.ends.shape)
        keep = self.used & (values != 0)
        entries = (values[keep], (self.ends[keep], self.ends[::-1][keep]))
        return sp.csr_array(entries, shape=(self.size, self.size))

    @functools.cached_property
    def pattern(self) -> sp.csr_array:
        return self.matrix(1.0)

    def places(self, pattern: sp.csr_array, rank: Ints | None = None) -> Ints:
        """The entry of `pattern` for each rate, or -1; `rank` renumbers the states first."""
        ends = (self.ends if rank is None else rank[self.ends]).astype(np.int64)
        found = find_entries(pattern, ends, ends[::-1])
        return np.where(self.used, found, -1).astype(np.int32)

    def apply(self, kernel: Any, coefficients: Floats, x: Floats, scale: Any, out: Floats) -> None:
        """Add `scale` (a number, or one per row) times one of `kernels.operators` to `out`."""
        scale = scale if isinstance(scale, np.ndarray) else np.full(len(x), float(scale))
        run(kernel, len(x) * self.count, self.blocks, self.ends, coefficients, x, scale, out)

    def generator(self, rates: Floats, x: Floats) -> Floats:
        return self._applied(operators.generator, rates, x)

    def transport(self, rates: Floats, mass: Floats) -> Floats:
        return self._applied(operators.transport, rates, mass)

    def laplacian(self, weights: Floats, x: Floats) -> Floats:
        return self._applied(operators.laplacian, weights, x)

    def _applied(self, kernel: Any, coefficients: Floats, x: Floats) -> Floats:
        out = np.zeros(x.shape)
        self.apply(kernel, coefficients, x, 1.0, out)
        return out


def entry_rows(pattern: sp.csr_array) -> Ints:
    return np.repeat(np.arange(pattern.shape[0], dtype=np.int64), np.diff(pattern.indptr))


def find_entries(pattern: sp.csr_array, rows: Ints, columns: Ints) -> Ints:
    """Positions of entries in a CSR matrix with sorted indices."""
    size = np.int64(pattern.shape[0])
    return np.searchsorted(entry_rows(pattern) * size + pattern.indices, rows * size + columns)


def _blocks(ends: Ints) -> Ints:
    """Cut the links into the blocks of `kernels.blocks`."""
    count = ends.shape[1]
    breaks = np.flatnonzero((np.diff(ends, axis=1) != 1).any(axis=0)) + 1
    starts = np.concatenate(([0], breaks))
    stencil = np.diff(starts, append=count) >= _SHORTEST_STENCIL
    keep = stencil | np.concatenate(([True], stencil[:-1]))
    starts, stencil = starts[keep], stencil[keep]
    first = np.union1d(starts, np.arange(0, count, BLOCK))
    states = np.where(stencil[np.searchsorted(starts, first, side="right") - 1], ends[:, first], -1)
    return np.column_stack((first, np.diff(first, append=count), *states)).astype(np.int64)


def _in_order_of_states(blocks: Ints, ends: Ints) -> Ints:
    """That keeps a long row of them in cache."""
    return blocks[np.argsort(ends[0, blocks[:, 0]], kind="stable")]


def _lattice_links(shape: tuple[int, ...], periodic: tuple[bool, ...]) -> Links:
    size = math.prod(shape)
    nodes = np.arange(size, dtype=np.int32).reshape(shape)
    heads = [np.roll(nodes, -1, axis).ravel() for axis in range(len(shape))]
    used = [wraps | (head > nodes.ravel()) for head, wraps in zip(heads, periodic, strict=True)]
    ends = np.stack((np.tile(nodes.ravel(), len(shape)), np.concatenate(heads)))
    return Links(size, ends, np.concatenate(used), shape)


_remembered_lattice = functools.lru_cache(maxsize=32)(_lattice_links)


def lattice_links(shape: tuple[int, ...], periodic: tuple[bool, ...]) -> Links:
    """The links of a box of nodes. Small ones are shared, since building them shows in a solve."""
    return (_remembered_lattice if math.prod(shape) <= 4096 else _lattice_links)(shape, periodic)


def graph_links(size: int, sources: Ints, targets: Ints) -> tuple[Links, Ints]:
    """Links for distinct directed edges, and each edge's place in a flattened (2, links) array."""
    sources, targets = sources.astype(np.int64), targets.astype(np.int64)
    low, gap = np.minimum(sources, targets), np.abs(targets - sources)
    wraps = (gap == size - 1) & (gap > 1)
    if ((gap == 1) | wraps).all():
        link, side = np.where(wraps, size - 1, low), (sources > targets) ^ wraps
        ring = np.stack((np.arange(size), np.roll(np.arange(size), -1)))
        return Links(size, ring, np.bincount(link, minlength=size) > 0, (size,)), side * size + link
    # Well-filled diagonals become stencils.
    diagonals, backward = np.unique(gap), sources > targets
    few = len(diagonals) * 2 * _SHORTEST_STENCIL <= len(gap)
    if few and 4 * len(gap) > (size - diagonals).sum():
        keys, link = np.unique(gap * size + low, return_inverse=True)
        gap, low = np.divmod(keys, size)
        return Links(size, np.stack((low, low + gap))), backward * len(keys) + link
    # Otherwise the tails go tile by tile, and within a tile the heads go in order. So neither
    # end of a link is far from where the last ones were.
    tile, within = np.divmod(low, _TILE)
    keys, link = np.unique((tile * size + low + gap) * _TILE + within, return_inverse=True)
    ends = np.empty((2, len(keys)), np.int32)
    ends[:, link] = low, low + gap
    return Links(size, ends, blocks=_blocks(ends)), backward * len(keys) + link


def reached_from(graph: sp.sparray, sources: Flags) -> Flags:
    """The sources, and the states that some path from them leads to."""
    if not sources.any():
        return sources
    steps = dijkstra(graph, indices=np.flatnonzero(sources), unweighted=True, min_only=True)
    return np.isfinite(steps)


def is_never_left(graph: sp.sparray, classes: Ints) -> Flags:
    """For each state, whether no edge leads out of its class."""
    sources, targets = classes[np.array(graph.nonzero())]
    return ~np.isin(classes, sources[sources != targets])
