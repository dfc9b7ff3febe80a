"""Targets for planning that a finite terminal cost reaches, by construction."""

from collections.abc import Iterable

import numpy as np
import scipy.sparse as sp

from ..reference import Floats, Reference, sweep
from .checks import Ends


def stirred_target(game: Reference, ends: Ends, steps: int, landscape: Floats) -> Floats:
    """Where a crowd ends that drifts down `landscape`, and also wanders along every edge.

    No chosen rate is at a bound, so the target is in the interior of those that can be reached.
    It is exactly 0 where no path leads.
    """
    descent = np.maximum(landscape[game.sources] - landscape[game.targets], 0.0)
    chosen = np.minimum(game.mobility * (descent + 0.02) / ends.horizon, 0.8 * game.max_rates)
    return _last_crowd(game, ends, [game.base + chosen] * steps)


def best_response_target(game: Reference, ends: Ends, steps: int, terminal: Floats) -> Floats:
    """Where a crowd ends that pays `terminal`, in a game whose costs do not depend on θ.

    Without forced moves it is exactly 0 in states that players could enter, but do not.
    """
    dt, size = ends.horizon / steps, len(terminal)
    u, policy = terminal, []
    for n in reversed(range(steps)):
        later = u
        for _ in range(10 * size):  # policy iteration may move a front by one state at a time
            h, _, rates = game.terms(u, ends.initial, n * dt)
            step = (1 + dt * game.discount) * sp.eye_array(size) - dt * game.generator(rates, size)
            (change,) = sweep(step, later - u + dt * (h - game.discount * u))
            u = u + change
            if np.abs(change).max() <= 1e-13 * np.abs(u).max():
                break
        policy.append(game.terms(u, ends.initial, n * dt)[2])
    return _last_crowd(game, ends, reversed(policy))


def _last_crowd(game: Reference, ends: Ends, policy: Iterable[Floats]) -> Floats:
    theta, size = ends.initial, len(ends.initial)
    generators = [game.generator(rates, size) for rates in policy]
    for generator in generators:
        (theta,) = sweep(sp.eye_array(size) - ends.horizon / len(generators) * generator.T, theta)
    theta = np.maximum(theta, 0.0)
    return theta / theta.sum()
