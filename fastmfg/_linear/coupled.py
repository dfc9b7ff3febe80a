"""Factors of each time step's whole (u, θ) system; see `kernels.coupled`.

Plain sweeps leave the coupling between u and θ to the Krylov method, and without diffusion that
coupling grows with the square of the wave number. These factors take it in exactly within a step.
"""

import numpy as np

from fastmfg._games.protocol import Terms
from fastmfg._states.links import Links
from fastmfg._support.threads import run, workers
from fastmfg._support.vectors import Workspace
from fastmfg.kernels import coupled
from fastmfg.kernels.coupled import Coefficients, LinkTerms
from fastmfg.kernels.jit import Floats
from fastmfg.kernels.steps import Factors, Pattern


class CoupledSteps:
    def __init__(self, links: Links, pattern: Pattern, workspace: Workspace) -> None:
        self._links, self.pattern, self._workspace = links, pattern, workspace
        self._x = np.empty((links.size, 2))

    def factor(self, terms: Terms, steps: slice, coefficients: Coefficients) -> None:
        """Factor some steps of `terms`; `coefficients` have one row for each of those."""
        pattern, count, size = self.pattern, len(coefficients.diagonal), self._links.size
        self._factors = Factors(
            self._workspace.take("coupled factors", count, pattern.entries, 4),
            self._workspace.take("coupled pivots", count, size, 4),
        )
        crowding = np.empty((count, 0, 0)) if terms.crowding is None else terms.crowding[steps]
        on_links = LinkTerms(self._links.ends, terms.rates[steps], crowding, terms.curvature[steps])
        # Threads share out the steps, so a single step gains nothing from them.
        work = (count - 1) * (4 * pattern.entries + pattern.work)
        scratch = np.zeros((workers(work), size, 4))
        run(coupled.factor_coupled, work, pattern, on_links, coefficients, self._factors, scratch)

    def solve(self, r: Floats) -> Floats:
        """Solve the first step alone; r and the result are (2, d)."""
        self._x[:] = r.T[self.pattern.order]
        coupled.solve_coupled(self.pattern, self._factors, 0, self._x)
        return np.ascontiguousarray(self._x[self.pattern.rank].T)

    def sweep(self, weight: Floats, r: Floats, out: Floats) -> None:
        """Symmetric Gauss-Seidel in time, on arrays laid out like a state."""
        out[0, -1], out[1, 0] = r[0, -1], r[1, 0]
        coupled.sweep_coupled(self.pattern, self._factors, weight, r, self._x, out)
