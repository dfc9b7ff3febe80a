"""Exact sweeps on a path or a ring."""

import numpy as np

from fastmfg._linear.sweeper import Sweeper
from fastmfg._support.threads import run, workers
from fastmfg.kernels.chain import ChainFactors, factor_chain, sweep_chain
from fastmfg.kernels.jit import Floats

# A step's two barriers pay off from segments of this length.
_SHORTEST_SEGMENT = 2048
# One thread joins the segments, at a cost that is cubic in their number.
_MOST_SEGMENTS = 16


class ChainSweeper(Sweeper):
    def _factor(self) -> None:
        steps, size = len(self.steps.rates), self.links.size
        segments = max(min(workers(steps * size), size // _SHORTEST_SEGMENT, _MOST_SEGMENTS), 1)
        self._work = steps * size if segments > 1 else 0
        self._factors = ChainFactors(
            cuts=np.arange(segments + 1) * size // segments,
            pivots=self._take("pivots", steps, size),
            joints=np.empty((steps, segments, segments)),
        )
        self._spike, self._borders = self._take("spike", size), np.empty((segments, 8))
        run(factor_chain, steps * size, self.steps, self._factors)

    def sweep(self, y: Floats, forward: bool) -> None:
        scratch = self._spike, self._borders
        run(sweep_chain, self._work, self.steps, self._factors, y, forward, *scratch)
