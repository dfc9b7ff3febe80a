"""The checks for a game of menus that players may enter, and leave by chance or at will.

With inertia 1/δt, or 0 at rest, each state has

    staying = h - (ρ + death) u + inertia (u_later - u) ≥ 0,    u ≤ stop,    one of them tight;
    leaving = Qᵀθ - death θ + inflow + inertia (θ_earlier - θ) ≥ 0.

Players leave only where u = stop, and θ is 0 unless staying is tight.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from ..reference import Floats
from .checks import ACCEPTED, NOT_A_NUMBER, RELAXATION_TIME, Answer, Errors
from .ingredients import pick
from .menus import MenuTrial, Step
from .units import Units


class Doors(NamedTuple):
    stop: Floats
    death: float
    inflow: Floats

    @classmethod
    def draw(cls, random: Generator, problem: str, x: Floats, discount: float) -> "Doors":
        """At rest players enter, and they discount or die, so that u is finite."""
        at_rest = problem != "time"
        death = pick(random, [0.05, 1] + [0] * 3 * (not at_rest or discount > 0))
        stop = random.normal() + pick(random, [0, 1]) * np.cos(random.uniform(1, 8) * x)
        stop[x > pick(random, [1, 1, 0.5] if death or not at_rest else [1])] = np.inf
        entry = x >= pick(random, [0, 0.7])
        mass = pick(random, [0.1, 1] + [0] * 2 * (not at_rest))
        return cls(stop, death, mass * entry / entry.sum())

    def stated(self, units: Units, shape: tuple[int, ...]) -> dict[str, Any]:
        return {
            "stop": units.cost * self.stop.reshape(shape),
            "death": units.rate * self.death,
            "inflow": units.rate * self.inflow.reshape(shape),
        }

    def __str__(self) -> str:
        return f", stop, death {self.death:g}, inflow {self.inflow.sum():.2g}"


@dataclass
class StoppingTrial(MenuTrial):
    doors: Doors

    def errors(self, answer: Answer) -> Errors:
        answer, ends, (stop, death, inflow) = self.units.undo(answer), self.ends, self.doors
        u, theta, count = answer.u, answer.theta, len(answer.rates)
        if not (np.isfinite(u).all() and np.isfinite(theta).all()):
            return NOT_A_NUMBER
        dt = ends.horizon / count if ends else 0.0
        steps = [Step(self.reference, answer, n, n * dt) for n in range(count)]
        inertia, one = 1 / dt if ends else 0.0, np.eye(len(stop))
        leak = self.reference.discount + death + inertia
        size = np.abs(u).max() + max(step.costs.max() for step in steps) / (leak + 1)
        pace = inertia or 1 / RELAXATION_TIME
        # All may stop as they enter, and leave the game empty.
        peak = max(theta.max(), 1e-3 * inflow.max() / (pace + 1))
        value, crowd = [0.0], [0.0]
        error = ends.terminal(theta[-1]) - u[-1] if ends else np.zeros(len(stop))
        for n, step in reversed(list(enumerate(steps))):
            # One round of policy iteration, in which all who are left in a state stay there.
            matrix, now = leak * one - step.best, theta[n - count]
            staying = step.h - leak * u[n] + inertia * (u[n - count] + error)
            stops = (staying > matrix.diagonal() * (stop - u[n])) & (now <= ACCEPTED * peak / 10)
            error = np.linalg.solve(
                np.where(stops[:, None], one, matrix), np.where(stops, stop - u[n], staying)
            )
            value += [np.abs(error).max(), (u[n] - stop).max()]

            leaving = step.taken.T @ now - death * now + inflow + inertia * (theta[n] - now)
            may_leave = (stop - u[n] <= ACCEPTED * size) & (leaving > 0)
            matrix = (pace + death) * one - step.taken.T
            crowd.append(np.abs(np.linalg.solve(matrix, leaving * ~may_leave)).max())
        if ends:
            crowd.append(np.abs(theta[0] - ends.initial).max())
        return Errors(
            value=max(value) / size,
            rates=max(step.choice_error(size) for step in steps),
            crowd=max(crowd) / peak,
            mass=max(-theta.min(), 0.0),
            markets=max(step.market_error for step in steps),
        )
