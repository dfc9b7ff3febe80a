"""The equilibrium of an `Economy`, stationary or in time.

Step n has the data of the time t_n, the prices of row n and the crowd θ_{n+1}. Its rates are those
of u_n, and its markets see θ_{n+1}, u_n and its controls. A stationary problem is one such row.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fastmfg._games.economy import Conditions, Economy, EconomyGame, Experiment, FinalCost, Outcomes
from fastmfg._problems.bellman import Future
from fastmfg._problems.markets import Markets
from fastmfg._support.validation import CostError
from fastmfg.kernels.jit import Floats


class Mixture(NamedTuple):
    """How players mix their choices; see `Economy.mix`."""

    width: float
    #: For each step.
    centres: Sequence[Floats | None]


class Allocation(NamedTuple):
    """A proposed equilibrium. In time, u and θ have one row more than the steps."""

    u: Floats
    theta: Floats
    #: (steps, prices).
    prices: Floats
    #: (steps, controls, d).
    controls: Floats
    #: (steps, d): the share of each state's visitors who stop, in a game with `stop`.
    shares: Floats | None
    mixture: Mixture | None = None

    def copy(self) -> "Allocation":
        """Its arrays are never written to."""
        return self

    def outcomes(self, n: int) -> Outcomes:
        return Outcomes(self.theta[n - len(self.prices)], self.u[n], self.controls[n])


@dataclass(frozen=True)
class EconomyProblem:
    game: EconomyGame
    #: θ(0); if stationary, the distribution whose classes keep their mass.
    initial: Floats
    #: The times of u, or None if stationary.
    t: Floats | None = None
    terminal: FinalCost | None = None
    terminal_coupling: Callable[[Floats], Floats] | None = None
    #: The time whose data a stationary problem has.
    moment: float = 0.0
    experiment: Experiment | None = None

    def economy(self) -> Economy:
        return self.game.economy(self.experiment)

    @property
    def times(self) -> Floats:
        """Of the steps."""
        return np.array([self.moment]) if self.t is None else self.t[:-1]

    @property
    def inertia(self) -> float:
        return 0.0 if self.t is None else 1 / (self.t[1] - self.t[0])

    def conditions(self, economy: Economy, prices: Floats, theta: Floats, n: int) -> Conditions:
        """Of step n, from whole paths."""
        return economy.conditions(self.times[n], prices[n], theta[n - len(prices)])

    @property
    def ends_by_crowd(self) -> bool:
        return bool(self.terminal_coupling or (self.terminal and self.terminal.reads_crowd))

    def final_cost(self, prices: Floats, theta: Floats) -> Floats:
        """From whole paths."""
        assert self.terminal
        cost = self.terminal.at(prices[-1], theta[-1])
        return cost + self.terminal_coupling(theta[-1:])[0] if self.terminal_coupling else cost

    def future(self, u: Floats, n: int) -> Future | None:
        return None if self.t is None else Future(self.inertia, u[n + 1])


class UndefinedClearing(CostError):
    """The players' problem has a solution at these prices, but the residuals are not finite."""


def finite_residuals(economy: Economy, conditions: Conditions, outcomes: Outcomes) -> Floats:
    residuals = economy.residuals(conditions, outcomes)
    if not np.isfinite(residuals).all():
        raise UndefinedClearing(f"clearing gave {residuals}")
    return residuals


def markets(economy: Economy, conditions: Conditions, outcomes: Outcomes) -> Markets:
    theta, u, controls = economy.watched()
    seen = [k for k, flag in enumerate((theta, u, *controls)) if flag]
    arrays = [outcomes.theta, outcomes.u, *outcomes.controls]

    def clearing(prices: Floats, moved: Sequence[Floats]) -> Floats:
        changed = dict(enumerate(arrays)) | dict(zip(seen, moved, strict=True))
        theta, u, *controls = changed.values()
        there = conditions
        if prices is not conditions.prices:
            there = economy.conditions(conditions.t, prices, outcomes.theta)
        return economy.residuals(there, Outcomes(theta, u, controls))

    return Markets(clearing, conditions.prices, [arrays[k] for k in seen], economy.prices.start)
