"""Sparse LU of one time step's coupled system, in 2 × 2 blocks (u, θ) per state:

    [ keep (leak_u - tau_u Q)         -slope                ]
    [ tau_θ B + anchor          leak_θ - tau_θ (Q + D)ᵀ     ]

A pattern without fill-in gives the incomplete factorisation.
"""

from typing import NamedTuple

import numpy as np
from numba import prange

from .jit import TINY, Floats, Ints, kernel, leaf, parallel_kernel
from .steps import Factors, Pattern


class LinkTerms(NamedTuple):
    """Q, D and B on each link, step by step."""

    #: (2, links): the tail and the head.
    ends: Ints
    rates: Floats
    #: Like `rates`, or (steps, 0, 0) without congestion.
    crowding: Floats
    curvature: Floats


class Coefficients(NamedTuple):
    """The rest of each step's matrix."""

    #: (steps, 4, d): keep, slope, anchor and leak_θ.
    diagonal: Floats
    leak_u: Floats
    tau_u: Floats
    tau_theta: Floats


@leaf
def _assemble(
    pattern: Pattern, terms: LinkTerms, coefficients: Coefficients, factors: Factors, n: int
) -> None:
    order, rank, places, ends = pattern.order, pattern.rank, pattern.places, terms.ends
    rates, crowding, curvature = terms.rates[n], terms.crowding[n], terms.curvature[n]
    diagonal, leak = coefficients.diagonal[n], coefficients.leak_u[n]
    tau_u, tau_theta = coefficients.tau_u[n], coefficients.tau_theta[n]
    values, pivots = factors.values[n], factors.pivots[n]
    for k in range(len(values)):
        values[k, 0] = values[k, 1] = values[k, 2] = values[k, 3] = 0.0
    for i in range(len(order)):
        state = order[i]
        pivots[i, 0], pivots[i, 1] = diagonal[0, state] * leak, -diagonal[1, state]
        pivots[i, 2], pivots[i, 3] = diagonal[2, state], diagonal[3, state]
    for side in range(2):
        for link in range(places.shape[1]):
            out, back, state = places[side, link], places[1 - side, link], ends[side, link]
            if out < 0:
                continue
            leaving = tau_u * diagonal[0, state] * rates[side, link]
            moving = tau_theta * (
                rates[side, link] + (crowding[side, link] if crowding.size else 0)
            )
            bend = tau_theta * curvature[link]
            values[out, 0] -= leaving
            values[out, 2] -= bend
            values[back, 3] -= moving
            pivots[rank[state], 0] += leaving
            pivots[rank[state], 2] += bend
            pivots[rank[state], 3] += moving


@leaf
def _factor(pattern: Pattern, values: Floats, pivots: Floats, row: Floats) -> None:
    indptr, indices, middle = pattern.indptr, pattern.indices, pattern.middle
    for i in range(len(pivots)):
        for c in range(4):
            row[i, c] = pivots[i, c]
        for k in range(indptr[i], indptr[i + 1]):
            for c in range(4):
                row[indices[k], c] = values[k, c]
        for k in range(indptr[i], middle[i]):
            j = indices[k]
            a = row[j, 0] * pivots[j, 0] + row[j, 1] * pivots[j, 2]
            b = row[j, 0] * pivots[j, 1] + row[j, 1] * pivots[j, 3]
            e = row[j, 2] * pivots[j, 0] + row[j, 3] * pivots[j, 2]
            f = row[j, 2] * pivots[j, 1] + row[j, 3] * pivots[j, 3]
            if abs(a) + abs(b) + abs(e) + abs(f) < TINY:
                a = b = e = f = 0.0
            else:
                for m in range(np.uint64(middle[j]), np.uint64(indptr[j + 1])):
                    t = np.uint32(indices[m])
                    v0, v1, v2, v3 = values[m, 0], values[m, 1], values[m, 2], values[m, 3]
                    row[t, 0] -= a * v0 + b * v2
                    row[t, 1] -= a * v1 + b * v3
                    row[t, 2] -= e * v0 + f * v2
                    row[t, 3] -= e * v1 + f * v3
            values[k, 0], values[k, 1], values[k, 2], values[k, 3] = a, b, e, f
        for k in range(middle[i], indptr[i + 1]):
            for c in range(4):
                values[k, c] = row[indices[k], c]
        scale = 1.0 / (row[i, 0] * row[i, 3] - row[i, 1] * row[i, 2])
        pivots[i, 0], pivots[i, 1] = scale * row[i, 3], -scale * row[i, 1]
        pivots[i, 2], pivots[i, 3] = -scale * row[i, 2], scale * row[i, 0]


@parallel_kernel
def factor_coupled(
    pattern: Pattern, terms: LinkTerms, coefficients: Coefficients, out: Factors, scratch: Floats
) -> None:
    """Fill `out` with blocks of four numbers; `scratch` is (threads, d, 4)."""
    for worker in prange(len(scratch)):
        for n in range(worker, len(terms.rates), len(scratch)):
            _assemble(pattern, terms, coefficients, out, n)
            _factor(pattern, out.values[n], out.pivots[n], scratch[worker])


@leaf
def _reduce_row(
    indices: Ints, values: Floats, first: int, last: int, i: int, x: Floats
) -> tuple[float, float]:
    u, theta = x[i, 0], x[i, 1]
    for k in range(np.uint64(first), np.uint64(last)):
        j = np.uint32(indices[k])
        u -= values[k, 0] * x[j, 0] + values[k, 1] * x[j, 1]
        theta -= values[k, 2] * x[j, 0] + values[k, 3] * x[j, 1]
    return u, theta


@kernel
def solve_coupled(pattern: Pattern, factors: Factors, n: int, x: Floats) -> None:
    """Solve step n in place; x is (d, 2) in elimination order."""
    indptr, indices, middle = pattern.indptr, pattern.indices, pattern.middle
    values, pivots = factors.values[n], factors.pivots[n]
    for i in range(len(x)):
        u, theta = _reduce_row(indices, values, indptr[i], middle[i], i, x)
        x[i, 0], x[i, 1] = u + TINY, theta + TINY
    for i in range(len(x) - 1, -1, -1):
        u, theta = _reduce_row(indices, values, middle[i], indptr[i + 1], i, x)
        x[i, 0] = pivots[i, 0] * u + pivots[i, 1] * theta
        x[i, 1] = pivots[i, 2] * u + pivots[i, 3] * theta


@kernel
def sweep_coupled(
    pattern: Pattern, factors: Factors, weight: Floats, r: Floats, x: Floats, out: Floats
) -> None:
    """Block Gauss-Seidel in time, backward then forward.

    `r` and `out` are (2, steps + 1, d), with the last u and the first θ of `out` given. `x` (d, 2)
    is scratch.
    """
    order, steps = pattern.order, len(factors.pivots)
    r_u, r_theta, u, theta = r[0], r[1], out[0], out[1]
    for step in range(2 * steps):
        forward = step >= steps
        n = step - steps if forward else steps - 1 - step
        w = weight[n]
        for i in range(len(order)):
            state = order[i]
            x[i, 0] = u[n + 1, state] + w * r_u[n, state]
            x[i, 1] = (theta[n, state] if forward else 0.0) + w * r_theta[n + 1, state]
        solve_coupled(pattern, factors, n, x)
        for i in range(len(order)):
            state = order[i]
            u[n, state] = (x[i, 0] - (1.0 - w) * u[n + 1, state]) / w
            if forward:
                theta[n + 1, state] = (x[i, 1] - (1.0 - w) * theta[n, state]) / w
