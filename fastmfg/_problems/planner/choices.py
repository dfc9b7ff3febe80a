"""The planner's toll in a game that lists its actions, where it also depends on the policy.

With G = ∂q/∂θ for the actions' values q, a change δπ changes the toll by Gᵀ(θ δπ). The game gives
P = ∂π/∂θ = -give · (G less its mean), and δπ sums to 0 in each choice. So that is -Pᵀ(θ δπ / give).
"""

from collections.abc import Callable, Iterator

import numpy as np

from fastmfg._games.choices import Choices, Listed, Situation
from fastmfg._games.pricing import Clearing, Move
from fastmfg._games.protocol import Mixing, Point, Terms
from fastmfg._support.transposing import RowMap, transpose
from fastmfg.kernels.jit import Floats

#: Adds the toll at a point, and its derivatives at a fixed policy, to the terms.
AddToll = Callable[[Terms, Point, bool, bool], object]

# θ affects all actions of a choice alike if they differ by less than this share of its effect.
_ALIKE = 1e-6


class PlannerChoices(Choices):
    def __init__(self, stated: Choices, add_toll: AddToll, share: float) -> None:
        self.stated, self.add_toll, self.share = stated, add_toll, share
        self.temperature, self.prices = stated.temperature, stated.prices
        self.first_action = stated.first_action

    def situation(self, terms: Terms, u: Floats, theta: Floats) -> Situation:
        return _PlannerSituation(self, terms, Point(u, theta, theta))

    def listed(self, policy: Floats) -> list[Listed]:
        return self.stated.listed(policy)

    def adopt(self, u: Floats, theta: Floats, policy: Floats | None, times: Floats) -> None:
        self.stated.adopt(u, theta, policy, times)

    def tighten(self, policy: Floats, weight: float) -> None:
        self.stated.tighten(policy, weight)

    def prices_at(self, times: Floats) -> Floats:
        return self.stated.prices_at(times)

    def set_prices(self, times: Floats, prices: Floats) -> None:
        self.stated.set_prices(times, prices)

    def markets(
        self, u: Floats, theta: Floats, policy: Floats, times: Floats
    ) -> Iterator[Clearing]:
        return self.stated.markets(u, theta, policy, times)


class _PlannerSituation(Situation):
    """The toll is the same for all actions of a state, so their values are as stated."""

    def __init__(self, choices: PlannerChoices, terms: Terms, at: Point) -> None:
        self._choices, self._terms, self._at = choices, terms, at
        self._stated = choices.stated.situation(terms, at.u, at.theta)
        self.values = self._stated.values

    def linearise(self, policy: Floats, give: Floats, nudge: Floats) -> None:
        terms, choices, theta = self._terms, self._choices, self._at.theta
        self._stated.linearise(policy, give, nudge)
        self.recording, is_local = self._stated.recording, terms.far is None
        counts = np.diff(choices.first_action)
        homes = np.repeat(np.arange(len(counts)) % theta.shape[1], counts)
        weights = -choices.share * theta[:, homes] / np.where(give > 0, give, np.inf)
        back = self._transposed(give, homes)
        choices.add_toll(terms, self._at._replace(mixing=Mixing.given(policy)), True, not is_local)
        if back is None:
            return
        terms.h += back(weights * nudge)
        far, pull = terms.far, terms.pull

        def by_policy(u: Floats, theta: Floats) -> Floats:
            return back(weights * self._policy_change(u, theta))

        def with_far(change: Floats) -> tuple[Floats, Floats | None]:
            h, flow = far(change) if far else (0.0, None)
            return h + by_policy(0 * change, change), flow

        terms.pull = lambda u: by_policy(u, 0 * u) + (pull(u) if pull else 0.0)
        if is_local:
            terms.slope += by_policy(0 * theta, np.ones(theta.shape))
        else:
            terms.far = with_far

    def _policy_change(self, u: Floats, theta: Floats) -> Floats:
        return self.policy_change(Move(u, theta, 0 * self._choices.prices_at(self._terms.times)))

    def _transposed(self, give: Floats, homes: np.ndarray) -> RowMap | None:
        """Pᵀ; None if θ favours no action over another."""
        terms, shape = self._terms, self._at.theta.shape

        def by_crowd(change: Floats) -> Floats:
            return self._policy_change(0 * change, change)

        probe = np.random.default_rng(0).uniform(0.5, 1.0, shape)
        effect = np.abs(terms.slope) + (np.abs(terms.far(probe)[0]) if terms.far else 0.0)
        if (np.abs(by_crowd(probe)) <= _ALIKE * effect.max() * give).all():
            return None
        if terms.far:
            return transpose(by_crowd, shape)
        own = by_crowd(np.ones(shape))
        return lambda x: np.array([np.bincount(homes, row, shape[1]) for row in own * x])

    def policy_change(self, move: Move) -> Floats:
        return self._stated.policy_change(move)

    def price_effects(self, prices: Floats) -> tuple[Floats, Floats]:
        return self._stated.price_effects(prices)

    def excess(self) -> Floats:
        return self._stated.excess()

    def excess_change(self, move: Move) -> Floats:
        return self._stated.excess_change(move)
