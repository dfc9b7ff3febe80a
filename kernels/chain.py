"""Sweeps on a path or a ring, where link i joins states i and i + 1: cyclic Thomas solves.

The ring is cut at a few separator states. The segments between them are eliminated
independently, one per thread, and a small dense system joins them. Pivots are sums of positive
terms (as in the Grassmann-Taksar-Heyman algorithm), so stiff rates cost no accuracy.

A segment's recurrences go `LANES` states at a time, and one by one through the few that are left.
"""

from typing import NamedTuple

import numpy as np
from numba import prange

from . import scans
from .jit import TINY, Floats, Ints, leaf, parallel_kernel
from .lanes import LANES, delayed_1, filled, last, read, total, write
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
    """`kept` is the share of a state's pivot that does not go on to the right."""
    right, left, tau, leak = steps.rates[n, 0], steps.rates[n, 1], steps.tau[n], steps.leak[n]
    end, kepts = e - (e - s - 1) % LANES, filled(1.0)
    for i in range(s + 1, end, LANES):
        back, own = tau * read(left, i - 1), leak + tau * read(right, i)
        scale, earlier = 1.0 / (own + back), kepts  # else a product of eight rates may overflow
        kepts = scans.fractions(back * scale, leak * scale, back * scale, own * scale, earlier)
        write(out, i, 1.0 / (own + back * delayed_1(earlier, kepts)))
    kept = last(kepts)
    for i in range(end, e):
        kept = leak + tau * left[i - 1] * kept
        out[i] = 1.0 / (kept + tau * right[i])
        kept *= out[i]


@leaf
def _shares(
    steps: Steps, n: int, s: int, e: int, pivots: Floats
) -> tuple[float, float, float, float]:
    """Of those who enter a segment from the left and from the right: the shares that leak within
    it, and then those that cross all of it."""
    right, left, tau, leak = steps.rates[n, 0], steps.rates[n, 1], steps.tau[n], steps.leak[n]
    end = e - (e - s - 1) % LANES
    losses = firsts = filled(0.0)
    rightwards = leftwards = filled(1.0)
    for i in range(s + 1, end, LANES):
        pivot, earlier = read(pivots, i), rightwards
        downs, ups = read(left, i - 1) * (tau * pivot), read(right, i) * (tau * pivot)
        losses = scans.forward(downs, leak * pivot, losses)
        leftwards = scans.products(downs, leftwards) + TINY
        rightwards = scans.products(ups, earlier) + TINY
        firsts = firsts + delayed_1(earlier, rightwards) * losses
    first, lost = total(firsts), last(losses)
    rightward, leftward = last(rightwards), last(leftwards)
    for i in range(end, e):
        down = tau * left[i - 1] * pivots[i]
        lost, leftward = leak * pivots[i] + down * lost, leftward * down + TINY
        first += rightward * lost
        rightward = rightward * (tau * right[i] * pivots[i]) + TINY
    return first, lost, rightward, leftward


@leaf
def _factor_step(steps: Steps, factors: ChainFactors, n: int) -> None:
    """Factor the segments, then the separators' system, whose diagonal first gathers the leaks."""
    rates, tau, leak = steps.rates[n], steps.tau[n], steps.leak[n]
    cuts, pivots, out = factors.cuts, factors.pivots[n], factors.joints[n]
    count = len(cuts) - 1
    for k in range(count):
        for j in range(count):
            out[k, j] = leak if j == k else 0.0
    for k in range(count):
        s, e, following = cuts[k], cuts[k + 1], (k + 1) % count
        _pivots(steps, n, s, e, pivots)
        first, lost, rightward, leftward = _shares(steps, n, s, e, pivots)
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


@parallel_kernel
def factor_chain(steps: Steps, factors: ChainFactors) -> None:
    """Fill the pivots and the joints."""
    for n in prange(len(steps.rates)):
        _factor_step(steps, factors, np.int64(n))


@leaf
def _eliminate(steps: Steps, factors: ChainFactors, sweep: _Sweep, n: int, k: int) -> None:
    """Reduce segment k of step n to its two separators."""
    side, new, old = (0, n + 1, n) if sweep.forward else (1, n, n + 1)
    lower, upper = steps.rates[n, side], steps.rates[n, 1 - side]
    tau, weight, pivots = steps.tau[n], steps.weight[n], factors.pivots[n]
    previous, y, spike, border = sweep.y[old], sweep.y[new], sweep.spike, sweep.borders[k]
    s, e = factors.cuts[k], factors.cuts[k + 1]
    end = e - (e - s - 1) % LANES
    values = firsts = filled(0.0)
    spikes = returns = filled(1.0)
    for i in range(s + 1, end, LANES):
        pivot, earlier = read(pivots, i), returns
        downs, ups = read(lower, i - 1) * (tau * pivot), read(upper, i) * (tau * pivot)
        own = (read(previous, i) + weight * read(y, i)) * pivot + TINY
        values, spikes = scans.forward(downs, own, values), scans.products(downs, spikes) + TINY
        returns = scans.products(ups, earlier) + TINY
        firsts = firsts + delayed_1(earlier, returns) * values
        write(y, i, values)
        write(spike, i, spikes)
    value, first, from_left, to_left = last(values), total(firsts), last(spikes), last(returns)
    for i in range(end, e):
        scaled = tau * pivots[i]
        down = lower[i - 1] * scaled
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
    value, end = right, e - (e - s - 1) % LANES
    for i in range(e - 1, end - 1, -1):
        y[i] = value = y[i] + spike[i] * left + tau * upper[i] * pivots[i] * value
    values = filled(value)
    for i in range(end - LANES, s, -LANES):
        ups = read(upper, i) * (tau * read(pivots, i))
        values = scans.backward(ups, read(y, i) + read(spike, i) * left, values)
        write(y, i, values)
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
