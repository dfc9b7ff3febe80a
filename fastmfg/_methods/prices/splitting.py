"""One stationary price at which demand jumps, because players are indifferent there.

The policies on both sides of the jump are then both best. The masses that take each action satisfy
linear equations, so any mean of the two crowds is stationary too, under the policy that gives each
action its mean mass. One such mean clears the market.

The central path cannot take its place. Where players gather in wells that they almost never leave,
their masses turn on flows far below the rounding errors of Newton's system.
"""

import numpy as np

from fastmfg._games.economy import Offer
from fastmfg._methods.prices.trials import Trial
from fastmfg._problems.bellman import Bellman
from fastmfg._problems.economy import Allocation, EconomyProblem
from fastmfg.kernels.jit import Floats

# Bisections of the share, down to rounding.
_HALVINGS = 54


def split(problem: EconomyProblem, bellman: Bellman, lower: Trial, upper: Trial) -> Allocation:
    """For a game that nobody enters or leaves. No market clears if the jump has another cause."""
    economy, (u, theta, prices, *_) = bellman.economy, lower.found
    conditions = problem.conditions(economy, prices, theta, 0)
    offers = economy.menu(conditions, economy.stencil.differences(u[0]))[2]
    actions = np.array([_actions(offers, side.found.controls[0]) for side in (lower, upper)])
    policies = [
        lower.found._replace(mixture=x[None]).policy(economy, conditions, 0) for x in actions
    ]
    _, rates, controls = map(np.array, zip(*policies, strict=True))
    crowds = [[bellman.distribution(conditions, x, None, problem.initial, 0.0)] for x in rates]

    def mean(share: float) -> Allocation:
        masses = np.multiply(crowds, [[[1 - share]], [[share]]])
        weights = (masses + 1e-300) / (masses + 1e-300).sum(axis=0)
        chosen, mixture = ((weights * x).sum(axis=0)[None] for x in (controls, actions))
        return Allocation(u, masses.sum(axis=0), prices, chosen, None, mixture)

    share = 0.5
    for step in 0.5 ** np.arange(2, _HALVINGS):
        is_short = economy.residuals(conditions, mean(share).outcomes(0)) * lower.residuals > 0
        share += step if is_short.all() else -step
    return mean(share)


def _actions(offers: list[Offer], controls: Floats) -> Floats:
    """(actions, d): 1 for the action of each offer that is closest to these controls."""
    found = [controls[:0]]
    for offer in offers:
        numbers = offer.table[:, offer.numbers]
        own, controls = np.split(controls, [numbers.shape[1]])
        distances = np.abs(numbers - own).sum(axis=1)
        distances[~np.isfinite(offer.table).all(axis=1)] = np.inf
        found.append(np.equal.outer(np.arange(len(numbers)), distances.argmin(axis=0)))
    return np.concatenate(found)
