"""A quick measure of a trial's error, for searches to steer by. It decides nothing."""

import numpy as np

from fastmfg._methods.prices.passes import Passes, Trial
from fastmfg._problems.economy import Allocation, markets
from fastmfg.kernels.jit import Floats

# The sizes of markets are sampled at so many steps.
_SAMPLED_STEPS = 6
# They are taken at the first trial, and again if prices come to move by less than this share.
_SETTLED = 1e-8


class Gauge:
    def __init__(self, passes: Passes) -> None:
        self._passes = passes
        self._sizes: Floats | None = None
        self._is_final, self._last_prices = False, np.zeros(1)

    def __call__(self, trial: Trial) -> float:
        allocation, error, steps = trial.allocation, 0.0, len(trial.residuals)
        if (prices := allocation.prices).size:
            settled = np.abs(prices - self._last_prices) <= _SETTLED * np.abs(prices).max(axis=0)
            if self._sizes is None or (settled.all() and not self._is_final):
                self._is_final = self._sizes is not None
                self._sizes = self._market_sizes(allocation, trial.residuals)
            error, self._last_prices = np.abs(trial.residuals / self._sizes).max(), prices
        if self._passes.is_coupled:
            theta = self._passes.expected(trial)
            gaps = np.abs(trial.crowd[-steps:] - theta).max(axis=1)
            error = max(error, (gaps / (theta.max(axis=1) + 1e-100)).max())
        return float(error)

    def _market_sizes(self, allocation: Allocation, residuals: Floats) -> Floats:
        problem, economy, last = self._passes.problem, self._passes.economy, len(residuals) - 1
        sizes = np.full(residuals.shape[1], 1e-300)
        for n in {k * last // (_SAMPLED_STEPS - 1) for k in range(_SAMPLED_STEPS)}:
            conditions = problem.conditions(economy, allocation.prices, allocation.theta, n)
            step = markets(economy, conditions, allocation.outcomes(n))
            sizes = np.maximum(sizes, step.sizes(residuals[n]))
        return sizes
