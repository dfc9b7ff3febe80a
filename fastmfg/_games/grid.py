"""The public `GridGame`: the upwind scheme of Achdou and Capuzzo-Dolcetta as a finite-state game.

With spacing δ and p = u_j - u_i, the edge to a neighbour has rate (ν + p⁻)/δ² and adds
(νp - (p⁻)²/2)/δ² to h. Congestion and other exponents scale the chosen part of every edge that
leaves a node by g = |∇u|^(q-2) / c(m).
"""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np

from fastmfg._games.coarse_grids import ladder
from fastmfg._games.costs import LocalCost, refuse_values
from fastmfg._games.protocol import CoarseLevel, Mixing, Terms
from fastmfg._games.quadratic import BuiltinGame
from fastmfg._states import labelled
from fastmfg._states.grid import Grid
from fastmfg._states.links import Links, lattice_links
from fastmfg._states.space import Space
from fastmfg._support import validation
from fastmfg._support.threads import run
from fastmfg.kernels.hamiltonian import squared_descent
from fastmfg.kernels.jit import Floats, Ints

# Gradients below this count as flat.
_FLAT = 1e-10


class GridGame(BuiltinGame):
    """A continuous-state game, discretised on a grid:

        -u_t + ρu - νΔu - b·∇u + |∇u|^q / (q c(m)) = f(m) + V,     ν = σ²/2

    with the matching equation for the density m. Grid data are a number, an array of the grid's
    shape, or a function of the coordinates.

    Args:
        grid: the `Grid`.
        viscosity: ν ≥ 0.
        coupling: f, elementwise in the density.
        interaction: a function from one whole density to a running cost per node.
        potential: V, as grid data. A function with one more parameter, `t`, varies in time.
        congestion: c, a positive number or array, or an elementwise function of the density.
        exponent: q > 1.
        drift: b, a velocity that players do not choose: grid data in 1-D, else one per axis.
        discount: the rate ρ at which costs are discounted.
        flux: "upwind", or the second-order "exponential".
        exits: the cells where players leave: one mask, or a list or dict with one per door.
        exit_cost: what leaving costs, as grid data.
        inflow: the density that enters per unit of time, as grid data.
    """

    def __init__(
        self,
        grid: Grid,
        viscosity: float = 0.0,
        *,
        coupling: Any = None,
        interaction: Any = None,
        potential: Any = None,
        congestion: Any = None,
        exponent: float = 2.0,
        drift: Any = None,
        discount: float = 0.0,
        flux: str = "upwind",
        exits: Any = None,
        exit_cost: Any = None,
        inflow: Any = None,
    ) -> None:
        if not isinstance(grid, Grid):
            raise TypeError(f"grid must be a fastmfg.Grid, not {type(grid).__name__}")
        self._viscosity = validation.number(viscosity, "viscosity", least=0)
        self._exponent = validation.number(exponent, "exponent", above=1)
        if validation.choice(flux, "flux", ("upwind", "exponential")) == "exponential":
            self._use_exponential_flux(congestion, drift)
        super().__init__(Space(grid), coupling, interaction, potential, discount)
        space = self._space

        self._congestion: LocalCost | None = None
        self._resistance: Floats | None = None
        if callable(congestion):
            self._congestion = LocalCost(congestion, "congestion", space)
        elif congestion is not None:
            self._resistance = space.field(congestion, "congestion")
            space.require(self._resistance > 0, self._resistance, "congestion", "positive")
        self._drift = None if drift is None else self._read_drift(grid, drift)
        self._join_nodes(grid)
        doors = self._read_doors(grid, exits)
        self._open(list(doors.values()), list(doors), exit_cost, inflow)

    def _use_exponential_flux(self, congestion: Any, drift: Any) -> None:
        unserved = {
            "viscosity=0": self._viscosity == 0,
            "congestion": congestion is not None,
            "an exponent other than 2": self._exponent != 2,
            "drift": drift is not None,
        }
        for option, given in unserved.items():
            if given:
                raise ValueError(f'flux="exponential" cannot serve {option}; use flux="upwind"')
        self._sharpness = 0.5 / self._viscosity

    def _read_drift(self, grid: Grid, drift: Any) -> Floats:
        if callable(drift):
            drift = self._space.sample(drift, "drift")
        if labelled.is_labelled(drift) and drift.ndim != grid.ndim:
            directions = labelled.Axis("direction", "xyz"[: grid.ndim])
            nodes = self._space.axes if drift.ndim > 1 else ()
            drift = labelled.align(drift, (directions, *nodes), "drift")
        listed = isinstance(drift, list | tuple) or np.ndim(drift) in (1, grid.ndim + 1)
        if grid.ndim == 1 and (labelled.is_labelled(drift) or not listed or len(drift) != 1):
            drift = [drift]
        elif not listed or len(drift) != grid.ndim:
            raise ValueError(f"drift needs one component for each of {grid.ndim} axes")
        return np.stack([self._space.field(component, "drift") for component in drift])

    def _join_nodes(self, grid: Grid) -> None:
        """Set the links, the axis of each, and the edge data."""
        axes = [axis for axis, side in enumerate(grid.shape) if side > 1] or [0]
        periodic = tuple(grid.boundary[axis] == "periodic" for axis in axes)
        links = lattice_links(tuple(grid.shape[axis] for axis in axes), periodic)
        self._axis = np.repeat(np.array(axes, np.int8), links.size)
        if self._space.free is not None:
            state = np.full(links.size, -1)
            state[self._space.free] = np.arange(self._space.size)
            kept = links.used & (state[links.ends] >= 0).all(axis=0)
            if not kept.any():
                raise ValueError("mask leaves no two free cells side by side")
            links, self._axis = (
                Links(self._space.size, state[links.ends[:, kept]]),
                self._axis[kept],
            )
        self._links = links
        spacing = np.array(grid.spacing)[self._axis]
        self._mobility = np.tile(links.used / spacing**2, (2, 1))
        self._base = self._viscosity * self._mobility
        if self._drift is not None:
            outward = self._drift[self._axis, links.ends] * [[1.0], [-1.0]]
            self._base += np.maximum(outward, 0.0) * links.used / spacing
        if self._resistance is not None:
            self._mobility /= self._resistance[links.ends] ** (2 / self._exponent)

    def _read_doors(self, grid: Grid, exits: Any) -> dict[Hashable, Ints]:
        if exits is None or isinstance(exits, Mapping):
            given = dict(exits or {})
        else:
            several = isinstance(exits, list | tuple) and all(
                callable(door) or np.ndim(door) == grid.ndim for door in exits
            )
            given = dict(enumerate(exits if several else [exits]))
        doors: dict[Hashable, Ints] = {}
        for name, cells in given.items():
            doors[name] = np.flatnonzero(self._space.compress(grid._cells(cells, "exits")))
            if len(doors[name]) == 0:
                raise ValueError(f"exits: door {name!r} holds no free cell")
        for axis, kind in enumerate(grid.boundary):
            for end, sign in ((0, "-"), (-1, "+")) if kind == "absorbing" else ():
                side = np.zeros(grid.shape, bool)
                side[(slice(None),) * axis + (end,)] = True
                doors["xyz"[axis] + sign] = np.flatnonzero(self._space.compress(side))
        return doors if any(len(states) for states in doors.values()) else {}

    def _evaluate(
        self, terms: Terms, u: Floats, theta: Floats, mass: Floats, *,
        derivatives: bool = True, smoothing: float = 0.0, mixing: Mixing | None = None,
    ) -> None:  # fmt: skip
        self._costs(terms, theta, derivatives)
        if self._congestion is None and self._exponent == 2:
            self._add_edges(terms, u, mass, None, smoothing)
            return
        links, q = self._links, self._exponent
        descent = np.empty(u.shape)
        run(squared_descent, u.size, links.blocks, links.ends, self._mobility, u, descent)
        # The floor keeps g finite on a flat u, where q < 2 makes it blow up.
        floor = smoothing**2 + (_FLAT**2 if descent.any() else 1.0)
        floored = descent + floor
        factor = floored ** (q / 2 - 1)
        if self._congestion:
            resistance, growth = self._congestion_at(theta, terms.times)
            factor /= resistance
        self._add_edges(terms, u, mass, factor)
        if smoothing and q != 2:
            terms.h -= factor * smoothing**2 / q
        if not derivatives:
            return
        chosen = terms.rates - self._base
        if self._congestion:
            terms.slope += growth * factor * descent / q
            terms.crowding = chosen * -np.take(mass * growth, links.ends, axis=1)
        if q != 2:
            trust = _steadiness(terms, floored) if q < 2 else 1.0
            self._add_cross_curvature(terms, chosen, trust * mass * (q - 2) / (factor * floored))

    def _congestion_at(self, theta: Floats, times: Floats) -> tuple[Floats, Floats]:
        """c, and its logarithmic derivative in θ."""
        assert self._congestion
        value, slope = np.empty((2, *theta.shape))
        # A c that vanishes with the density is taken just inside its domain.
        self._congestion.fill(np.maximum(theta, 1e-30), value, slope)
        if self._exits:
            value[:, self._exits.states], slope[:, self._exits.states] = 1.0, 0.0
        good = (value > 0) & np.isfinite(value)
        refuse_values(good, value, "congestion", self._space, times, "; it must be positive")
        return value, slope / value

    def _add_cross_curvature(self, terms: Terms, chosen: Floats, weight: Floats) -> None:
        """g depends on all the edges of a node: that adds `weight` a aᵀ, a the chosen rates."""
        links = self._links
        diagonal = (np.take(weight, links.ends, axis=1) * chosen**2).sum(axis=1)
        terms.curvature += diagonal
        terms.cross = lambda du: (
            links.transport(chosen, -weight * links.generator(chosen, du))
            + links.laplacian(diagonal, du)
        )

    def _ladder(self) -> list[CoarseLevel]:
        return ladder(self)

    def _velocity(self, rates: Floats) -> Floats:
        """(axes, states): the mean velocity that the rates give, less the diffusion's part."""
        grid, links = self.grid, self._links
        assert grid is not None
        spacing = np.array(grid.spacing)[self._axis]
        speed = np.where(self._edges() > 0, rates * spacing - self._viscosity / spacing, 0.0)
        place = self._axis.astype(np.int64) * links.size + links.ends
        total = np.bincount(place.ravel(), (speed * [[1], [-1]]).ravel(), grid.ndim * links.size)
        return np.asarray(total, float).reshape(grid.ndim, -1)

    def __repr__(self) -> str:
        assert self.grid is not None
        kinds = "/".join(dict.fromkeys(self.grid.boundary))
        return self._summary(
            f"{' × '.join(map(str, self.shape))} {kinds} nodes",
            None if self._space.free is None else f"{self._space.size:,} free",
            f"viscosity={self._viscosity:g}",
            *self._cost_names(),
            "congestion" if self._congestion or self._resistance is not None else None,
            f"exponent={self._exponent:g}" if self._exponent != 2 else None,
            None if self._drift is None else "drift",
            "exponential flux" if self._sharpness else None,
        )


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
