"""What solvers may know of a game in which players meet through a few prices.

At given prices, and a given crowd if costs depend on that too, each player solves a control
problem alone:

    -du/dt + (ρ + death) u = h(Δu),    u ≤ stop,    dθ/dt = Qᵀθ - death θ + inflow - those who stop
"""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple, Protocol, Self

from fastmfg._games.prices import Prices
from fastmfg._states.space import Space
from fastmfg._states.stencil import Stencil
from fastmfg._support.functions.reading import Reading
from fastmfg.kernels.jit import Flags, Floats

#: A rate of leaving so high that, to rounding, nobody stays. Elimination loses no accuracy by it.
AT_ONCE = 1e60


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


class Offer(NamedTuple):
    """The few values of one control that can be best: rest points, bounds, and then optima."""

    #: (actions, 1 + slots + numbers, d): the cost, the rates, and the numbers chosen. Some entry is
    #: not finite where an action is not allowed.
    table: Floats
    #: The stencil's slots that those rates belong to. Rates in the same slot add up.
    slots: list[int]
    #: (optima, slots): those that each optimum's regime may move along.
    regimes: Flags
    #: What errors call the control.
    label: str

    @property
    def rates(self) -> slice:
        return slice(1, 1 + len(self.slots))

    @property
    def numbers(self) -> slice:
        return slice(1 + len(self.slots), None)


class Outcomes(NamedTuple):
    """What markets see of the players in one step."""

    theta: Floats
    u: Floats
    controls: Floats | list[Floats]


class Block(NamedTuple):
    """Some time steps, as one step of an economy that has the states of all of them."""

    steps: slice
    economy: "Steerable"
    conditions: Conditions

    def taken(self, rows: Floats) -> Floats:
        """From (all steps, k, d) to (k, the economy's states)."""
        own = rows[self.steps]
        return own.swapaxes(0, 1).reshape(own.shape[1], len(own) * own.shape[2])

    def put(self, values: Floats, rows: Floats) -> None:
        """The inverse. Both may lack the axis k."""
        own = rows[self.steps].swapaxes(0, -2)
        own[:] = values.reshape(own.shape)


class Economy(Protocol):
    """One solve's view of a game. Its methods raise `CostError` outside the game's domain."""

    stencil: Stencil
    prices: Prices
    #: The names of all numbers that are chosen.
    controls: tuple[str, ...]
    #: For each offer, `Offer.slots`.
    steered_slots: list[list[int]]
    #: Whether costs or rates depend on θ other than through prices.
    reads_crowd: bool
    #: Whether players can enter or leave.
    is_open: bool
    may_stop: bool

    @property
    def space(self) -> Space: ...

    def conditions(self, t: float, prices: Floats, theta: Floats) -> Conditions: ...

    def respond(self, conditions: Conditions, du: Floats) -> Policy: ...

    def menu(self, conditions: Conditions, du: Floats) -> tuple[Floats, Floats, list[Offer]]:
        """The cost and the rates that nobody chooses, and what each control offers."""

    def audit(
        self, du: Floats, *, widely: bool, sampled: bool = False, staying: Flags | bool = True
    ) -> None:
        """After `respond`: raise if it missed the minimum nearby, or `widely`, where some stay.

        Differences that are merely `sampled` need not admit a minimum.
        """

    def hindrance(self, theta: Floats) -> str:
        """After `respond`: a warning, if these players lose by how the game is stated."""

    def residuals(self, conditions: Conditions, outcomes: Outcomes) -> Floats:
        """One for each price, all 0 when markets clear."""

    def watched(self) -> tuple[bool, bool, tuple[bool, ...]]:
        """Whether `residuals` depend on θ, on u, and on each control."""


class Steerable(Economy, Protocol):
    """An economy that can be solved for u and θ at once, as a `SteeredGame`."""

    #: Whether θ enters the `running_cost` alone.
    crowd_only_costs: bool
    #: Whether each rate that is chosen depends only on the difference of u along its own slot.
    is_diagonal: bool

    def blocks(self, times: Floats, prices: Floats, theta: Floats) -> Iterator[Block]:
        """The `conditions` of many steps. Each block is valid until the next is asked for."""

    def running_cost(self, conditions: Conditions) -> Floats:
        """The cost that nobody chooses."""


class FinalCost(NamedTuple):
    #: From the last step's prices and θ to a cost per state.
    at: Callable[[Floats, Floats], Floats]
    reads_crowd: bool = False

    @classmethod
    def fixed(cls, cost: Floats) -> Self:
        return cls(lambda prices, theta: cost)


class Experiment(NamedTuple):
    """Means to watch, and params to shift, as the user gave them to `jacobian`."""

    of: tuple[Any, ...]
    to: tuple[str, ...]


class EconomyGame(Protocol):
    """A game that never changes, and that is solved as an `Economy`.

    Members with a body are optional.
    """

    @property
    def space(self) -> Space: ...

    def economy(self, experiment: Experiment | None = None) -> Economy:
        """For one thread's use. An experiment adds prices, as in `Market.in_experiment`."""

    def read(self, value: Any, name: str, t: float) -> Floats:
        """A user's number, array or function, such as `initial`, as one number per state."""
        return self.space.field(value, name)

    def final_cost(self, terminal: Any, t: float) -> FinalCost:
        return FinalCost.fixed(self.read(terminal, "terminal", t))

    def is_elementwise(self) -> bool:
        """Whether all its functions are known to treat each state by itself."""
        return False

    def coarsened(self, space: Space) -> "EconomyGame":
        """The same game on one of the `coarse_spaces`, if it `is_elementwise`."""
        raise TypeError("only a ControlGame has coarse versions")

    def may_hinder(self) -> bool:
        """Whether `Economy.hindrance` can find any."""
        return False

    def functions_of_time(self) -> list[str]:
        """What errors call those that take `t`."""
        return []

    def promises(self) -> dict[str, Reading]:
        """By name, what the functions whose values it keeps gave when it was made."""
        return {}

    def velocity(self, rates: Floats) -> Floats | None:
        """(axes, d): the mean velocity that these rates give, if states have coordinates."""
        return None
