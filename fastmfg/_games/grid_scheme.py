"""The upwind scheme of Achdou and Capuzzo-Dolcetta on a grid, as a finite-state game.

With spacing δ and p = u_j - u_i, the edge to a neighbour has rate (ν + p⁻)/δ² and adds
(νp - (p⁻)²/2)/δ² to h. Congestion and other exponents scale the chosen part of every edge that
leaves a node by g = |∇u|^(q-2) / c(m).
"""

import copy
import functools
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from fastmfg._games import modes, witness
from fastmfg._games.costs import LocalCost, Map, refuse_values
from fastmfg._games.exits import Exits
from fastmfg._games.protocol import CoarseLevel, Lagrangian, Point, Quadratic, Terms
from fastmfg._games.quadratic import Costs, EdgeRates, QuadraticGame
from fastmfg._games.schedule import Schedule
from fastmfg._states.coarse_grids import relative_spacing
from fastmfg._states.grid import Grid
from fastmfg._states.links import Links, lattice_links
from fastmfg._states.space import Space
from fastmfg._states.transfer import Room, Transfer
from fastmfg._support.functions.reading import Reading
from fastmfg._support.threads import run
from fastmfg._support.vectors import combine
from fastmfg.kernels import operators
from fastmfg.kernels.hamiltonian import squared_descent
from fastmfg.kernels.jit import Floats, Ints

# Gradients below this count as flat.
_FLAT = 1e-10


class Motion(NamedTuple):
    """How players move on a grid."""

    viscosity: float
    exponent: float
    #: Whether the flux is the exponential one.
    exponential: bool
    #: (axes, states) at each time.
    drift: Schedule | None
    #: c, where it is fixed.
    resistance: Floats | None
    #: c, where it depends on the density.
    congestion: LocalCost | None


class GridScheme(QuadraticGame):
    def __init__(self, space: Space, motion: Motion, costs: Costs) -> None:
        assert space.grid
        self.motion, self._grid, self._exponent = motion, space.grid, motion.exponent
        self._sharpness = 0.5 / motion.viscosity if motion.exponential else 0.0
        links, self._axis = _join_nodes(space, space.grid)
        spacing = np.array(space.grid.spacing)[self._axis]
        mobility = np.tile(links.used / spacing**2, (2, 1))
        base = motion.viscosity * mobility
        if motion.drift and not motion.drift.varies:
            base += self._drift_rates(links, motion.drift.first) * links.used
        if motion.resistance is not None:
            mobility /= motion.resistance[links.ends] ** (2 / motion.exponent)
        super().__init__(space, links, EdgeRates(base, mobility), costs)

    def __copy__(self) -> Self:
        twin = super().__copy__()
        if self._varying_drift:
            twin.motion = self.motion._replace(drift=copy.copy(self.motion.drift))
        return twin

    def _drift_rates(self, links: Links, drift: Floats) -> Floats:
        """From (..., axes, states) to (..., 2, links)."""
        outward = drift[..., self._axis, links.ends] * [[1.0], [-1.0]]
        return np.maximum(outward, 0.0) / np.array(self._grid.spacing)[self._axis]

    @property
    def _varying_drift(self) -> Schedule | None:
        return self.motion.drift if self.motion.drift and self.motion.drift.varies else None

    @property
    def _scales_rates(self) -> bool:
        return self.motion.congestion is not None or self._exponent != 2

    def evaluate(
        self, terms: Terms, at: Point, derivatives: bool = True, slowing: Floats | None = None
    ) -> None:
        if self._scales_rates:
            self._evaluate_scaled(terms, at, derivatives, slowing)
        else:
            super().evaluate(terms, at, derivatives, slowing)
        if drift := self._varying_drift:
            self._add_drift(terms, at, drift)

    def _rates_of(self, drift: Schedule, times: Floats) -> Floats:
        rates = self._drift_rates(self.links, drift.at(times)) * (self.edges() > 0)
        return np.ascontiguousarray(rates)

    def _add_drift(self, terms: Terms, at: Point, drift: Schedule) -> None:
        if "drift" not in terms.memo:
            terms.memo["drift"] = self._rates_of(drift, terms.times)
        rates = terms.memo["drift"]
        self.links.apply(operators.generator, rates, at.u, 1.0, terms.h)
        self.links.apply(operators.transport, rates, at.mass, 1.0, terms.flow)
        if terms.wants_rates:
            terms.rates += rates

    def _evaluate_scaled(
        self, terms: Terms, at: Point, derivatives: bool, slowing: Floats | None
    ) -> None:
        self._crowd_costs(terms, at.theta, derivatives)
        terms.crowding = terms.cross = None  # or the last ones would stand beside the new
        # Each of these arrays is as large as θ, so none is made early or kept long.
        if self.motion.congestion:
            resistance, growth = self._congestion_at(at.theta, terms.times)
        links, q, descent = self.links, self._exponent, np.empty(at.u.shape)
        run(squared_descent, at.u.size, links.blocks, links.ends, self.mobility(), at.u, descent)
        # The floor keeps g finite on a flat u, where q < 2 makes it blow up.
        floored = descent + (_FLAT**2 if descent.any() else 1.0)
        factor = np.power(floored, q / 2 - 1, out=floored if q == 2 else None)
        if self.motion.congestion:
            factor /= resistance
            del resistance
        if slowing is not None:
            factor /= slowing
        self.add_edges(terms, at, factor)
        if not derivatives:
            return
        if self.motion.congestion:
            descent *= growth
            descent *= factor
            combine(1 / q, descent, 1.0, terms.slope)
            growth *= at.mass
            terms.crowding = np.take(np.negative(growth, out=growth), links.ends, axis=1)
            del growth
        del descent
        chosen = terms.rates - self._rates.base
        if terms.crowding is not None:
            terms.crowding *= chosen
        if q != 2:
            trust = _steadiness(terms, floored) if q < 2 else 1.0
            # g depends on all the edges of a node.
            factor *= floored
            weight = np.divide(at.mass, factor, out=factor)
            weight *= trust * (q - 2)
            terms.add_cross_curvature(links, chosen, weight)

    def _congestion_at(self, theta: Floats, times: Floats) -> tuple[Floats, Floats]:
        """c, and its logarithmic derivative in θ."""
        assert self.motion.congestion
        value, slope = np.empty(theta.shape), np.empty(theta.shape)
        # A c that vanishes with the density is taken just inside its domain.
        self.motion.congestion.fill(np.maximum(theta, 1e-30), value, slope)
        if self.exits:
            value[:, self.exits.states], slope[:, self.exits.states] = 1.0, 0.0
        good = (value > 0) & np.isfinite(value)
        refuse_values(good, value, "congestion", self.space, times, "; it must be positive")
        return value, np.divide(slope, value, out=slope)

    def quadratic(self) -> Quadratic | None:
        plain = not (self._scales_rates or self._sharpness or self._varying_drift)
        return super().quadratic() if plain else None

    def lagrangian(self) -> Lagrangian:
        congestion = self._congestion_at if self.motion.congestion else None
        form = Quadratic(*self._rates, self._running_costs)
        varying = self._varying_drift
        drift = functools.partial(self._rates_of, varying) if varying else None
        return Lagrangian(form, self._exponent, self._sharpness, congestion, drift)

    def readings(self, theta: Floats, times: Floats) -> dict[str, Reading]:
        readings = super().readings(theta, times)
        if self.motion.congestion:
            readings["congestion"] = witness.read_local(self.motion.congestion, theta)
        if drift := self._varying_drift:
            readings["drift"] = drift.reading(times)
        return readings

    def velocity(self, rates: Floats) -> Floats:
        """The diffusion's part is left out."""
        axes, links = self._grid.ndim, self.links
        spacing = np.array(self._grid.spacing)[self._axis]
        speed = np.where(self.edges() > 0, rates * spacing - self.motion.viscosity / spacing, 0.0)
        place = self._axis.astype(np.int64) * links.size + links.ends
        total = np.bincount(place.ravel(), (speed * [[1], [-1]]).ravel(), axes * links.size)
        return np.asarray(total, float).reshape(axes, -1)

    def coarse_levels(self) -> list[CoarseLevel]:
        if self.capacity:
            return []
        rooms, interaction = self._rooms(stride=1), self.costs.interaction
        stand_ins: Sequence[Map | None] | None = None
        if interaction and len(rooms) > 1:
            if not interaction.varies and self.space.free is None:
                averages = [Transfer(*pair).average for pair in zip(rooms[1:], rooms, strict=False)]
                coarse = [room.grid for room in rooms[1:]]
                stand_ins = modes.expand(interaction, self._grid, coarse, averages)
            if stand_ins is None:  # then each level calls it on the user's grid: take fewer
                rooms = self._rooms(stride=2)
        levels = []
        for k, room in enumerate(rooms[1:]):
            home, stand_in = Transfer(room, rooms[0]), stand_ins and stand_ins[k]
            ratio = relative_spacing(room.grid, self._grid) if rooms[0].is_regular else None
            rough = None
            if interaction and stand_in and not self.exits:
                rough = functools.partial(modes.rough_far, interaction, stand_in, home)
            level = CoarseLevel(
                self._coarsened(room, home, stand_in or None),
                home.average,
                functools.partial(home.refine, positive=True),
                (Transfer(room, rooms[k]) if k else home).refine,
                rooms[k].space.size,
                error=ratio and ratio ** (2 if self.motion.exponential else 1),
                spread=home.refine,
                nearest=home.nearest,
                rough_far=rough,
                dear=bool(interaction) and not stand_in,
            )
            levels.append(level)
        return levels

    def _rooms(self, stride: int) -> list[Room]:
        room = Room(self.space, self._grid)
        if exits := self.exits:
            door, cost = np.full(self.space.size, -1), np.zeros(self.space.size)
            door[exits.states], cost[exits.states] = exits.door, exits.cost
            room = Room(self.space, self._grid, door, cost)
        return room.with_coarser(stride)

    def _coarsened(self, room: Room, home: Transfer, stand_in: Map | None) -> "GridScheme":
        space, (coupling, interaction, potential), motion = room.space, self.costs, self.motion

        def local(cost: LocalCost | None) -> LocalCost | None:
            if cost is None:
                return None
            nearest = ((), ()) if cost.uniform else home.nearest()
            return cost.on(space, *(functools.partial(np.take, indices=x) for x in nearest))

        if interaction and stand_in:
            interaction = interaction.served_by(stand_in)
        elif interaction:
            lift = functools.partial(home.refine, positive=True)
            interaction = interaction.on(space, lift, home.average)
        motion = motion._replace(
            drift=motion.drift and motion.drift.averaged(home.average),
            resistance=None if motion.resistance is None else home.average(motion.resistance),
            congestion=local(motion.congestion),
        )
        costs = Costs(local(coupling), interaction, potential.averaged(home.average))
        coarse, exits, inflow = GridScheme(space, motion, costs), None, None
        if self.exits and room.door is not None and room.exit_cost is not None:
            states = np.flatnonzero(room.door >= 0)
            exits = Exits(states, room.exit_cost[states], room.door[states], self.exits.names)

        def gather(mass: Floats) -> Floats:
            inside = 1.0 if room.door is None else room.door < 0
            return home.average(mass) * inside * (space.volume / self.space.volume)

        if self.inflow is not None:
            inflow = self.demand.averaged(gather) if self.demand else gather(self.inflow)
        coarse.discount = self.discount
        coarse.open(exits, inflow)
        return coarse


def _join_nodes(space: Space, grid: Grid) -> tuple[Links, Ints]:
    """The links between free cells, and the axis of each."""
    axes = [axis for axis, side in enumerate(grid.shape) if side > 1] or [0]
    periodic = tuple(grid.boundary[axis] == "periodic" for axis in axes)
    links = lattice_links(tuple(grid.shape[axis] for axis in axes), periodic)
    along = np.repeat(np.array(axes, np.int8), links.size)
    if space.free is None:
        return links, along
    links, kept = links.among(space.free)
    if not kept.any():
        raise ValueError("mask leaves no two free cells side by side")
    return links, along[kept]


def _steadiness(terms: Terms, descent: Floats) -> Floats:
    """Near 1 where |∇u| has hardly changed since the last iterate.

    For q < 2 the tangent of the rates overshoots, and their secant is safe until u settles.
    """
    before = terms.memo.get("descent", 0.0)
    if not np.array_equal(before, descent):
        terms.memo["descent"] = descent
        terms.memo["steadiness"] = np.sqrt(
            np.minimum(before, descent) / np.maximum(before, descent)
        )
    return terms.memo["steadiness"]
