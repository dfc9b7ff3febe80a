"""The checks for a game with prices in which each state picks from a menu of a few actions.

A control has such a menu too, once u is known: its bounds, its rest, and its optimum either way.
As in `checks.py`, each defect is swept through its equation. The games are small, so all is dense.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from scipy.optimize import nnls

from ..reference import Floats
from .checks import NOT_A_NUMBER, RELAXATION_TIME, Answer, Ends, Errors
from .markets import Supply
from .trial import Task
from .units import Units


class Menu(NamedTuple):
    #: (states, actions)
    costs: Floats
    #: (states, actions, targets)
    rates: Floats
    #: (states, actions, numbers): what a solution reports of each action, if all take it.
    marks: Floats


class MenuGame(Protocol):
    discount: float
    markets: dict[str, Supply]

    def menu(self, u: Floats, theta: Floats, prices: Mapping[str, float]) -> Menu: ...

    def uses(self, theta: Floats, chosen: Floats) -> dict[str, Floats]:
        """For each market, the terms of its demand. `chosen` holds each state's mean marks."""


@dataclass
class MenuTrial(Task):
    """`reference` and `ends` are in the units in which the game was drawn."""

    reference: MenuGame
    units: Units

    def errors(self, answer: Answer) -> Errors:
        answer = self.units.undo(answer)
        numbers = [answer.u, answer.theta, answer.chosen, answer.k or 0, *answer.prices.values()]
        if not all(np.isfinite(x).all() for x in numbers):
            return NOT_A_NUMBER
        if self.ends is None:
            return _stationary_errors(self.reference, answer)
        return _errors_in_time(self.reference, self.ends, answer)

    def between(self, initial: Floats, terminal: Floats, horizon: float, steps: int) -> "MenuTrial":
        self.ends = Ends(initial, horizon, lambda _: terminal)
        self.description += f", T={horizon:g} in {steps} steps"
        self.options = {
            "initial": initial.reshape(self.game.shape),
            "terminal": self.units.cost * terminal.reshape(self.game.shape),
            "horizon": horizon / self.units.rate,
            "steps": steps,
        }
        return self


class Step:
    """The game at the u, θ and prices of step n."""

    def __init__(self, game: MenuGame, answer: Answer, n: int, t: float) -> None:
        u, theta = answer.u[n], answer.theta[n - len(answer.rates)]
        prices = {name: path[n] for name, path in answer.prices.items()}
        self._rates, self._chosen = answer.rates[n].toarray(), answer.chosen[n].reshape(len(u), -1)
        menu = self._menu = game.menu(u, theta, prices)
        values = menu.costs + (menu.rates * (u - u[:, None])[:, None]).sum(axis=2)
        best = np.arange(len(u)), values.argmin(axis=1)
        self.h, self.costs = values[best], np.abs(menu.costs[best])
        self._regrets = values - self.h[:, None]
        self.best, self.taken = _generator(menu.rates[best]), _generator(self._rates)
        uses = game.uses(theta, self._chosen)
        errors = [supply.error(prices[x], t, uses[x]) for x, supply in game.markets.items()]
        self.market_error = max(errors, default=0.0)

    def choice_error(self, u_size: float) -> float:
        """How far the rates and the reported choices are from one mixture of actions that tie."""
        errors = []
        for i, (rates, marks) in enumerate(zip(self._menu.rates, self._menu.marks, strict=True)):
            speed, size = 1 + rates.sum(axis=1).max(), 1 + np.abs(marks).max()
            # In units of the error in u that would explain it. The bound keeps the fit well scaled.
            regret = np.minimum(self._regrets[i] / (speed * u_size), 1e3)
            conditions = np.vstack((rates.T / speed, marks.T / size, np.ones(len(rates)), regret))
            wanted = np.concatenate((self._rates[i] / speed, self._chosen[i] / size, [1, 0]))
            errors.append(nnls(conditions, wanted, maxiter=1000)[1])
        return max(errors)


def _errors_in_time(game: MenuGame, ends: Ends, answer: Answer) -> Errors:
    u, theta, dt = answer.u, answer.theta, ends.horizon / len(answer.rates)
    steps = [Step(game, answer, n, n * dt) for n in range(len(answer.rates))]
    one, crowds = np.eye(u.shape[1]), [ends.initial]
    for step in steps:
        crowds.append(np.linalg.solve(one - dt * step.taken.T, crowds[-1]))

    last = ends.terminal(theta[-1])
    # Of u: its error, and its size.
    swept = [np.column_stack((last - u[-1], np.abs(last)))]
    for n, step in reversed(list(enumerate(steps))):
        defect = u[n + 1] - u[n] + dt * (step.h - game.discount * u[n])
        matrix = (1 + dt * game.discount) * one - dt * step.best
        swept.append(np.linalg.solve(matrix, swept[-1] + np.c_[defect, dt * step.costs]))
    error, size = np.abs(swept).max(axis=(0, 1))
    return Errors(
        value=error / size,
        rates=max(step.choice_error(size) for step in steps),
        crowd=(np.abs(crowds - theta).max(axis=1) / theta.max(axis=1)).max(),
        mass=_lost_mass(theta),
        markets=max(step.market_error for step in steps),
    )


def _stationary_errors(game: MenuGame, answer: Answer) -> Errors:
    if bool(game.discount) != (answer.k is None):
        return NOT_A_NUMBER
    step, (u,), (theta,), k = Step(game, answer, 0, 0.0), answer.u, answer.theta, answer.k or 0.0
    one = np.eye(len(u))
    stray = np.linalg.solve(one / RELAXATION_TIME - step.taken.T, step.taken.T @ theta)
    # k is a cost per unit of time, so one unit makes its error comparable with that of u.
    matrix = (game.discount or 1.0) * one - step.best
    swept = np.linalg.solve(matrix, np.c_[step.h - game.discount * u - k, step.costs + abs(k)])
    error, size = np.abs(swept).max(axis=0)
    return Errors(
        value=error / size,
        rates=step.choice_error(size),
        crowd=np.abs(stray).max() / theta.max(),
        mass=_lost_mass(answer.theta),
        markets=step.market_error,
    )


def _generator(rates: Floats) -> Floats:
    return rates - np.diag(rates.sum(axis=1))


def _lost_mass(theta: Floats) -> float:
    return np.abs(theta.sum(axis=1) - 1).max() if theta.min() >= 0 else np.inf
