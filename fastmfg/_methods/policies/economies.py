"""The path of policies for an economy whose players react to the crowd, or are indifferent.

A search for prices needs θ to follow continuously from a few numbers. It does not where costs read
the whole crowd, or where a choice jumps. There the economy is solved as a `SteeredGame`.
"""

import contextlib
import logging
from collections.abc import Callable

import numpy as np

from fastmfg._methods.monitor import Monitor, OutOfIterations, StepKind
from fastmfg._methods.outcome import AT_ROUNDING, OUT_OF_ITERATIONS, Outcome
from fastmfg._methods.policies.barrier import Barrier
from fastmfg._methods.policies.horizons import Endless, Finite, Horizon
from fastmfg._methods.policies.path import COLD, follow_policies
from fastmfg._methods.policies.pure import NEAR, coarse_start, newton_steps
from fastmfg._problems.bellman import Bellman, pace
from fastmfg._problems.economy import Allocation, EconomyProblem
from fastmfg._problems.equations import TerminalEquations
from fastmfg._problems.planner.economy import with_toll
from fastmfg._problems.planner.game import for_planner
from fastmfg._problems.stationary import StationaryProblem
from fastmfg._problems.steered.game import SteeredGame
from fastmfg._problems.steered.pure import PureGame
from fastmfg._problems.verdict import UNUSABLE, EconomyJudge, Verdict
from fastmfg._support.validation import CostError
from fastmfg._support.vectors import Workspace

_log = logging.getLogger("fastmfg")

# About the error of a start from coarse levels.
_COARSE_ERROR = 1e-4
# The first μ after a cycle among tied controls. Under a lower one, ties are found one by one.
_LATE = 1e-5
_UNSETTLED = "players who are indifferent did not settle on a mixture"


def solve_in_a_crowd(
    problem: EconomyProblem,
    start: Callable[[], Allocation],
    weight: float,
    tol: float,
    monitor: Monitor,
) -> Outcome[Allocation]:
    """As for any other game, Newton's method goes first, and the path follows if it stalls.

    `start` gives the best response to a first crowd, which coarse levels may make needless.
    """
    if not (economy := problem.economy()).prices.size and not economy.may_stop:
        with contextlib.suppress(CostError, OutOfIterations):
            found = _solve_without_ties(problem, start, weight, tol, monitor)
            if not found.converged and found.verdict.residual < NEAR:
                _log.debug("a few players are indifferent: taking the last steps of the path")
                found = solve_by_path(problem, found.pair, _LATE, tol, monitor)
            if found.converged:
                return found
    _log.debug("players react to the crowd, and may be indifferent: following the central path")
    return solve_by_path(problem, start(), weight, tol, monitor)


def solve_by_path(
    problem: EconomyProblem, start: Allocation, weight: float, tol: float, monitor: Monitor
) -> Outcome[Allocation]:
    """From a best response to the start's θ, at the first μ that `weight` gives."""
    game, bellman = SteeredGame(problem), Bellman(problem.economy())
    horizon = _horizon(problem, game, bellman, start)
    outcome = Outcome(start, UNUSABLE, _UNSETTLED)

    def examine(barrier: Barrier) -> Verdict:
        before = outcome.pair.theta
        outcome.pair = game.allocation(
            horizon.pair, barrier.purified(tol), barrier.policy, tol / 100
        )
        if outcome.pair.shares is not None:
            outcome.pair = _followed(problem, bellman, outcome.pair)
            if problem.t is None:  # the first crowd would stay for ever where nobody comes or goes
                theta = horizon.pair[1]
                theta[outcome.pair.theta < tol * theta] *= tol
        outcome.verdict = _verdict(problem, bellman, outcome.pair, tol)
        is_still = np.abs(outcome.pair.theta - before).max() <= tol * before.max()
        outcome.reason = (
            AT_ROUNDING if is_still and outcome.verdict.residual**2 < tol else _UNSETTLED
        )
        return outcome.verdict

    monitor.latest = lambda: game.allocation(horizon.pair)
    try:
        follow_policies(horizon, examine, weight, tol, monitor)
    except OutOfIterations:
        outcome.reason = OUT_OF_ITERATIONS
    except CostError as error:
        outcome.refusal = error
    if outcome.verdict is UNUSABLE:
        try:
            outcome.pair = monitor.latest()
            outcome.verdict = _verdict(problem, bellman, outcome.pair, tol)
        except CostError as error:
            outcome.refusal = outcome.refusal or error
    return outcome


def _followed(problem: EconomyProblem, bellman: Bellman, allocation: Allocation) -> Allocation:
    """With the θ of its own policy. On the path a few players always fail to stop, and where nobody
    else gets to, they would be the whole crowd."""
    (_, theta, prices, _, shares, _), steps = allocation, len(allocation.prices)
    assert shares is not None
    theta, earlier = theta.copy(), problem.initial
    for n in range(steps):
        conditions = problem.conditions(bellman.economy, prices, allocation.theta, n)
        rates = allocation.policy(bellman.economy, conditions, n).rates
        earlier = bellman.distribution(conditions, rates, shares[n], earlier, problem.inertia)
        theta[n - steps] = earlier
    return allocation._replace(theta=theta)


def _solve_without_ties(
    problem: EconomyProblem,
    start: Callable[[], Allocation],
    weight: float,
    tol: float,
    monitor: Monitor,
) -> Outcome[Allocation]:
    game, bellman, pair = PureGame(problem), Bellman(problem.economy()), None
    if weight == COLD and problem.t is not None and not problem.toll_share:
        pair = coarse_start(stated := game.in_time(), monitor)
    if pair is None:
        horizon = _horizon(problem, game, bellman, start())
    else:
        horizon = Finite(TerminalEquations(stated, Workspace()), pair)
        horizon.settle()
    monitor.latest, moved = lambda: game.chosen(horizon.pair), 1.0
    for moved, error in newton_steps(horizon, tol, monitor, 1.0 if pair is None else _COARSE_ERROR):
        verdict = Verdict.pending(moved)
        if error <= tol:
            verdict = _verdict(problem, bellman, found := monitor.latest(), tol)
        monitor.after_step(StepKind.NEWTON, verdict)
        if verdict.converged:
            return Outcome(found, verdict)
    return Outcome(monitor.latest(), Verdict.pending(moved))


def _verdict(
    problem: EconomyProblem, bellman: Bellman, allocation: Allocation, tol: float
) -> Verdict:
    if problem.toll_share:
        problem = with_toll(problem, allocation)
        bellman = Bellman(problem.economy())
    return EconomyJudge(problem, bellman)(allocation, tol)


def _horizon(
    problem: EconomyProblem, game: SteeredGame, bellman: Bellman, start: Allocation
) -> Horizon:
    economy, (u, theta, prices, *_) = bellman.economy, start
    conditions = problem.conditions(economy, prices, theta, 0)
    speed = pace(economy.respond(conditions, economy.stencil.differences(u[0])))
    game.start_at(prices, min(conditions.least_leak + speed, 1.0))
    stated = game.stated(bellman.parts)
    stated = for_planner(stated, problem.toll_share) if problem.toll_share else stated
    if isinstance(stated, StationaryProblem):
        return Endless(stated, stated.pair(u, theta), game.pace)
    return Finite(TerminalEquations(stated, Workspace()), stated.pair(u, theta))
