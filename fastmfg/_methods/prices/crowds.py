"""An economy in which players react to the crowd and to no prices, by Newton's method in u and θ.

With little diffusion, θ depends on the expected crowd like an exponential, and a search among
expectations stalls. The equations in u and θ together are nearly linear. They are solved first with
both directions allowed on ridges, and then in rounds of the proximal point method.
"""

import logging
from collections.abc import Callable

import numpy as np

from fastmfg._methods.monitor import Monitor
from fastmfg._methods.outcome import OUT_OF_ITERATIONS, Outcome
from fastmfg._methods.prices.search import Start
from fastmfg._problems.bellman import Bellman
from fastmfg._problems.economy import Allocation, EconomyProblem, Mixture
from fastmfg._problems.in_time import TerminalProblem
from fastmfg._problems.relaxed import RelaxedGame
from fastmfg._problems.stationary import StationaryProblem
from fastmfg._problems.verdict import UNUSABLE, EconomyJudge, Verdict
from fastmfg._support.validation import CostError
from fastmfg.kernels.jit import Floats

_log = logging.getLogger("fastmfg")

# The width of mixing: at first, its factors after a solved and a failed round, and its limits.
_FIRST_WIDTH, _NARROWING, _WIDENING, _NARROWEST, _WIDEST, _MOST_ROUNDS = 0.25, 0.25, 3, 1e-8, 30, 40
# Where ridges are too steep to start mixing, the power of their norm grows by this factor, so far.
_SHARPENING, _SHARPEST = 3.0, 100.0
# The first round is solved roughly. A later one is solved to these shares of the last round's goal
# and of the last verdict's residual, but not beyond the third share of `tol`.
_ROUGHLY, _TIGHTENING, _ROUND_GAIN, _FINER = 1e-5, 0.1, 1e-3, 1e-3

Relaxed = TerminalProblem | StationaryProblem
#: From a problem, a guess, a tolerance, a monitor, and whether to try remedies, to an outcome.
Newton = Callable[[Relaxed, Floats | None, float, Monitor, bool], Outcome[Floats]]


def relax(problem: EconomyProblem) -> RelaxedGame | None:
    """None unless Newton's method can take the problem: it needs a mass of 1, one discount rate,
    controls that have a minimum at a flat u, and, if stationary, a single class of states."""
    economy, times = problem.economy(), problem.times
    is_coupled = economy.reads_crowd or problem.ends_by_crowd
    if not is_coupled or economy.is_open or economy.prices.names:
        return None
    even, flat = np.full(economy.space.size, 1 / economy.space.size), np.empty(0)
    steps = [economy.conditions(t, flat, even) for t in times]
    leaks = [step.leak for step in steps] + [economy.conditions(times[0], flat, even / 2).leak]
    if np.ptp(leaks):
        return None
    policy = economy.respond(steps[0], du := np.zeros(economy.stencil.targets.shape))
    if problem.t is None and Bellman(economy).classes(policy, by_choice=True).any():
        return None
    try:
        economy.audit(du, widely=False)
    except CostError:
        return None
    return RelaxedGame(economy, times, steps[0].least_leak)


class CrowdSearch:
    def __init__(
        self, problem: EconomyProblem, game: RelaxedGame, newton: Newton, monitor: Monitor
    ) -> None:
        self._problem, self._game, self._newton, self._monitor = problem, game, newton, monitor
        self._relaxed: Relaxed = StationaryProblem(game)
        if problem.t is not None:
            self._relaxed = game.in_time(problem, problem.t)

    def solve(self, start: Start, tol: float) -> Outcome[Allocation]:
        game, judge = self._game, EconomyJudge(self._problem, Bellman(self._problem.economy()))
        guess = (
            None
            if start.u is None or start.theta is None
            else self._relaxed.state(start.u, start.theta)
        )
        found, verdict, width = self._round(guess, _ROUGHLY), UNUSABLE, _FIRST_WIDTH
        allocation, centres = self._allocation(found.state)
        reason, goal = found.reason, _ROUGHLY
        for _ in range(_MOST_ROUNDS if found.converged else 0):
            game.pull = Mixture(width, centres)
            goal = max(_FINER * tol, min(_TIGHTENING * goal, _ROUND_GAIN * verdict.residual))
            attempt = self._round(found.state, goal)
            if attempt.converged or attempt.verdict.residual < _FINER * verdict.residual < np.inf:
                found, width = attempt, width * _NARROWING
                allocation, centres = self._allocation(found.state)
                verdict = judge(allocation, tol)
                _log.info(
                    "with a width of %.2g, the residual is %.2g",
                    game.pull.width,
                    verdict.residual,
                )
            elif verdict is UNUSABLE and game.power < _SHARPEST:
                _log.info("mixing stalled: sharpening the ridges of u first")
                game.pull, game.power, goal = None, _SHARPENING * game.power, _ROUGHLY
                if not (sharper := self._round(found.state, _ROUGHLY)).converged:
                    break
                found, (allocation, centres) = sharper, self._allocation(sharper.state)
            else:
                _log.info("with a width of %.2g, Newton's method stalled", width)
                width *= _WIDENING
            reason = "players who are indifferent did not settle on a mixture"
            if verdict.converged or not _NARROWEST < width < _WIDEST or self._is_spent:
                break
        if verdict is UNUSABLE and not found.refusal:
            verdict = judge(allocation, tol)
        reason = OUT_OF_ITERATIONS if self._is_spent else reason
        return Outcome(
            allocation, verdict, reason, refusal=None if found.converged else found.refusal
        )

    @property
    def _is_spent(self) -> bool:
        return self._monitor.iterations >= self._monitor.limit

    def _round(self, guess: Floats | None, tol: float) -> Outcome[Floats]:
        """Its steps count as the solve's own, but its verdicts are on another game."""
        outer, inner = self._monitor, Monitor(self._monitor.limit - self._monitor.iterations)

        def report() -> None:
            latest = inner.latest
            assert latest
            outer.latest = lambda: self._allocation(latest())[0]
            outer.after_step(Verdict.pending(inner.verdict.residual))

        inner.report = report
        outcome = self._newton(self._relaxed, guess, tol, inner, self._game.pull is None)
        outer.sweeps += inner.sweeps
        return outcome

    def _allocation(self, state: Floats) -> tuple[Allocation, list[Floats]]:
        """And the mean drifts in each step."""
        game, (u, theta), steps = self._game, state.copy(), len(self._problem.times)
        responses = [
            game.respond(n, game.stencil.differences(u[n]), game.conditions(n, theta[n - steps]))
            for n in range(steps)
        ]
        if self._problem.t is None and game.discount:  # its state leaves out a constant
            u += theta[0] @ (responses[0][0].h - game.discount * u[0]) / game.discount
        controls = np.array([policy.controls for policy, _ in responses])
        allocation = Allocation(u, theta, np.empty((steps, 0)), controls, None, game.pull)
        return allocation, [drifts for _, drifts in responses]
