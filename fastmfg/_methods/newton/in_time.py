"""Newton's iteration on one time-dependent problem, in u and θ together."""

import contextlib
import math

import numpy as np

from fastmfg._methods.monitor import Monitor
from fastmfg._methods.newton.directions import SWEEPS, Directions
from fastmfg._methods.newton.iteration import Solver
from fastmfg._problems.best_response import follow_rates, respond_best
from fastmfg._problems.deformation import Deformation
from fastmfg._problems.equations import Equations
from fastmfg._problems.in_time import Problem
from fastmfg._problems.sweeps import Sweeps
from fastmfg._problems.verdict import TimeJudge
from fastmfg._support.threads import run
from fastmfg._support.validation import CostError
from fastmfg._support.vectors import Workspace, assign, combine, peaks
from fastmfg.kernels.equations import move_distributions
from fastmfg.kernels.jit import Floats

Step = tuple[Floats, Floats]

# Below this residual the equations are nearly linear, and a step needs no way back.
_LINEAR = 1e-3
# A residual that has grown by this factor is not worth following further.
_HOPELESS = 1e6


class Newton(Solver):
    problem: Problem
    directions: Directions
    judge: TimeJudge

    def __init__(
        self, problem: Problem, workspace: Workspace, monitor: Monitor, coarser: "Newton | None"
    ) -> None:
        super().__init__(problem, monitor)
        self.equations = Equations(problem, workspace)
        self.sweeps = Sweeps(self.equations)
        self.judge = TimeJudge(self.sweeps)
        self.directions = Directions(
            self.sweeps, self.judge, coarser.directions.strength if coarser else SWEEPS
        )
        self._stalls = 0

    @property
    def sweep_count(self) -> int:
        return self.sweeps.count

    @property
    def rates(self) -> Floats:
        return self.equations.terms.rates

    def cold_start(self) -> Floats:
        state, problem = self.problem.cold_start(), self.problem
        if problem.game.grid is None and problem.target is None:
            # On a network with hubs, an even crowd is far from any that the edges can bring about.
            even = state[1].copy()
            with contextlib.suppress(CostError):
                follow_rates(self.sweeps, state, Deformation(), math.inf)
            combine(0.1, even, 0.9, state[1])
        return state

    def complete_guess(self, state: Floats) -> None:
        """A guess that is flat in u or in θ says nothing about it: derive it from the other."""
        flat_u, flat_theta = (not np.ptp(x, axis=1).any() for x in (state[0, :-2], state[1, 2:]))
        if flat_u and not flat_theta:
            respond_best(self.sweeps, state, Deformation(), 1e-3)
        elif flat_theta and not flat_u:
            follow_rates(self.sweeps, state, Deformation(), 1e-3)

    def play(self, state: Floats, share: float) -> None:
        respond_best(self.sweeps, state, Deformation(), 1e-4)
        crowd = state[1].copy()
        follow_rates(self.sweeps, state, Deformation(), 1e-4)
        combine(1 - share, crowd, share, state[1])

    def solve(
        self,
        state: Floats,
        deformation: Deformation,
        tol: float,
        *,
        patience: int = 8,
        gain: float = 0.0,
    ) -> bool:
        self.problem.restore_mass(state)  # an interpolated start has its mass only roughly
        self.measure(state, deformation)
        error = self.examine(state, tol)
        tol = max(tol, min(gain * error, _LINEAR))
        best, idle = error, 0
        seen: list[float] = []
        while error > tol:
            if idle >= patience or error == math.inf or error > _HOPELESS * max(best, 1.0):
                self._stalls += 1
                return False
            self.monitor.before_step()
            rtol = self._linear_tolerance(error, tol, idle)
            if self.problem.target is not None:
                self.equations.give = self._give(state)
            step, reduction = self.directions.find(state, deformation, rtol, error)
            if not (reduction < 0.9 and all(np.isfinite(peaks(x)).all() for x in step)):
                return False
            stuck = idle > 1 and max(error, *seen[-2:]) < 0.1 * _LINEAR
            if stuck and reduction <= rtol:
                remaining, step = self.judge.error_after(*step), (step[0].copy(), step[1].copy())
                if remaining <= 0.1 * tol:
                    self.verdict = self.judge.examine_step(state, np.stack(step), tol)
                    if self.verdict.residual <= tol:
                        self.residual = self.verdict.residual
                        return True
                if idle > 3 and remaining < 1e-11:
                    self.at_rounding = True
                    return False
            self.steps += 1
            if gain and self.steps == 1 and error < 0.1 * _LINEAR and reduction * error < tol:
                self._move(state, step)
                return True
            if (
                idle > 1
                and not stuck
                and any(abs(error / earlier - 1) < 0.03 for earlier in seen[-5:-1])
            ):
                for part in step:  # kinks have trapped us in a cycle, and half a step breaks it
                    part *= 0.5
            seen.append(error)
            self._advance(state, step, deformation)
            error = self.examine(state, tol) if not gain else self.residual
            self.monitor.after_step(self.verdict)
            best, idle = (error, 0) if error < 0.7 * best else (best, idle + 1)
        return True

    def _linear_tolerance(self, error: float, tol: float, idle: int) -> float:
        """No tighter than the linearisation deserves, or than `tol` needs."""
        if self.problem.target is not None and (self._stalls or self.problem.shape[2] <= 512):
            return 1e-10  # levels of the last u are nearly free, and they dominate the norm
        if self._stalls > 1:  # stiff modes dominate the norm, and hide the errors that matter
            return 1e-3 / min(max(error, 1.0), 100.0)
        deserved = min(0.05 * 0.1 ** min(idle, 2), 3 * error)
        return min(max(deserved, 0.3 * tol / error, 1e-5), 0.3)

    def _give(self, state: Floats) -> Floats:
        """A proximal term on the last u, which vanishes with the residual. Where the target is
        empty it is so large that it holds u."""
        target = self.problem.target
        assert target is not None
        stragglers = state[1, -1, target == 0].sum()
        distance = min(max(self.residual, 1e-6), max(stragglers, 1e-12) if stragglers else 1.0)
        softness = 1e-4 * distance / max(np.abs(state[0, -1]).max(), 1e-2)
        give = softness * (state[1, -1] + target) + self.equations.penalty
        return np.where(target > 0, give, 1e20)

    def _advance(self, state: Floats, step: Step, deformation: Deformation) -> None:
        """Take the step, or less of it if the result cannot be evaluated."""
        if self.residual < _LINEAR and self.cost_error is None:
            self._move(state, step)
            self.measure(state, deformation)
            return
        # The Krylov vectors are idle now.
        u, theta = (
            self.equations.workspace.take(f"krylov {k}", *state.shape[1:]) for k in range(2)
        )
        assign(u, state[0])
        assign(theta, state[1])
        self._move(state, step)
        for _ in range(8):
            if self.measure(state, deformation) < math.inf:
                return
            combine(0.5, u, 0.5, state[0])
            combine(0.5, theta, 0.5, state[1])
        state[0], state[1] = u, theta

    def _move(self, state: Floats, step: Step) -> None:
        problem = self.problem
        combine(-1.0, step[0], 1.0, state[0])
        run(
            move_distributions, state[1].size, step[1][1:], self.equations.terms.slope,
            problem.mesh.horizon / self.judge.u_size, max(self.residual, 1e-6), problem.totals,
            state[1, 1:],
        )  # fmt: skip
        problem.impose_data(state)
        if problem.target is not None and not self.equations.penalty:
            # A constant in the last u changes nothing: keep u small where the players are.
            level = (state[0, -1] * problem.target).sum()
            state[0] -= problem.mesh.fading(problem.game.discount)[:, None] * level
