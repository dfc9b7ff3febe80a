"""The central path of a stationary problem."""

import numpy as np

from fastmfg._linear import krylov
from fastmfg._linear.coupled import Coefficients, CoupledSteps
from fastmfg._linear.pattern import full_pattern
from fastmfg._linear.space_time import Diagonal, SpaceTimeMultigrid
from fastmfg._methods.interior.barrier import Barrier
from fastmfg._methods.interior.path import System, emphasis
from fastmfg._methods.interior.start import Start
from fastmfg._problems.stationary_equations import StationaryEquations
from fastmfg._support.vectors import Workspace
from fastmfg.kernels.barrier import Aim
from fastmfg.kernels.jit import Floats

# Exact factors beat multigrid while they cost no more multiplications than this, in all or per
# state and link.
_EXACT_WORK, _EXACT_PER_ENTRY = 2e7, 300
# A proximal term, relative to each state's flux, which fixes the constants that u leaves free.
_SOFTNESS = 1e-11
_MOST_ITERATIONS = 240


class StationaryPath(System):
    def __init__(self, equations: StationaryEquations, start: Start) -> None:
        self._equations, self._workspace = equations, Workspace()
        problem, game, links = equations.problem, equations.game, equations.links
        self.state, self._exits = start.state, problem.exits
        self._populations = problem.populations
        self.cost, workspace = start.cost, self._workspace
        # The barrier divides by θ, also in the exits, where it then has no effect.
        self.state[1, 0, self._exits] = self.state[1].max()
        self.barrier = Barrier(problem, self.state, start.mu, ~self._exits)
        self._source = self.barrier.first_flow()[0]
        self._source += 0.0 if game.inflow is None else game.inflow
        self._source[self._exits] = 0.0
        work = max(_EXACT_WORK, _EXACT_PER_ENTRY * (links.size + links.count))
        pattern = full_pattern(links, work)
        self._inverse = (
            CoupledSteps(links, pattern, workspace)
            if pattern
            else SpaceTimeMultigrid(links, self._exits, workspace)
        )

    def direction(self, aim: Aim, source: float, rtol: float) -> tuple[Floats, float]:
        equations, (u, theta) = self._equations, self.state[:, 0]
        self.barrier.linearise(equations.terms, aim)
        equations.assemble(self.state)
        equations.defect[1] -= source * self._source
        equations.take_scales(self.state)
        u_sizes = np.abs(u - u[np.argmax(theta)]) + equations.u_size
        ends, rates = equations.links.ends.ravel(), equations.terms.rates.ravel()
        leaving = np.bincount(ends, rates, len(u)) + equations.pace
        self._anchor = _SOFTNESS * theta * leaving / u_sizes
        self._factor()
        scale = emphasis(theta, aim) / np.stack((u_sizes, theta))
        system = krylov.PreconditionedSystem(
            self._apply, self._precondition, scale, equations.defect
        )
        change, stopping = np.empty(scale.shape), krylov.Stopping(rtol, _MOST_ITERATIONS)
        reduction = krylov.solve_preconditioned(system, change, stopping, self._workspace)
        return change[:, None], reduction

    def _factor(self) -> None:
        """The exits get a leak, without which their rows would be empty."""
        terms, discount, one = self._equations.terms, self._equations.game.discount, np.ones(1)
        leak = _SOFTNESS * self._equations.pace
        if isinstance(self._inverse, CoupledSteps):
            keep, loss = np.where(self._exits, [[1 / leak], [1.0]], [[1.0], [0.0]])
            diagonal = np.array([[keep, terms.slope[0], self._anchor, loss]])
            factors = Coefficients(diagonal, one * (discount + leak), one, one)
            self._inverse.factor(terms, slice(None), factors)
        else:
            loss = self._exits.astype(float)
            within = Diagonal(1.0, 0.0, discount + leak + loss, terms.slope, self._anchor, loss)
            self._inverse.factor(terms, within, self.state[1])
        if self._populations.closed.any():
            self._from_k = self._invert(np.outer([1.0, 0.0], np.ones(len(self._exits))))

    def _invert(self, r: Floats) -> Floats:
        self._equations.sweep_count += 1
        if isinstance(self._inverse, CoupledSteps):
            x = self._inverse.solve(r)
        else:
            x = np.empty(r.shape)
            self._inverse.solve(r[:1], r[1:], x[:1], x[1:])
        x[:, self._exits] = 0.0
        return x

    def _precondition(self, r: Floats, out: Floats) -> None:
        """Without exits, k changes so that the mass does not."""
        out[:] = self._invert(r)
        if (populations := self._populations).closed.any():
            masses = populations.sums(out[1]) / populations.sums(self._from_k[1])
            out -= populations.level(masses) * self._from_k

    def _apply(self, x: Floats, out: Floats) -> None:
        equations, theta = self._equations, self.state[1, 0]
        out[:] = equations.jacobian(x)
        out[0] += equations.game.discount * x[0] - equations.terms.slope[0] * x[1]
        out[1] += self._anchor * x[0]
        out[:, self._exits] = 0.0
        out[0] -= self._populations.level(self._populations.means(out[0], theta))

    def advance(self, change: Floats, aim: Aim) -> float:
        length = self.barrier.advance(change[0], change[1], aim)
        self.state[0] += length * change[0]
        self._populations.restore_mass(self.state[1, 0])
        self.state[0, 0] = self._equations.problem.centred(self.state)
        return length
