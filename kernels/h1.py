"""The Thomas solves for Φ and Ψ, the H¹ representatives of the two equations' defects.

Every state has the same tridiagonal matrix in time, -δ²/δt² + 1, so it is factored once and the
states are the inner, vectorised loop.
"""

from numba import njit, prange

from .jit import OPTIONS, Floats, leaf


@njit(cache=True, **OPTIONS)
def factor_h1(stiffness: float, pivots: Floats) -> None:
    """Inverse pivots for a zero value before the first row and a zero slope after the last."""
    carried = 0.0
    for n in range(len(pivots)):
        diagonal = 1.0 + stiffness * (2.0 if n < len(pivots) - 1 else 1.0)
        pivots[n] = carried = 1.0 / (diagonal - stiffness * stiffness * carried)


@leaf
def _solve_states(
    pivots: Floats, stiffness: float, reverse: bool, scale: float, defect: Floats, first: int,
    last: int, scratch: Floats, x: Floats,
) -> None:  # fmt: skip
    rows, width = len(pivots), last - first
    for n in range(rows):
        right, row = defect[rows - 1 - n if reverse else n, first:last], scratch[n]
        gain, pull = scale * pivots[n], stiffness * pivots[n]
        if n == 0:
            for i in range(width):
                row[i] = gain * right[i]
        else:
            before = scratch[n - 1]
            for i in range(width):
                row[i] = gain * right[i] + pull * before[i]
    for n in range(rows - 1, -1, -1):
        target, row = x[rows - 1 - n if reverse else n, first:last], scratch[n]
        if n < rows - 1:
            after, pull = scratch[n + 1], stiffness * pivots[n]
            for i in range(width):
                row[i] += pull * after[i]
        for i in range(width):
            target[i] += row[i]


@njit(parallel=True, cache=True, **OPTIONS)
def add_h1(
    pivots: Floats, stiffness: float, reverse: bool, scale: float, defect: Floats, scratch: Floats,
    x: Floats,
) -> None:  # fmt: skip
    """x += the solution for the right side scale * defect. `reverse` swaps the two ends.

    `scratch` is (threads, rows, width): strips of that many states are solved in cache.
    """
    threads, width, size = len(scratch), scratch.shape[2], x.shape[1]
    strips = (size + width - 1) // width
    for worker in prange(threads):
        for strip in range(strips * worker // threads, strips * (worker + 1) // threads):
            first = int(strip) * width
            _solve_states(
                pivots, stiffness, reverse, scale, defect, first, min(first + width, size),
                scratch[worker], x,
            )  # fmt: skip
