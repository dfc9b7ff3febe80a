"""What solvers may know of a game in which players choose among a few actions.

In each state they make the same number of *choices*, and choice c belongs to the state c mod d.
Actions are numbered choice by choice, and a policy is (steps, actions). The mathematics is that of
`kernels.actions`.
"""

from collections.abc import Hashable, Iterator, Mapping
from typing import Any, NamedTuple, Protocol

import numpy as np

from fastmfg._games.pricing import Clearing, Move, PricePath, PriceTerms
from fastmfg.kernels.jit import Floats, Ints

#: Actions whose values differ by this share of the costs count as tied. With no such margin, a tie
#: would make Newton's system singular.
TIE = 1e-9
#: The name of the mass that takes each action, as a price. No user's price can have it.
OCCUPANCY = "θ π"


def ties_of(policy: Floats, temperature: float, cost: float) -> Floats:
    """The `give` at an equilibrium, where only actions that tie can share a choice."""
    return policy / temperature if temperature else np.where(policy < 1, policy, 0.0) / (TIE * cost)


class Listed(NamedTuple):
    """A policy as the user stated the actions. `values` has an axis of steps before `dims`."""

    dims: tuple[str, ...]
    values: Floats
    labels: Mapping[str, tuple[Hashable, ...]]
    #: Whose it is, if there are several.
    population: str | None = None


class Situation(PriceTerms, Protocol):
    """The game at some u and θ, and at its current prices. Its `excess` is after the nudge."""

    #: q, the value of each action.
    values: Floats

    def linearise(self, policy: Floats, give: Floats, nudge: Floats) -> None:
        """Fill the terms for a policy that changes by `nudge`, and as `give` says; see
        `policies/barrier.py`. To h, which holds what the choices cost, add what nobody chooses."""

    def policy_change(self, move: Move) -> Floats:
        """Without the nudge."""


class Steps(NamedTuple):
    """Equal steps of the implicit scheme, or periods of discrete time."""

    times: Floats
    #: That of u.
    step: float
    discount: float
    inflow: Floats | None


class Passes(Protocol):
    """Each improves on what its arrays hold, and is false if the steps are too stiff for that."""

    def forward(self, policy: Floats, theta: Floats) -> bool:
        """θ at all nodes, from the first. Rates are those of the θ that was there before."""

    def backward(self, policy: Floats, extra: Floats, pair: Floats, values: Floats) -> bool:
        """u at all nodes, from the last, and q. States also pay `extra` per unit of time."""


class Choices(PricePath, Protocol):
    temperature: float = 0.0
    #: Of each choice, and then the number of all.
    first_action: Ints

    def listed(self, policy: Floats) -> list[Listed]:
        return []

    def verify(self, theta: Floats, policy: Floats, times: Floats) -> None:
        """Raise if what the game has assumed of its functions does not hold for this answer."""
        return

    def adopt(self, u: Floats, theta: Floats, policy: Floats | None, times: Floats) -> None:
        """Where functions read the mass that takes each action, that mass is an unknown among the
        prices. Set it to what this crowd and this policy give, or else the best one at u."""
        return

    def has_markets(self) -> bool:
        """Whether there are prices that `adopt` does not set."""
        return any(name != OCCUPANCY for name in self.prices.names)

    def passes(self, steps: Steps) -> Passes:
        raise TypeError("only a table has passes of its own")

    def tighten(self, policy: Floats, weight: float) -> None:
        """Bring an action that only stands in for a limit nearer to it, after a step at the
        relative μ of this `weight`."""
        return

    def situation(self, terms: Any, u: Floats, theta: Floats) -> Situation:
        """At the times of these `Terms`, which it will fill."""

    def markets(
        self, u: Floats, theta: Floats, policy: Floats, times: Floats
    ) -> Iterator[Clearing]:
        """One for each time, for a `Judge` of pairs."""
        raise TypeError("the judge of economies finds this game's markets by itself")
