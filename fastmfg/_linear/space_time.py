"""Multigrid for u and θ together, in all time steps at once; see `kernels.space_time`.

Sweeps are exact where the crowd costs nothing, and slow where it costs much against the diffusion.
This cycle serves both, and targets too. It coarsens in space alone, by pairs of pairs of strongly
linked states, so a coarse state never straddles a wall.
"""

from collections import defaultdict
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import reverse_cuthill_mckee

from fastmfg._linear.merging import adjacency, aggregate, merged_ends
from fastmfg._linear.system import Blocks, Diagonal, Inverse
from fastmfg._states.links import Links
from fastmfg._support.threads import run, workers
from fastmfg._support.vectors import Buffer
from fastmfg.kernels import dilu, space_time
from fastmfg.kernels.dilu import ANCHOR, BEND, CARRY, COST, LEAK, LOSS
from fastmfg.kernels.jit import Flags, Floats, Ints
from fastmfg.kernels.lanes import LANES

# The smoother overshoots on long waves, which a coarse level then takes for errors.
_DAMPING = 0.6
# On a grid, a u that is constant on aggregates has about twice the energy of a smooth one.
_SOFTENING = 0.64
# The steps that decide which states are merged.
_SAMPLES = 8
# Up to this many states, a dense solve costs less than further levels.
_DENSE_STATES = 32
# Multiplications that dense factors may cost, in units of states³ · steps: about a second's worth.
_MOST_DENSE_WORK = 1e9
# Threads eliminate parts of a graph side by side, if no more than this share lies between them.
_MOST_SEPARATED = 0.1
# Weights are kept above this share of the largest, so that their products do not underflow.
_LEAST_WEIGHT = 1e-130
_UNSCALED = np.empty((0, 0))


class SpaceTimeMultigrid(Inverse):
    """For equal implicit steps, and blocks whose `keep` is 1."""

    def __init__(self, links: Links) -> None:
        self._links, self._dense_states = links, _DENSE_STATES
        # The sizes of coarse levels change a little from one system to the next.
        self._memory: defaultdict[int, _Memory] = defaultdict(_Memory)
        # Neighbours get nearby numbers, so that ranges of numbers are compact parts of the graph.
        states = np.arange(links.size)
        if not links.lattice:
            states = reverse_cuthill_mckee(links.pattern, symmetric_mode=True)
        self._states, self._place = states, np.argsort(states)
        # Links follow their states, and those that are not used come last.
        ends = self._place[links.ends]
        order = np.argsort(np.where(links.used, ends.min(axis=0), links.size), kind="stable")
        self._link_place = np.argsort(order)
        self._ends = ends.take(order[: links.used.sum()], axis=1)
        self._softening = _SOFTENING if links.box else 1.0

    def can_strengthen(self, steps: int) -> bool:
        """Whether there is a finer level whose exact solution is affordable."""
        finer = min(2 * self._dense_states, self._links.size)
        return finer > self._dense_states and finer**3 * steps <= _MOST_DENSE_WORK

    def strengthen(self) -> None:
        self._dense_states *= 2

    def factor(self, blocks: Blocks) -> None:
        terms, theta, step = blocks.terms, blocks.theta, blocks.value_step[0]
        steps, size = theta.shape
        weights = self._weights = np.maximum(theta, _LEAST_WEIGHT * theta.max())
        nodes = self._memory[0].nodes.take(size, 5, steps)
        # Only the monotone part of the coupling is sure to give stable pivots.
        costs = step * weights
        costs *= np.maximum(blocks.slope, 0.0)
        self._turn(costs, weights, nodes, COST)
        self._turn(weights, _UNSCALED, nodes, CARRY)
        for part, rate in ((LEAK, blocks.leak), (LOSS, blocks.loss)):
            factor = self._by_state(blocks.carry + step * rate)
            np.multiply(nodes[:, CARRY], factor, out=nodes[:, part])
        nodes[:, ANCHOR] = self._by_state(step * blocks.anchor)
        links = self._gather_links(terms.rates, terms.curvature)
        run(space_time.weigh_links, links.size, self._ends, nodes, step, links)
        nodes[:, CARRY, -1] = 0.0
        graph = _Graph(self._ends, nodes, links, blocks.exits[self._states])
        self._levels: list[_Level] = []
        while len(graph.nodes) > self._dense_states:
            depth = len(self._levels)
            self._levels.append(_Level(graph, self._memory[depth], self._memory[depth + 1]))
            graph = self._levels[-1].coarser
            graph.links[:, BEND] *= self._softening
        self._coarsest = _DenseLevel(graph)

    def _gather_links(self, rates: Floats, curvature: Floats) -> Floats:
        steps, used = len(rates), self._ends.shape[1]
        links, first = self._memory[0].links.take(self._links.count, 3, steps), 3 * self._link_place
        sides = rates.reshape(steps, -1), np.append(first, first + 1)
        for x, rows in (sides, (curvature, first + BEND)):
            run(space_time.transpose, x.size, x, _UNSCALED, rows * steps, links.reshape(-1), False)
        return links[:used]

    def _by_state(self, values: Diagonal) -> Diagonal:
        return np.atleast_2d(values).T[self._states] if np.ndim(values) else values

    def _turn(
        self, by_time: Floats, scale: Floats, by_state: Floats, part: int, back: bool = False
    ) -> None:
        first = (self._place * by_state.shape[1] + part) * len(by_time)
        run(space_time.transpose, by_time.size, by_time, scale, first, by_state.reshape(-1), back)

    def solve(self, value: Floats, flow: Floats, u: Floats, theta: Floats) -> None:
        """One cycle."""
        b, x = self._memory[0].vectors.take(2, len(self._place), 2, len(value))
        self._turn(value, self._weights, b, 0)
        self._turn(flow, _UNSCALED, b, 1)
        self._cycle(0, b, x)
        self._turn(u, _UNSCALED, x, 0, back=True)
        self._turn(theta, self._weights, x, 1, back=True)

    def _cycle(self, depth: int, b: Floats, x: Floats) -> None:
        if depth == len(self._levels):
            self._coarsest.solve(b, x)
            return
        level = self._levels[depth]
        level.smooth(b, x, fresh=True)
        level.restrict_residual(b, x)
        self._cycle(depth + 1, level.coarse_b, level.coarse_x)
        run(space_time.prolong, x.size, level.parent, _flat(level.coarse_x), _flat(x))
        level.smooth(b, x, fresh=False)


def _flat(x: Floats) -> Floats:
    return x.reshape(len(x), x.shape[1] * x.shape[2])


class _Graph(NamedTuple):
    ends: Ints
    nodes: Floats
    links: Floats
    #: States that take no part in coarser levels.
    held: Flags


class _Memory:
    """For the arrays of one level."""

    def __init__(self) -> None:
        self.nodes, self.links, self.inverses = Buffer(), Buffer(), Buffer()
        self.vectors, self.change = Buffer(), Buffer()


class _Level:
    """A level with its smoother, and the graph of the next."""

    def __init__(self, graph: _Graph, memory: _Memory, coarse_memory: _Memory) -> None:
        size, _, steps = graph.nodes.shape
        self._memory, self._coarse_memory = memory, coarse_memory
        self._matrix = dilu.Matrix(graph.nodes, graph.links, *adjacency(graph.ends, size))
        self._change = memory.change.take(size, 2, steps)
        self._factor(graph)
        self.coarser = self._coarsen(graph)
        self.coarse_b, self.coarse_x = coarse_memory.vectors.take(
            2, len(self.coarser.nodes), 2, steps
        )

    def _factor(self, graph: _Graph) -> None:
        size, _, steps = graph.nodes.shape
        count = workers(self._change.size)
        part = np.arange(size) * count // size
        first, second = part[graph.ends]
        part[graph.ends.max(axis=0)[first != second]] = count
        if (part == count).mean() > _MOST_SEPARATED:
            part[:], count = 0, 1
        # The order of memory smooths as well as that of the flow, and is far faster.
        order = np.argsort(part, kind="stable")
        bounds = np.searchsorted(part[order], np.arange(count + 2))
        #: The bounds of parts that threads can share, with their work; then those of the rest.
        self._stages = (bounds[:-1], self._change.size * (count > 1)), (bounds[-2:], 0)
        rank = np.empty_like(order)
        rank[order] = np.arange(size)
        # Padded, so that no two threads write to one line of the cache.
        scratch = Buffer().take(workers(self._change.size), 4, (steps // LANES + 2) * LANES)
        inverses = self._memory.inverses.take(size, 4, steps)
        self._smoother = dilu.Smoother(inverses, order, rank, scratch)
        for bounds, work in self._stages:
            run(dilu.factor, work, self._matrix, self._smoother, bounds)

    def _coarsen(self, graph: _Graph) -> _Graph:
        steps = graph.nodes.shape[2]
        sample = np.ascontiguousarray(
            graph.links[:, :, steps // (2 * _SAMPLES) :: 1 + steps // _SAMPLES]
        )
        parent = self.parent = aggregate(graph.ends, sample, graph.held)
        count, members = parent.max() + 1, np.argsort(parent, kind="stable")
        self._children = dilu.Children(
            np.searchsorted(parent[members], np.arange(count + 1)), members
        )
        ends, slots = merged_ends(parent[graph.ends], count)
        nodes, links = (
            self._coarse_memory.nodes.take(count, 5, steps),
            self._coarse_memory.links.take(ends.shape[1], 3, steps),
        )
        space_time.restrict(parent, _flat(graph.nodes), _flat(nodes))
        space_time.merge_links(parent[graph.ends], slots, graph.links, nodes, links)
        return _Graph(ends, nodes, links, np.zeros(count, bool))

    def restrict_residual(self, b: Floats, x: Floats) -> None:
        levels = self._matrix, self._children, self._smoother.scratch
        run(dilu.restrict_residual, x.size, *levels, b, x, self.coarse_b)

    def smooth(self, b: Floats, x: Floats, *, fresh: bool) -> None:
        """Improve x, or find a first one if it is `fresh`."""
        system, e = (self._matrix, self._smoother), self._change
        for bounds, work in self._stages:
            run(dilu.substitute_forward, work, *system, bounds, fresh, b, x, e)
        for bounds, work in self._stages[::-1]:
            run(dilu.substitute_back, work, *system, bounds, _DAMPING, fresh, e, x)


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
