"""What solvers may know of a game."""

import abc
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from fastmfg._states.grid import Grid
from fastmfg._states.links import Links
from fastmfg._states.space import Space
from fastmfg._support import validation
from fastmfg._support.functions.pickling import Portable
from fastmfg._support.vectors import Workspace
from fastmfg.kernels.jit import Floats, Ints

Far = Callable[[Floats], tuple[Floats, Floats | None]]


@dataclass
class Terms:
    """h, the flow Qᵀθ and their derivatives at some times. Arrays have one row per time."""

    #: NaN in a stationary problem.
    times: Floats
    h: Floats
    flow: Floats
    #: α*, as (times, 2, links).
    rates: Floats
    #: The weights of B = -∂flow/∂u, per link.
    curvature: Floats
    #: ∂h_i/∂θ_i.
    slope: Floats
    #: θ_i ∂rate/∂θ_i for the edges that leave i, if rates depend on θ_i.
    crowding: Floats | None = None
    #: δθ ↦ the changes of h and flow that `slope`, `rates` and `crowding` leave out.
    far: Far | None = None
    #: δu ↦ the change of flow that `curvature` leaves out.
    cross: Callable[[Floats], Floats] | None = None
    #: Whether `rates` and `curvature` will be read; writing them costs memory traffic.
    wants_rates: bool = True
    #: What the game keeps from one evaluation at these times to the next.
    memo: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def allocate(
        cls, links: Links, times: Floats, workspace: Workspace | None = None, *outputs: Floats
    ) -> "Terms":
        """Uninitialised terms; `outputs`, if given, are the arrays for h and flow."""
        take, steps = (workspace or Workspace()).take, len(times)
        h, flow = outputs or take("terms", 2, steps, links.size)
        rates, curvature = take("rates", steps, 2, links.count), take("bend", steps, links.count)
        return cls(times, h, flow, rates, curvature, take("slope", steps, links.size))


@dataclass(frozen=True, eq=False)
class Mixing:
    """Players mix their actions, and pay Σ width / (2 jump) · (rate - centre)² for their rates.

    The price makes jumping rates continuous, and vanishes once the centre is the mixture itself.
    """

    #: The change of u over which a rate goes through its whole jump.
    width: float
    #: Like `Terms.rates`.
    centre: Floats
    #: (2, links): how far each rate ranges.
    jumps: Floats
    #: A typical difference of u, which `width` is small against.
    scale: float
    #: Whether h includes the price. If not, it is what the mixture costs in the game as stated.
    charged: bool = True

    @property
    def fineness(self) -> float:
        """A relative step for differences that stays well inside the width."""
        return min(max(1e-4 * self.width / self.scale, 1e-12), 1e-7)


@dataclass(frozen=True)
class Exits:
    """States that players never leave. Their θ is the mass that has left through them."""

    states: Ints
    cost: Floats
    #: The exit that each of these states belongs to; a door has several cells.
    door: Ints
    names: tuple[Hashable, ...]

    def totals(self, mass: Floats) -> Floats:
        """Sum the last axis, which runs over `states`, door by door."""
        rows = mass.reshape(-1, len(self.states))
        sums = [np.bincount(self.door, row, len(self.names))[: len(self.names)] for row in rows]
        return np.reshape(sums, (*mass.shape[:-1], -1))

    def extended(self, states: Ints) -> "Exits":
        """With further states that cost nothing, and that belong to no door."""
        return Exits(
            np.append(self.states, states),
            np.append(self.cost, np.zeros(len(states))),
            np.append(self.door, np.full(len(states), len(self.names))),
            self.names,
        )


class Refine(Protocol):
    def __call__(self, x: Floats, *, positive: bool = False, out: Floats | None = None) -> Floats:
        """Interpolate rows of values or densities; `positive` ones stay so."""


@dataclass(frozen=True)
class CoarseLevel:
    """A smaller version of a game, one of a ladder that leads up to the original."""

    game: "Game"
    #: From a value per state of the original to its local means.
    average: Callable[[Floats], Floats]
    #: From a density on these states to the original's.
    lift: Callable[[Floats], Floats]
    #: From these states to those of the next finer version.
    refine: Refine
    finer_size: int
    #: The size of the discretisation error relative to the original's; None if it is irregular.
    error: float | None


class Game(Portable, abc.ABC):
    """The base of `GridGame`, `GraphGame` and `CustomGame`.

    Attributes:
        shape: the shape of one distribution.
        grid: the grid, or None on a graph.
        labels: the states' names if the graph came with them, else None.
        discount: the rate ρ.
        defaults: arguments that `solve` uses when they are not given, such as `initial`.
    """

    _space: Space
    _links: Links
    _exits: Exits | None = None
    _inflow: Floats | None = None
    #: Whether the rates are known to be continuous in u, so that `smoothing` rounds their kinks.
    _continuous = False

    def __init__(self, space: Space, discount: float) -> None:
        self._space = space
        self.discount = validation.number(discount, "discount", least=0)
        self.defaults: dict[str, Any] = {}

    @property
    def shape(self) -> tuple[int, ...]:
        return self._space.shape

    @property
    def grid(self) -> Grid | None:
        return self._space.grid

    @property
    def labels(self) -> tuple[Hashable, ...] | None:
        return self._space.labels

    @abc.abstractmethod
    def _evaluate(
        self, terms: Terms, u: Floats, theta: Floats, mass: Floats, *,
        derivatives: bool = True, smoothing: float = 0.0, mixing: Mixing | None = None,
    ) -> None:  # fmt: skip
        """Fill `terms`. Players react to the distribution `theta`, and their rates move `mass`.

        `smoothing` and `mixing` are those of `Deformation`.
        """

    @abc.abstractmethod
    def _edges(self) -> Floats:
        """(2, links): positive on each edge that exists, and 0 elsewhere."""

    def _stirring(self) -> Floats:
        """(2, links): base rates of the shape that makes this game easier."""
        return self._edges()

    def _forced_rates(self) -> Floats | None:
        """(2, links): the rates that no player can avoid, where they are known."""
        return None

    def _ladder(self) -> list[CoarseLevel]:
        """Coarse versions, from the finest down."""
        return []

    def _mixing(self, u: Floats, theta: Floats, times: Floats) -> Mixing | None:
        """A wide mixing around the rates at u; None if no rate seems to jump."""
        return None

    def _without(self, barred: Ints, final: Ints) -> "Game":
        """This game with no way into the `barred` states, and none out of them or the `final` ones.

        Only games with exits are asked.
        """
        raise NotImplementedError

    def _bounds_rates(self) -> bool:
        return False

    def _refuse_if_changed(self) -> None:
        """Raise if the game promises to keep what its functions read, and could not."""

    def _terms(self, u: Floats, theta: Floats, times: Floats, **options: Any) -> Terms:
        terms = Terms.allocate(self._links, times)
        self._evaluate(terms, u, theta, theta, **options)
        return terms

    def _summary(self, *parts: str | None) -> str:
        discount = f"discount={self.discount:g}" if self.discount else None
        exits = f"{len(self._exits.names)} exits" if self._exits else None
        inflow = None if self._inflow is None else "inflow"
        listed = ", ".join(part for part in (*parts, discount, exits, inflow) if part)
        return f"<{type(self).__name__}: {listed}>"


def require_game(game: Any) -> None:
    if not isinstance(game, Game):
        kind = type(game).__name__
        raise TypeError(f"game must be a GridGame, GraphGame or CustomGame, not {kind}")
