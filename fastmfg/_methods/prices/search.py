"""The one search for prices p that clear the markets, in time or at rest.

With w = (u, θ), the equations are E(w, p) = 0 for the players and Z(w, p) = 0 for the markets.
Each trial solves the first exactly. That order of elimination leaves Z(w(p), p) = 0.

1. Without prices, one trial is the answer.
2. One stationary price is bracketed, several take the dogleg method, and a path of prices takes a
   quasi-Newton method.
3. A cheap gauge says when a trial may be good enough, and the judge then decides.

All three need residuals that are continuous in the prices.
"""

import functools
import logging
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from fastmfg._methods.monitor import Monitor, StepKind
from fastmfg._methods.outcome import AT_ROUNDING
from fastmfg._methods.prices.bracketing import Bracketing, NoSignChange
from fastmfg._methods.prices.dogleg import Dogleg
from fastmfg._methods.prices.quasi_newton import QuasiNewton
from fastmfg._methods.prices.trials import NoRoot, Responses, Trial
from fastmfg._problems.verdict import Verdict
from fastmfg._support.validation import CostError
from fastmfg.kernels.jit import Floats

_log = logging.getLogger("fastmfg")

# Verdicts that may fail although the gauge is met.
_MOST_VERDICTS = 6
# The gauge samples the sizes of markets at so many steps: at the first trial, and again once prices
# move by less than the second share.
_SAMPLED_STEPS, _SETTLED = 6, 1e-8


class PriceSearch:
    """`show` turns a trial into what the monitor's callers expect as a pair."""

    def __init__(
        self, responses: Responses, first: Trial, monitor: Monitor, show: Callable[[Trial], Any]
    ) -> None:
        self._responses, self._monitor, self._show = responses, monitor, show
        self._gauge, self._step = Gauge(responses), _kind_of_search(responses, first)
        self._trials = _ever_better(responses, first, self._step)
        self._note(first)

    def converge(self, tol: float) -> Verdict:
        """On the `latest` trial. Raises `NoRoot` unless that converges."""
        responses, goal = self._responses, tol / 2
        for _ in range(_MOST_VERDICTS):
            trial = self.approach(goal)
            if (verdict := responses.verdict(trial, tol)).converged:
                return verdict
            _log.debug("the verdict finds a residual of %.2g: going on", verdict.residual)
            self._gauge = Gauge(responses)
            goal, responses.tol = min(goal, self._gauge(trial)) / 10, responses.tol / 100
        raise NoRoot(AT_ROUNDING)

    def approach(self, goal: float) -> Trial:
        """The first trial whose gauge is within the goal. It has no verdict."""
        prices = self._responses.prices
        while True:
            self._monitor.before_step()
            try:
                self._note(next(self._trials))
            except CostError as refusal:
                raise NoRoot(f"the search is blocked, since {refusal}") from None
            except NoSignChange as failure:
                if np.isfinite([prices.low, prices.high]).all():
                    raise ValueError(
                        f"prices needs a bracket that holds a root: {failure}"
                    ) from None
                raise
            error = self._gauge(self.latest)
            self._monitor.after_step(self._step, Verdict.pending(error))
            if error <= goal:
                return self.latest

    def _note(self, trial: Trial) -> None:
        self.latest = trial
        self._monitor.latest = functools.partial(self._show, trial)


def _ever_better(responses: Responses, first: Trial, step: StepKind) -> Iterator[Trial]:
    """As a method it would hold its search in a cycle, and so keep the arrays after the solve."""
    yield first
    if step is StepKind.QUASI_NEWTON:
        yield from QuasiNewton(responses, first).trials()
    elif step is StepKind.DOGLEG:
        yield from Dogleg(responses, first).trials()
    elif step is StepKind.BRACKETING:
        yield from Bracketing(responses, first).trials()
    while True:
        yield (first := responses(first.prices, first))


def _kind_of_search(responses: Responses, first: Trial) -> StepKind:
    if not first.prices.size:
        return StepKind.PASS
    if not responses.at_rest:
        return StepKind.QUASI_NEWTON
    return StepKind.DOGLEG if first.prices.size > 1 else StepKind.BRACKETING


class Gauge:
    """A quick measure of a trial's error, to steer by. It decides nothing."""

    def __init__(self, responses: Responses) -> None:
        self._responses = responses
        self._sizes: Floats | None = None
        self._is_final, self._last_prices = False, np.zeros(1)

    def __call__(self, trial: Trial) -> float:
        if not (prices := trial.prices).size:
            return 0.0
        settled = np.abs(prices - self._last_prices) <= _SETTLED * np.abs(prices).max(axis=0)
        if self._sizes is None or (settled.all() and not self._is_final):
            self._is_final, last = self._sizes is not None, len(prices) - 1
            steps = {k * last // (_SAMPLED_STEPS - 1) for k in range(_SAMPLED_STEPS)}
            sizes = [self._responses.markets(trial, n).sizes(trial.residuals[n]) for n in steps]
            self._sizes = np.max(sizes, axis=0) + 1e-300
        self._last_prices = prices
        return float(np.abs(trial.residuals / self._sizes).max())
