"""Several prices, a path of prices, or the crowd itself: a safeguarded quasi-Newton method.

A matrix turns residuals into errors of the prices, so their units do not matter. It is the Jacobian
in a stationary problem, and in time that of a stationary state like the path's middle. Steps are
Anderson's while they reduce that error quickly. Otherwise the step is Newton's, by GMRES on
differences of passes, and is shortened until the error falls (Deuflhard's natural monotonicity).
"""

import logging
from collections.abc import Callable, Iterator

import numpy as np
from scipy.linalg import lapack, pinv
from scipy.sparse.linalg import LinearOperator, gmres

from fastmfg._methods.prices.fake_news import Point, sequence_jacobian
from fastmfg._methods.prices.passes import NoRoot, Passes, Trial
from fastmfg._support.validation import CostError
from fastmfg.kernels.jit import Floats

_log = logging.getLogger("fastmfg")

# A quasi-Newton step must leave at most this share of the error. It uses so many earlier steps.
_CONTRACTION, _MEMORY = 0.6, 10
# Within one, a time step's policy may lag by this share of it. More was measured to cost passes.
_SLACK = 1e-5
# The relative step of differences between passes, whose own errors are about its square.
_DIFFERENCE = 1e-6
_LONGEST_RECURRENCE, _SHORTEST_STEP = 60, 1e-4
# More than so many steps in a row that are this short show that a jump is in the way.
_PATIENCE, _HALTING = 3, 0.05
# Masses below this share of the largest are measured against that, and none falls faster in a step.
_THIN, _STEEPEST_FALL = 1e-3, 0.1


class QuasiNewton:
    """Vectors hold relative changes of the prices, and then of the crowd if that is an unknown."""

    def __init__(self, passes: Passes, first: Trial) -> None:
        self._passes, self._trial = passes, first
        self._steps, self._is_stationary = len(first.residuals), passes.problem.t is None
        #: The largest relative change of a stationary price that is tried.
        self._radius = 1.0 if self._is_stationary else np.inf
        self._error: Floats
        #: In time, the Jacobian but for the direct effects.
        self._indirect: Floats
        self._history: list[tuple[Floats, Floats]] = []

    def trials(self, patience: int) -> Iterator[Trial]:
        """Ever better trials, until the caller is content or so many Newton steps are spent."""
        self._linearise()
        is_fresh, halting = True, 0
        for _ in range(patience):
            while not (is_fresh and self._is_exact) and self._accelerate():
                yield self._trial
                # The first step is by far the longest, and changes the direct effects most.
                if is_fresh and not self._is_stationary and self._trial.residuals.size:
                    self._use(self._path_matrix())
                is_fresh = False
            if self._trial.slack:  # differences need an exact pass to start from
                self._trial, self._error = self._moved(np.zeros(len(self._error)))
            if not is_fresh:
                self._linearise()
            halting = halting + 1 if self._descend() < _HALTING else 0
            is_fresh = False
            yield self._trial
            if halting > _PATIENCE:
                break
        raise NoRoot("Newton's method made too little progress")

    @property
    def _is_exact(self) -> bool:
        return self._is_stationary and not self._passes.is_coupled

    def _linearise(self) -> None:
        trial, passes = self._trial, self._passes
        u, theta, prices, _, shares, _ = trial.allocation
        self._scales = np.maximum(np.abs(prices).max(axis=0), np.abs(passes.economy.prices.start))
        self._scales[self._scales == 0] = 1.0
        self._weights = trial.crowd[-self._steps :, : theta.shape[1] * passes.is_coupled]
        self._weights = self._weights + _THIN * max(trial.crowd.max(), theta.max())
        if not prices.size:
            matrix = np.empty((0, 0))
        elif self._is_stationary:
            matrix = np.transpose([self._price_column(row) for row in np.diag(self._scales)])
        else:
            n = self._steps // 2
            at = Point(passes.problem.times[n], prices[n], u[n], theta[n + 1], None)
            at = at if shares is None else at._replace(shares=shares[n])
            self._indirect = sequence_jacobian(
                passes.bellman, at, self._scales, passes.problem.inertia, self._steps
            )
            self._indirect[range(self._steps), :, range(self._steps)] -= self._direct_effect(n)
            matrix = self._path_matrix()
        self._use(matrix)

    def _use(self, matrix: Floats) -> None:
        self._solve = _solver(matrix)
        self._error = self._error_of(self._trial)
        self._history.clear()

    def _path_matrix(self) -> Floats:
        """The direct effect of prices on markets is known in every step, and may vary widely."""
        matrix, steps = self._indirect.copy(), range(self._steps)
        matrix[steps, :, steps] += [self._direct_effect(n) for n in steps]
        return (matrix * self._scales).reshape(self._trial.residuals.size, -1)

    def _direct_effect(self, n: int) -> Floats:
        economy, allocation = self._passes.economy, self._trial.allocation
        t, outcomes = self._passes.problem.times[n], allocation.outcomes(n)
        moved = [
            economy.residuals(economy.conditions(t, prices, outcomes.theta), outcomes)
            for prices in allocation.prices[n] + _DIFFERENCE * np.diag(self._scales)
        ]
        return (moved - self._trial.residuals[n]).T / (_DIFFERENCE * self._scales)

    def _price_column(self, change: Floats) -> Floats:
        trial = self._trial
        prices = trial.allocation.prices + _DIFFERENCE * change
        moved = self._passes(prices, trial.crowd, trial.allocation.u)
        return (moved.residuals - trial.residuals)[0] / _DIFFERENCE

    def _error_of(self, trial: Trial) -> Floats:
        errors = self._solve(trial.residuals.ravel())
        if not self._passes.is_coupled:
            return errors
        excess = (trial.crowd[-self._steps :] - self._passes.expected(trial)) / self._weights
        return np.concatenate((errors, excess.ravel() / np.sqrt(excess.shape[1])))

    def _moved(self, step: Floats, slack: float = 0.0) -> tuple[Trial, Floats]:
        """The trial after this step, and its error."""
        trial = self._trial
        prices, crowd = trial.allocation.prices, trial.crowd
        prices = prices + step[: prices.size].reshape(prices.shape) * self._scales
        if self._passes.is_coupled:
            crowd, change = crowd.copy(), step[prices.size :].reshape(self._weights.shape)
            rows = crowd[-self._steps :]
            rows += np.maximum(
                change * self._weights * np.sqrt(rows.shape[1]), (_STEEPEST_FALL - 1) * rows
            )
        moved = self._passes(self._passes.confined(prices), crowd, trial.allocation.u, slack)
        return moved, self._error_of(moved)

    def _take(self, step: Floats, trial: Trial, error: Floats) -> None:
        self._history.append((step, error - self._error))
        del self._history[: -min(_MEMORY, len(step))]
        self._trial, self._error = trial, error

    def _longest(self, step: Floats) -> float:
        """The share of a step that stays within the radius."""
        return min(1.0, self._radius / (np.abs(step[: len(self._scales)]).max(initial=0) + 1e-300))

    def _accelerate(self) -> bool:
        step = -self._error
        if self._history:
            steps, changes = (np.transpose(part) for part in zip(*self._history, strict=True))
            lengths = np.linalg.norm(changes, axis=0)
            mixture = np.linalg.lstsq(changes / lengths, self._error, rcond=1e-8)[0] / lengths
            step = step - (steps - changes) @ mixture
        if self._longest(step) < 1:
            return False
        try:
            trial, error = self._moved(
                step, 0.0 if self._is_stationary else _SLACK * np.abs(step).max()
            )
        except CostError:
            return False
        if not np.linalg.norm(error) < _CONTRACTION * np.linalg.norm(self._error):
            return False
        self._take(step, trial, error)
        return True

    def _descend(self) -> float:
        """Return the share of the longest step that was taken."""
        size, direction = np.linalg.norm(self._error), self._newton_direction()
        share = longest = self._longest(direction)
        why = "no step reduces the error"
        while size and share > _SHORTEST_STEP * longest:
            try:
                trial, error = self._moved(share * direction)
            except CostError as refusal:
                share, why = share / 4, f"steps are blocked, since {refusal}"
                continue
            if np.linalg.norm(error) <= (1 - 0.1 * share) * size:
                _log.debug("Newton step of length %.2g from the error %.2g", share, size)
                self._radius *= 2 if share == longest < 1 else 1
                self._take(share * direction, trial, error)
                return share / longest
            # Where the error has turned round, its zero lies between.
            along = float(error @ self._error / size**2)
            share *= np.clip(1 / (1 - along), 0.2, 0.7) if along < 0 else 0.3
        raise NoRoot(f"Newton's method stalled: {why}")

    def _newton_direction(self) -> Floats:
        if self._is_exact:
            return -self._error

        def product(direction: Floats) -> Floats:
            length = _DIFFERENCE * np.sqrt(self._steps) / (np.linalg.norm(direction) or 1.0)
            return (self._moved(length * direction)[1] - self._error) / length

        size = len(self._error)
        return gmres(
            LinearOperator((size, size), product, dtype=float),
            -self._error,
            rtol=np.clip(np.linalg.norm(self._error) / np.sqrt(self._steps), 1e-3, 0.05),
            restart=_LONGEST_RECURRENCE,
            maxiter=1,
        )[0]


def _solver(matrix: Floats) -> Callable[[Floats], Floats]:
    """For a square matrix whose rows have any units. If it is singular, by least squares."""
    if not matrix.size:
        return lambda right: right
    if not np.isfinite(matrix).all():
        raise NoRoot("clearing has no finite derivative by the prices")
    units = np.abs(matrix).max(axis=1)
    units[units == 0] = 1.0
    scaled = matrix / units[:, None]
    factors, pivots, _ = lapack.dgetrf(scaled)
    if np.abs(factors.diagonal()).min() > 1e-12:
        return lambda right: lapack.dgetrs(factors, pivots, right / units)[0]
    _log.info("the prices' Jacobian is singular")
    inverse = pinv(scaled, rtol=1e-10)
    return lambda right: inverse @ (right / units)
