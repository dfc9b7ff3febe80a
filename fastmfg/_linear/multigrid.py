"""Approximate sweeps on a 2-D or 3-D box, by geometric multigrid."""

import functools
import logging
import math

import numpy as np

from fastmfg._linear.sweeper import WANTED_CONTRACTION, CyclingSweeper
from fastmfg._states.links import Links
from fastmfg._support.threads import run, workers
from fastmfg._support.vectors import Workspace
from fastmfg.kernels import multigrid
from fastmfg.kernels.jit import Floats, Ints
from fastmfg.kernels.multigrid import BLACK, FINISH, PROLONG, RED, RESTRICT, START
from fastmfg.kernels.steps import Sweep

_log = logging.getLogger("fastmfg")

# An axis is halved if its links have this share of the strongest axis's rate. Halving quarters the
# rate, so the axes stay within that factor of each other.
_STRONG_AXIS = 0.3
# W-cycles double their visits only on this many levels: below, visits cost more than their cells.
_DOUBLING_LEVELS = 6
# A cycle passes over the finest cells about this many times.
_PASSES = 8


class MultigridSweeper(CyclingSweeper):
    def __init__(self, links: Links, workspace: Workspace, name: str) -> None:
        super().__init__(links, workspace, name)
        self._built = False
        self._visits = 1

    def _build(self) -> None:
        """Lay out the levels. Only axes with strong links are halved: relaxation smooths those."""
        assert self.links.lattice
        lattice = self.links.lattice
        rates = self.steps.rates
        sample = rates[len(rates) // 2].sum(axis=0).reshape(len(lattice), -1)
        strength = np.concatenate(([0.0] * (3 - len(lattice)), sample.mean(axis=1) + 1e-300))
        widths = [np.ones(side) for side in (1, *lattice)[-3:]]
        levels, volumes, ratios, cell, link = [], [], [], 0, 0
        while True:
            shape = [len(width) for width in widths]
            strength[np.array(shape) == 1] = 0.0
            halved = (strength > _STRONG_AXIS * strength.max()).astype(int)
            levels.append([*shape, cell, link, *halved])
            volumes.append(np.einsum("i,j,k->ijk", *widths).ravel())
            cell += math.prod(shape)
            link += math.prod(shape) * (3 if shape[0] > 1 else 2) * (len(levels) > 1)
            ratios.append(np.ones((3, max(lattice))))
            if not halved.any():
                break
            for axis in np.flatnonzero(halved):
                fine = widths[axis]
                widths[axis] = np.add.reduceat(fine, np.arange(0, len(fine), 2))
                spans = np.repeat(widths[axis] + np.roll(widths[axis], -1), 2)[: len(fine)]
                ratios[-1][axis, : len(fine)] = (fine + np.roll(fine, -1)) / spans
                strength[axis] /= 4
        self._hierarchy = multigrid.Hierarchy(
            np.array(levels), np.array(ratios), np.concatenate(volumes)
        )
        self._coarse_links = link
        self._b, self._x = np.zeros((2, cell))
        self._built = True

    def _factor(self) -> None:
        if not self._built:
            self._build()
        rates, tau, leak, _ = self.steps
        steps, shift = len(rates), leak / np.where(tau > 0, tau, 1.0)
        self._factors = multigrid.GridFactors(
            coarse=self._take("coarse rates", steps, 2, self._coarse_links),
            inverse=self._take("pivots", steps, len(self._hierarchy.volume)),
            depth=np.empty(steps, np.int64),
        )
        work = steps * self.links.size
        run(multigrid.factor_grid, work, self._hierarchy, rates, shift, self._factors)
        for self._visits in (1, 2):
            self.rate = self._measure_contraction()
            if self.rate <= WANTED_CONTRACTION:
                break
        shape = "V" if self._visits == 1 else "W"
        _log.debug("%s sweeps: a %s-cycle leaves %.2g of the error", self._name, shape, self.rate)
        self.repeat()

    def _plan_cycles(self, cycles: int) -> None:
        deepest = int(self._factors.depth.max())
        self._plans = _plans(len(self._hierarchy.levels), deepest, self._visits, cycles)

    def sweep_steps(self, which: slice, y: Floats, forward: bool) -> None:
        work = _PASSES * self.links.size if self.links.size >= multigrid.SHARED_CELLS else 0
        levels, plans, threads = self._hierarchy.levels, self._plans, workers(work)
        steps, factors = self.steps.only(which), self._factors.only(which)
        sweep = Sweep(y, forward, self._b, self._x)
        run(multigrid.sweep_grid, work, levels, plans, steps, factors, sweep, threads)


@functools.lru_cache(maxsize=64)
def _plans(levels: int, deepest: int, visits: int, cycles: int) -> Ints:
    """The tasks of a step for each depth: V-cycles, or W-cycles with two `visits`."""

    def cycle(level: int, depth: int) -> list[tuple[int, int]]:
        relax = [(RED, level), (BLACK, level)]
        if level == depth - 1:
            return relax * (2 if level < levels - 1 else 1)
        below = cycle(level + 1, depth) * (
            visits if level + 2 < depth and level < _DOUBLING_LEVELS else 1
        )
        return [*relax, (RESTRICT, level), *below, (PROLONG, level), *relax]

    lists = [[(START, 0), *cycle(0, max(depth, 1)) * cycles] for depth in range(deepest + 1)]
    length = max(map(len, lists)) + 1
    return np.array([tasks + [(FINISH, 0)] * (length - len(tasks)) for tasks in lists])
