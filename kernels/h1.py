"""The Thomas solves for Φ and Ψ, the H¹ representatives of the two equations' defects.

Every state has the same tridiagonal matrix in time, -δ²/δt² + 1, so it is factored once and the
states are the inner, vectorised loop.
"""

from typing import NamedTuple

from numba import prange

from .jit import Floats, kernel, leaf, parallel_kernel

#: The arrays that receive the moves of u and of θ.
Moves = tuple[Floats, Floats]


class Trajectory(NamedTuple):
    """An iterate, and the terms of both equations along it."""

    #: These two have one row more than the terms.
    u: Floats
    theta: Floats
    dt: float
    h: Floats
    discount: float
    #: The u that is discounted in each step.
    stage_u: Floats
    flow: Floats
    #: One row for each step, or a single one.
    inflow: Floats


class _Equation(NamedTuple):
    """(new - old) / dt = rate + scale * source, in one step."""

    new: Floats
    old: Floats
    rate: Floats
    scale: float
    source: Floats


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
def _defect(gain: float, equation: _Equation, dt: float, out: Floats) -> None:
    new, old, rate, scale, source = equation
    per_dt = 1.0 / dt
    for i in range(len(new)):
        out[i] = gain * ((new[i] - old[i]) * per_dt - (rate[i] + scale * source[i]))


@leaf
def _add_strip(
    pivots: Floats, step: float, trajectory: Trajectory, cells: slice, scratch: Floats, out: Moves
) -> None:
    u, theta, dt, h, discount, stage_u, flow, inflow = trajectory
    (out_u, out_theta), phi, psi = out, scratch[0], scratch[1]
    rows, width = len(pivots), cells.stop - cells.start
    for n in range(rows):
        value = _Equation(u[n, cells], u[n + 1, cells], h[n, cells], -discount, stage_u[n, cells])
        _defect(step * pivots[n], value, dt, psi[n])
        arriving = inflow[n if len(inflow) > 1 else 0, cells]
        mass = _Equation(theta[n + 1, cells], theta[n, cells], flow[n, cells], 1.0, arriving)
        _defect(-step * pivots[rows - 1 - n], mass, dt, phi[n])
    _solve_strip(pivots, 1.0 / (dt * dt), True, width, phi)
    _solve_strip(pivots, 1.0 / (dt * dt), False, width, psi)
    for n in range(rows):
        for change, target in ((phi[n], out_u[n, cells]), (psi[n], out_theta[n, cells])):
            for i in range(width):
                target[i] += change[i]


@parallel_kernel
def add_h1(
    pivots: Floats, step: float, trajectory: Trajectory, scratch: Floats, out: Moves
) -> None:
    """out += step (Φ, Ψ); the outputs may be views of u and theta.

    Φ is zero after its last row and flat before its first, and Ψ the reverse. `scratch` is
    (threads, 2, rows, width): strips of that many states are solved in cache.
    """
    threads, width, size = len(scratch), scratch.shape[3], trajectory.u.shape[1]
    strips = (size + width - 1) // width
    for worker in prange(threads):
        for strip in range(strips * worker // threads, strips * (worker + 1) // threads):
            first = int(strip) * width
            cells = slice(first, min(first + width, size))
            _add_strip(pivots, step, trajectory, cells, scratch[worker], out)
