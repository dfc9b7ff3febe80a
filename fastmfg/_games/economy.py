"""What solvers may know of a game in which players meet through a few prices.

At given prices, and a given crowd if costs depend on that too, each player solves a control
problem alone:

    -du/dt + (ρ + death) u = h(Δu),    u ≤ stop,    dθ/dt = Qᵀθ - death θ + inflow - those who stop
"""

from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from fastmfg._states.space import Space
from fastmfg._states.stencil import Stencil
from fastmfg.kernels.jit import Floats

#: A rate of leaving so high that, to rounding, nobody stays. Elimination loses no accuracy by it.
AT_ONCE = 1e60


class Prices(NamedTuple):
    """The unknowns. `low` and `high` are infinite where there is no bracket."""

    names: tuple[str, ...]
    start: Floats
    low: Floats
    high: Floats

    def describe(self, values: Floats) -> str:
        return ", ".join(f"{name} = {x:.8g}" for name, x in zip(self.names, values, strict=False))

    @classmethod
    def unbracketed(cls, names: Collection[str], start: Floats) -> Self:
        return cls(tuple(names), start, np.full(len(start), -np.inf), np.full(len(start), np.inf))


class Conditions(NamedTuple):
    """The data that players take as given in one step. Arrays have an entry per state."""

    t: float
    prices: Floats
    #: The discount rate plus the death rate, and the least of them.
    leak: Floats
    least_leak: float
    death: Floats
    stop: Floats | None
    inflow: Floats | None
    #: Whatever else the game wants to keep.
    values: Mapping[str, Any]


class Policy(NamedTuple):
    """The best that players can do against some differences of u."""

    h: Floats
    #: Like `Stencil.targets`.
    rates: Floats
    #: (controls, d).
    controls: Floats


class Outcomes(NamedTuple):
    """What markets see of the players in one step."""

    theta: Floats
    u: Floats
    controls: Floats | list[Floats]


class Economy(Protocol):
    """One solve's view of a game. Its methods raise `CostError` outside the game's domain."""

    stencil: Stencil
    prices: Prices
    controls: tuple[str, ...]
    #: Whether costs or rates depend on θ other than through prices.
    reads_crowd: bool
    #: Whether players can enter or leave.
    is_open: bool

    @property
    def space(self) -> Space: ...

    def conditions(self, t: float, prices: Floats, theta: Floats) -> Conditions: ...

    def respond(self, conditions: Conditions, du: Floats) -> Policy: ...

    def mix(
        self, du: Floats, width: float, centre: Floats | None, charged: bool = False
    ) -> tuple[Policy, Floats]:
        """After `respond`: a mixture of choices that is continuous in u, and its mean drifts.

        Players keep near the `centre`, earlier such drifts or else the best ones, unless they gain
        more than about `width` times what is at stake. h is what the mixture truly costs, plus,
        if `charged`, the price of leaving the centre.
        """

    def spread(self, du: Floats, power: float) -> tuple[Policy, Floats]:
        """Like `mix`, but where both directions gain, players get the `power`-norm of the gains.

        No choice gives that much, except in the limit of an infinite power.
        """

    def audit(self, du: Floats, *, widely: bool, sampled: bool = False) -> None:
        """After `respond`: raise if it missed the minimum nearby, or `widely`.

        Differences that are merely `sampled` need not admit a minimum.
        """

    def residuals(self, conditions: Conditions, outcomes: Outcomes) -> Floats:
        """One for each price, all 0 when markets clear."""

    def watched(self) -> tuple[bool, bool, tuple[bool, ...]]:
        """Whether `residuals` depend on θ, on u, and on each control."""


class FinalCost(NamedTuple):
    #: From the last step's prices and θ to a cost per state.
    at: Callable[[Floats, Floats], Floats]
    reads_crowd: bool = False

    @classmethod
    def fixed(cls, cost: Floats) -> Self:
        return cls(lambda prices, theta: cost)


class Experiment(NamedTuple):
    """A shift of one param, and a mean to watch."""

    #: Both as the user gave them to `jacobian`.
    of: Any
    to: Any
    #: The time and size of the shift. Without them, it is one more entry after the prices.
    pulse: tuple[float, float] | None = None


class EconomyGame(Protocol):
    """A game that never changes, and that is solved as an `Economy`.

    Members with a body are optional.
    """

    @property
    def space(self) -> Space: ...

    def economy(self, experiment: Experiment | None = None) -> Economy:
        """For one thread's use. In an experiment without a pulse, the mean is a last residual."""

    def read(self, value: Any, name: str, t: float) -> Floats:
        """A user's number, array or function, such as `initial`, as one number per state."""
        return self.space.field(value, name)

    def final_cost(self, terminal: Any, t: float) -> FinalCost:
        return FinalCost.fixed(self.read(terminal, "terminal", t))

    def functions_of_time(self) -> list[str]:
        """What errors call those that take `t`."""
        return []

    def size_of(self, param: str, prices: Floats) -> float:
        """The size of a param in the stationary game."""
        return 1.0

    def velocity(self, rates: Floats) -> Floats | None:
        """(axes, d): the mean velocity that these rates give, if states have coordinates."""
        return None
