"""Approximate sweeps on any large graph, by aggregation multigrid."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from fastmfg._linear.sweeper import USEFUL_CONTRACTION, WANTED_CONTRACTION, CyclingSweeper
from fastmfg._states.links import entry_rows, find_entries
from fastmfg._support.threads import run, workers
from fastmfg.kernels import aggregation
from fastmfg.kernels.aggregation import INSIDE, OUTSIDE, PROLONG, RELAX_DOWN, RELAX_UP, RESTRICT
from fastmfg.kernels.jit import Flags, Floats, Ints

# Merging cells of a lattice overstates its diffusion about twofold.
_SOFTENING = 0.45


class AggregationSweeper(CyclingSweeper):
    _cycle: Ints
    _softening: float

    def _factor(self) -> None:
        # Aggregates follow the rates, which settle as Newton's method does: keep them if they work.
        good = max(WANTED_CONTRACTION, self.rate**0.8)
        if good < 1:
            self._factor_steps(slice(None))
            self.rate = self._measure_contraction()
        if good >= 1 or self.rate > good:
            self._build()
            self._choose_cycle()
            self._factor_steps(slice(None))
        self.repeat()

    def _choose_cycle(self) -> None:
        """Relaxation alone, or coarse levels with or without softening: whichever gains fastest."""
        relax, trials = np.array([(RELAX_UP, 0), (RELAX_DOWN, 0)]), []
        cycle, entries = self._cycle, np.diff(self._indptr[self._starts]) + np.diff(self._starts)
        for self._cycle, self._softening in ((relax, 0.0), (cycle, _SOFTENING), (cycle, 0.0)):
            for n in self._sampled_steps():
                self._factor_steps(slice(n, n + 1))
            rate = self._measure_contraction()
            passes = self._cycle[self._cycle[:, 0] != PROLONG, 1]
            gain = -np.log(np.clip(rate, WANTED_CONTRACTION, 2.0)) / entries[passes].sum()
            trials.append(((rate <= USEFUL_CONTRACTION, gain), rate, self._cycle, self._softening))
            if rate <= WANTED_CONTRACTION:
                break
        _, self.rate, self._cycle, self._softening = max(trials, key=lambda trial: trial[0])

    def _factor_steps(self, steps: slice) -> None:
        count, states = len(self.rates), int(self._starts[self._cycle[:, 1].max() + 1])
        entries = int(self._indptr[states])
        self._pulls = self._take("pulls", count, entries).view(np.float32).reshape(count, 2, -1)
        self._diagonal = self._take("pivots", count, states)
        work = len(self.tau[steps]) * entries
        run(
            aggregation.factor_aggregated, work, self.links.size, self._indptr, self._mirror,
            self._parent, self._target, self._places, self._softening, self.rates[steps],
            self.tau[steps], self.leak[steps], np.empty((workers(work), entries)),
            self._pulls[steps], self._diagonal[steps],
        )  # fmt: skip

    def _plan_cycles(self, cycles: int) -> None:
        self._plan = np.tile(self._cycle, (cycles, 1))

    def _build(self) -> None:
        links = self.links
        picks = np.unique(np.linspace(0, len(self.rates) - 1, 6).astype(int))
        typical = np.einsum(
            "n,nsk->sk", (self.tau / self.leak)[picks] / len(picks), self.rates[picks]
        )
        graph = links.matrix(typical + typical[::-1] + 1e-200)
        graph.sort_indices()
        self._places = links.places(graph)
        graphs, parents = [graph], []
        mass: Any = np.ones(links.size)
        while True:
            # Where the leak outweighs the links, relaxation needs no help.
            wanted = graph.sum(axis=1) > 2 * mass
            group = _pair(graph, wanted)
            group = _pair(_merge(graph, group), None)[group] if wanted.any() else group
            group[~wanted] = -1
            if not 0 < group.max() + 1 <= 0.8 * graph.shape[0]:
                break
            leaking = mass + 0.5 * (graph @ (~wanted).astype(float))
            mass = np.bincount(group[wanted], leaking[wanted])
            graph = _merge(graph, group)
            graphs.append(graph)
            parents.append(group)
        self._starts = np.cumsum([0] + [level.shape[0] for level in graphs])
        whole = sp.block_diag(graphs, format="csr")
        whole.sort_indices()
        shifted = [
            np.where(p < 0, -1, p + s) for p, s in zip(parents, self._starts[1:], strict=False)
        ]
        parent = np.concatenate([*shifted, np.full(graph.shape[0], -1)])
        rows, columns = entry_rows(whole), whole.indices.astype(np.int64)
        target = find_entries(whole, parent[rows], parent[columns])
        target[parent[rows] == parent[columns]] = INSIDE
        target[(parent[rows] < 0) | (parent[columns] < 0)] = OUTSIDE
        mirror = find_entries(whole, columns, rows)
        self._indptr, self._indices, self._mirror, self._parent, self._target = (
            part.astype(np.int32) for part in (whole.indptr, columns, mirror, parent, target)
        )
        self._scratch = np.empty((2, whole.shape[0]))
        self._cycle = np.array(_cycle(0, [level.nnz + level.shape[0] for level in graphs]))

    def sweep_steps(self, steps: slice, y: Floats, forward: bool) -> None:
        aggregation.sweep_aggregated(
            self._starts, self._indptr, self._indices, self._parent, self._plan, self._pulls[steps],
            self._diagonal[steps], self.weight[steps], forward, *self._scratch, y,
        )  # fmt: skip


def _pair(graph: sp.csr_array, wanted: Flags | None) -> Ints:
    wanted = np.ones(graph.shape[0], bool) if wanted is None else wanted
    indptr, indices = graph.indptr.astype(np.int64), graph.indices.astype(np.int64)
    return aggregation.pair_states(indptr, indices, graph.data, wanted)


def _merge(graph: sp.csr_array, group: Ints) -> sp.csr_array:
    """The graph of the aggregates."""
    rows, columns, size = group[entry_rows(graph)], group[graph.indices], group.max() + 1
    keep = (rows != columns) & (rows >= 0) & (columns >= 0)
    merged = sp.csr_array((graph.data[keep], (rows[keep], columns[keep])), shape=(size, size))
    merged.sort_indices()
    return merged


def _cycle(level: int, sizes: list[int]) -> list[tuple[int, int]]:
    """A cycle that visits a coarser level twice where that level is cheap enough."""
    up, down = (RELAX_UP, level), (RELAX_DOWN, level)
    if level == len(sizes) - 1:
        return [up, down] * (2 if level else 1)
    twice = level + 2 < len(sizes) and 2.5 * sizes[level + 1] < sizes[level]
    return [up, (RESTRICT, level), *_cycle(level + 1, sizes) * (1 + twice), (PROLONG, level), down]
