"""Sweeps on a path or a ring, where link i joins states i and i + 1: cyclic Thomas solves.

The ring is cut at a few separator states. The segments between them are eliminated
independently, one per thread, and a small dense system joins them. Pivots are sums of positive
terms (as in the Grassmann-Taksar-Heyman algorithm), so stiff rates cost no accuracy.
"""

from typing import NamedTuple

import numpy as np
from numba import prange

from .jit import TINY, Floats, Ints, leaf, parallel_kernel
from .steps import Steps


class ChainFactors(NamedTuple):
    #: The separators, from 0 to d.
    cuts: Ints
    #: (steps, d), inverted.
    pivots: Floats
    #: (steps, segments, segments): the LU factors of the separators' own system.
    joints: Floats


class _Sweep(NamedTuple):
    #: (steps + 1, d), swept in place: from its first row if `forward`, else from its last.
    y: Floats
    forward: bool
    #: Scratch (d,): how each state follows the separator on its left.
    spike: Floats
    #: Scratch (segments, 8), a cache line each: what it adds to two separators, and the left's X.
    borders: Floats


@leaf
def _pivots(steps: Steps, n: int, s: int, e: int, out: Floats) -> None:
    rates, tau, leak = steps.rates, steps.tau, steps.leak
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
def _join(steps: Steps, factors: ChainFactors, n: int) -> None:
    """Factor the separators' own system, whose diagonal first gathers the leaks."""
    rates, tau, leak = steps.rates[n], steps.tau[n], steps.leak[n]
    cuts, pivots, out = factors.cuts, factors.pivots[n], factors.joints[n]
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
def _factor_group(steps: Steps, factors: ChainFactors, n: int) -> None:
    cuts = factors.cuts
    for k in range(len(cuts) - 1):
        _pivots(steps, n, cuts[k], cuts[k + 1], factors.pivots)
    for m in range(n, min(n + 4, len(steps.rates))):
        _join(steps, factors, m)


@parallel_kernel
def factor_chain(steps: Steps, factors: ChainFactors) -> None:
    """Fill the pivots and the joints."""
    for group in prange((len(steps.rates) + 3) // 4):
        _factor_group(steps, factors, 4 * np.int64(group))


@leaf
def _eliminate(steps: Steps, factors: ChainFactors, sweep: _Sweep, n: int, k: int) -> None:
    """Reduce segment k of step n to its two separators."""
    side, new, old = (0, n + 1, n) if sweep.forward else (1, n, n + 1)
    lower, upper = steps.rates[n, side], steps.rates[n, 1 - side]
    tau, weight, pivots = steps.tau[n], steps.weight[n], factors.pivots[n]
    previous, y, spike, border = sweep.y[old], sweep.y[new], sweep.spike, sweep.borders[k]
    s, e = factors.cuts[k], factors.cuts[k + 1]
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
def _substitute(steps: Steps, factors: ChainFactors, sweep: _Sweep, n: int, k: int) -> None:
    """Solve segment k of step n, given its two separators."""
    side, new, old = (1, n + 1, n) if sweep.forward else (0, n, n + 1)
    upper, pivots = steps.rates[n, side], factors.pivots[n]
    tau, weight = steps.tau[n], steps.weight[n]
    previous, y, spike, borders = sweep.y[old], sweep.y[new], sweep.spike, sweep.borders
    s, e = factors.cuts[k], factors.cuts[k + 1]
    left, right = borders[k, 2], borders[(k + 1) % len(borders), 2]
    value = right
    # Two states at a time, so that the recurrence waits for one multiplication in place of two.
    for pair in range((e - 1 - s) >> 1):
        i, j = np.uint64(e - 1 - 2 * pair), np.uint64(e - 2 - 2 * pair)
        own, pull, next_pull = (
            y[i] + spike[i] * left,
            tau * upper[i] * pivots[i],
            tau * upper[j] * pivots[j],
        )
        y[i] = own + pull * value
        y[j] = value = (y[j] + spike[j] * left + next_pull * own) + (next_pull * pull) * value
    if (e - 1 - s) & 1:
        y[s + 1] += spike[s + 1] * left + tau * upper[s + 1] * pivots[s + 1] * value
    y[s] = left
    if weight != 1.0:
        for m in range(np.uint64(s), np.uint64(e)):
            y[m] = (y[m] - (1.0 - weight) * previous[m]) / weight


@parallel_kernel
def sweep_chain(
    steps: Steps, factors: ChainFactors, y: Floats, forward: bool, spike: Floats, borders: Floats
) -> None:
    """The last four are a `_Sweep`, built here because each tuple slows a call from Python."""
    sweep, joints = _Sweep(y, forward, spike, borders), factors.joints
    count, segments = len(steps.rates), len(factors.cuts) - 1
    for step in range(count):
        n = step if forward else count - 1 - step
        for k in prange(segments):
            _eliminate(steps, factors, sweep, n, np.int64(k))
        _solve_joints(joints[n], forward, borders)
        for k in prange(segments):
            _substitute(steps, factors, sweep, n, np.int64(k))
