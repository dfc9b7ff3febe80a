"""Elimination of leak - Q where edges join only states that are close in some order.

The matrix is factored as (D - L)(I - U) with L, U ≥ 0. Row k of `band` holds its entries of L, then
1/D, then its entries of U; `width` rows of padding stand before and after. Pivots are sums of
positive terms (Grassmann, Taksar and Heyman, 1985), so neither stiff rates nor a vanishing leak
cost any accuracy.

`unroll` is a tuple with one entry more than a narrow band's width, which thereby is known when the
kernel is compiled. For a wide band it has one entry.
"""

import numpy as np

from .jit import TINY, Floats, Ints, inlined, kernel


@inlined
def _width(unroll: tuple[int, ...], band: Floats) -> int:
    return len(unroll) - 1 if len(unroll) > 1 else band.shape[1] // 2


@inlined
def _factor_two_wide(flat: Floats, size: int) -> None:
    """Two levels of income are the commonest band. The rows in progress stay in registers."""
    lost, near, far = flat[12], flat[13], flat[14]
    back, next_lost, next_near = flat[16], flat[17], flat[18]
    for k in range(np.uint64(2), np.uint64(size + 2)):
        rows = flat[np.uint64(5) * k :]
        inverse, from_far = 1.0 / (lost + near + far), rows[10]
        lost, near, far = lost * inverse, near * inverse, far * inverse
        rows[2], rows[3], rows[4], rows[6] = inverse, near, far, back
        after_back, after_lost = rows[11] + from_far * near, rows[12] + from_far * lost
        lost, near, far = next_lost + back * lost, next_near + back * far, rows[9]
        back, next_lost, next_near = after_back, after_lost, rows[13]


@kernel
def factor_band(
    unroll: tuple[int, ...], rank: Ints, places: Ints, rates: Floats, leak: Floats, band: Floats
) -> None:
    """`places` holds each rate's place in the flattened band, and `rank` each state's row."""
    width, flat = np.uint64(_width(unroll, band)), band.reshape(-1)
    one, stride = np.uint64(1), np.uint64(2) * width + np.uint64(1)
    flat[:] = 0.0
    for k in range(len(rates)):
        flat[np.uint64(places[k])] += rates[k]
    # The middle of a row gathers its leak until it is the pivot's turn.
    for i in range(len(leak)):
        flat[np.uint64(rank[i]) * stride + width] = leak[i]
    if len(unroll) == 3:
        _factor_two_wide(flat, len(leak))
        return
    for k in range(width, width + np.uint64(len(leak))):
        middle = k * stride + width
        lost = pivot = flat[middle]
        for j in range(one, width + one):
            pivot += flat[middle + j]
        inverse = 1.0 / pivot
        flat[middle], lost = inverse, lost * inverse
        for j in range(one, width + one):
            share = flat[middle + j] * inverse
            # Only across a wide band can fill-in decay into slow denormal numbers.
            flat[middle + j] = share if len(unroll) > 1 or share > TINY else 0.0
        for i in range(one, width + one):
            below = middle + i * stride - i
            rate, kept = flat[below], flat[below + i]
            if len(unroll) > 1 or rate > 0.0:
                for j in range(one, width + one):
                    flat[below + j] += rate * flat[middle + j]
                flat[below + i] = kept + rate * lost


@kernel
def solve_band(
    unroll: tuple[int, ...], rank: Ints, band: Floats, transposed: bool, right: Floats, x: Floats
) -> Floats:
    """The solution for `right`. `x` is scratch, with a zero for each row of `band`."""
    width, flat = np.uint64(_width(unroll, band)), band.reshape(-1)
    one, stride = np.uint64(1), np.uint64(2) * width + np.uint64(1)
    size = np.uint64(len(right))
    for i in range(size):
        x[np.uint32(rank[i])] = right[i] + TINY
    # The nearest neighbour comes last in each sum, since it was computed last.
    if transposed:
        for k in range(width, width + size):
            total = x[k]
            for j in range(width):
                total += flat[(k - width + j) * stride + stride - one - j] * x[k - width + j]
            x[k] = total
        for back in range(size):
            row = width + size - one - back
            total = x[row]
            for j in range(width):
                total += flat[(row + width - j) * stride + j] * x[row + width - j]
            x[row] = total * flat[row * stride + width]
    else:
        for k in range(width, width + size):
            total = x[k]
            for j in range(width):
                total += flat[k * stride + j] * x[k - width + j]
            x[k] = total * flat[k * stride + width]
        for back in range(size):
            row = width + size - one - back
            total = x[row]
            for j in range(width):
                total += flat[row * stride + stride - one - j] * x[row + width - j]
            x[row] = total
    found = np.empty(len(right))
    for i in range(size):
        found[i] = x[np.uint32(rank[i])]
    return found
