"""The search for an economy's equilibrium: where it starts, which search runs, and when it asks
for the verdict.

1. Without prices, one pass is the answer.
2. One stationary price is bracketed. Anything more takes the quasi-Newton method.
3. Both need residuals that are continuous. Where they fail, and whenever costs read the crowd,
   players who are indifferent are allowed to split.
"""

import contextlib
import itertools
import logging
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from fastmfg._methods.monitor import Monitor, OutOfIterations
from fastmfg._methods.outcome import OUT_OF_ITERATIONS, Outcome
from fastmfg._methods.prices.bracketing import Bracketing, NoSignChange
from fastmfg._methods.prices.gauge import Gauge
from fastmfg._methods.prices.passes import NoRoot, Passes, Softening, Trial
from fastmfg._methods.prices.quasi_newton import QuasiNewton
from fastmfg._problems.economy import Allocation, EconomyProblem, Mixture, UndefinedClearing
from fastmfg._problems.verdict import UNUSABLE, EconomyJudge, Verdict
from fastmfg._support.validation import CostError
from fastmfg.kernels.jit import Floats

_log = logging.getLogger("fastmfg")

# Policy iteration runs to this share of `tol`, and at least so far that passes can be differenced.
_FINER, _COARSEST = 1e-3, 1e-11
# Verdicts that may fail although the search's own gauge is met.
_MOST_VERDICTS = 6
# Where `clearing` overflows at the start, each price in turn is multiplied by these.
_RESTARTS = (0.8, 1.25, 0.5, 2.0, 0.25, 4.0)
# The width of softened choices: at first, and its factors after a solved and after a failed round.
_FIRST_WIDTH, _NARROWING, _WIDENING, _WIDEST, _MOST_ROUNDS = 0.1, 0.25, 10.0, 1e6, 60
# Below this width, rounding decides the mixture.
_NARROWEST = 1e-10
# The odds on the crowd produced, against the last round's: at first, their factors after a solved
# and after a failed round, and beyond which they are certainty or hopeless.
_FIRST_ODDS, _BOLDER, _WARIER, _CERTAIN, _HOPELESS = 0.25, 4.0, 8.0, 100.0, 1e-6
# Newton steps in a whole search, and in a round that can be made easier.
_PATIENCE, _ROUND_PATIENCE = 60, 10
# A round is solved to this share of the last verdict's residual, and at least to this error.
_ROUND_GAIN, _ROUGHLY = 1e-2, 1e-3


class Start(NamedTuple):
    """What a guess tells, as rows like an `Allocation`'s."""

    prices: Floats | None = None
    theta: Floats | None = None
    u: Floats | None = None


class PriceSearch:
    """`show` turns an allocation into what the monitor's callers expect as a state."""

    def __init__(
        self,
        problem: EconomyProblem,
        tol: float,
        monitor: Monitor,
        show: Callable[[Allocation], Any] = Allocation.copy,
    ) -> None:
        self._problem, self._tol, self._monitor, self._show = problem, tol, monitor, show
        self._passes = Passes(problem, min(_FINER * tol, _COARSEST))
        self._prices, self._gauge = self._passes.economy.prices, Gauge(self._passes)
        self._judge = EconomyJudge(problem, self._passes.bellman)
        self._latest: Trial

    def solve(self, start: Start) -> Outcome[Allocation]:
        """Raises `CostError` if the players' problem has no solution even at the start."""
        reason, refusal, verdict = "", None, None
        first = self._first(start)
        try:
            verdict = self._search(first)
        except NoRoot as failure:
            reason = str(failure)
            if isinstance(failure, NoSignChange) and np.isfinite(self._prices.low).all():
                raise ValueError(f"prices needs a bracket that holds a root: {reason}") from None
        except OutOfIterations:
            reason = OUT_OF_ITERATIONS
        except CostError as error:
            reason, refusal, verdict = "no verdict is possible there", error, UNUSABLE
        self._monitor.sweeps += self._passes.count
        allocation = self._latest.allocation
        try:
            verdict = verdict or self._judge(allocation, self._tol)
        except CostError as error:
            refusal, verdict = error, UNUSABLE
        return Outcome(allocation, verdict, reason, refusal=refusal)

    def approach(self, start: Start) -> Allocation:
        """What meets the search's own gauge, with no verdict. Raises `NoRoot` or `CostError`."""
        try:
            return self._reach(self._trials(self._first(start)), self._tol / 100).allocation
        finally:
            self._monitor.sweeps += self._passes.count

    def _first(self, start: Start) -> Trial:
        problem, steps = self._problem, len(self._problem.times)
        crowd = start.theta
        if crowd is None:  # half spread out, since a cost such as ln m needs players everywhere
            even = (problem.initial.sum() or 1.0) / len(problem.initial)
            rows = steps + (problem.t is not None)
            crowd = np.broadcast_to((problem.initial + even) / 2, (rows, len(problem.initial)))
        if start.prices is None and problem.t is not None and self._prices.names:
            with contextlib.suppress(NoRoot, CostError):
                path = np.tile(self._long_run_prices(), (steps, 1))
                return self._note(self._passes(path, crowd, start.u))
        path = np.tile(self._prices.start, (steps, 1)) if start.prices is None else start.prices
        try:
            return self._note(self._passes(self._passes.confined(path), crowd, start.u))
        except UndefinedClearing as error:
            _log.info("%s: looking for a start nearby", error)
            if nearby := self._nearby(path, crowd):
                return self._note(min(nearby, key=lambda trial: np.abs(trial.residuals).max()))
            raise

    def _nearby(self, path: Floats, crowd: Floats) -> list[Trial]:
        found = []
        for factor, row in itertools.product(_RESTARTS, np.eye(path.shape[1])):
            with contextlib.suppress(CostError):
                found.append(self._passes(self._passes.confined(path * factor**row), crowd, None))
        return found

    def _long_run_prices(self) -> Floats:
        """Those of the stationary economy with the last step's data, where there is one."""
        problem, economy, moment = self._problem, self._passes.economy, self._problem.times[-1]
        conditions = economy.conditions(moment, self._prices.start, problem.initial)
        dies_out = economy.is_open and conditions.inflow is None
        if self._passes.is_coupled or dies_out or not conditions.least_leak:
            raise NoRoot
        _log.debug("starting the path of prices from the stationary ones")
        stationary = replace(problem, t=None, terminal=None, moment=moment)
        return (
            PriceSearch(stationary, self._tol, self._monitor.silent()).approach(Start()).prices[0]
        )

    def _note(self, trial: Trial) -> Trial:
        self._latest = trial
        self._monitor.latest = lambda: self._show(trial.allocation)
        return trial

    def _search(self, first: Trial) -> Verdict:
        if self._passes.is_coupled:
            return self._soften(first)
        try:
            return self._converge(self._trials(first))
        except NoRoot as failure:
            if isinstance(failure, NoSignChange) or not self._prices.names:
                raise
            _log.info("%s: letting players who are indifferent split", failure)
            try:
                return self._soften(self._latest)
            except NoRoot:
                raise failure from None

    def _trials(self, first: Trial, patience: int = _PATIENCE) -> Iterator[Trial]:
        yield first
        if self._passes.is_coupled or first.residuals.size > (self._problem.t is None):
            yield from QuasiNewton(self._passes, first).trials(patience)
        elif first.residuals.size:
            yield from Bracketing(self._passes, first).trials()
        while True:
            yield (first := self._passes(first.allocation.prices, first.crowd, first.allocation.u))

    def _reach(self, trials: Iterator[Trial], goal: float) -> Trial:
        """The first trial whose error is within the goal."""
        while True:
            self._monitor.before_step()
            try:
                trial = self._note(next(trials))
            except CostError as refusal:
                raise NoRoot(f"the search is blocked, since {refusal}") from None
            error = self._gauge(trial)
            self._monitor.after_step(Verdict.pending(error))
            if error <= goal:
                return trial

    def _converge(self, trials: Iterator[Trial]) -> Verdict:
        goal = self._tol / 2
        for _ in range(_MOST_VERDICTS):
            trial = self._reach(trials, goal)
            if (verdict := self._judge(trial.allocation, self._tol)).converged:
                return verdict
            _log.debug("the verdict finds a residual of %.2g: going on", verdict.residual)
            self._gauge = Gauge(self._passes)
            goal, self._passes.tol = min(goal, self._gauge(trial)) / 10, self._passes.tol / 100
        raise NoRoot("the steps have shrunk to the size of rounding errors; raise tol")

    def _soften(self, trial: Trial) -> Verdict:
        """The proximal point method: each round solves a game that keeps near the last round's.

        θ jumps where a state's choice does, so choices are pulled towards the last ones, which
        makes them continuous. And players expect a blend of the crowd that they produce and the
        last one: an implicit step of fictitious play. The stronger the pull, the easier the round.
        """
        passes, width, residual = self._passes, _FIRST_WIDTH, 1.0
        stakes = passes.stakes(trial)
        odds = _FIRST_ODDS if passes.is_coupled else np.inf
        unpulled = Mixture(width, [None] * len(trial.residuals))
        passes.softening = Softening(unpulled, trial.allocation.shares, stakes, 1.0, trial.crowd)
        trial = passes(trial.allocation.prices, trial.crowd, trial.allocation.u)
        for _ in range(_MOST_ROUNDS):
            u, _, prices, _, shares, _ = trial.allocation
            trust = 1.0 if odds > _CERTAIN else odds / (1 + odds)
            mixture = Mixture(width, trial.drifts)
            passes.softening = Softening(mixture, shares, stakes, trust, trial.crowd)
            goal = max(self._tol / 10, min(_ROUGHLY, _ROUND_GAIN * residual))
            patience = _ROUND_PATIENCE if passes.is_coupled else _PATIENCE
            try:
                trial = self._reach(self._trials(passes(prices, trial.crowd, u), patience), goal)
            except NoRoot as failure:
                _log.info("with a width of %.2g and a trust of %.2g, %s", width, trust, failure)
                width *= _WIDENING
                if passes.is_coupled:
                    odds, width = min(odds, _CERTAIN) / _WARIER, min(width, _FIRST_WIDTH)
                if width > _WIDEST or odds < _HOPELESS:
                    raise
                continue
            odds *= _BOLDER
            if trust < 1:
                continue
            if (verdict := self._judge(trial.allocation, self._tol)).converged:
                return verdict
            _log.info("with a width of %.2g, the residual is %.2g", width, verdict.residual)
            width, residual = width * _NARROWING, verdict.residual
            if width < _NARROWEST:
                break
        raise NoRoot("players who are indifferent did not settle on a mixture")
