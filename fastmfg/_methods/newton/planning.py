"""Newton's iteration on a planning problem, whose last u is one more unknown."""

import numpy as np

from fastmfg._linear.krylov import Operator
from fastmfg._methods.monitor import Monitor
from fastmfg._methods.newton.coupled_sweeps import coupled_planning_sweeps, planning_sweeps
from fastmfg._methods.newton.directions import Choose, Directions, Request, Step
from fastmfg._methods.newton.in_time import TimeNewton
from fastmfg._methods.newton.multigrid import value_sizes
from fastmfg._problems.planning import HELD, PlanningEquations, PlanningProblem
from fastmfg.kernels.jit import Floats

# Levels of the last u are nearly free, and they dominate the norm that coupled sweeps reduce. So
# the residual is driven to rounding, where that is cheap or after a stall.
_EXACT_RTOL, _CHEAP_STATES = 1e-10, 512
# The proximal term's weight, relative to θ / u and to the residual.
_SOFTNESS, _LEAST_DISTANCE = 1e-4, 1e-3
# The shares of the tolerance, and of the present miss, below which a mass does not matter.
_NEGLIGIBLE, _WITHIN = 0.01, 0.3
# In a plane of more states, plain sweeps serve all steps but the last better than coupled ones.
_LARGE_PLANE = 1024


class PlanningNewton(TimeNewton[PlanningProblem]):
    equations: PlanningEquations

    def __init__(
        self,
        problem: PlanningProblem,
        equations: PlanningEquations,
        monitor: Monitor,
        choose: Choose,
    ) -> None:
        super().__init__(problem, equations, monitor, choose)
        self.directions = _PlanningDirections(self.sweeps, self.judge)

    def cold_start(self) -> Floats:
        return self.problem.cold_start()

    def _linear_tolerance(self, error: float, tol: float, idle: int) -> float:
        by_sweeps = not self.directions.suits_multigrid(self.polishing)
        if by_sweeps and (self._stalls or self.problem.shape[2] <= _CHEAP_STATES):
            return _EXACT_RTOL
        return super()._linear_tolerance(error, tol, idle)

    def _find(self, request: Request) -> tuple[Step, float]:
        self.equations.give = self._give(request.state)
        return super()._find(request)

    def _give(self, state: Floats) -> Floats:
        """A proximal term on the last u, which vanishes with the residual."""
        problem, theta = self.problem, state[1, -1]
        softness = _SOFTNESS * min(max(self.residual, _LEAST_DISTANCE), 1.0)
        # States whose mass is within the error need not, and should not, chase their target.
        error = self.equations.missed * problem.target.max() if self.polishing else 0.0
        give = softness * (theta + problem.target) + max(
            _NEGLIGIBLE * problem.slack, _WITHIN * error
        )
        held = problem.thin & (problem.excused(theta) == theta - problem.target)
        return np.where(held, HELD, give / value_sizes(state, problem.mesh)[-1])

    def _move(self, state: Floats, step: Step) -> None:
        super()._move(state, step)
        self.problem.recentre(state)


class _PlanningDirections(Directions):
    equations: PlanningEquations

    def _coupled_preconditioner(self) -> Operator:
        links, give = self.equations.links, self.equations.give
        plane = self.equations.problem.game.space.grid and links.count > links.size > _LARGE_PLANE
        if not plane and (pattern := self.pattern()):
            return coupled_planning_sweeps(self.sweeps, pattern, give)
        return planning_sweeps(self.sweeps, give)
