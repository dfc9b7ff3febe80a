"""Newton's iteration on a time-dependent problem, in u and θ together."""

import contextlib
import functools
import logging
import math
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from fastmfg._games.protocol import CoarseLevel, RoughFar
from fastmfg._methods.monitor import Monitor
from fastmfg._methods.newton.directions import Choose, Directions, Request, Step
from fastmfg._methods.newton.iteration import LINEAR, PATIENCE, PROGRESS, Iteration
from fastmfg._problems.best_response import follow_rates, respond_best
from fastmfg._problems.deformation import Deformation
from fastmfg._problems.equations import Equations
from fastmfg._problems.in_time import TimeProblem
from fastmfg._problems.sweeps import Sweeps
from fastmfg._problems.verdict import TimeJudge
from fastmfg._support.threads import run
from fastmfg._support.validation import CostError
from fastmfg._support.vectors import assign, combine, peaks
from fastmfg.kernels.equations import move_distributions
from fastmfg.kernels.jit import Floats

_log = logging.getLogger("fastmfg")

T = TypeVar("T", bound=TimeProblem)

# A residual that has grown by this factor is not worth following further.
_HOPELESS = 1e6
# A direction that leaves more of the linear residual than this is no Newton step.
_USELESS = 0.9
# Below this residual, Newton's method converges quadratically unless rounding stops it.
_QUADRATIC = 0.1 * LINEAR
# A step this small, relative to the state, is rounding.
_ROUNDING = 1e-11
# A residual that comes back to within this share of an earlier one shows a cycle.
_CYCLE = 0.03
# Halvings of a step whose result a user's function refuses.
_MOST_HALVINGS = 8
# Bounds on the linear tolerance. Differences give the Jacobian to about the least, and a step
# rougher than the most gains less than its set-up costs.
_LEAST_RTOL, _USUAL_RTOL, _MOST_RTOL = 1e-5, 0.05, 0.3
# After two stalls, stiff modes are taken to dominate the norm and hide the errors that matter.
_STIFF_RTOL = 1e-3
# At the end of the central path many edges nearly tie, and a rougher step keeps flipping them.
_TIES_RTOL = 1e-6
# A grid with this share of the states gives non-local terms for far less than the user's function.
_ROUGH_SHARE = 1 / 15
# Starts need only be roughly consistent.
_GUESS_TOL, _PLAY_TOL = 1e-3, 1e-4
#: In one step, an entry of θ keeps at least this share of itself.
LEAST_KEPT = 1e-6
# The share of an even crowd in a cold start on a graph, which keeps every θ positive.
_EVEN_SHARE = 0.1


def bounded_rtol(deserved: float, error: float, tol: float) -> float:
    """The linear tolerance that a step deserves, but no tighter than reaching `tol` needs."""
    return min(max(deserved, _MOST_RTOL * tol / error, _LEAST_RTOL), _MOST_RTOL)


class TimeNewton(Iteration[T]):
    judge: TimeJudge

    def __init__(self, problem: T, equations: Equations, monitor: Monitor, choose: Choose) -> None:
        super().__init__(problem, monitor)
        self.equations, self.sweeps = equations, Sweeps(equations)
        self.judge = TimeJudge(self.sweeps)
        self.directions, self._choose = Directions(self.sweeps, self.judge), choose
        self._stalls = 0

    @property
    def sweep_count(self) -> float:
        return self.sweeps.count

    @property
    def rates(self) -> Floats:
        return self.equations.terms.rates

    def offer(self, coarse_levels: Callable[[], list[CoarseLevel]]) -> None:
        self.directions.coarse_levels = coarse_levels

    def cold_start(self) -> Floats:
        state, problem = self.problem.cold_start(), self.problem
        if problem.game.space.grid is None:
            # On a network with hubs, an even crowd is far from any that the edges can bring about.
            even = state[1].copy()
            with contextlib.suppress(CostError):
                follow_rates(self.sweeps, state, Deformation(), math.inf)
            combine(_EVEN_SHARE, even, 1 - _EVEN_SHARE, state[1])
        return state

    def complete_guess(self, state: Floats) -> None:
        """A guess that is flat in u or in θ says nothing about it: derive it from the other."""
        flat_u, flat_theta = (not np.ptp(x, axis=1).any() for x in (state[0, :-2], state[1, 2:]))
        if flat_u and not flat_theta:
            respond_best(self.sweeps, state, Deformation(), _GUESS_TOL)
        elif flat_theta and not flat_u:
            follow_rates(self.sweeps, state, Deformation(), _GUESS_TOL)

    def respond_best(self, state: Floats) -> None:
        respond_best(self.sweeps, state, Deformation(), _PLAY_TOL)

    def play(self, state: Floats, share: float) -> None:
        self.respond_best(state)
        crowd = state[1].copy()
        follow_rates(self.sweeps, state, Deformation(), _PLAY_TOL)
        combine(1 - share, crowd, share, state[1])

    def solve(
        self,
        state: Floats,
        deformation: Deformation,
        tol: float,
        *,
        patience: int = PATIENCE,
        gain: float = 0.0,
    ) -> bool:
        self.problem.restore_mass(state)  # an interpolated start has its mass only roughly
        self.measure(state, deformation)
        error = self.residual if gain else self.examine(state, tol)
        tol = max(tol, min(gain * error, LINEAR))
        best, idle = error, 0
        seen: list[float] = []
        while error > tol:
            far = error > LINEAR and len(seen) >= self.most_steps
            if idle >= patience or far or error == math.inf or error > _HOPELESS * max(best, 1.0):
                self._stalls += 1
                return False
            self.monitor.before_step()
            request = Request(
                state, deformation, self._linear_tolerance(error, tol, idle), error, self.polishing
            )
            step, reduction = self._find(request)
            if not (reduction < _USELESS and all(np.isfinite(peaks(x)).all() for x in step)):
                return False
            stuck = idle > 1 and max(error, *seen[-2:]) < _QUADRATIC
            if stuck and reduction <= request.rtol:
                step = step[0].copy(), step[1].copy()  # the judge overwrites their arrays
                if self._ends_in_rounding(state, step, tol, last_chance=idle > 3):
                    return not self.at_rounding
            self.steps += 1
            if gain and self.steps == 1 and error < _QUADRATIC and reduction * error < tol:
                self._move(state, step)  # a coarse level's result need not be measured
                return True
            if idle > 1 and not stuck and any(abs(error / x - 1) < _CYCLE for x in seen[-5:-1]):
                _log.debug("kinks have trapped Newton's method in a cycle: taking half a step")
                step = 0.5 * step[0], 0.5 * step[1]
            seen.append(error)
            self._advance(state, step, deformation)
            error = self.residual if gain else self.examine(state, tol)
            self.monitor.after_step(self.verdict)
            best, idle = (error, 0) if error < PROGRESS * best else (best, idle + 1)
        return True

    def _find(self, request: Request) -> tuple[Step, float]:
        terms = self.equations.terms
        # An error in the Jacobian may be as large as the one that the linear solve leaves.
        may_be_rough = terms.far and request.deformation == Deformation() and not request.hard
        rough = self._rough_far if may_be_rough and not self._stalls else None
        if not (rough and rough.error <= request.rtol):
            return self._choose(self.directions, request)
        exact, terms.far = terms.far, rough.far
        try:
            return self._choose(self.directions, request)
        finally:
            terms.far = exact

    @functools.cached_property
    def _rough_far(self) -> RoughFar | None:
        most = _ROUGH_SHARE * self.problem.shape[2]
        levels = (x for x in self.directions.coarse_levels() if x.game.space.size <= most)
        return next((level.rough_far() for level in levels if level.rough_far), None)

    def _ends_in_rounding(self, state: Floats, step: Step, tol: float, last_chance: bool) -> bool:
        """Whether the step shows that the state has converged, or that it never will."""
        remaining = self.judge.error_after(*step)
        if remaining <= tol:
            verdict = self.judge.examine_step(state, np.stack(step), tol)
            if verdict.residual <= tol:
                self.verdict, self.residual, self.at_rounding = verdict, verdict.residual, False
                return True
        self.at_rounding = last_chance and remaining < _ROUNDING
        return self.at_rounding

    def _linear_tolerance(self, error: float, tol: float, idle: int) -> float:
        """No tighter than the linearisation deserves, or than `tol` needs."""
        if self.polishing and idle:
            return _TIES_RTOL
        if self._stalls > 1:
            return _STIFF_RTOL / min(max(error, 1.0), 100.0)
        deserved = min(_USUAL_RTOL * 0.1 ** min(idle, 2), 3 * error)
        return bounded_rtol(deserved, error, tol)

    def _advance(self, state: Floats, step: Step, deformation: Deformation) -> None:
        """Take the step, or less of it if the result cannot be evaluated."""
        if self.residual < LINEAR and self.cost_error is None:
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
        for _ in range(_MOST_HALVINGS):
            if self.measure(state, deformation) < math.inf:
                return
            combine(0.5, u, 0.5, state[0])
            combine(0.5, theta, 0.5, state[1])
        state[0], state[1] = u, theta

    def _move(self, state: Floats, step: Step) -> None:
        problem = self.problem
        combine(-1.0, step[0], 1.0, state[0])
        per_cost, least = problem.mesh.horizon / self.judge.u_size, max(self.residual, LEAST_KEPT)
        change, slope, theta = map(
            problem.crowds, (step[1][1:], self.equations.terms.slope, state[1, 1:])
        )
        run(move_distributions, theta.size, change, slope, per_cost, least, problem.totals, theta)
        problem.impose_data(state)
