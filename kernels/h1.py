"""The Thomas solves for Φ and Ψ, the H¹ representatives of the two equations' defects.

Every state has the same tridiagonal matrix in time, -δ²/δt² + 1, so it is factored once and the
states are the inner, vectorised loop.
"""

from numba import prange

from .jit import Floats, kernel, leaf, parallel_kernel


@kernel
def factor_h1(stiffness: float, pivots: Floats) -> None:
    """Inverse pivots for a zero value before the first row and a zero slope after the last."""
    carried = 0.0
    for n in range(len(pivots)):
        diagonal = 1.0 + stiffness * (2.0 if n < len(pivots) - 1 else 1.0)
        pivots[n] = carried = 1.0 / (diagonal - stiffness * stiffness * carried)


@leaf
def _solve_strip(
    pivots: Floats, stiffness: float, reverse: bool, width: int, strip: Floats
) -> None:
    """Thomas's recurrences in place, on right sides that are already times their pivots."""
    rows = len(pivots)
    for step in range(2 * rows - 2):
        n, other = (
            (step + 1, step) if step < rows - 1 else (2 * rows - 3 - step, 2 * rows - 2 - step)
        )
        pull = stiffness * pivots[n]
        row, beside = (
            (strip[rows - 1 - n], strip[rows - 1 - other]) if reverse else (strip[n], strip[other])
        )
        for i in range(width):
            row[i] += pull * beside[i]


@leaf
def _defect(
    gain: float, new: Floats, old: Floats, dt: float, rate: Floats, scale: float, source: Floats,
    out: Floats,
) -> None:  # fmt: skip
    per_dt = 1.0 / dt
    for i in range(len(new)):
        out[i] = gain * ((new[i] - old[i]) * per_dt - (rate[i] + scale * source[i]))


@leaf
def _add_strip(
    pivots: Floats, dt: float, step: float, discount: float, inflow: Floats, h: Floats,
    flow: Floats, stage_u: Floats, u: Floats, theta: Floats, cells: slice, phi: Floats, psi: Floats,
    out_u: Floats, out_theta: Floats,
) -> None:  # fmt: skip
    rows, width = len(pivots), cells.stop - cells.start
    for n in range(rows):
        _defect(
            step * pivots[n], u[n, cells], u[n + 1, cells], dt, h[n, cells], -discount,
            stage_u[n, cells], psi[n],
        )  # fmt: skip
        _defect(
            -step * pivots[rows - 1 - n], theta[n + 1, cells], theta[n, cells], dt, flow[n, cells],
            1.0, inflow[cells], phi[n],
        )  # fmt: skip
    _solve_strip(pivots, 1.0 / (dt * dt), True, width, phi)
    _solve_strip(pivots, 1.0 / (dt * dt), False, width, psi)
    for n in range(rows):
        for change, target in ((phi[n], out_u[n, cells]), (psi[n], out_theta[n, cells])):
            for i in range(width):
                target[i] += change[i]


@parallel_kernel
def add_h1(
    pivots: Floats, dt: float, step: float, discount: float, inflow: Floats, h: Floats,
    flow: Floats, stage_u: Floats, u: Floats, theta: Floats, scratch: Floats,
    out_u: Floats, out_theta: Floats,
) -> None:  # fmt: skip
    """out_u += step Φ and out_theta += step Ψ; the outputs may be views of u and theta.

    Φ is zero after its last row and flat before its first, and Ψ the reverse. u and theta have one
    row more than the rest. `scratch` is (threads, 2, rows, width): strips of that many states are
    solved in cache.
    """
    threads, width, size = len(scratch), scratch.shape[3], u.shape[1]
    strips = (size + width - 1) // width
    for worker in prange(threads):
        for strip in range(strips * worker // threads, strips * (worker + 1) // threads):
            first = int(strip) * width
            _add_strip(
                pivots, dt, step, discount, inflow, h, flow, stage_u, u, theta,
                slice(first, min(first + width, size)), scratch[worker, 0], scratch[worker, 1],
                out_u, out_theta,
            )  # fmt: skip
