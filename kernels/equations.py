"""The time-discrete equations: their residuals, their Jacobian and Newton's update.

    F_n = u_n - u_{n+1} + a_n (ρ U_n - h_n)        G_n = θ_{n+1} - θ_n - b_n (flow_n + inflow)

U_n and Θ_n are the values at which step n evaluates h and the flow.
"""

from typing import NamedTuple

import numpy as np
from numba import prange

from .blocks import deposit, in_vectors, settle
from .jit import Floats, Ints, kernel, leaf, parallel_kernel
from .lanes import LANES, filled, read
from .vectors import row_sum


class Scheme(NamedTuple):
    """The steps a_n and b_n, and ρ."""

    value_step: Floats
    flow_step: Floats
    discount: float


class Path(NamedTuple):
    """u and θ at the nodes in time, and U and Θ in the steps."""

    u: Floats
    theta: Floats
    stage_u: Floats
    stage_theta: Floats


class Linearised(NamedTuple):
    """Q, B and the local part of C in each step. `slope` may have a single row."""

    blocks: Ints
    ends: Ints
    rates: Floats
    curvature: Floats
    slope: Floats


@leaf
def _step_residual(
    new: Floats, old: Floats, step: float, scale: float, source: Floats, out: Floats
) -> None:
    for i in range(len(out)):
        out[i] = (new[i] - old[i]) - step * (out[i] + scale * source[i])


@parallel_kernel
def residuals(scheme: Scheme, path: Path, inflow: Floats, h: Floats, flow: Floats) -> None:
    """Turn `h` into F and `flow` into G, in place. `inflow` may have a single row."""
    (a, b, discount), (u, theta, stage_u, _) = scheme, path
    stride = 1 if len(inflow) > 1 else 0
    for n in prange(len(h)):
        _step_residual(u[n], u[n + 1], a[n], -discount, stage_u[n], h[n])
        _step_residual(theta[n + 1], theta[n], b[n], 1.0, inflow[n * stride], flow[n])


@leaf
def _jacobian_row(
    scheme: Scheme, at: Linearised, x: Path, n: int, out_u: Floats, out_theta: Floats
) -> None:
    a, b = scheme.value_step[n], scheme.flow_step[n]
    u, theta, discounted = x.stage_u[n], x.stage_theta[n], a * scheme.discount
    slope = at.slope[n if len(at.slope) > 1 else 0]
    new, old = x.u[n], x.u[n + 1]
    for i in range(len(out_u)):
        out_u[i] = (new[i] - old[i]) + discounted * u[i] - a * slope[i] * theta[i]
    new, old = x.theta[n + 1], x.theta[n]
    for i in range(len(out_u)):
        out_theta[i] = new[i] - old[i]
    ups, downs, bends = at.rates[n, 0], at.rates[n, 1], at.curvature[n]
    for block in at.blocks:
        first, tail, head, whole = block[0], block[2], block[3], in_vectors(block)
        owed_u = owed_theta = filled(0.0)
        for k in range(0, whole, LANES):
            i, j, up, down = tail + k, head + k, read(ups, first + k), read(downs, first + k)
            p = read(u, j) - read(u, i)
            flux = b * (read(bends, first + k) * p - (up * read(theta, i) - down * read(theta, j)))
            owed_u = deposit(out_u, i, j, -a * p * up, a * p * down, owed_u)
            owed_theta = deposit(out_theta, i, j, 0.0 - flux, flux, owed_theta)
        settle(out_u, block, owed_u)
        settle(out_theta, block, owed_theta)
        for link in range(np.uint64(first + whole), np.uint64(first + block[1])):
            left, right = np.uint32(at.ends[0, link]), np.uint32(at.ends[1, link])
            rise, net = u[right] - u[left], ups[link] * theta[left] - downs[link] * theta[right]
            carried = b * (bends[link] * rise - net)
            out_u[left] -= a * rise * ups[link]
            out_u[right] += a * rise * downs[link]
            out_theta[left] -= carried
            out_theta[right] += carried


@parallel_kernel
def jacobian(scheme: Scheme, at: Linearised, x: Path, out_u: Floats, out_theta: Floats) -> None:
    """The change of (F, G) along x, as far as it comes from Q, B and the local part of C."""
    for n in prange(len(out_u)):
        _jacobian_row(scheme, at, x, np.int64(n), out_u[n], out_theta[n])


@leaf
def _scale_row(total: float, theta: Floats) -> None:
    mass = row_sum(theta)
    if total > 0.0 and mass > 0.0:
        scale = total / mass
        for i in range(len(theta)):
            theta[i] *= scale


@parallel_kernel
def scale_rows(totals: Floats, theta: Floats) -> None:
    """Scale each row to its total, where that is positive."""
    for n in prange(len(theta)):
        _scale_row(totals[n], theta[n])


@leaf
def _move_distribution(
    change: Floats, slope: Floats, per_cost: float, least: float, total: float, theta: Floats
) -> None:
    for i in range(len(theta)):
        # An entry may shrink tenfold, and faster once emptying it would hardly change the cost.
        floor = min(max(abs(slope[i] * theta[i]) * per_cost, least), 0.1) * theta[i]
        moved = theta[i] - change[i]
        theta[i] = floor if moved < floor else moved
    _scale_row(total, theta)


@parallel_kernel
def move_distributions(
    change: Floats, slope: Floats, per_cost: float, least: float, totals: Floats, theta: Floats
) -> None:
    """θ -= change, kept non-negative and scaled to `totals` where those are positive."""
    for n in prange(len(theta)):
        _move_distribution(change[n], slope[n], per_cost, least, totals[n], theta[n])


@kernel
def nudge(theta: Floats, scale: float, out: Floats) -> None:
    """The density just above θ's, at which an elementwise cost is differenced. Flat arrays."""
    for i in range(len(theta)):
        out[i] = scale * theta[i] * (1.0 + 1e-6) + 1e-200


@kernel
def secant(theta: Floats, at: Floats, beside: Floats, scale: float, out: Floats) -> None:
    """The slope in θ of a cost between θ and `nudge`'s point; 0 where it is only rounding."""
    for i in range(len(theta)):
        rise = beside[i] - at[i]
        slope = rise / (theta[i] * 1e-6 + 1e-200 / scale)
        out[i] = 0.0 if abs(rise) <= 2e-15 * abs(at[i]) else slope
