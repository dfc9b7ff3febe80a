"""Newton's method for stationary problems, as implicit Euler steps that grow without bound.

Where weak solutions are possible, the steps follow the paper's monotone flow, with
min(θ, h - k) = 0 for the empty states. Elsewhere they follow both equations forward in time,
which keeps θ positive and lets the sweeps precondition the system.
"""

import math, os

import numpy as np

from .._checks import CostError
from .._easing import Easing
from .._monitor import Monitor
from .._rest import RestEquations, RestProblem
from .._vectors import Workspace
from ..kernels.jit import Floats
from .rest_direction import RestDirections

_LEAST_DAMPING = 1e-10
DEBUG = os.environ.get("DBG")


class RestNewton:
    def __init__(
        self, problem: RestProblem, workspace: Workspace, monitor: Monitor,
        coarser: "RestNewton | None",
    ) -> None:  # fmt: skip
        self.problem, self.monitor = problem, monitor
        self.equations = RestEquations(problem, workspace)
        self.directions = RestDirections(self.equations, workspace)
        self.residual = math.inf
        self.steps = 0
        self.cost_error: CostError | None = None

    @property
    def sweep_count(self) -> int:
        return self.equations.sweep_count

    def exploitability(self, state: Floats, smoothing: float) -> float:
        equations = self.equations
        saved = equations.exploitability(state, smoothing)
        return saved / (equations.u_size * (1 if self.problem.game.discount else equations.pace))

    def complete_guess(self, state: Floats) -> None:
        if not self.problem.game._exits:
            state[0] -= (state[0] * state[1]).sum()

    def play(self, state: Floats, easing: Easing, share: float) -> None:
        """Values settle against a fixed crowd, and the crowd then follows them for a while."""
        equations = self.equations
        for _ in range(10):
            equations.evaluate(state, easing, derivatives=False)
            equations.factor(max(self.problem.game.discount, 0.1 * equations.pace))
            state[0, 0] += equations.sweep(equations.defect[0], False)
        equations.evaluate(state, easing, derivatives=False)
        equations.factor(0.1 * equations.pace)
        state[1, 0] = np.maximum(state[1, 0] + share * equations.sweep(equations.defect[1], True), 0.1 * state[1, 0])
        self.problem.impose_data(state)

    def measure(self, state: Floats, easing: Easing) -> float:
        try:
            with np.errstate(all="ignore"):
                self.equations.evaluate(state, easing)
                self.residual = self.equations.measure(state)
        except CostError as error:
            self.cost_error, self.residual = error, math.inf
        return self.residual

    def solve(
        self, state: Floats, easing: Easing, tol: float, *, patience: int = 8, gain: float = 0.0
    ) -> bool:
        """See `Newton.solve`. Damped steps make slower progress, so patience counts threefold."""
        best = self.measure(state, easing)
        tol = max(tol, min(gain * best, 1e-3))
        caution, idle, extra, moved = 1.0, 0, 0, 0.0
        # A small residual can hide slow exchange between states: the last step must be small too.
        while self.residual > tol or (moved > math.sqrt(tol) and extra < 3):
            if idle >= 3 * patience or self.residual == math.inf:
                return False
            self.monitor.before_step()
            before, start = self.residual, state.copy()
            extra += before <= tol
            damping = max(caution * min(before, 1.0), _LEAST_DAMPING)
            rtol = min(max(min(0.01, before), 0.1 * tol / max(before, tol), 1e-6), 0.1)
            c0=self.sweep_count
            with np.errstate(all="ignore"):
                step = self.directions.find(state, damping, rtol)
                self._move(state, step)
            self.steps += 1
            self.measure(state, easing)
            if DEBUG: print(f"   d={state.shape[2]} {easing} damp {damping:.1e} err {before:.2e} -> {self.residual:.2e} sweeps {self.sweep_count-c0} k={self.equations.k:.8f} {self.directions.last}")
            if self.residual == math.inf or before <= tol < self.residual / 1e3:
                state[:] = start
                self.measure(state, easing)
                caution = 10 * damping / min(max(before, 1e-300), 1.0)
            else:
                moved = np.abs(state[1] - start[1]).max() / state[1].max()
                caution *= 0.3 if self.residual < before else 2.0 if self.residual > 2 * before else 1.0
                caution = max(caution, 1e-3)
            self.monitor.after_step(self.residual, easing != Easing())
            best, idle = (self.residual, 0) if self.residual < 0.7 * best else (best, idle + 1)
        return True

    def _move(self, state: Floats, step: Floats) -> None:
        equations, (u, theta) = self.equations, state[:, 0]
        u += step[0]
        # An entry may shrink tenfold, and faster once emptying it would hardly change the cost.
        stake = np.abs(equations.terms.slope[0] * theta) / equations.cost_size
        floor = np.clip(stake, 1e-6, 0.1)
        if equations.weak:
            floor[stake < 1e-6] = 0.0
        np.maximum(theta + step[1], floor * theta, out=theta)
        self.problem.impose_data(state)
        if not self.problem.game._exits:
            u -= (theta * u).sum()
