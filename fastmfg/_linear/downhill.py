"""Exact sweeps at linear cost on any graph, for players who never come back within a step."""

import functools
from collections.abc import Callable

import numpy as np

from fastmfg._linear.sweeper import Sweeper
from fastmfg._states.links import Links
from fastmfg._support.threads import run, workers
from fastmfg._support.vectors import Workspace
from fastmfg.kernels.downhill import Edges, sort_steps, sweep_downhill
from fastmfg.kernels.jit import Floats


class DownhillSweeper(Sweeper):
    """`general` makes the sweeper for rates that do close a path, as added viscosity does."""

    def __init__(self, links: Links, name: str, general: Callable[[], Sweeper]) -> None:
        super().__init__(links, Workspace(), name)
        self._general = functools.cache(general)
        places = np.flatnonzero(np.tile(links.used, 2))
        places = places[np.argsort(links.ends.ravel()[places], kind="stable")]
        starts = np.searchsorted(links.ends.ravel()[places], np.arange(links.size + 1))
        self._edges = Edges(starts, links.ends[::-1].ravel()[places], places.astype(np.int32))

    def _factor(self) -> None:
        rates, size = self.steps.rates, self.links.size
        self._order, acyclic = np.empty((len(rates), size), np.int32), np.empty(len(rates), bool)
        waiting, flat = (
            np.empty((workers(rates.size), size), np.int32),
            rates.reshape(len(rates), -1),
        )
        run(sort_steps, rates.size, self._edges, flat, waiting, self._order, acyclic)
        self._acyclic, self.exact, self.contraction = acyclic.all(), True, 0.0
        if not self._acyclic:
            general = self._general()
            general.factor(*self.steps)
            self.exact, self.contraction = general.exact, general.contraction

    def sweep(self, y: Floats, forward: bool) -> None:
        if self._acyclic:
            sweep_downhill(self._edges, self._order, self.steps, forward, y)
        else:
            self._general().sweep(y, forward)
