"""The policy π and its slacks s, which the path ties together by π s = μ.

With q the value of an action, optimality is q + τ ln π - h = s. Linearising both equations gives

    δπ = nudge - give (δq - its mean under the weights `give`),     give = π / (s + τ),

so that π and s drop out of Newton's system, which keeps the form that it has for any other game.
"""

import copy
from dataclasses import dataclass

import numpy as np

from fastmfg._games.choices import Choices, Situation
from fastmfg._games.protocol import DiscreteGame, Terms
from fastmfg._problems.deformation import Deformation
from fastmfg.kernels.jit import Floats

# Added to s in `give`, relative to the costs. Ties would otherwise make the system singular.
_DAMPING = 1e-9
# Where a step would take π or s below 0, π s keeps this share of its aim.
_LEAST_KEPT = 0.5
# Newton's iteration for one state's policy rises to it, and this many steps serve for a start.
_CENTRING_STEPS = 10
# The rounding of q, relative to h and u.
_ROUNDING = 1e-13


class Barrier:
    #: The game at the last point where `fill` was called.
    situation: Situation

    def __init__(self, choices: Choices, values: Floats, scale: float, weight: float) -> None:
        """Start on the path for the given q, with μ = `weight` times `scale`, a typical cost."""
        self._choices, self.scale, self.weight = choices, scale, weight
        counts = np.diff(choices.first_action)
        self._states = np.flatnonzero(counts)
        self._first, self._counts = choices.first_action[self._states], counts[self._states]
        self._owner = np.repeat(np.arange(len(self._states)), self._counts)
        mu, gaps = weight * scale, self._gaps(values)
        level = np.full(gaps.shape, mu)
        for _ in range(_CENTRING_STEPS):
            policy = mu / (gaps + level)
            level += mu * (self._total(policy) - 1) / self._total(policy**2)
        self.policy = policy / self._total(policy)
        self.slack = mu / self.policy
        #: The most that an action gains over the policy, as a multiple of what the path allows.
        self.lag = 0.0

    def _sums(self, x: Floats) -> Floats:
        return np.add.reduceat(x, self._first, axis=1)

    def _total(self, x: Floats) -> Floats:
        """For each action, the sum over its state."""
        return np.take(self._sums(x), self._owner, axis=1)

    def _least(self, values: Floats) -> Floats:
        return np.minimum.reduceat(values, self._first, axis=1)

    def _gaps(self, values: Floats) -> Floats:
        return values - np.take(self._least(values), self._owner, axis=1)

    def fill(self, terms: Terms, u: Floats, theta: Floats) -> None:
        """The terms of Newton's system. h is what the policy costs, without the barrier."""
        policy, temperature, mu = self.policy, self._choices.temperature, self.weight * self.scale
        self.situation = self._choices.situation(terms, u, theta)
        values = self.situation.values
        if temperature:
            values = values + temperature * np.log(policy)
        least, gaps = self._least(values), self._gaps(values)
        loss = self._sums(policy * gaps)
        terms.h[:] = 0.0
        terms.h[:, self._states] = least + loss
        rounding = _ROUNDING * (np.abs(least) + np.abs(u[:, self._states]))
        self.lag = ((loss - rounding) / self._counts).max() / (mu + temperature)
        give = policy / (self.slack + temperature + _DAMPING * self.scale)
        gaps -= mu / policy
        self._nudge = give * (self._total(give * gaps) / self._total(give) - gaps)
        self.situation.linearise(policy, give, self._nudge)

    def advanced(self, change: Floats, length: float) -> "Barrier":
        """After a share of the step. Each entry stays positive by itself, so that one state does
        not hold up all the others."""
        aim = self.weight * self.scale / (self.policy * self.slack)
        relative = (change + self._nudge) / self.policy
        policy, slack = 1 + length * relative, 1 + length * (aim - 1 - relative)
        least = _LEAST_KEPT * np.minimum(aim, 1.0)
        moved, kept = (
            copy.copy(self),
            self.policy * np.maximum(policy, least / np.maximum(slack, 1)),
        )
        moved.slack = self.slack * np.maximum(slack, least / np.maximum(policy, 1))
        moved.policy = kept / self._total(kept)
        return moved

    def purified(self, tol: float) -> Floats:
        """The policy without the actions that only the barrier keeps in use."""
        policy = np.where(self.policy < np.minimum(self.slack / self.scale, tol), 0.0, self.policy)
        return policy / self._total(policy)


@dataclass(frozen=True)
class OnPath(Deformation):
    """The game in which players follow the barrier's policy."""

    players: Barrier | None = None

    def evaluate(
        self, game: DiscreteGame, terms: Terms, u: Floats, theta: Floats, derivatives: bool = True
    ) -> None:
        assert self.players
        self.players.fill(terms, u, theta)
