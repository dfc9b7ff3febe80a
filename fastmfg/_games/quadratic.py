"""What grid and graph games share: quadratic switching costs, NumPy couplings, exits."""

import copy
from collections.abc import Callable, Hashable, Sequence
from typing import Any, Self

import numpy as np

from fastmfg._games.costs import (
    LocalCost,
    Potential,
    WholeCost,
    directional_derivative,
    refuse_values,
)
from fastmfg._games.protocol import Exits, Game, Mixing, Terms
from fastmfg._states.links import Links
from fastmfg._states.space import Space
from fastmfg._support import validation
from fastmfg._support.threads import run
from fastmfg._support.vectors import clear, combine, peaks
from fastmfg.kernels.hamiltonian import hamiltonian
from fastmfg.kernels.jit import BLOCK, Floats, Ints


class BuiltinGame(Game):
    """A game whose edges follow `kernels.hamiltonian`. Edge data are (2, links) arrays."""

    _base: Floats
    _mobility: Floats
    _cap: Floats = np.empty((0, 0))
    _sharpness = 0.0
    _exponent = 2.0
    _continuous = True

    def __init__(
        self, space: Space, coupling: Any, interaction: Any, potential: Any, discount: float
    ) -> None:
        super().__init__(space, discount)
        coupling = validation.optional_function(coupling, "coupling")
        interaction = validation.optional_function(interaction, "interaction")
        self._coupling = None if coupling is None else LocalCost(coupling, "coupling", space)
        self._interaction = (
            None if interaction is None else WholeCost(interaction, "interaction", space)
        )
        self._potential = Potential(0.0 if potential is None else potential, space)

    def __copy__(self) -> Self:
        twin = super().__copy__()
        if self._potential.varies:  # it remembers its latest rows, which belong to one solve
            twin._potential = copy.copy(self._potential)
        return twin

    def _open(
        self, doors: Sequence[Ints], names: Sequence[Hashable], exit_cost: Any, inflow: Any
    ) -> None:
        """Declare the exits, each a set of states, and the inflow. Edges must be set already."""
        space = self._space
        if doors:
            door = np.repeat(np.arange(len(doors)), [len(states) for states in doors])
            states, first = np.unique(np.concatenate(doors), return_index=True)
            if len(states) == space.size:
                raise ValueError("exits must leave some state that is not an exit")
            cost = space.field(0.0 if exit_cost is None else exit_cost, "exit_cost")
            self._exits = Exits(states, cost[states], door[first], tuple(names))
            closed = np.isin(self._links.ends, states)
            self._base[closed] = self._mobility[closed] = 0.0
        elif exit_cost is not None:
            raise ValueError("exit_cost needs exits, or an absorbing boundary")
        if inflow is not None:
            arriving = space.field(inflow, "inflow", signed=False) * space.volume
            if self._exits:
                arriving[self._exits.states] = 0.0
            self._inflow = arriving if arriving.any() else None

    def _without(self, barred: Ints, final: Ints) -> "BuiltinGame":
        exits, ends, added = self._exits, self._links.ends, np.concatenate((barred, final))
        assert exits
        game, kept = copy.copy(self), ~(np.isin(ends, added) | np.isin(ends[::-1], barred))
        game._base, game._mobility = self._base * kept, self._mobility * kept
        game._exits = exits.extended(added)
        return game

    def _bounds_rates(self) -> bool:
        return bool(self._cap.size)

    def _edges(self) -> Floats:
        return self._base + self._mobility

    def _stirring(self) -> Floats:
        return self._mobility

    def _forced_rates(self) -> Floats | None:
        return self._base

    def _costs(self, terms: Terms, theta: Floats, derivatives: bool) -> None:
        """Set `terms.h` to the costs that depend on θ, and their derivatives."""
        terms.far = None
        if self._coupling:
            self._coupling.fill(theta, terms.h, terms.slope if derivatives else None)
            self._check(terms, terms.h, "coupling")
        else:
            clear(terms.h)
            if derivatives:
                clear(terms.slope)
        if self._interaction:
            cost = self._whole_cost(theta)
            self._check(terms, cost, "interaction")
            combine(1.0, cost, 1.0, terms.h)
            if derivatives:
                change = directional_derivative(self._whole_cost, theta)
                terms.far = lambda direction: (change(direction), None)

    def _whole_cost(self, theta: Floats) -> Floats:
        assert self._interaction
        return inside_only(self._interaction, self._exits)(theta)

    def _check(self, terms: Terms, values: Floats, name: str) -> None:
        if self._exits:
            values[:, self._exits.states] = 0.0
        if not np.isfinite(peaks(values if values.shape[1] > 16 else values.reshape(1, -1)).max()):
            refuse_values(np.isfinite(values), values, name, self._space, terms.times)

    def _fixed_costs(self, terms: Terms) -> Floats:
        """The potential at the terms' times. On an exit, h = ρu keeps u at the exit cost."""
        if "potential" not in terms.memo:
            potential = self._potential.at(terms.times)
            if self._exits:
                potential = potential.copy()
                potential[:, self._exits.states] = self.discount * self._exits.cost
            terms.memo["potential"] = potential
        return terms.memo["potential"]

    def _add_edges(
        self, terms: Terms, u: Floats, mass: Floats, factor: Floats | None, width: float = 0.0
    ) -> None:
        links = self._links
        if "origins" not in terms.memo:
            terms.memo["origins"] = _shared_origins(links, self._base, self._mobility)
        run(
            hamiltonian, len(u) * links.count, links.blocks, links.ends, terms.memo["origins"],
            self._base, self._mobility, self._cap, self._sharpness, width, self._exponent,
            np.empty((len(u), 0)) if factor is None else factor, self._fixed_costs(terms), u, mass,
            terms.wants_rates, terms.h, terms.flow, terms.rates, terms.curvature,
        )  # fmt: skip
        if self._exits:
            terms.slope[:, self._exits.states] = 0.0

    def _evaluate(
        self, terms: Terms, u: Floats, theta: Floats, mass: Floats, *,
        derivatives: bool = True, smoothing: float = 0.0, mixing: Mixing | None = None,
    ) -> None:  # fmt: skip
        self._costs(terms, theta, derivatives)
        self._add_edges(terms, u, mass, None, 0.0 if self._cap.size else smoothing)

    def _cost_names(self) -> list[str]:
        return [cost.name for cost in (self._coupling, self._interaction) if cost]


def inside_only(
    cost: Callable[[Floats], Floats], exits: Exits | None
) -> Callable[[Floats], Floats]:
    """`cost`, blind to the players who have left, and zero for them."""
    if exits is None:
        return cost

    def restricted(theta: Floats) -> Floats:
        inside = theta.copy()
        inside[:, exits.states] = 0.0
        values = cost(inside)
        values[:, exits.states] = 0.0
        return values

    return restricted


def _shared_origins(links: Links, base: Floats, mobility: Floats) -> Ints:
    """For each block, a link from which the edge data read as they do in the block itself."""
    first, count = links.blocks[:, :2].T
    if links.count < 16 * BLOCK:
        return first.copy()
    data = np.concatenate((base, mobility))
    stretch = np.concatenate(([0], np.cumsum((data[:, 1:] != data[:, :-1]).any(axis=0))))
    constant = stretch[first] == stretch[first + count - 1]
    return np.where(constant, np.searchsorted(stretch, stretch[first]), first)
