"""What grid and graph games share: a quadratic cost of switching, and NumPy costs of the crowd."""

import copy
import math
from typing import Any, NamedTuple, Self

import numpy as np

from fastmfg._games import witness
from fastmfg._games.binding import is_passing
from fastmfg._games.costs import (
    Interaction,
    LocalCost,
    directional_derivative,
    refuse_values,
)
from fastmfg._games.exits import Exits, inside_only
from fastmfg._games.protocol import DiscreteGame, FarInPlace, Point, Quadratic, Terms
from fastmfg._games.schedule import Schedule
from fastmfg._states.links import Links
from fastmfg._states.space import Space
from fastmfg._support import validation
from fastmfg._support.functions.reading import Reading
from fastmfg._support.threads import PARALLEL_WORK, run
from fastmfg._support.vectors import clear, combine, peaks
from fastmfg.kernels import hamiltonian
from fastmfg.kernels.jit import BLOCK, Floats, Ints

_NO_CAP = np.empty((0, 0))


class Costs(NamedTuple):
    """The running costs that do not depend on the rates."""

    coupling: LocalCost | None
    interaction: Interaction | None
    potential: Schedule

    @property
    def names(self) -> list[str]:
        return [cost.name for cost in (self.coupling, self.interaction) if cost]


def read_costs(space: Space, coupling: Any, interaction: Any, potential: Any) -> Costs:
    coupling = validation.optional_function(coupling, "coupling")
    interaction = validation.optional_function(interaction, "interaction")
    return Costs(
        None if coupling is None else LocalCost(coupling, "coupling", space),
        None if interaction is None else Interaction(interaction, "interaction", space),
        Schedule(0.0 if potential is None else potential, "potential", space),
    )


class EdgeRates(NamedTuple):
    """The data of `kernels.hamiltonian`, each (2, links)."""

    base: Floats
    mobility: Floats
    cap: Floats | None = None

    def only(self, kept: Any) -> "EdgeRates":
        return self._replace(base=self.base * kept, mobility=self.mobility * kept)


class QuadraticGame(DiscreteGame):
    """A game whose edges follow `kernels.hamiltonian`."""

    continuous = True
    _sharpness, _exponent = 0.0, 2.0
    #: The inflow, if it varies in time.
    demand: Schedule | None = None

    def __init__(self, space: Space, links: Links, rates: EdgeRates, costs: Costs) -> None:
        self.space, self.links, self._rates, self.costs = space, links, rates, costs
        self.local = costs.interaction is None

    def open(self, exits: Exits | None, inflow: Floats | Schedule | None) -> None:
        self.exits = exits
        self.demand, self.inflow = (
            (inflow, inflow.first) if isinstance(inflow, Schedule) else (None, inflow)
        )
        if exits:
            self.links = self.links.with_exits(exits.states)
            self._rates = self._rates.only(~np.isin(self.links.ends, exits.states))

    def __copy__(self) -> Self:
        twin = object.__new__(type(self))
        twin.__dict__.update(self.__dict__)
        twin.capacity = copy.copy(self.capacity)
        # A schedule remembers its latest rows, which belong to one solve.
        if self.costs.potential.varies:
            twin.costs = self.costs._replace(potential=copy.copy(self.costs.potential))
        twin.demand = copy.copy(self.demand)
        return twin

    @property
    def exponent(self) -> float:
        return self._exponent

    @property
    def takes_congestion(self) -> bool:
        """Whether the chosen rates are in proportion to the mobility."""
        return not self._sharpness and self._rates.cap is None

    def evaluate(
        self, terms: Terms, at: Point, derivatives: bool = True, slowing: Floats | None = None
    ) -> None:
        """`slowing` is a further congestion in each state, which counts as fixed."""
        self._crowd_costs(terms, at.theta, derivatives)
        self.add_edges(terms, at, None if slowing is None else 1 / slowing)

    def edges(self) -> Floats:
        return self._rates.base + self._rates.mobility

    def inflow_at(self, times: Floats) -> Floats | None:
        return self.demand.at(times) if self.demand else super().inflow_at(times)

    def mobility(self) -> Floats:
        return self._rates.mobility

    def forced_rates(self) -> Floats:
        return self._rates.base

    def quadratic(self) -> Quadratic | None:
        return Quadratic(*self._rates, self._running_costs)

    def without(self, barred: Ints, final: Ints) -> Self:
        assert self.exits
        game = copy.copy(self)
        game._rates = self._rates.only(~np.isin(self.links.ends[::-1], barred))
        game.open(self.exits.extended(np.concatenate((barred, final))), self.inflow)
        return game

    def readings(self, theta: Floats, times: Floats) -> dict[str, Reading]:
        (coupling, interaction, potential), readings = self.costs, {}
        if coupling:
            readings["coupling"] = witness.read_local(coupling, theta)
        if interaction:
            readings["interaction"] = witness.read_interaction(interaction, theta, times)
        for schedule in (potential, self.demand):
            if schedule and schedule.varies:
                readings[schedule.name] = schedule.reading(times)
        return readings | (self.binding.market.promises() if self.binding else {})

    def add_edges(self, terms: Terms, at: Point, factor: Floats | None = None) -> None:
        """Add the potential and the edges' terms to `terms.h`, and fill the rest."""
        links, (base, mobility, cap) = self.links, self._rates
        if "origins" not in terms.memo:
            terms.memo["origins"] = _shared_origins(links, base, mobility)
        edges = hamiltonian.Edges(
            links.blocks,
            links.ends,
            terms.memo["origins"],
            base,
            mobility,
            _NO_CAP if cap is None else cap,
            self._sharpness,
            self._exponent,
        )
        factor = np.empty((len(at.u), 0)) if factor is None else factor
        nodes = hamiltonian.Nodes(at.u, at.mass, self._fixed_costs(terms), factor)
        out = hamiltonian.Results(terms.h, terms.flow, terms.rates, terms.curvature)
        run(hamiltonian.hamiltonian, len(at.u) * links.count, edges, nodes, terms.wants_rates, out)
        if self.exits:
            terms.slope[:, self.exits.states] = 0.0

    def _running_costs(self, terms: Terms, theta: Floats) -> None:
        self._crowd_costs(terms, theta, derivatives=True)
        terms.h += self._fixed_costs(terms)

    def _crowd_costs(self, terms: Terms, theta: Floats, derivatives: bool) -> None:
        """Set `terms.h` to the costs that depend on θ, and their derivatives."""
        terms.far = None
        if self.costs.coupling:
            self.costs.coupling.fill(theta, terms.h, terms.slope if derivatives else None)
            self._check(terms, terms.h, "coupling")
        else:
            clear(terms.h)
            if derivatives:
                clear(terms.slope)
        if self.costs.interaction:
            interaction = inside_only(self.costs.interaction.at(terms.times), self.exits)
            cost = interaction(theta)
            self._check(terms, cost, "interaction")
            combine(1.0, cost, 1.0, terms.h)
            if derivatives:
                terms.far = FarInPlace(directional_derivative(interaction, theta, value=cost).add)
        if self.capacity:
            self.capacity.charge(theta, terms.times, terms.h, terms.slope if derivatives else None)

    def _check(self, terms: Terms, values: Floats, name: str) -> None:
        if self.exits:
            values[:, self.exits.states] = 0.0
        # Only threads have a use for several rows.
        few = values.shape[1] <= 16 or values.size < PARALLEL_WORK
        if not math.isfinite(peaks(values.reshape(1, -1))[0] if few else peaks(values).max()):
            refuse_values(np.isfinite(values), values, name, self.space, terms.times)

    def _fixed_costs(self, terms: Terms) -> Floats:
        """The potential at the terms' times. On an exit, h = ρu keeps u at the exit cost."""
        if "potential" not in terms.memo or is_passing():
            potential = self.costs.potential.at(terms.times)
            if self.exits:
                potential = potential.copy()
                potential[:, self.exits.states] = self.discount * self.exits.cost
            terms.memo["potential"] = potential
        return terms.memo["potential"]


def _shared_origins(links: Links, base: Floats, mobility: Floats) -> Ints:
    """For each block, a link from which the edge data read as they do in the block itself."""
    first, count = links.blocks[:, :2].T
    if links.count < 16 * BLOCK:
        return first.copy()
    changes = ((base[:, 1:] != base[:, :-1]) | (mobility[:, 1:] != mobility[:, :-1])).any(axis=0)
    stretch = np.cumsum(np.append(False, changes), dtype=np.int32)
    constant = stretch[first] == stretch[first + count - 1]
    return np.where(constant, np.searchsorted(stretch, stretch[first]), first)
