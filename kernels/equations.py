"""The time-discrete equations: their residuals, their Jacobian and Newton's update.

    F_n = u_n - u_{n+1} + a_n (ρ U_n - h_n)        G_n = θ_{n+1} - θ_n - b_n (flow_n + inflow)

U_n and Θ_n are the values at which step n evaluates h and the flow.
"""

from numba import prange

from .jit import Floats, Ints, kernel, leaf, parallel_kernel
from .operators import generator_row, laplacian_row, transport_row
from .vectors import row_sum


@leaf
def _step_residual(
    new: Floats, old: Floats, step: float, scale: float, source: Floats, out: Floats
) -> None:
    for i in range(len(out)):
        out[i] = (new[i] - old[i]) - step * (out[i] + scale * source[i])


@parallel_kernel
def residuals(
    a: Floats, b: Floats, discount: float, inflow: Floats, u: Floats, theta: Floats,
    stage_u: Floats, h: Floats, flow: Floats,
) -> None:  # fmt: skip
    """Turn `h` into F and `flow` into G, in place."""
    for n in prange(len(h)):
        _step_residual(u[n], u[n + 1], a[n], -discount, stage_u[n], h[n])
        _step_residual(theta[n + 1], theta[n], b[n], 1.0, inflow, flow[n])


@leaf
def _time_differences(
    discounted: float, u_new: Floats, u_old: Floats, stage_u: Floats, theta_new: Floats,
    theta_old: Floats, out_u: Floats, out_theta: Floats,
) -> None:  # fmt: skip
    for i in range(len(out_u)):
        out_u[i] = (u_new[i] - u_old[i]) + discounted * stage_u[i] - out_u[i]
    for i in range(len(out_u)):
        out_theta[i] = (theta_new[i] - theta_old[i]) - out_theta[i]


@parallel_kernel
def jacobian(
    blocks: Ints, ends: Ints, rates: Floats, curvature: Floats, a: Floats, b: Floats,
    discount: float, u: Floats, theta: Floats, stage_u: Floats, stage_theta: Floats,
    out_u: Floats, out_theta: Floats,
) -> None:  # fmt: skip
    """The change of (F, G) along (u, theta).

    On entry the outputs hold the changes of a h and b flow that do not come from Q or B.
    """
    for n in prange(len(out_u)):
        _time_differences(
            a[n] * discount, u[n], u[n + 1], stage_u[n], theta[n + 1], theta[n],
            out_u[n], out_theta[n],
        )  # fmt: skip
        generator_row(blocks, ends, rates[n], stage_u[n], -a[n], out_u[n])
        transport_row(blocks, ends, rates[n], stage_theta[n], -b[n], out_theta[n])
        laplacian_row(blocks, ends, curvature[n], stage_u[n], b[n], out_theta[n])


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
