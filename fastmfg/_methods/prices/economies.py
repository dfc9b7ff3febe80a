"""Where the search for an economy's prices starts, and what follows if it fails."""

import contextlib
import functools
import itertools
import logging
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from fastmfg._methods.monitor import Monitor, OutOfIterations, StepKind
from fastmfg._methods.outcome import OUT_OF_ITERATIONS, Outcome
from fastmfg._methods.policies.economies import solve_by_path, solve_in_a_crowd
from fastmfg._methods.policies.path import COLD, WARM
from fastmfg._methods.prices.bracketing import Jump, NoSignChange
from fastmfg._methods.prices.passes import Passes
from fastmfg._methods.prices.search import Gauge, PriceSearch
from fastmfg._methods.prices.splitting import split
from fastmfg._methods.prices.trials import NoRoot, Trial
from fastmfg._problems.economy import Allocation, EconomyProblem, UndefinedClearing
from fastmfg._problems.verdict import UNUSABLE, EconomyJudge
from fastmfg._support.validation import CostError
from fastmfg.kernels.jit import Floats

_log = logging.getLogger("fastmfg")

# Where `clearing` overflows at the start, each price in turn is multiplied by these.
_RESTARTS = (0.8, 1.25, 0.5, 2.0, 0.25, 4.0)
# The response to a crowd that is only guessed need not be closer than this.
_ROUGH_START = 1e-2


class Start(NamedTuple):
    """What a guess tells, as rows like an `Allocation`'s."""

    prices: Floats | None = None
    theta: Floats | None = None
    u: Floats | None = None


def solve_economy(
    problem: EconomyProblem, start: Start, tol: float, monitor: Monitor
) -> Outcome[Allocation]:
    """Raises `CostError` if the players' problem has no solution even at the start."""
    passes = Passes(problem, _first_crowd(problem, start), tol)
    if passes.economy.reads_crowd or problem.ends_by_crowd:

        @functools.cache
        def response() -> Allocation:
            return _first_trial(passes, start, tol, monitor).found._replace(theta=passes.crowd)

        return solve_in_a_crowd(
            problem, response, COLD if start.theta is None else WARM, tol, monitor
        )
    first = _first_trial(passes, start, tol, monitor)
    search, reason = PriceSearch(passes, first, monitor, lambda trial: trial.found), ""
    try:
        verdict = search.converge(tol)
        return Outcome(search.latest.found, verdict)
    except OutOfIterations:
        reason = OUT_OF_ITERATIONS
    except CostError as error:
        return Outcome(search.latest.found, UNUSABLE, "no verdict is possible there", refusal=error)
    except NoRoot as failure:
        reason = str(failure)
        if passes.prices.size and not isinstance(failure, NoSignChange):
            _log.info("%s: letting players who are indifferent split", failure)
            if isinstance(failure, Jump) and not passes.economy.is_open:
                with contextlib.suppress(CostError):
                    found = split(problem, passes.bellman, *failure.sides)
                    if (verdict := EconomyJudge(problem, passes.bellman)(found, tol)).converged:
                        return Outcome(found, verdict)
            if (mixed := solve_by_path(problem, search.latest.found, COLD, tol, monitor)).converged:
                return mixed
    finally:
        _count(passes, monitor)
    try:
        return Outcome(search.latest.found, passes.verdict(search.latest, tol), reason)
    except CostError as error:
        return Outcome(search.latest.found, UNUSABLE, reason, refusal=error)


def approach(
    problem: EconomyProblem,
    start: Start,
    tol: float,
    monitor: Monitor,
    show: Callable[[Allocation], Any] = Allocation.copy,
) -> Allocation:
    """What meets the search's own gauge, with no verdict. Raises `NoRoot` or `CostError`."""
    passes = Passes(problem, _first_crowd(problem, start), tol)
    try:
        first = _first_trial(passes, start, tol, monitor)
        search = PriceSearch(passes, first, monitor, lambda trial: show(trial.found))
        return search.approach(tol / 100).found
    finally:
        _count(passes, monitor)


def _count(passes: Passes, monitor: Monitor) -> None:
    monitor.sweeps += passes.count
    if passes.prices.size:  # otherwise the search has counted them as its steps
        monitor.note(StepKind.PASS, passes.count)


def _first_crowd(problem: EconomyProblem, start: Start) -> Floats:
    """Half spread out, since a cost such as ln m needs players everywhere."""
    if start.theta is not None:
        return start.theta
    size, rows = len(problem.initial), len(problem.times) + (problem.t is not None)
    even = (problem.initial.sum() or 1.0) / size
    return np.broadcast_to((problem.initial + even) / 2, (rows, size))


def _first_trial(passes: Passes, start: Start, tol: float, monitor: Monitor) -> Trial:
    """Without a guess, a path starts from the user's prices or from the long run's, whichever
    leaves the markets nearer to clearing. The long run may be an economy that has run dry."""
    steps, trials = len(passes.problem.times), []
    if start.prices is None and not passes.at_rest and passes.prices.size:
        with contextlib.suppress(NoRoot, CostError, ValueError):
            path = np.tile(_long_run_prices(passes, tol, monitor), (steps, 1))
            trials.append(passes.starting_from(start.u, path))
            # Within a factor of 2 the two starts are alike, and a pass is saved.
            if np.allclose(passes.prices.start, path[0], rtol=0.5, atol=0.0):
                return trials[0]
    path = np.tile(passes.prices.start, (steps, 1)) if start.prices is None else start.prices
    if trials:
        with contextlib.suppress(CostError):
            trials.append(passes.starting_from(start.u, path))
        return min(trials, key=lambda trial: Gauge(passes)(trial))
    try:
        return passes.starting_from(start.u, path, _ROUGH_START * passes.economy.reads_crowd)
    except UndefinedClearing as error:
        _log.info("%s: looking for a start nearby", error)
        nearby = []
        for factor, row in itertools.product(_RESTARTS, np.eye(path.shape[1])):
            with contextlib.suppress(CostError):
                nearby.append(passes.starting_from(None, path * factor**row))
        if not nearby:
            raise
        return min(nearby, key=lambda trial: np.abs(trial.residuals).max())


def _long_run_prices(passes: Passes, tol: float, monitor: Monitor) -> Floats:
    """Those of the stationary economy with the last step's data, where there is one."""
    problem, economy, moment = passes.problem, passes.economy, passes.problem.times[-1]
    conditions = economy.conditions(moment, passes.prices.start, problem.initial)
    dies_out = economy.is_open and conditions.inflow is None
    if economy.reads_crowd or problem.ends_by_crowd or dies_out or not conditions.least_leak:
        raise NoRoot
    _log.debug("starting the path of prices from the stationary ones")
    stationary = replace(problem, t=None, terminal=None, moment=moment)
    return approach(stationary, Start(), tol, monitor.silent("for a stationary start")).prices[0]
