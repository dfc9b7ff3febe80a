"""Exact sweeps by sparse LU, for small, dense, narrow or tree-like graphs."""

import numpy as np

from fastmfg._linear.pattern import Pattern
from fastmfg._linear.sweeper import Sweeper
from fastmfg._states.links import Links
from fastmfg._support.threads import run, workers
from fastmfg._support.vectors import Workspace
from fastmfg.kernels.elimination import factor_graph, sweep_graph
from fastmfg.kernels.jit import Floats


class EliminationSweeper(Sweeper):
    def __init__(self, links: Links, workspace: Workspace, name: str, pattern: Pattern) -> None:
        super().__init__(links, workspace, name)
        self._pattern = pattern
        self._scratch = np.empty(links.size)

    def _factor(self) -> None:
        pattern, steps, size = self._pattern, len(self.rates), self.links.size
        self._values = self._take("factors", steps, pattern.entries)
        self._pivots = self._take("pivots", steps, size)
        work = steps * (pattern.entries + pattern.work / 8)
        run(
            factor_graph, work, pattern.indptr, pattern.indices, pattern.middle, pattern.places,
            self.rates, self.tau, self.leak, self._values, self._pivots,
            np.zeros((workers(work), 2, size)),
        )  # fmt: skip

    def sweep(self, y: Floats, forward: bool) -> None:
        pattern = self._pattern
        sweep_graph(
            pattern.order, pattern.indptr, pattern.indices, pattern.middle, self._values,
            self._pivots, self.weight, forward, self._scratch, y,
        )  # fmt: skip
