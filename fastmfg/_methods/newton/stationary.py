"""Newton's method for stationary problems, as implicit Euler steps that grow without bound.

Where weak solutions are possible, the steps follow the paper's monotone flow, with
min(θ, h - k) = 0 for the empty states. Elsewhere they follow both equations forward in time,
which keeps θ positive and lets the sweeps precondition the system.
"""

import contextlib
import math

import numpy as np

from fastmfg._methods.monitor import Monitor
from fastmfg._methods.newton.iteration import LINEAR, PATIENCE, PROGRESS, Iteration
from fastmfg._methods.newton.stationary_directions import StationaryDirections
from fastmfg._problems.deformation import Deformation
from fastmfg._problems.stationary import StationaryProblem
from fastmfg._problems.stationary_equations import StationaryEquations
from fastmfg._problems.verdict import StationaryJudge
from fastmfg._support.validation import CostError
from fastmfg._support.vectors import Workspace
from fastmfg.kernels.jit import Floats

# The damping, the inverse of a step's length, is the residual times a caution within these bounds.
_LEAST_CAUTION, _LEAST_DAMPING = 1e-3, 1e-10
# The caution changes by these factors after a step that helped, that doubled the residual, or that
# had to be taken back.
_BOLDER, _WARIER, _REPELLED = 0.3, 2.0, 10.0
# Damped steps make slower progress than Newton's own, and get this many times the patience.
_SLOWNESS = 3
# Steps after convergence, for a slow exchange between states that a small residual can hide.
_MOST_EXTRA_STEPS = 3
# Bounds on the linear tolerance.
_LEAST_RTOL, _USUAL_RTOL, _MOST_RTOL = 1e-6, 0.01, 0.1
# Beyond what its damping and linear tolerance do, a step leaves up to this many squared residuals.
_CURVED = 10.0
# A residual that stalls below this is rounding.
_ROUNDING = 1e-12
# An entry of θ whose share of the costs is below this may be emptied at once.
_NO_STAKE = 1e-6


class StationaryNewton(Iteration[StationaryProblem]):
    def __init__(self, problem: StationaryProblem, workspace: Workspace, monitor: Monitor) -> None:
        super().__init__(problem, monitor)
        self.equations = StationaryEquations(problem, workspace)
        self.judge = StationaryJudge(self.equations)
        self.directions = StationaryDirections(self.equations, workspace)
        #: Whether the result only starts a finer level, and so needs no verdict.
        self._rough = False

    @property
    def sweep_count(self) -> int:
        return self.equations.sweep_count

    @property
    def rates(self) -> Floats:
        return self.equations.terms.rates

    def complete_guess(self, state: Floats) -> None:
        self._centre(state)

    def respond_best(self, state: Floats) -> None:
        self.equations.respond_best(state)

    def play(self, state: Floats, share: float) -> None:
        equations, theta = self.equations, state[1, 0]
        equations.respond_best(state)
        equations.factor(1e-9 * equations.pace)
        settled = np.maximum(theta + equations.sweep(equations.defect[1], True), 1e-12 * theta)
        theta += share * (settled - theta)
        self.problem.impose_data(state)
        self._centre(state)
        equations.respond_best(state)

    def _grade(self, state: Floats, deformation: Deformation, tol: float) -> float:
        self.measure(state, deformation)
        return self.residual if self._rough else self.examine(state, tol)

    def _balance_and_grade(self, state: Floats, deformation: Deformation, tol: float) -> float:
        if deformation == Deformation() and not self._rough:
            with contextlib.suppress(CostError):
                self.problem.balance(state)
        return self._grade(state, deformation, tol)

    def solve(
        self,
        state: Floats,
        deformation: Deformation,
        tol: float,
        *,
        patience: int = PATIENCE,
        gain: float = 0.0,
    ) -> bool:
        state[1, 0, self.problem.deserted] = 0.0
        self.problem.impose_data(state)
        self._rough, self.equations.inhabited[:] = gain > 0, False
        best = self._grade(state, deformation, tol)
        if best <= tol and self.problem.game.exits:  # no step will follow and balance it
            best = self._balance_and_grade(state, deformation, tol)
        tol = max(tol, min(gain * best, LINEAR))
        caution, idle, extra, moved, first = 1.0, 0, 0, 0.0, self.steps
        while self.residual > tol or (moved > math.sqrt(tol) and extra < _MOST_EXTRA_STEPS):
            far = self.residual > LINEAR and self.steps - first >= _SLOWNESS * self.most_steps
            if idle >= _SLOWNESS * patience or far or self.residual == math.inf:
                self.at_rounding = tol < best < _ROUNDING
                return self.residual <= tol
            self.monitor.before_step()
            before, start = self.residual, state.copy()
            extra += before <= tol
            damping = max(caution * min(before, 1.0), _LEAST_DAMPING)
            needed = _MOST_RTOL * tol / max(before, tol)
            rtol = min(max(min(_USUAL_RTOL, before), needed, _LEAST_RTOL), _MOST_RTOL)
            self._move(state, self.directions.find(state, damping, rtol))
            self.steps += 1
            sure = max(rtol, damping, _CURVED * before) * before < tol
            # Where states may empty, a small residual does not make the equations smooth.
            if self._rough and sure and not self.problem.weak and np.isfinite(state).all():
                return True  # a coarse level's result need not be measured
            self._balance_and_grade(state, deformation, tol)
            if self.residual == math.inf or before <= tol < self.residual:
                state[:] = start
                self._grade(state, deformation, tol)
                caution = _REPELLED * damping / min(max(before, 1e-300), 1.0)
            else:
                moved = np.abs(state[1] - start[1]).max() / state[1].max()
                worse = _WARIER if self.residual > 2 * before else 1.0
                change = _BOLDER if self.residual < before else worse
                caution = max(caution * change, _LEAST_CAUTION)
            self.monitor.after_step(self.verdict)
            best, idle = (self.residual, 0) if self.residual < PROGRESS * best else (best, idle + 1)
        if self.problem.weak:
            self._empty_the_costly(state, deformation, tol)
        return True

    def _empty_the_costly(self, state: Floats, deformation: Deformation, tol: float) -> None:
        """A weak solution has θ = 0, not just nearly, where h > k, and nobody heads there."""
        equations, (u, theta) = self.equations, state[:, 0]
        costly = equations.defect[0] > 100 * tol * equations.cost_size
        costly &= theta < 10 * tol * theta.max()
        traces = theta < 1e-3 * tol * theta.max()
        traces &= equations.stakes(equations.terms, theta) < tol * equations.cost_size
        if (costly | traces).any():
            start, error = state.copy(), self.cost_error
            theta[costly | traces] = 0.0
            # A trickle too thin to show in θ would still show in a cost such as √θ.
            here, there = equations.links.ends, equations.links.ends[::-1]
            chosen = equations.terms.rates[0] > self.problem.flat_terms.rates[0]
            heading = chosen & (theta[here] > 0) & costly[there]
            np.maximum.at(u, there[heading], u[here[heading]])
            u[costly] += 1e-3 * tol * equations.u_size
            self.problem.impose_data(state)
            if self._grade(state, deformation, tol) > tol:
                state[:], self.cost_error = start, error
                self._grade(state, deformation, tol)

    def _move(self, state: Floats, step: Floats) -> None:
        equations, (u, theta) = self.equations, state[:, 0]
        u += step[0]
        # An entry may shrink tenfold, and faster once emptying it would hardly change the cost.
        stake = np.abs(equations.terms.slope[0] * theta) / equations.cost_size
        floor = np.clip(stake, _NO_STAKE, 0.1)
        if self.problem.weak:
            floor[stake < _NO_STAKE] = 0.0
        np.maximum(theta + step[1], floor * theta, out=theta)
        self.problem.impose_data(state)
        self._centre(state)

    def _centre(self, state: Floats) -> None:
        state[0, 0] = self.problem.centred(state)
