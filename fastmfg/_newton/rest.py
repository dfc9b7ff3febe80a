"""Newton's method for stationary problems, as implicit Euler steps that grow without bound.

Where weak solutions are possible, the steps follow the paper's monotone flow, with
min(θ, h - k) = 0 for the empty states. Elsewhere they follow both equations forward in time,
which keeps θ positive and lets the sweeps precondition the system.
"""

import math

import numpy as np

from .._easing import Easing
from .._monitor import Monitor
from .._rest import RestProblem
from .._rest_equations import RestEquations
from .._vectors import Workspace
from ..kernels.jit import Floats
from .rest_direction import RestDirections
from .solver import Solver

# The damping, the inverse of a step's length, is the residual times a caution within these bounds.
_LEAST_CAUTION, _LEAST_DAMPING = 1e-3, 1e-10


class RestNewton(Solver):
    problem: RestProblem

    def __init__(
        self, problem: RestProblem, workspace: Workspace, monitor: Monitor,
        coarser: "RestNewton | None",
    ) -> None:  # fmt: skip
        super().__init__(problem, monitor)
        self.equations = RestEquations(problem, workspace)
        self.directions = RestDirections(self.equations, workspace)

    @property
    def sweep_count(self) -> int:
        return self.equations.sweep_count

    def exploitability(self, state: Floats, smoothing: float) -> float:
        equations = self.equations
        size = equations.u_size if self.problem.game.discount else equations.cost_size
        return equations.exploitability(state, smoothing) / size

    def complete_guess(self, state: Floats) -> None:
        self._centre(state)

    def play(self, state: Floats, share: float) -> None:
        equations, theta = self.equations, state[1, 0]
        equations.respond_best(state)
        equations.factor(1e-9 * equations.pace)
        settled = np.maximum(theta + equations.sweep(equations.defect[1], True), 1e-12 * theta)
        theta += share * (settled - theta)
        self.problem.impose_data(state)
        self._centre(state)
        equations.respond_best(state)

    def _residual(self, state: Floats, easing: Easing) -> float:
        self.equations.evaluate(state, easing)
        return self.equations.measure(state)

    def solve(
        self, state: Floats, easing: Easing, tol: float, *, patience: int = 8, gain: float = 0.0
    ) -> bool:
        state[1, 0, self.problem.deserted] = 0.0
        self.problem.impose_data(state)
        best = self.measure(state, easing)
        tol = max(tol, min(gain * best, 1e-3))
        caution, idle, extra, moved = 1.0, 0, 0, 0.0
        # A small residual can hide a slow exchange between states: the last step must be small too.
        while self.residual > tol or (moved > math.sqrt(tol) and extra < 3):
            # Damped steps make slower progress than Newton's own.
            if idle >= 3 * patience or self.residual == math.inf:
                self.at_rounding = best < 1e-12
                return False
            self.monitor.before_step()
            before, start = self.residual, state.copy()
            extra += before <= tol
            damping = max(caution * min(before, 1.0), _LEAST_DAMPING)
            rtol = min(max(min(0.01, before), 0.1 * tol / max(before, tol), 1e-6), 0.1)
            self._move(state, self.directions.find(state, damping, rtol))
            self.steps += 1
            self.measure(state, easing)
            if self.residual == math.inf or before <= tol < self.residual:
                state[:] = start
                self.measure(state, easing)
                caution = 10 * damping / min(max(before, 1e-300), 1.0)
            else:
                moved = np.abs(state[1] - start[1]).max() / state[1].max()
                change = (
                    0.3 if self.residual < before else 2.0 if self.residual > 2 * before else 1.0
                )
                caution = max(caution * change, _LEAST_CAUTION)
            self.monitor.after_step(self.residual, easing != Easing())
            best, idle = (self.residual, 0) if self.residual < 0.7 * best else (best, idle + 1)
        if self.problem.weak and not easing.barrier:
            self._empty_the_costly(state, easing, tol)
        return True

    def _empty_the_costly(self, state: Floats, easing: Easing, tol: float) -> None:
        """A weak solution has θ = 0, not just nearly, where h > k."""
        equations, theta = self.equations, state[1, 0]
        costly = (theta > 0) & (equations.defect[0] > 100 * tol * equations.cost_size)
        if (costly := costly & (theta < 10 * tol * theta.max())).any():
            start, error = state.copy(), self.cost_error
            theta[costly] = 0.0
            self.problem.impose_data(state)
            if self.measure(state, easing) > tol:
                state[:], self.cost_error = start, error
                self.measure(state, easing)

    def _move(self, state: Floats, step: Floats) -> None:
        equations, (u, theta) = self.equations, state[:, 0]
        u += step[0]
        # An entry may shrink tenfold, and faster once emptying it would hardly change the cost.
        stake = np.abs(equations.terms.slope[0] * theta) / equations.cost_size
        floor = np.clip(stake, 1e-6, 0.1)
        if self.problem.weak and not equations.barrier:
            floor[stake < 1e-6] = 0.0
        np.maximum(theta + step[1], floor * theta, out=theta)
        self.problem.impose_data(state)
        if not equations.barrier:
            self._centre(state)

    def _centre(self, state: Floats) -> None:
        if not self.problem.game._exits:
            state[0] -= (state[0] * state[1]).sum()
