"""One stationary price: find a change of sign, and close in on it.

Steps go to the zero of the hyperbola through the last three points, since a supply of savings has a
pole. Bisection takes over whenever they are slow, so a continuous residual is always solved.
"""

import logging
import math
from collections.abc import Generator, Iterator

import numpy as np

from fastmfg._methods.prices.trials import NoRoot, Responses, Trial
from fastmfg._support.validation import CostError

_log = logging.getLogger("fastmfg")

# The first step, against the size of a start or a bracket, and the longest later ones, against the
# interval that has been explored.
_FIRST_STEP, _GROWTH = 0.2, 2.0
# Enough to widen the interval by 1e15, or to come that close to the edge of the game's domain.
_MOST_EXPLORING = 70
# A side that looks worse still gets one of this many steps.
_TURNS = 6
# A step from two trials' u is trusted up to this many times their distance.
_EXTRAPOLATION = 3.0


class NoSignChange(NoRoot):
    pass


class Jump(NoRoot):
    """The residual changes its sign between two trials whose prices differ only by rounding."""

    def __init__(self, name: str, lower: Trial, upper: Trial) -> None:
        super().__init__(
            f"clearing jumps from {_residual(lower):.3g} to {_residual(upper):.3g} at "
            f"{name} = {_price(upper):.12g}"
        )
        self.sides = lower, upper


class Bracketing:
    def __init__(self, responses: Responses, first: Trial) -> None:
        self._responses, self._recent = responses, [first]
        self._name = responses.prices.names[0]

    def trials(self) -> Iterator[Trial]:
        """Ever better trials within the price's limits, until the caller is content."""
        lower, upper = sorted((yield from self._explore()), key=_price)
        steps = [math.inf, math.inf]
        while _price(upper) - _price(lower) > 1e-15 * max(-_price(lower), _price(upper), 1e-20):
            price, last = self._interpolated(), _price(self._recent[-1])
            if not (_price(lower) < price < _price(upper) and abs(price - last) < steps[-2] / 2):
                price, steps = (_price(lower) + _price(upper)) / 2, [math.inf]
            steps.append(abs(price - last))
            yield (trial := self._at(price))
            lower, upper = (trial, upper) if _same_sign(trial, lower) else (lower, trial)
        raise Jump(self._name, lower, upper)

    def _explore(self) -> Generator[Trial, None, tuple[Trial, Trial]]:
        """Widen an interval around the first price until the residual changes its sign."""
        prices, ends, turns = self._responses.prices, [self._recent[0]] * 2, [0, 0]
        limits = [prices.low[0], prices.high[0]]
        #: Why the game has no solution at a limit, if it was found to have none.
        refusals: list[CostError | None] = [None, None]
        width = limits[1] - limits[0]
        scale = width if math.isfinite(width) else abs(_price(ends[0])) or 1.0
        for _ in range(_MOST_EXPLORING):
            rooms = [_price(ends[0]) - limits[0], limits[1] - _price(ends[1])]
            if not (sides := [k for k in (1, 0) if rooms[k] > 1e-12 * scale]):
                break
            sizes = [abs(_residual(end)) for end in ends]
            fair = math.isclose(*sizes, rel_tol=1e-9) or max(turns) >= _TURNS * (min(turns) + 1)
            side = min(sides, key=(turns if fair else sizes).__getitem__)
            turns[side] += 1
            end, outward = _price(ends[side]), 2 * side - 1
            reach = _GROWTH * (_price(ends[1]) - _price(ends[0])) or _FIRST_STEP * scale
            if 0 < (step := outward * (self._interpolated() - end)) < reach:
                reach = step
            price = end + outward * min(reach, rooms[side] / (2 if refusals[side] else 1))
            try:
                trial = self._at(price)
            except CostError as error:
                _log.debug("%s", error)
                limits[side], refusals[side] = price, error
                continue
            yield trial
            if not _same_sign(trial, ends[side]):
                return ends[side], trial
            ends[side] = trial
        found = " and ".join(f"{_residual(x):.4g} at {self._name} = {_price(x):.6g}" for x in ends)
        beyond = "".join(f"; further out, {error}" for error in refusals if error)
        raise NoSignChange(f"clearing is {found}, with no change of sign between{beyond}")

    def _interpolated(self) -> float:
        """By Thiele's continued fraction; not finite if the points do not tell."""
        (x, f), *others = ((_price(t), _residual(t)) for t in reversed(self._recent))
        slopes = [(g - f) / (y - x) for y, g in others]
        if len(slopes) < 2:
            return x - f / slopes[0] if slopes else math.nan
        bend = (slopes[1] - slopes[0]) / (others[1][1] - others[0][1])
        return x - f / (slopes[0] - others[0][1] * bend)

    def _at(self, price: float) -> Trial:
        nearest, *others = sorted(self._recent, key=lambda trial: abs(_price(trial) - price))
        if others:
            share = (price - _price(nearest)) / (_price(others[0]) - _price(nearest))
            if abs(share) < _EXTRAPOLATION:
                nearest = self._responses.between(nearest, others[0], share)
        trial = self._responses(np.array([[price]]), nearest)
        self._recent = [*self._recent[-2:], trial]
        return trial


def _price(trial: Trial) -> float:
    return trial.prices[0, 0]


def _residual(trial: Trial) -> float:
    return trial.residuals[0, 0]


def _same_sign(one: Trial, other: Trial) -> bool:
    return (_residual(one) > 0) == (_residual(other) > 0)
