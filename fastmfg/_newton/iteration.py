"""Newton's iteration on one problem."""

import math
import os

import numpy as np

from .._checks import CostError
from .._easing import Easing
from .._equations import Equations
from .._monitor import Monitor
from .._problem import Problem
from .._response import exploitability, follow_rates, respond_best
from .._sweeps import Sweeps
from .._threads import run
from .._vectors import Workspace, combine
from ..kernels.equations import move_distributions
from ..kernels.jit import Floats
from .direction import SWEEPS, Directions

# Below this residual, steps are taken without keeping a way back.
_SAFE_RESIDUAL = 1e-3
DEBUG = os.environ.get("DBG")

class Newton:
    def __init__(
        self, problem: Problem, workspace: Workspace, monitor: Monitor, coarser: "Newton | None"
    ) -> None:
        self.problem, self.monitor = problem, monitor
        self.equations = Equations(problem, workspace)
        self.sweeps = Sweeps(self.equations)
        self.directions = Directions(self.sweeps, coarser.directions.strength if coarser else SWEEPS)
        self.residual = math.inf
        self.steps = 0
        #: Why a user's function last made a step fail.
        self.cost_error: CostError | None = None

    @property
    def sweep_count(self) -> int:
        return self.sweeps.count

    def exploitability(self, state: Floats, smoothing: float) -> float:
        """Relative to the size of u."""
        return exploitability(self.problem, state, smoothing) / self.sweeps.u_size

    def value_size(self) -> float:
        return self.sweeps.u_size

    def complete_guess(self, state: Floats) -> None:
        """A guess that is flat in u or in θ says nothing about it: derive it from the other."""
        flat_u, flat_theta = (np.ptp(x, axis=1).max(initial=0) == 0 for x in (state[0, :-2], state[1, 2:]))
        if flat_u and not flat_theta:
            respond_best(self.sweeps, state, Easing(), 1e-3)
        elif flat_theta and not flat_u:
            follow_rates(self.sweeps, state, Easing(), 1e-3)

    def play(self, state: Floats, easing: Easing, share: float) -> None:
        """One round of fictitious play: a share of the crowd adopts the best response."""
        respond_best(self.sweeps, state, easing, 1e-4)
        crowd = state[1].copy()
        follow_rates(self.sweeps, state, easing, 1e-4)
        combine(1 - share, crowd, share, state[1])

    def measure(self, state: Floats, easing: Easing) -> float:
        try:
            self.equations.evaluate(state, easing)
        except CostError as error:
            self.cost_error, self.residual = error, math.inf
        else:
            self.residual = self.sweeps.measure(state)
        return self.residual

    def solve(
        self, state: Floats, easing: Easing, tol: float, *, patience: int = 8, gain: float = 0.0
    ) -> bool:
        """Iterate in place; false once `patience` steps in a row bring no real progress.

        With `gain`, stop as soon as the residual has shrunk by that factor, without a last check.
        """
        error = self._error(self.measure(state, easing), tol)
        tol = max(tol, min(gain * error, 1e-3))
        best, idle = error, 0
        while error > tol:
            if idle >= patience or error == math.inf:
                return False
            rtol = min(max(min(0.05, 3 * error), 0.3 * tol / error, 1e-5), 0.3)
            if self.problem.target is not None:
                self.equations.give = self._give(state)
            self.monitor.before_step()
            c0 = self.sweeps.count
            step = self.directions.find(state, easing, rtol)
            if step is None:
                return False
            self.steps += 1
            if gain and error < _SAFE_RESIDUAL / 10 and rtol * error < tol and self.steps == 1:
                self._move(state, step, 1.0)
                return True
            self._advance(state, step, easing)
            self.monitor.after_step(self.residual, easing != Easing())
            if DEBUG: print(f"   d={state.shape[2]} {easing} err {error:.2e} -> {self.residual:.2e} sweeps {self.sweeps.count-c0} str {self.directions.strength} rho {self.sweeps.backward.contraction:.2f}")
            error = self._error(self.residual, tol)
            best, idle = (error, 0) if error < 0.7 * best else (best, idle + 1)
        return True

    def _error(self, residual: float, tol: float) -> float:
        return max(residual, 0.1 * self.sweeps.aftereffect()) if residual <= tol else residual

    def _give(self, state: Floats) -> Floats:
        """Lets the last θ yield to large changes of the last u: a proximal term, which vanishes."""
        assert self.problem.target is not None
        mass = state[1, -1] + self.problem.target
        softness = max(1e-4 * min(self.residual, 1.0), 1e-10) / max(self.sweeps.u_size, 1e-2)
        return softness * (mass + 1e-30 * mass.max())

    def _advance(self, state: Floats, step: tuple[Floats, Floats], easing: Easing) -> None:
        """Take the step, or less of it if the result cannot be evaluated."""
        if self.residual < _SAFE_RESIDUAL:
            self._move(state, step, 1.0)
            self.measure(state, easing)
            return
        start, step = state.copy(), (step[0].copy(), step[1])
        for halvings in range(8):
            self._move(state, step, 0.5**halvings)
            if self.measure(state, easing) < math.inf:
                return
            state[:] = start

    def _move(self, state: Floats, step: tuple[Floats, Floats], length: float) -> None:
        problem = self.problem
        combine(-length, step[0], 1.0, state[0])
        per_cost = problem.mesh.horizon / self.sweeps.u_size
        run(
            move_distributions, state[1].size, length, step[1][1:], self.equations.terms.slope,
            per_cost, problem.totals, state[1, 1:],
        )  # fmt: skip
        problem.impose_data(state)
