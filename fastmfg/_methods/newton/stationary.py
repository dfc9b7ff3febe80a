"""Newton's method for stationary problems, as implicit Euler steps that grow without bound.

Where weak solutions are possible, the steps follow the paper's monotone flow, with
min(θ, h - k) = 0 for the empty states. Elsewhere they follow both equations forward in time,
which keeps θ positive and lets the sweeps precondition the system.
"""

import contextlib
import math

import numpy as np

from fastmfg._linear.ladder import Ladder, Request
from fastmfg._linear.plain_sweeps import PlainSweeps
from fastmfg._methods.monitor import Monitor, StepKind
from fastmfg._methods.newton.iteration import LINEAR, PATIENCE, PROGRESS, Iteration
from fastmfg._problems.deformation import Deformation
from fastmfg._problems.linearised.at_rest import AtRest, outruns_growth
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
# A residual that stalls below this is rounding, and so is a step of this share of the pair.
_ROUNDING = 1e-12
# An entry of θ whose share of the costs is below this may be emptied at once.
_NO_STAKE = 1e-6


class StationaryNewton(Iteration[StationaryProblem]):
    def __init__(self, problem: StationaryProblem, workspace: Workspace, monitor: Monitor) -> None:
        super().__init__(problem, monitor)
        self.equations = StationaryEquations(problem, workspace)
        self.judge = StationaryJudge(self.equations)
        self._ladder = Ladder(workspace)
        #: Whether the result only starts a finer level, and so needs no verdict.
        self._rough = False
        self._has_guess = False

    @property
    def sweep_count(self) -> int:
        return self.equations.sweep_count

    @property
    def rates(self) -> Floats:
        return self.equations.terms.rates

    def complete_guess(self, pair: Floats) -> None:
        self._centre(pair)
        self._has_guess = True

    def respond_best(self, pair: Floats) -> None:
        self.equations.respond_best(pair)

    def play(self, pair: Floats, share: float) -> None:
        self.equations.respond_best(pair)
        self._follow_rates(pair, share)
        self._centre(pair)
        self.equations.respond_best(pair)

    def _follow_rates(self, pair: Floats, share: float = 1.0) -> None:
        """Move θ towards the crowd that the rates which were last evaluated keep at rest."""
        equations, theta = self.equations, pair[1, 0]
        equations.factor(1e-9 * equations.pace)
        settled = np.maximum(theta + equations.sweep(equations.defect[1], True), 1e-12 * theta)
        theta += share * (settled - theta)
        self.problem.impose_data(pair)

    def _fits_rounded_rates(self, pair: Floats, deformation: Deformation, tol: float) -> bool:
        """Whether the pair converges once θ follows the rates as they stand; if not, it is kept.

        Behind a wall of huge costs, u is too large to take the tiny changes that Newton's steps
        ask for. Its differences, and so the rates, are then off by far more than `tol`. Players
        there do not feel that, but θ must agree with those rates.
        """
        start, least = pair.copy(), math.inf
        while tol < self.residual < PROGRESS * least:  # rates may depend on θ
            least = self.residual
            self._follow_rates(pair)
            self._balance_and_grade(pair, deformation, tol)
        if self.residual > tol:
            pair[:] = start
            self._grade(pair, deformation, tol)
        return self.residual <= tol

    def _grade(self, pair: Floats, deformation: Deformation, tol: float) -> float:
        self.measure(pair, deformation)
        return self.residual if self._rough else self.examine(pair, tol)

    def _balance_and_grade(self, pair: Floats, deformation: Deformation, tol: float) -> float:
        if deformation == Deformation() and not self._rough:
            with contextlib.suppress(CostError):
                self.problem.balance(pair)
        return self._grade(pair, deformation, tol)

    def solve(
        self,
        pair: Floats,
        deformation: Deformation,
        tol: float,
        *,
        patience: int = PATIENCE,
        gain: float = 0.0,
    ) -> bool:
        pair[1, 0, self.problem.deserted] = 0.0
        self.problem.impose_data(pair)
        self._rough, self.equations.inhabited[:] = gain > 0, False
        best = self._grade(pair, deformation, tol)
        if best <= tol and self.problem.game.exits:  # no step will follow and balance it
            best = self._balance_and_grade(pair, deformation, tol)
        tol = max(tol, min(gain * best, LINEAR))
        if self._has_guess:
            self._has_guess, best = False, self._keep_to_the_branch(pair, deformation, tol)
        caution, idle, extra, moved, first = 1.0, 0, 0, 0.0, self.steps
        while self.residual > tol or (moved > math.sqrt(tol) and extra < _MOST_EXTRA_STEPS):
            far = self.residual > LINEAR and self.steps - first >= _SLOWNESS * self.most_steps
            if idle >= _SLOWNESS * patience or far or self.residual == math.inf:
                self.at_rounding = tol < best < _ROUNDING
                return self.residual <= tol
            is_stuck = idle > 1 and tol < self.residual < LINEAR and not self.problem.weak
            if is_stuck and self._fits_rounded_rates(pair, deformation, tol):
                return True
            self.monitor.before_step()
            before, start = self.residual, pair.copy()
            extra += before <= tol
            damping = max(caution * min(before, 1.0), _LEAST_DAMPING)
            needed = _MOST_RTOL * tol / max(before, tol)
            rtol = min(max(min(_USUAL_RTOL, before), needed, _LEAST_RTOL), _MOST_RTOL)
            step, flow = self._direction(pair, damping, rtol), self.equations.defect[1]
            while damping < 1 and outruns_growth(self.equations.terms, pair[1, 0], flow, step[1]):
                damping, caution = damping / _BOLDER, caution / _BOLDER
                step = self._direction(pair, damping, rtol)
            is_near = damping < LINEAR and before < LINEAR
            if idle > PATIENCE and is_near and self._is_rounding(step, pair):
                self.at_rounding = self.residual > tol
                return not self.at_rounding
            self._move(pair, step)
            self.steps += 1
            sure = max(rtol, damping, _CURVED * before) * before < tol
            # Where states may empty, a small residual does not make the equations smooth.
            if self._rough and sure and not self.problem.weak and np.isfinite(pair).all():
                self.monitor.note(StepKind.NEWTON)
                return True  # a coarse level's result need not be measured
            self._balance_and_grade(pair, deformation, tol)
            if self.residual == math.inf or before <= tol < self.residual:
                pair[:] = start
                self._grade(pair, deformation, tol)
                caution = _REPELLED * damping / min(max(before, 1e-300), 1.0)
            else:
                moved = np.abs(pair[1] - start[1]).max() / pair[1].max()
                worse = _WARIER if self.residual > 2 * before else 1.0
                change = _BOLDER if self.residual < before else worse
                caution = max(caution * change, _LEAST_CAUTION)
            self.monitor.after_step(StepKind.NEWTON, self.verdict)
            best, idle = (self.residual, 0) if self.residual < PROGRESS * best else (best, idle + 1)
        if self.problem.weak:
            self._empty_the_costly(pair, deformation, tol)
        return True

    def _is_rounding(self, step: Floats, pair: Floats) -> bool:
        sizes = np.abs(pair[:, 0]) + np.array([[self.equations.u_size], [pair[1].max()]])
        # A linear solver that breaks down leaves no step at all.
        return bool(step.any() and (np.abs(step) < _ROUNDING * sizes).all())

    def _keep_to_the_branch(self, pair: Floats, deformation: Deformation, tol: float) -> float:
        """Undamped steps from a guess, for as long as they shrink. Returns the residual.

        Damped steps follow the crowd's dynamics, and so leave an equilibrium that is unstable under
        those, however near they start. If the guess turns out not to be near one, it is restored.
        """
        guess, length = pair.copy(), _BOLDER
        while not self.problem.weak and tol < self.residual < math.inf:
            self.monitor.before_step()
            rtol = max(min(_USUAL_RTOL, self.residual), _LEAST_RTOL)
            step = self._direction(pair, _LEAST_DAMPING, rtol)
            last, length = length, np.abs(step[1]).max() / pair[1].max()
            if not length < PROGRESS * last:
                break
            self._move(pair, step)
            self.steps += 1
            self._balance_and_grade(pair, deformation, tol)
            self.monitor.after_step(StepKind.NEWTON, self.verdict)
        if not self.residual < LINEAR:
            pair[:] = guess
            self._grade(pair, deformation, tol)
        return self.residual

    def _direction(self, pair: Floats, damping: float, rtol: float) -> Floats:
        """What to add to the pair, as (2, d), once the equations are measured."""
        equations, theta = self.equations, pair[1, 0]
        system, right = self._damped(theta, damping)
        sizes = np.reshape([equations.u_size, max(theta.max(), 1e-100)], (2, 1, 1))
        sweeps = None if self.problem.weak else PlainSweeps(equations.sweeper, equations.sweeper)
        step = self._ladder.solve(Request.of(system, right[:, None], rtol, sizes, sweeps=sweeps))
        equations.sweep_count += int(step.sweeps)
        return step.x[:, 0]

    def _damped(self, theta: Floats, damping: float) -> tuple[AtRest, Floats]:
        """The system of one implicit step, and its right side."""
        equations, problem, pace = self.equations, self.problem, self.equations.pace
        populations, deserted, right = (
            problem.populations,
            problem.deserted,
            equations.defect.copy(),
        )
        typical = populations.spread(np.maximum(populations.means(theta, theta), 1e-100))
        shift, slope, keep = damping * pace, equations.terms.slope[0].copy(), np.ones(len(theta))
        # Without an anchor, fluxes too small to matter would set the level of u in each well.
        # It moves θ, so under a steep cost such as √θ it must be less, or it would freeze u.
        felt = np.minimum(typical, equations.cost_size / np.abs(slope))
        anchor = 0.0 if problem.game.discount else shift * felt / equations.u_size
        if problem.weak:  # along the monotone flow, and hardly at all forward in time
            shift *= 1e-6
            slope += damping * equations.cost_size / typical
            scale = np.abs(slope) + equations.cost_size / typical
            right[0], keep = equations.complementarity(theta, scale)
            slope = keep * slope + (1 - keep) * scale
        # A deserted state has no θ to solve for, so its u is set by h = k.
        keep[deserted], slope[deserted] = 1.0, 0.0
        right[0, deserted], right[1, deserted] = equations.defect[0, deserted], 0.0
        ties = (not problem.weak,) * 2
        game, terms = problem.game, equations.terms
        return AtRest(game, terms, theta, pace, shift, ties, anchor, slope, keep, deserted), right

    def _empty_the_costly(self, pair: Floats, deformation: Deformation, tol: float) -> None:
        """A weak solution has θ = 0, not just nearly, where h > k, and nobody heads there."""
        equations, (u, theta) = self.equations, pair[:, 0]
        costly = equations.defect[0] > 100 * tol * equations.cost_size
        costly &= theta < 10 * tol * theta.max()
        traces = theta < 1e-3 * tol * theta.max()
        traces &= equations.stakes(equations.terms, theta) < tol * equations.cost_size
        if (costly | traces).any():
            start, error = pair.copy(), self.cost_error
            theta[costly | traces] = 0.0
            # A trickle too thin to show in θ would still show in a cost such as √θ.
            here, there = equations.links.ends, equations.links.ends[::-1]
            chosen = equations.terms.rates[0] > self.problem.flat_terms.rates[0]
            heading = chosen & (theta[here] > 0) & costly[there]
            np.maximum.at(u, there[heading], u[here[heading]])
            u[costly] += 1e-3 * tol * equations.u_size
            self.problem.impose_data(pair)
            if self._grade(pair, deformation, tol) > tol:
                pair[:], self.cost_error = start, error
                self._grade(pair, deformation, tol)

    def _move(self, pair: Floats, step: Floats) -> None:
        equations, (u, theta) = self.equations, pair[:, 0]
        u += step[0]
        # An entry may shrink tenfold, and faster once emptying it would hardly change the cost.
        stake = np.abs(equations.terms.slope[0] * theta) / equations.cost_size
        floor = np.clip(stake, _NO_STAKE, 0.1)
        if self.problem.weak:
            floor[stake < _NO_STAKE] = 0.0
        np.maximum(theta + step[1], floor * theta, out=theta)
        self.problem.impose_data(pair)
        self._centre(pair)

    def _centre(self, pair: Floats) -> None:
        pair[0, 0] = self.problem.centred(pair)
