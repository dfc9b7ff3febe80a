"""Approximate sweeps on a 2-D or 3-D box, by geometric multigrid."""

import functools
import math

import numpy as np

from fastmfg._linear.sweeper import WANTED_CONTRACTION, CyclingSweeper
from fastmfg._states.links import Links
from fastmfg._support.threads import run, workers
from fastmfg._support.vectors import Workspace
from fastmfg.kernels import multigrid
from fastmfg.kernels.jit import Floats, Ints
from fastmfg.kernels.multigrid import BLACK, FINISH, PROLONG, RED, RESTRICT, START


class MultigridSweeper(CyclingSweeper):
    def __init__(self, links: Links, workspace: Workspace, name: str) -> None:
        super().__init__(links, workspace, name)
        self._built = False
        self._visits = 1

    def _build(self) -> None:
        """Lay out the levels. Only axes with strong links are halved: relaxation smooths those."""
        assert self.links.lattice
        lattice = self.links.lattice
        sample = self.rates[len(self.rates) // 2].sum(axis=0).reshape(len(lattice), -1)
        strength = np.concatenate(([0.0] * (3 - len(lattice)), sample.mean(axis=1) + 1e-300))
        widths = [np.ones(side) for side in (1, *lattice)[-3:]]
        levels, volumes, ratios, cell, link = [], [], [], 0, 0
        while True:
            shape = [len(width) for width in widths]
            strength[np.array(shape) == 1] = 0.0
            halved = (strength > 0.3 * strength.max()).astype(int)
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
        self._levels, self._ratios = np.array(levels), np.array(ratios)
        self._volume, self._coarse_links = np.concatenate(volumes), link
        self._b, self._x = np.zeros((2, cell))
        self._built = True

    def _factor(self) -> None:
        if not self._built:
            self._build()
        steps = len(self.rates)
        self._coarse = self._take("coarse rates", steps, 2, self._coarse_links)
        self._inverse = self._take("pivots", steps, len(self._volume))
        self._depth = np.empty(steps, np.int64)
        shift = self.leak / np.where(self.tau > 0, self.tau, 1.0)
        run(
            multigrid.factor_grid, steps * self.links.size, self._levels, self._ratios,
            self._volume, self.rates, shift, self._coarse, self._inverse, self._depth,
        )  # fmt: skip
        for self._visits in (1, 2):
            self.rate = self._measure_contraction()
            if self.rate <= WANTED_CONTRACTION:
                break
        self.repeat()

    def _plan_cycles(self, cycles: int) -> None:
        self._plans = _plans(len(self._levels), int(self._depth.max()), self._visits, cycles)

    def sweep_steps(self, steps: slice, y: Floats, forward: bool) -> None:
        work = 8 * self.links.size if self.links.size >= multigrid.SHARED_CELLS else 0
        run(
            multigrid.sweep_grid, work, self._levels, self.rates[steps], self._coarse[steps],
            self._inverse[steps], self._depth[steps], self._plans, self.tau[steps],
            self.weight[steps], forward, workers(work), self._b, self._x, y,
        )  # fmt: skip


@functools.lru_cache(maxsize=64)
def _plans(levels: int, deepest: int, visits: int, cycles: int) -> Ints:
    """The tasks of a step for each depth: V-cycles, or W-cycles with two `visits`."""

    def cycle(level: int, depth: int) -> list[tuple[int, int]]:
        relax = [(RED, level), (BLACK, level)]
        if level == depth - 1:
            return relax * (2 if level < levels - 1 else 1)
        below = cycle(level + 1, depth) * (visits if level + 2 < depth and level < 6 else 1)
        return [*relax, (RESTRICT, level), *below, (PROLONG, level), *relax]

    lists = [[(START, 0), *cycle(0, max(depth, 1)) * cycles] for depth in range(deepest + 1)]
    length = max(map(len, lists)) + 1
    return np.array([tasks + [(FINISH, 0)] * (length - len(tasks)) for tasks in lists])
