"""Each kernel, and one iteration of the paper's method, in plain NumPy and SciPy.

They are what the kernels are tested and timed against. The grid is periodic and one-dimensional.
"""

import numpy as np
import scipy.sparse as sp
from scipy.linalg import solve_banded
from scipy.sparse.linalg import spsolve

from .reference import Floats


def hamiltonian(u: Floats, theta: Floats, viscosity: float) -> tuple[Floats, Floats, Floats]:
    """h without costs, the flow, and the rates to the right and to the left; rows are times."""
    scale = u.shape[1] ** 2
    slopes = np.stack((np.roll(u, -1, axis=1) - u, np.roll(u, 1, axis=1) - u))
    descent = np.maximum(-slopes, 0)
    right, left = rates = (viscosity + descent) * scale
    flux = right * theta - np.roll(left * theta, -1, axis=1)
    h = (viscosity * slopes - descent**2 / 2).sum(axis=0) * scale
    return h, np.roll(flux, 1, axis=1) - flux, rates


def h1_representative(right: Floats, dt: float, free_end: int) -> Floats:
    """Solve -δ²x/δt² + x = right, with a zero slope at one end (0 or -1) and zero at the other."""
    band = np.tile([[-(dt**-2)], [1 + 2 * dt**-2], [-(dt**-2)]], len(right))
    band[1, free_end] -= dt**-2
    return solve_banded((1, 1), band, right)


def project(theta: Floats) -> Floats:
    """Each row's closest probability vector, by sorting."""
    falling = -np.sort(-theta, axis=1)
    levels = (np.cumsum(falling, axis=1) - 1) / np.arange(1, theta.shape[1] + 1)
    kept = (falling > levels).sum(axis=1)
    return np.maximum(theta - levels[np.arange(len(theta)), kept - 1, None], 0)


def sweep(rates: Floats, dt: float, y: Floats, forward: bool) -> Floats:
    """Implicit steps with I - δt Q or its transpose, whose right sides are the rows of y."""
    y, size = y.copy(), y.shape[1]
    states = np.arange(size)
    ends = np.tile(states, 2), np.concatenate((np.roll(states, -1), np.roll(states, 1)))
    for n in range(len(y) - 1) if forward else reversed(range(len(y) - 1)):
        moves = sp.csc_array((dt * rates[:, n].ravel(), ends), shape=(size, size))
        matrix = sp.diags_array(1 + moves.sum(axis=1), format="csc") - moves
        new, old = (n + 1, n) if forward else (n, n + 1)
        y[new] = spsolve(matrix.T if forward else matrix, y[old] + y[new])
    return y


def paper_iteration(
    u: Floats, theta: Floats, viscosity: float, potential: Floats, dt: float, step: float
) -> tuple[Floats, Floats]:
    """One iteration on the implicit scheme, with the coupling f = m."""
    h, flow, _ = hamiltonian(u[:-1], theta[1:], viscosity)
    h += theta[1:] * theta.shape[1] + potential
    phi = h1_representative(flow - np.diff(theta, axis=0) / dt, dt, 0)
    psi = h1_representative(-np.diff(u, axis=0) / dt - h, dt, -1)
    return (
        np.concatenate((u[:-1] + step * phi, u[-1:])),
        np.concatenate((theta[:1], project(theta[1:] + step * psi))),
    )
