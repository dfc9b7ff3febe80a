"""What solvers may know of a game in which players meet through a few prices.

At given prices, and a given crowd if costs depend on that too, each player solves a control
problem alone:

    -du/dt + (ρ + death) u = h(Δu),    u ≤ stop,    dθ/dt = Qᵀθ - death θ + inflow - those who stop
"""

from collections.abc import Collection, Mapping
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
    controls: Floats


class Economy(Protocol):
    """One solve's view of a game. Its methods raise `CostError` outside the game's domain."""

    space: Space
    stencil: Stencil
    prices: Prices
    controls: tuple[str, ...]
    #: Whether costs or rates depend on θ other than through prices.
    reads_crowd: bool
    #: Whether players can enter or leave.
    is_open: bool

    def conditions(self, t: float, prices: Floats, theta: Floats) -> Conditions: ...

    def respond(self, conditions: Conditions, du: Floats) -> Policy: ...

    def mix(self, du: Floats, width: float, centre: Floats | None) -> tuple[Policy, Floats]:
        """After `respond`: a mixture of choices that is continuous in u, and its mean drifts.

        Players keep near the `centre`, earlier such drifts or else the best ones, unless they gain
        more than about `width` times what is at stake. h is what the mixture truly costs.
        """

    def audit(self, conditions: Conditions, du: Floats, widely: bool) -> None:
        """Raise if `respond`, just called with these, missed the minimum nearby or `widely`."""

    def residuals(self, conditions: Conditions, outcomes: Outcomes) -> Floats:
        """One for each price, all 0 when markets clear."""

    def watched(self) -> tuple[bool, bool, tuple[bool, ...]]:
        """Whether `residuals` depend on θ, on u, and on each control."""
