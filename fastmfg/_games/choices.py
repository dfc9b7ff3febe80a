"""What solvers may know of a game that lists its actions, beyond `DiscreteGame`.

Actions are numbered state by state, and a policy is (steps, actions). The mathematics is that of
`kernels.actions`.
"""

from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, NamedTuple, Protocol

from fastmfg._games.economy import Prices
from fastmfg.kernels.jit import Floats, Ints

#: One step's residuals as a function of the prices and some outcomes; those prices; those outcomes.
Clearing = tuple[Callable[[Floats, Sequence[Floats]], Floats], Floats, Sequence[Floats]]


class Move(NamedTuple):
    """A small change of what the game is evaluated at. Arrays have one row per time."""

    u: Floats
    theta: Floats
    prices: Floats


class Situation(Protocol):
    """The game at some u and θ, and at its current prices."""

    #: q, the value of each action.
    values: Floats

    def linearise(self, policy: Floats, give: Floats, nudge: Floats) -> None:
        """Fill the terms, but for h, for a policy that changes by `nudge` and as `give` says."""

    def policy_change(self, move: Move) -> Floats:
        """Without the nudge."""

    def price_effects(self, prices: Floats) -> tuple[Floats, Floats]:
        """The changes of h and of the flow that a small change of the prices causes."""

    def excess(self) -> Floats:
        """The residuals of all markets, (steps, prices), after the nudge."""

    def excess_change(self, move: Move) -> Floats: ...


class Choices(Protocol):
    temperature: float
    prices: Prices

    @property
    def first_action(self) -> Ints:
        """Of each state, and then the number of all."""

    @property
    def rows(self) -> tuple[Hashable, ...]:
        """The table as the user stated it."""

    def by_row(self, policy: Floats) -> Floats:
        """The probability of each row's action."""

    def prices_at(self, times: Floats) -> Floats:
        """The current prices, as (times, prices). Players take them as given."""

    def set_prices(self, times: Floats, prices: Floats) -> None: ...

    def situation(self, terms: Any, u: Floats, theta: Floats) -> Situation:
        """At the times of these `Terms`, which it will fill."""

    def markets(
        self, u: Floats, theta: Floats, policy: Floats, times: Floats
    ) -> Iterator[Clearing]:
        """One for each time."""
