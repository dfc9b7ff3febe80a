"""Sweeps on a path or a ring, where link i joins states i and i + 1: cyclic Thomas solves.

The ring is cut at a few separator states. The segments between them are eliminated
independently, one per thread, and a small dense system joins them. Pivots are sums of positive
terms (as in the Grassmann-Taksar-Heyman algorithm), so stiff rates cost no accuracy.

Step n solves (leak[n] - tau[n] Q) X = previous + weight[n] * y, or its transpose, and stores
(X - (1 - weight[n]) * previous) / weight[n] in y.
"""

import numpy as np
from numba import prange

from .jit import TINY, Floats, Ints, leaf, parallel_kernel


@leaf
def _pivots(rates: Floats, tau: Floats, leak: Floats, n: int, s: int, e: int, out: Floats) -> None:
    # Four time steps at once hide the latency of the division.
    last = len(rates) - 1
    n1, n2, n3 = min(n + 1, last), min(n + 2, last), min(n + 3, last)
    t0, t1, t2, t3 = tau[n], tau[n1], tau[n2], tau[n3]
    m0, m1, m2, m3 = leak[n], leak[n1], leak[n2], leak[n3]
    k0 = k1 = k2 = k3 = 1.0
    for i in range(np.uint64(s + 1), np.uint64(e)):
        j = i - np.uint64(1)
        k0, k1 = m0 + t0 * rates[n, 1, j] * k0, m1 + t1 * rates[n1, 1, j] * k1
        k2, k3 = m2 + t2 * rates[n2, 1, j] * k2, m3 + t3 * rates[n3, 1, j] * k3
        p0, p1 = 1.0 / (k0 + t0 * rates[n, 0, i]), 1.0 / (k1 + t1 * rates[n1, 0, i])
        p2, p3 = 1.0 / (k2 + t2 * rates[n2, 0, i]), 1.0 / (k3 + t3 * rates[n3, 0, i])
        out[n, i], out[n1, i], out[n2, i], out[n3, i] = p0, p1, p2, p3
        k0, k1, k2, k3 = k0 * p0, k1 * p1, k2 * p2, k3 * p3


@leaf
def _join(rates: Floats, tau: float, leak: float, pivots: Floats, cuts: Ints, out: Floats) -> None:
    """Factor the separators' own system into `out`, whose diagonal first gathers the leaks."""
    count = len(cuts) - 1
    for k in range(count):
        for j in range(count):
            out[k, j] = leak if j == k else 0.0
    for k in range(count):
        s, e, following = cuts[k], cuts[k + 1], (k + 1) % count
        lost = first = 0.0
        rightward = leftward = 1.0
        for i in range(np.uint64(s + 1), np.uint64(e)):
            down = tau * rates[1, i - np.uint64(1)] * pivots[i]
            lost = leak * pivots[i] + down * lost
            leftward = leftward * down + TINY
            first += rightward * lost
            rightward = rightward * (tau * rates[0, i] * pivots[i]) + TINY
        out[k, k] += tau * rates[0, s] * first
        out[following, following] += tau * rates[1, e - 1] * lost
        if following != k:
            out[k, following] += tau * rates[0, s] * rightward
            out[following, k] += tau * rates[1, e - 1] * leftward
    for k in range(count):
        lost = pivot = out[k, k]
        for j in range(k + 1, count):
            pivot += out[k, j]
        for i in range(k + 1, count):
            share = out[i, k] / pivot
            out[i, i] += share * lost
            for j in range(k + 1, count):
                if j != i:
                    out[i, j] += share * out[k, j]
        out[k, k] = pivot


@leaf
def _factor_group(
    rates: Floats, tau: Floats, leak: Floats, cuts: Ints, n: int, pivots: Floats, joints: Floats
) -> None:
    for k in range(len(cuts) - 1):
        _pivots(rates, tau, leak, n, cuts[k], cuts[k + 1], pivots)
    for m in range(n, min(n + 4, len(rates))):
        _join(rates[m], tau[m], leak[m], pivots[m], cuts, joints[m])


@parallel_kernel
def factor_chain(
    rates: Floats, tau: Floats, leak: Floats, cuts: Ints, pivots: Floats, joints: Floats
) -> None:
    """Fill `pivots` (steps, d) and `joints` (steps, segments, segments); `cuts` run from 0 to d."""
    for group in prange((len(rates) + 3) // 4):
        _factor_group(rates, tau, leak, cuts, 4 * np.int64(group), pivots, joints)


@leaf
def _eliminate(
    lower: Floats, upper: Floats, pivots: Floats, tau: float, weight: float, previous: Floats,
    s: int, e: int, y: Floats, spike: Floats, border: Floats,
) -> None:  # fmt: skip
    value = first = 0.0
    from_left = to_left = 1.0
    for i in range(np.uint64(s + 1), np.uint64(e)):
        scaled = tau * pivots[i]
        down = lower[i - np.uint64(1)] * scaled
        value = ((previous[i] + weight * y[i]) * pivots[i] + TINY) + down * value
        from_left = from_left * down + TINY
        first += to_left * value
        to_left = to_left * (upper[i] * scaled) + TINY
        y[i], spike[i] = value, from_left
    border[0] = previous[s] + weight * y[s] + tau * upper[s] * first
    border[1] = tau * lower[e - 1] * value


@leaf
def _solve_joints(joints: Floats, transposed: bool, borders: Floats) -> None:
    count = len(joints)
    for k in range(count):
        total = borders[k, 0] + borders[k - 1, 1]
        for j in range(k):
            total += (joints[j, k] if transposed else joints[k, j]) * borders[j, 2]
        borders[k, 2] = total / joints[k, k]
    for k in range(count - 1, -1, -1):
        for j in range(k + 1, count):
            link = joints[j, k] if transposed else joints[k, j]
            borders[k, 2] += link * borders[j, 2] / joints[k, k]


@leaf
def _substitute(
    upper: Floats, pivots: Floats, tau: float, weight: float, previous: Floats, s: int, e: int,
    left: float, right: float, spike: Floats, y: Floats,
) -> None:  # fmt: skip
    value = right
    for back in range(e - 1 - s):
        i = np.uint64(e - 1 - back)
        value = (y[i] + spike[i] * left) + (tau * upper[i] * pivots[i]) * value
        y[i] = value
    y[s] = left
    if weight != 1.0:
        for j in range(np.uint64(s), np.uint64(e)):
            y[j] = (y[j] - (1.0 - weight) * previous[j]) / weight


@parallel_kernel
def sweep_chain(
    rates: Floats, tau: Floats, weight: Floats, cuts: Ints, pivots: Floats, joints: Floats,
    forward: bool, spike: Floats, borders: Floats, y: Floats,
) -> None:  # fmt: skip
    """Sweep y (steps + 1, d) in place. `spike` (d,) and `borders` (segments, 8) are scratch."""
    steps, count = len(rates), len(cuts) - 1
    lower = 0 if forward else 1
    for step in range(steps):
        n = step if forward else steps - 1 - step
        new, old = (n + 1, n) if forward else (n, n + 1)
        for k in prange(count):
            _eliminate(
                rates[n, lower], rates[n, 1 - lower], pivots[n], tau[n], weight[n], y[old],
                cuts[k], cuts[k + 1], y[new], spike, borders[k],
            )  # fmt: skip
        _solve_joints(joints[n], forward, borders)
        for k in prange(count):
            _substitute(
                rates[n, 1 - lower], pivots[n], tau[n], weight[n], y[old], cuts[k], cuts[k + 1],
                borders[k, 2], borders[(np.int64(k) + 1) % count, 2], spike, y[new],
            )  # fmt: skip
