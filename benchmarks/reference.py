"""A game in plain NumPy and SciPy, sharing no code with fastmfg. It checks fastmfg's answers."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy.sparse.linalg import gmres, spsolve

Floats = NDArray[np.float64]


@dataclass
class Reference:
    """Directed edges with the rate base + mobility * max(u_source - u_target, 0)."""

    sources: NDArray[np.intp]
    targets: NDArray[np.intp]
    base: Floats
    mobility: Floats
    #: The running cost of each state, from θ and t.
    cost: Callable[[Floats, float], Floats]
    discount: float = 0.0

    def terms(self, u: Floats, theta: Floats, t: float = 0.0) -> tuple[Floats, Floats, Floats]:
        """h, the net flow into each state, and the rate of each edge."""
        size, p = len(u), u[self.targets] - u[self.sources]
        descent = np.maximum(-p, 0.0)
        rates = self.base + self.mobility * descent
        edge_costs = self.base * p - self.mobility * descent**2 / 2
        h = np.bincount(self.sources, edge_costs, size) + self.cost(theta, t)
        return h, self._net(rates * theta[self.sources], size), rates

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
            middle = (u[n] + u[n + 1]) / 2, (theta[n] + theta[n + 1]) / 2, (n + 0.5) * dt
            for_h, for_flow = {
                "implicit": [(u[n], theta[n + 1], n * dt)] * 2,
                "gomes-saude": [(u[n], theta[n], n * dt), (u[n + 1], theta[n + 1], (n + 1) * dt)],
                "midpoint": [middle] * 2,
            }[scheme]
            value[n] = u[n] - u[n + 1] - dt * (self.terms(*for_h)[0] - self.discount * for_h[0])
            moved[n] = theta[n + 1] - theta[n] - dt * self.terms(*for_flow)[1]
        return value, moved

    def residual(self, u: Floats, theta: Floats, dt: float) -> float:
        """How far exact sweeps of the implicit scheme would move u and θ, relative to each."""
        u, theta = u.reshape(len(u), -1), theta.reshape(len(u), -1)
        (value, moved), size = self.defects(u, theta, dt), u.shape[1]
        steps = [
            sp.eye_array(size) - dt * self.generator(self.terms(u[n], theta[n + 1])[2], size)
            for n in range(len(value))
        ]
        du, dtheta = np.zeros((2, *u.shape))
        for n in reversed(range(len(value))):
            du[n] = _solve(steps[n] + dt * self.discount * sp.eye_array(size), du[n + 1] + value[n])
        for n in range(len(value)):
            bend = self.mobility * (u[n, self.sources] > u[n, self.targets])
            flux = bend * theta[n + 1, self.sources] * (du[n, self.sources] - du[n, self.targets])
            dtheta[n + 1] = _solve(steps[n].T, dtheta[n] + moved[n] + dt * self._net(flux, size))
        return max(np.abs(du).max() / (np.abs(u).max() or 1), np.abs(dtheta).max() / theta.max())


def _solve(matrix: sp.csr_array, right: Floats) -> Floats:
    if len(right) > 400 and matrix.nnz > 5 * len(right):  # a random graph's factors are dense
        scaled = sp.diags_array(1 / matrix.diagonal())
        x, failed = gmres(matrix, right, rtol=1e-6, M=scaled, restart=100, maxiter=10)
        if not failed:
            return x
    return spsolve(sp.csc_array(matrix), right)


def grid_reference(
    spacing: tuple[float, ...],
    periodic: tuple[bool, ...],
    free: NDArray[np.bool_],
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

    return Reference(sources, targets, viscosity * mobility, mobility, flat_cost, discount)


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
