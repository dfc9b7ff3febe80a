"""Multigrid for u and θ together, in all time steps at once; see `kernels.space_time`.

Sweeps are exact where the crowd costs nothing, and slow where it costs much against the diffusion.
This cycle serves both, and targets too. It coarsens in space alone, by pairs of strongly linked
states, so a coarse state never straddles a wall.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import reverse_cuthill_mckee

from fastmfg._games.protocol import Terms
from fastmfg._states.links import Links
from fastmfg._support.threads import run, workers
from fastmfg._support.vectors import Workspace, assign, clear
from fastmfg.kernels import aggregation, space_time
from fastmfg.kernels.jit import Flags, Floats, Ints
from fastmfg.kernels.space_time import ANCHOR, BEND, CARRY, COST, LEAK, LOSS

# The smoother overshoots on long waves, which a coarse level then takes for errors.
_DAMPING = 0.7
# Up to this many states, a dense solve costs less than further levels.
_DENSE_STATES = 32
# Multiplications that dense factors may cost, in units of states³ · steps: about a second's worth.
_MOST_DENSE_WORK = 1e9
# Threads eliminate parts of a graph side by side, if no more than this share lies between them.
_MOST_SEPARATED = 0.1
# Weights are kept above this share of the largest, so that their products do not underflow.
_LEAST_WEIGHT = 1e-130
_UNSCALED = np.empty((0, 0))


class Diagonal(NamedTuple):
    """A system's terms within each state, per unit of time but for `carry`."""

    #: The length of a step.
    step: float
    #: 1 where each step continues the last, and 0 in a stationary system.
    carry: float
    #: The weights of δu and δθ in the value equation, and in the flow equation.
    discount: Floats | float
    slope: Floats
    anchor: Floats | float = 0.0
    loss: Floats | float = 0.0


class SpaceTimeMultigrid:
    """`exits` are states that have no edges out, and whose u is given."""

    def __init__(self, links: Links, exits: Flags, workspace: Workspace) -> None:
        self._links, self._workspace, self._dense_states = links, workspace, _DENSE_STATES
        self._chosen = np.flatnonzero(links.used)
        # Neighbours get nearby numbers, so that ranges of numbers are compact parts of the graph.
        states = np.arange(links.size)
        if not links.lattice:
            states = reverse_cuthill_mckee(links.pattern, symmetric_mode=True)
        self._states, self._place = states, np.argsort(states)
        self._ends, self._held = self._place[links.ends[:, self._chosen]], exits[states]

    def can_strengthen(self, steps: int) -> bool:
        """Whether there is a finer level whose exact solution is affordable."""
        finer = min(2 * self._dense_states, self._links.size)
        return finer > self._dense_states and finer**3 * steps <= _MOST_DENSE_WORK

    def strengthen(self) -> None:
        self._dense_states *= 2

    def factor(self, terms: Terms, diagonal: Diagonal, u: Floats, theta: Floats) -> None:
        """For the system that `terms` linearise at these stages."""
        (steps, size), step, take = theta.shape, diagonal.step, self._workspace.take
        weights = self._weights = np.maximum(theta, _LEAST_WEIGHT * theta.max())
        links = take("level links 0", len(self._chosen), 3, steps)
        on_links = space_time.Terms(self._links.ends, terms.rates, terms.curvature, weights)
        run(space_time.gather_links, links.size, on_links, self._chosen, step, links)
        nodes = take("level nodes 0", size, 5, steps)
        # Only the monotone part of the coupling is sure to give stable pivots.
        costs = np.maximum(diagonal.slope, 0.0)
        costs *= step * weights
        self._gather(costs, weights, nodes, COST)
        self._gather(weights, _UNSCALED, nodes, CARRY)
        for part, rate in ((LEAK, diagonal.discount), (LOSS, diagonal.loss)):
            factor = self._by_state(diagonal.carry + step * rate)
            np.multiply(nodes[:, CARRY], factor, out=nodes[:, part])
        nodes[:, ANCHOR] = self._by_state(step * diagonal.anchor)
        nodes[:, CARRY, -1] = 0.0
        graph = _Graph(self._ends, nodes, links, u.mean(axis=0)[self._states], self._held)
        self._levels: list[_Level] = []
        while len(graph.nodes) > self._dense_states:
            self._levels.append(_Level(graph, self._workspace, len(self._levels)))
            graph = self._levels[-1].coarser
        self._coarsest = _DenseLevel(graph)

    def _by_state(self, values: Floats | float) -> Floats | float:
        return values[self._states, None] if isinstance(values, np.ndarray) else values

    def _gather(self, rows: Floats, scale: Floats, out: Floats, part: int) -> None:
        run(space_time.transpose, rows.size, rows, scale, self._place, out, part)

    def solve(self, value: Floats, flow: Floats, u: Floats, theta: Floats) -> None:
        """One cycle on these rows of the right side, into the rows of δu and δθ."""
        b, x = self._workspace.take("level vectors", 2, len(self._place), 2, len(value))
        self._gather(value, self._weights, b, 0)
        self._gather(flow, _UNSCALED, b, 1)
        self._cycle(0, b, x)
        run(space_time.transpose_back, u.size, u, _UNSCALED, self._place, x, 0)
        run(space_time.transpose_back, u.size, theta, self._weights, self._place, x, 1)

    def _cycle(self, depth: int, b: Floats, x: Floats) -> None:
        if depth == len(self._levels):
            self._coarsest.solve(b, x)
            return
        level = self._levels[depth]
        clear(_flat(x))
        assign(_flat(level.residual), _flat(b))
        level.smooth(x)
        level.measure(b, x)
        space_time.restrict(level.parent, _flat(level.residual), _flat(level.coarse_b))
        self._cycle(depth + 1, level.coarse_b, level.coarse_x)
        run(space_time.prolong, x.size, level.parent, _flat(level.coarse_x), _flat(x))
        level.measure(b, x)
        level.smooth(x)


def _flat(x: Floats) -> Floats:
    return x.reshape(len(x), x.shape[1] * x.shape[2])


class _Graph(NamedTuple):
    ends: Ints
    nodes: Floats
    links: Floats
    #: The mean of u. Players move down it.
    height: Floats
    #: States that take no part in coarser levels.
    held: Flags


class _Level:
    """A level with its smoother, and the graph of the next."""

    def __init__(self, graph: _Graph, workspace: Workspace, depth: int) -> None:
        (size, _, steps), sources = graph.nodes.shape, graph.ends.T.ravel()
        self._workspace, self._depth = workspace, depth
        slots = np.argsort(sources, kind="stable")
        starts = np.append(0, np.cumsum(np.bincount(sources, minlength=size)))
        self._matrix = space_time.Matrix(
            graph.nodes, graph.links, starts, sources[slots ^ 1], slots
        )
        self.residual = self._take("residual", size, 2, steps)
        self._factor(graph)
        self.coarser = self._coarsen(graph)
        self.coarse_b, self.coarse_x = self._take("coarse", 2, len(self.coarser.nodes), 2, steps)

    def _take(self, name: str, *shape: int) -> Floats:
        # The sizes of coarse levels change a little from one system to the next.
        return self._workspace.take(f"level {self._depth} {name}", *shape)

    def _factor(self, graph: _Graph) -> None:
        size, _, steps = graph.nodes.shape
        count = workers(self.residual.size)
        part = np.arange(size) * count // size
        first, second = part[graph.ends]
        part[graph.ends.max(axis=0)[first != second]] = count
        if (part == count).mean() > _MOST_SEPARATED:
            part[:], count = 0, 1
        # Upstream states go first, as earlier times do: then little of the fill-in is dropped.
        order = np.lexsort((-graph.height, part))
        bounds = np.searchsorted(part[order], np.arange(count + 2))
        #: The bounds of parts that threads can share, with their work; then those of the rest.
        self._stages = (bounds[:-1], self.residual.size * (count > 1)), (bounds[-2:], 0)
        rank = np.empty_like(order)
        rank[order] = np.arange(size)
        # Padded, so that no two threads write to one line of the cache.
        scratch = np.empty((count, 4 + 16 // steps + 2, steps))
        inverses = self._take("inverses", size, 4, steps)
        self._smoother = space_time.Smoother(inverses, order, rank, scratch)
        for bounds, work in self._stages:
            run(space_time.factor, work, self._matrix, self._smoother, bounds)
        scratch[:] = 0.0

    def _coarsen(self, graph: _Graph) -> _Graph:
        matrix, (size, _, steps) = self._matrix, graph.nodes.shape
        # Every link gets a positive strength, even from NaN, so that the levels do shrink.
        strength = np.fmax(space_time.strengths(graph.ends, size, graph.links), _LEAST_WEIGHT)
        strength = strength[matrix.slots >> 1]
        # A state whose neighbours are all held is solved by the smoother.
        joined = graph.ends[:, ~graph.held[graph.ends].any(axis=0)]
        wanted = np.bincount(joined.ravel(), minlength=size) > 0
        parent = aggregation.pair_states(matrix.starts, matrix.neighbours, strength, wanted)
        self.parent, count, parents = parent, parent.max() + 1, parent[graph.ends]
        low, high = parents.min(axis=0), parents.max(axis=0)
        kept = (low >= 0) & (low != high)
        keys, merged = np.unique((low * count + high)[kept], return_inverse=True)
        slots = np.full(len(kept), -1)
        slots[kept] = 2 * merged + (parents[0] != low)[kept]
        nodes = self._take("nodes", count, 5, steps)
        links = self._take("links", len(keys), 3, steps)
        space_time.restrict(parent, _flat(graph.nodes), _flat(nodes))
        space_time.merge_links(parents, slots, graph.links, nodes, links)
        height = np.bincount(parent[wanted], graph.height[wanted]) / np.bincount(parent[wanted])
        return _Graph(np.stack(np.divmod(keys, count)), nodes, links, height, np.zeros(count, bool))

    def measure(self, b: Floats, x: Floats) -> None:
        run(space_time.residual, x.size, self._matrix, b, x, self.residual)

    def smooth(self, x: Floats) -> None:
        """Improve x by its `residual`, which is overwritten."""
        system, e = (self._matrix, self._smoother), self.residual
        for bounds, work in self._stages:
            run(space_time.substitute_forward, work, *system, bounds, e)
        for bounds, work in self._stages[::-1]:
            run(space_time.substitute_back, work, *system, bounds, _DAMPING, e, x)


class _DenseLevel:
    """Exact block elimination in time: the Riccati recursion for the response of θ to u."""

    def __init__(self, graph: _Graph) -> None:
        (size, _, steps), (first, second) = graph.nodes.shape, graph.ends
        nodes, links, own = graph.nodes.T, graph.links.T, np.arange(size)
        flux, bend = np.zeros((2, steps, size, size))
        # A ring of two states has two links between them.
        times = np.arange(steps)[:, None]
        np.add.at(flux, (times, first, second), -links[:, 0])
        np.add.at(flux, (times, second, first), -links[:, 1])
        np.add.at(bend, (times, first, second), -links[:, BEND])
        bend += bend.transpose(0, 2, 1)
        flux[:, own, own], bend[:, own, own] = -flux.sum(axis=2), -bend.sum(axis=2)
        pivots = np.block([[flux, np.zeros(flux.shape)], [bend, flux.transpose(0, 2, 1)]])
        u, phi = own, size + own
        for rows, columns, part in ((u, u, LEAK), (phi, phi, LOSS), (phi, u, ANCHOR)):
            pivots[:, rows, columns] += nodes[:, part]
        pivots[:, u, phi] = -nodes[:, COST]
        for n, carry in enumerate(nodes[:, CARRY] if size else ()):
            scale = 1 / np.abs(pivots[n]).max(axis=1)
            scaled = pivots[n] * scale[:, None]
            scaled[np.abs(scaled) < _LEAST_WEIGHT] = 0.0  # their products would be slow denormals
            pivots[n] = _inverse(scaled) * scale
            if n + 1 < steps:
                pivots[n + 1, size:, :size] -= carry[:, None] * pivots[n, size:, :size] * carry
        self._inverses, self._carry = pivots, graph.nodes[:, CARRY].copy()

    def solve(self, b: Floats, x: Floats) -> None:
        if len(b):
            space_time.solve_dense(self._inverses, self._carry, b, x)


def _inverse(matrix: Floats) -> Floats:
    """NaN if it is singular, which Krylov methods report as a failure."""
    try:
        return np.asarray(np.linalg.inv(matrix), float)
    except np.linalg.LinAlgError:
        return np.full(matrix.shape, np.nan)
