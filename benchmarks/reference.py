"""A game in plain NumPy and SciPy, sharing no code with fastmfg. It checks fastmfg's answers."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy.sparse.linalg import gmres, splu

Floats = NDArray[np.float64]
Flags = NDArray[np.bool_]

#: A slope of u below this counts as flat, where rates with an exponent below 2 have no derivative.
FLAT_SLOPE = 1e-9


@dataclass
class Reference:
    """Directed edges with the rate base + min(g mobility max(u_source - u_target, 0), max_rates).

    g is |∇u|^(exponent - 2) / congestion in the source, with the upwind gradient.
    """

    sources: NDArray[np.intp]
    targets: NDArray[np.intp]
    base: Floats
    mobility: Floats
    #: The running cost of each state, from θ and t.
    cost: Callable[[Floats, float], Floats]
    discount: float = 0.0
    max_rates: float = np.inf
    exponent: float = 2.0
    #: Of each state, from θ.
    congestion: Callable[[Floats], Floats] = np.ones_like
    #: Walls and exits, where θ is 0 and u is `exit_cost`.
    outside: Flags | np.bool_ = np.False_
    exit_cost: Floats | float = 0.0
    #: The mass that enters each state per unit of time.
    inflow: Floats | float = 0.0

    def with_exits(self, exits: Flags, exit_cost: Floats, inflow: Floats) -> "Reference":
        closed = self.without_edges_from(exits)
        return replace(
            closed, outside=self.outside | exits, exit_cost=exits * exit_cost, inflow=inflow
        )

    def without_edges_from(self, states: Flags) -> "Reference":
        kept = ~states[self.sources]
        return replace(self, base=kept * self.base, mobility=kept * self.mobility)

    def stranded(self) -> Flags:
        """The states from which no path leads to an exit."""
        used = self.base + self.mobility > 0
        return ~_reached(self.targets[used], self.sources[used], self.outside)

    def forced_from(self, states: Flags) -> Flags:
        """These states, and all that their players are forced into sooner or later."""
        return _reached(self.sources[self.base > 0], self.targets[self.base > 0], states)

    def best_moves(self, u: Floats, theta: Floats) -> tuple[Floats, Floats]:
        """The rate of each edge, and what choosing its rates costs in each state."""
        chosen, ease = self._chosen_rates(u[self.sources] - u[self.targets], theta)
        effort = (1 - 1 / self.exponent) * chosen**2 / np.where(ease > 0, ease, 1.0)
        return self.base + chosen, np.bincount(self.sources, effort, len(u))

    def _chosen_rates(self, drop: Floats, theta: Floats) -> tuple[Floats, Floats]:
        """From the fall of u along each edge: the chosen rates, and g times the mobility."""
        descent = np.maximum(drop, 0.0)
        slope = np.sqrt(np.bincount(self.sources, self.mobility * descent**2, len(theta)))
        factor = np.where(slope > 0, slope, 1.0) ** (self.exponent - 2) / self.congestion(theta)
        ease = factor[self.sources] * self.mobility
        return np.minimum(ease * descent, self.max_rates), ease

    def terms(self, u: Floats, theta: Floats, t: float = 0.0) -> tuple[Floats, Floats, Floats]:
        """h, the net flow into each state, and the rate of each edge."""
        size, (rates, effort) = len(u), self.best_moves(u, theta)
        gain = np.bincount(self.sources, rates * (u[self.targets] - u[self.sources]), size)
        return (
            self.cost(theta, t) + effort + gain,
            self._net(rates * theta[self.sources], size),
            rates,
        )

    def cost_sizes(self, u: Floats, theta: Floats, t: float = 0.0) -> Floats:
        """The absolute costs that players pay. Their change with θ counts, as costs may cancel."""
        cost = self.cost(theta, t)
        change = (self.cost(1.001 * theta, t) - cost) / 0.001
        return np.maximum(np.abs(cost), np.abs(change)) + np.abs(self.best_moves(u, theta)[1])

    def rate_error(self, u: Floats, theta: Floats, rates: sp.csr_array, u_size: Floats) -> float:
        """How far `rates` are from the game's own, beyond rounding, relative to a state's total."""
        size, drop = len(u), u[self.sources] - u[self.targets]
        blur = 4 * np.spacing(np.abs(u[self.sources]) + u_size[self.sources])
        blur += FLAT_SLOPE / np.sqrt(np.where(self.mobility > 0, self.mobility, 1.0))
        chosen, blurred = (self._chosen_rates(drop + shift, theta)[0] for shift in (0.0, blur))
        own = sp.csr_array((self.base + chosen, (self.sources, self.targets)), shape=(size, size))
        excess = abs(rates - own).sum(axis=1) - np.bincount(
            self.sources, abs(blurred - chosen), size
        )
        return np.maximum(excess / (1 + own.sum(axis=1)), 0.0).max()

    def _net(self, flux: Floats, size: int) -> Floats:
        return np.bincount(self.targets, flux, size) - np.bincount(self.sources, flux, size)

    def generator(self, rates: Floats, size: int) -> sp.csr_array:
        matrix = sp.csr_array((rates, (self.sources, self.targets)), shape=(size, size))
        return matrix - sp.diags_array(matrix.sum(axis=1))

    def defects(
        self, u: Floats, theta: Floats, dt: float, scheme: str = "implicit"
    ) -> tuple[Floats, Floats]:
        """The value and distribution equations of each step, times δt."""
        value, moved = np.empty((2, len(u) - 1, u.shape[1]))
        for n in range(len(u) - 1):
            for_h, for_flow = stages(u, theta, n, dt, scheme)
            value[n] = u[n] - u[n + 1] - dt * (self.terms(*for_h)[0] - self.discount * for_h[0])
            moved[n] = theta[n + 1] - theta[n] - dt * self.terms(*for_flow)[1]
        return value, moved

    def residual(self, u: Floats, theta: Floats, dt: float) -> float:
        """How far exact sweeps of the implicit scheme would move u and θ, relative to each.

        This is the solver's own measure, for games with unbounded quadratic rates and no exits.
        """
        u, theta = u.reshape(len(u), -1), theta.reshape(len(u), -1)
        (value, moved), size = self.defects(u, theta, dt), u.shape[1]
        steps = [
            sp.eye_array(size) - dt * self.generator(self.terms(u[n], theta[n + 1])[2], size)
            for n in range(len(value))
        ]
        du, dtheta = np.zeros((2, *u.shape))
        for n in reversed(range(len(value))):
            discounted = steps[n] + dt * self.discount * sp.eye_array(size)
            (du[n],) = sweep(discounted, du[n + 1] + value[n])
        for n in range(len(value)):
            bend = self.mobility * (u[n, self.sources] > u[n, self.targets])
            flux = bend * theta[n + 1, self.sources] * (du[n, self.sources] - du[n, self.targets])
            (dtheta[n + 1],) = sweep(steps[n].T, dtheta[n] + moved[n] + dt * self._net(flux, size))
        return max(np.abs(du).max() / (np.abs(u).max() or 1), np.abs(dtheta).max() / theta.max())


def stages(
    u: Floats, theta: Floats, n: int, dt: float, scheme: str
) -> list[tuple[Floats, Floats, float]]:
    """The u, θ and t at which step n takes h, and those at which it takes the flow."""
    middle = (u[n] + u[n + 1]) / 2, (theta[n] + theta[n + 1]) / 2, (n + 0.5) * dt
    return {
        "implicit": [(u[n], theta[n + 1], n * dt)] * 2,
        "gomes-saude": [(u[n], theta[n], n * dt), (u[n + 1], theta[n + 1], (n + 1) * dt)],
        "midpoint": [middle] * 2,
    }[scheme]


def sweep(matrix: sp.csr_array, *rights: Floats) -> list[Floats]:
    """Solve one implicit step, an M-matrix, for each right-hand side."""
    size = matrix.shape[0]
    if size > 600 and matrix.nnz > 5 * size:  # a random graph's factors are dense
        options = {"M": sp.diags_array(1 / matrix.diagonal()), "restart": 100, "maxiter": 10}
        found = [gmres(matrix, right, rtol=1e-6, **options) for right in rights]
        if not any(failed for _, failed in found):
            return [x for x, _ in found]
    # Without pivoting, the rounding of a huge entry stays in the states that depend on it.
    factors = splu(sp.csc_array(matrix), "MMD_AT_PLUS_A", diag_pivot_thresh=0.0)
    return [factors.solve(right) for right in rights]


def _reached(sources: NDArray[np.intp], targets: NDArray[np.intp], start: Flags) -> Flags:
    reached = start.copy()
    while (entering := reached[sources] & ~reached[targets]).any():
        reached[targets[entering]] = True
    return reached


def no_cost(theta: Floats, t: float) -> Floats:
    return np.zeros_like(theta)


def grid_reference(
    spacing: tuple[float, ...],
    periodic: tuple[bool, ...],
    free: Flags,
    viscosity: float,
    cost: Callable[[Floats, float], Floats],
    discount: float = 0.0,
) -> Reference:
    """The upwind scheme on the `free` cells of a box. `cost` takes and gives the grid's shape."""
    index = np.arange(free.size).reshape(free.shape)
    edges = []
    for axis, position in enumerate(np.indices(free.shape)):
        for shift in (-1, 1):
            inside = periodic[axis] | (
                (position + shift >= 0) & (position + shift < free.shape[axis])
            )
            keep = inside & free & np.roll(free, -shift, axis)
            weight = np.full(keep.sum(), spacing[axis] ** -2)
            edges.append((index[keep], np.roll(index, -shift, axis)[keep], weight))
    sources, targets, mobility = map(np.concatenate, zip(*edges, strict=True))

    def flat_cost(theta: Floats, t: float) -> Floats:
        density = np.where(free, theta.reshape(free.shape) / np.prod(spacing), 1.0)
        return (cost(density, t) * free).ravel()

    base = viscosity * mobility
    return Reference(sources, targets, base, mobility, flat_cost, discount, outside=~free.ravel())


def graph_reference(
    mobility: sp.csr_array,
    base_rates: sp.csr_array,
    cost: Callable[[Floats, float], Floats],
    discount: float = 0.0,
) -> Reference:
    chosen, forced = sp.coo_array(mobility), sp.coo_array(base_rates)
    return Reference(
        np.concatenate((chosen.row, forced.row)),
        np.concatenate((chosen.col, forced.col)),
        np.concatenate((np.zeros(chosen.nnz), forced.data)),
        np.concatenate((chosen.data, np.zeros(forced.nnz))),
        cost,
        discount,
    )
