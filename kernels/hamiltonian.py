"""h and α* of the built-in games, over all states and time steps.

With p = u_j - u_i and p⁻ = max(-p, 0), the edge from i to j has the rate

    upwind        base + min(g_i mobility p⁻, cap)
    exponential   base exp(-sharpness p)

where g_i, the node factor, is 1 unless the game has congestion or an exponent other than 2.
"""

import numpy as np
from numba import prange

from .blocks import difference, gather_both, move, scatter_both
from .jit import Floats, Ints, leaf, parallel_kernel, stack_block

#: Past this exponent the exponential rate continues along its tangent, and cannot overflow.
LARGEST_EXPONENT = 40.0


@leaf
def _quadratic(
    p: Floats, sign: float, base: Floats, mobility: Floats, rate: Floats, cost: Floats, bend: Floats
) -> None:
    for k in range(len(rate)):
        slope = sign * p[k]
        control = -mobility[k] * slope if slope < 0.0 else 0.0
        rate[k] = base[k] + control
        cost[k] = (base[k] + 0.5 * control) * slope
        # At a tie each direction takes half, so that a flat u still gives a connected Laplacian.
        bend[k] = mobility[k] * (1.0 if slope < 0.0 else 0.5 if slope == 0.0 else 0.0)


@leaf
def _soften(
    p: Floats, sign: float, base: Floats, mobility: Floats, width: float,
    rate: Floats, cost: Floats, bend: Floats,
) -> None:  # fmt: skip
    """`_quadratic` with a logarithmic barrier on the chosen rate, which rounds off the kink."""
    for k in range(len(rate)):
        ease = np.sqrt(mobility[k])
        slope = sign * p[k] * ease
        root = np.sqrt(slope * slope + 4.0 * width * width)
        speed = 0.5 * (root - slope) if slope < 0.0 else 2.0 * width * width / (root + slope)
        gain = speed * (slope + 0.5 * speed) - width * width * (np.log(speed / width) + 0.5)
        rate[k] = base[k] + ease * speed
        cost[k] = base[k] * sign * p[k] + gain
        bend[k] = mobility[k] * speed / root


@leaf
def _cap(
    p: Floats, sign: float, base: Floats, mobility: Floats, cap: Floats,
    rate: Floats, cost: Floats, bend: Floats,
) -> None:  # fmt: skip
    for k in range(len(rate)):
        slope = sign * p[k]
        if -mobility[k] * slope > cap[k]:
            rate[k] = base[k] + cap[k]
            cost[k] = rate[k] * slope + 0.5 * cap[k] * cap[k] / mobility[k]
            bend[k] = 0.0


@leaf
def _scale_control(
    p: Floats, sign: float, base: Floats, mobility: Floats, factor: Floats, exponent: float,
    rate: Floats, cost: Floats, bend: Floats,
) -> None:  # fmt: skip
    for k in range(len(rate)):
        slope = sign * p[k]
        control = -factor[k] * mobility[k] * slope if slope < 0.0 else 0.0
        rate[k] = base[k] + control
        cost[k] = (base[k] + control / exponent) * slope
        bend[k] *= factor[k]


@leaf
def _exponential(
    p: Floats, sign: float, base: Floats, sharpness: float, rate: Floats, cost: Floats, bend: Floats
) -> None:
    for k in range(len(rate)):
        power = -sharpness * sign * p[k]
        excess = max(power - LARGEST_EXPONENT, 0.0)
        growth = np.expm1(power - excess)
        peak = base[k] * (1.0 + growth if power > -1.0 else np.exp(power))
        rate[k] = peak * (1.0 + excess)
        cost[k] = -(base[k] * growth + peak * excess * (1.0 + 0.5 * excess)) / sharpness
        bend[k] = peak * sharpness


@leaf
def _hamiltonian_row(
    blocks: Ints, ends: Ints, origins: Ints, base: Floats, mobility: Floats, cap: Floats,
    sharpness: float, width: float, exponent: float, factor: Floats, potential: Floats, u: Floats,
    mass: Floats, keep: bool, h: Floats, flow: Floats, rates: Floats, curvature: Floats,
) -> None:  # fmt: skip
    p, flux = stack_block(), stack_block()
    at_ends = stack_block(), stack_block()
    costs = stack_block(), stack_block()
    bends = stack_block(), stack_block()
    unkept = stack_block(), stack_block(), stack_block()
    for i in range(len(h)):
        h[i] += potential[i]
        flow[i] = 0.0
    for b in range(len(blocks)):
        block = blocks[b]
        first, last = block[0], block[0] + block[1]
        up, down, weight = rates[0, first:last], rates[1, first:last], curvature[first:last]
        if not keep:
            up, down, weight = unkept[0][: block[1]], unkept[1][: block[1]], unkept[2]
        difference(u, block, ends, p)
        if len(factor):
            gather_both(factor, block, ends, at_ends[0], at_ends[1])
        for side in range(2):
            sign, cost, bend = 1.0 - 2.0 * side, costs[side], bends[side]
            fixed, mobile = base[side, origins[b] :], mobility[side, origins[b] :]
            rate = down if side else up
            if sharpness > 0.0:
                _exponential(p, sign, fixed, sharpness, rate, cost, bend)
                continue
            if width > 0.0:
                _soften(p, sign, fixed, mobile, width, rate, cost, bend)
                continue
            _quadratic(p, sign, fixed, mobile, rate, cost, bend)
            if len(cap):
                _cap(p, sign, fixed, mobile, cap[side, first:last], rate, cost, bend)
            if len(factor):
                _scale_control(p, sign, fixed, mobile, at_ends[side], exponent, rate, cost, bend)
        scatter_both(costs[0], costs[1], 1.0, block, ends, h)

        (at_tail, at_head), (bend_up, bend_down) = at_ends, bends
        gather_both(mass, block, ends, at_tail, at_head)
        for k in range(last - first):
            flux[k] = up[k] * at_tail[k] - down[k] * at_head[k]
            weight[k] = bend_up[k] * at_tail[k] + bend_down[k] * at_head[k]
        move(flux, 1.0, block, ends, flow)


@parallel_kernel
def hamiltonian(
    blocks: Ints, ends: Ints, origins: Ints, base: Floats, mobility: Floats, cap: Floats,
    sharpness: float, width: float, exponent: float, factor: Floats, potential: Floats, u: Floats,
    mass: Floats, keep: bool, h: Floats, flow: Floats, rates: Floats, curvature: Floats,
) -> None:  # fmt: skip
    """Add the potential and edge terms to `h`; fill `flow` = Qᵀ mass and, with `keep`, the rest.

    `base`, `mobility` and `cap` are (2, links), `cap` (0, 0) when absent; `factor` is like `u`,
    or has no columns; `potential` has one row, or one per time step; `sharpness` 0 means upwind.
    Block b reads `base` and `mobility` from link `origins[b]`, so that equal blocks share a cache.
    A positive `width` rounds off p⁻, in a game without cap or factor.
    """
    stride = 1 if len(potential) > 1 else 0
    for n in prange(len(u)):
        _hamiltonian_row(
            blocks, ends, origins, base, mobility, cap, sharpness, width, exponent, factor[n],
            potential[n * stride], u[n], mass[n], keep, h[n], flow[n], rates[n], curvature[n],
        )  # fmt: skip


@leaf
def _descent_row(blocks: Ints, ends: Ints, mobility: Floats, u: Floats, out: Floats) -> None:
    to_tail, to_head = stack_block(), stack_block()
    for i in range(len(out)):
        out[i] = 0.0
    for b in range(len(blocks)):
        block = blocks[b]
        first, count = block[0], block[1]
        up, down = mobility[0, first : first + count], mobility[1, first : first + count]
        difference(u, block, ends, to_tail)
        for k in range(count):
            p = to_tail[k]
            to_tail[k] = up[k] * p * p if p < 0.0 else 0.0
            to_head[k] = down[k] * p * p if p > 0.0 else 0.0
        scatter_both(to_tail, to_head, 1.0, block, ends, out)


@parallel_kernel
def squared_descent(blocks: Ints, ends: Ints, mobility: Floats, u: Floats, out: Floats) -> None:
    """out_i = Σ_j mobility_ij (p⁻)², the upwind |∇u|²."""
    for n in prange(len(u)):
        _descent_row(blocks, ends, mobility, u[n], out[n])
