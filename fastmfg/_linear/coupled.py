"""Factors of each time step's whole (u, θ) system; see `kernels.coupled`.

Plain sweeps leave the coupling between u and θ to the Krylov method, and without diffusion that
coupling grows with the square of the wave number. These factors take it in exactly within a step.
"""

import numpy as np

from fastmfg._games.protocol import Terms
from fastmfg._linear.pattern import Pattern
from fastmfg._states.links import Links
from fastmfg._support.threads import run, workers
from fastmfg._support.vectors import Workspace
from fastmfg.kernels import coupled
from fastmfg.kernels.jit import Floats


class CoupledSteps:
    def __init__(self, links: Links, pattern: Pattern, workspace: Workspace) -> None:
        self._links, self.pattern, self._workspace = links, pattern, workspace
        self._x = np.empty((links.size, 2))

    def factor(
        self, terms: Terms, steps: slice, diagonal: Floats, leak: Floats, tau_u: Floats,
        tau_theta: Floats,
    ) -> None:  # fmt: skip
        """Factor some steps of `terms`; the other arguments have one row for each of those."""
        pattern, count, size = self.pattern, len(leak), self._links.size
        self._values = self._workspace.take("coupled factors", count, pattern.entries, 4)
        self._pivots = self._workspace.take("coupled pivots", count, size, 4)
        crowding = np.empty((count, 0, 0)) if terms.crowding is None else terms.crowding[steps]
        work = (count - 1) * (4 * pattern.entries + pattern.work)
        run(
            coupled.factor_coupled, work, pattern.order, pattern.rank, pattern.indptr,
            pattern.indices, pattern.middle, pattern.places, self._links.ends, terms.rates[steps],
            crowding, terms.curvature[steps], diagonal, leak, tau_u, tau_theta, self._values,
            self._pivots, np.zeros((workers(work), size, 4)),
        )  # fmt: skip

    def solve(self, r: Floats) -> Floats:
        """Solve the first step alone; r and the result are (2, d)."""
        pattern = self.pattern
        self._x[:] = r.T[pattern.order]
        coupled.solve_coupled(
            pattern.indptr,
            pattern.indices,
            pattern.middle,
            self._values[0],
            self._pivots[0],
            self._x,
        )
        return np.ascontiguousarray(self._x[pattern.rank].T)

    def sweep(self, weight: Floats, r: Floats, out: Floats) -> None:
        """Symmetric Gauss-Seidel in time, on arrays laid out like a state."""
        pattern = self.pattern
        out[0, -1], out[1, 0] = r[0, -1], r[1, 0]
        coupled.sweep_coupled(
            pattern.order, pattern.indptr, pattern.indices, pattern.middle, self._values,
            self._pivots, weight, r[0], r[1], self._x, out[0], out[1],
        )  # fmt: skip
