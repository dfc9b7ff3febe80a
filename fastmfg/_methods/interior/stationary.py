"""The central path of a stationary problem.

Before a wall of huge costs, a discounted crowd queues until crowding costs as much as crossing.
Only the inflow changes the queue's mass, and it may be a billionth of the fluxes within. So all
that a step neglects must be small against the inflow.
"""

import numpy as np

from fastmfg._linear.ladder import Ladder, Request
from fastmfg._methods.interior.barrier import Barrier
from fastmfg._methods.interior.rates import Horizon, emphasis
from fastmfg._methods.interior.start import Start
from fastmfg._problems.linearised.at_rest import AtRest
from fastmfg._problems.stationary_equations import StationaryEquations
from fastmfg.kernels.barrier import Aim
from fastmfg.kernels.jit import Floats

# A proximal term, relative to each state's flux, which fixes the constants that u leaves free.
_SOFTNESS = 1e-11
# Newton's method can remove a source of this share of the inflow.
_MINOR = 1e-3
# A linear solver can leave no less than this share of its residual.
_LEAST_RTOL = 1e-10


class StationaryPath(Horizon):
    def __init__(self, equations: StationaryEquations, start: Start) -> None:
        self._equations, self._ladder = equations, Ladder()
        problem, game = equations.problem, equations.game
        self.pair, self._exits = start.pair, problem.exits
        self._populations = problem.populations
        self.cost = start.cost
        # The barrier divides by θ, also in the exits, where it then has no effect.
        self.pair[1, 0, self._exits] = self.pair[1].max()
        self.barrier = Barrier(problem, self.pair, start.mu, ~self._exits)
        self._source = self.barrier.first_flow()[0]
        self._source += 0.0 if game.inflow is None else game.inflow
        self._source[self._exits] = 0.0
        self._inflow = np.inf if game.inflow is None else float(game.inflow.sum())
        self._left, self._least_mass = 1.0, np.inf

    @property
    def _mass(self) -> float:
        return float(self.pair[1, 0, ~self._exits].sum())

    def direction(self, aim: Aim, source: float, rtol: float) -> tuple[Floats, float]:
        equations, (u, theta) = self._equations, self.pair[:, 0]
        self.barrier.linearise(equations.terms, aim)
        equations.assemble(self.pair)
        equations.defect[1] -= source * self._source
        equations.take_scales(self.pair)
        self._left, turnover = source, min(self._inflow / (equations.pace * self._mass), 1.0)
        softness, rtol = _SOFTNESS * turnover, max(rtol * turnover, _LEAST_RTOL)
        u_sizes = np.abs(u - u[np.argmax(theta)]) + equations.u_size
        ends, rates = equations.links.ends.ravel(), equations.terms.rates.ravel()
        leaving = np.bincount(ends, rates, len(u)) + equations.pace
        system = AtRest(
            equations.game,
            equations.terms,
            theta,
            equations.pace,
            shift=softness * equations.pace,
            anchor=softness * theta * leaving / u_sizes,
        )
        scale = (emphasis(theta, aim) / np.stack((u_sizes, theta)))[:, None]
        if self.barrier.ceiling:
            self.barrier.ceiling.discount(scale[0], self.cost)
        step = self._ladder.solve(Request.scaled(system, equations.defect[:, None], rtol, scale))
        equations.sweep_count += int(step.sweeps)
        return step.x, step.reduction

    def advance(self, change: Floats, aim: Aim) -> float:
        length = self.barrier.advance(change[0], change[1], aim)
        self.pair[0] += length * change[0]
        self._populations.restore_mass(self.pair[1, 0])
        self.pair[0, 0] = self._equations.problem.centred(self.pair)
        return length

    def shortfall(self) -> float:
        return float(self._left * np.abs(self._source).sum() / (_MINOR * self._inflow))

    def emptiness(self) -> float:
        """A high barrier drives players over any wall. Once it no longer does, the queue fills."""
        self._least_mass = min(self._least_mass, self._mass)
        return self._least_mass / self._mass
