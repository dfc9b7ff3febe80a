"""Newton's iteration on a planning problem, whose last u is one more unknown."""

import numpy as np

from fastmfg._linear.krylov import Operator
from fastmfg._methods.monitor import Monitor
from fastmfg._methods.newton.coupled_sweeps import coupled_planning_sweeps, planning_sweeps
from fastmfg._methods.newton.directions import Choose, Directions, Request, Step
from fastmfg._methods.newton.in_time import TimeNewton
from fastmfg._problems.planning import PlanningEquations, PlanningProblem
from fastmfg.kernels.jit import Floats

# Levels of the last u are nearly free, and they dominate the norm of the linear residual. So it is
# driven to rounding, where that is cheap or after a stall.
_EXACT_RTOL, _CHEAP_STATES = 1e-10, 512
# The proximal term's weight, relative to θ / u and to the residual.
_SOFTNESS = 1e-4
# A give that holds u where it is.
_HELD = 1e20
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
        if self._stalls or self.problem.shape[2] <= _CHEAP_STATES:
            return _EXACT_RTOL
        return super()._linear_tolerance(error, tol, idle)

    def _find(self, request: Request) -> tuple[Step, float]:
        self.equations.give = self._give(request.state)
        return super()._find(request)

    def _give(self, state: Floats) -> Floats:
        """A proximal term on the last u, which vanishes with the residual."""
        target = self.problem.target
        stragglers = state[1, -1, target == 0].sum()
        distance = min(max(self.residual, 1e-6), max(stragglers, 1e-12) if stragglers else 1.0)
        softness = _SOFTNESS * distance / max(np.abs(state[0, -1]).max(), 1e-2)
        give = softness * (state[1, -1] + target) + self.equations.penalty
        return np.where(target > 0, give, _HELD)

    def _move(self, state: Floats, step: Step) -> None:
        super()._move(state, step)
        if not self.equations.penalty:
            # A constant in the last u changes nothing: keep u small where the players are.
            level = (state[0, -1] * self.problem.target).sum()
            state[0] -= self.problem.mesh.fading(self.problem.game.discount)[:, None] * level


class _PlanningDirections(Directions):
    equations: PlanningEquations

    def _coupled_preconditioner(self) -> Operator:
        links, give = self.equations.links, self.equations.give
        plane = self.equations.problem.game.space.grid and links.count > links.size > _LARGE_PLANE
        if not plane and (pattern := self.pattern()):
            return coupled_planning_sweeps(self.sweeps, pattern, give)
        return planning_sweeps(self.sweeps, give)
