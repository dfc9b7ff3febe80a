"""h and α* of the built-in games, over all states and time steps.

With p = u_j - u_i and p⁻ = max(-p, 0), the edge from i to j has the rate

    upwind        base + min(g_i mobility p⁻, cap)
    exponential   base exp(-sharpness p)

where g_i, the node factor, is 1 unless the game has congestion or an exponent other than 2.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import prange

from .blocks import carry, deposit, difference, gather_both, in_vectors, scatter_both, settle
from .jit import Floats, Ints, inlined, leaf, parallel_kernel, stack_block
from .lanes import LANES, filled, if_less, read, write

#: Past this exponent the exponential rate continues along its tangent, and cannot overflow.
LARGEST_EXPONENT = 40.0


class Edges(NamedTuple):
    """`base`, `mobility` and `cap` are (2, links), and `cap` is (0, 0) where there is none."""

    blocks: Ints
    ends: Ints
    #: Block b reads `base` and `mobility` from this link on, so that equal blocks share a cache.
    origins: Ints
    base: Floats
    mobility: Floats
    cap: Floats
    #: 0 for the upwind flux.
    sharpness: float
    exponent: float


class Nodes(NamedTuple):
    """One row per time. `potential` may have a single row, and `factor` no columns."""

    u: Floats
    mass: Floats
    potential: Floats
    factor: Floats


class Results(NamedTuple):
    h: Floats
    flow: Floats
    rates: Floats
    curvature: Floats


class _Side(NamedTuple):
    """One direction of a block of links, whose slopes are `sign` · `p`; and its results."""

    p: Floats
    sign: float
    base: Floats
    mobility: Floats
    rate: Floats
    cost: Floats
    bend: Floats


@inlined
def quadratic_edge(slope: float, base: float, mobility: float) -> tuple[float, float, float]:
    """An edge's rate, its term in h, and -∂rate/∂slope."""
    control = -mobility * slope if slope < 0.0 else 0.0
    # At a tie each direction takes half, so that a flat u still gives a connected Laplacian.
    bend = mobility * (1.0 if slope < 0.0 else 0.5 if slope == 0.0 else 0.0)
    return base + control, (base + 0.5 * control) * slope, bend


@leaf
def _quadratic(side: _Side) -> None:
    p, sign, base, mobility, rate, cost, bend = side
    for k in range(len(rate)):
        rate[k], cost[k], bend[k] = quadratic_edge(sign * p[k], base[k], mobility[k])


@leaf
def _cap(side: _Side, cap: Floats) -> None:
    p, sign, base, mobility, rate, cost, bend = side
    for k in range(len(rate)):
        slope = sign * p[k]
        if -mobility[k] * slope > cap[k]:
            rate[k] = base[k] + cap[k]
            cost[k] = rate[k] * slope + 0.5 * cap[k] * cap[k] / mobility[k]
            bend[k] = 0.0


@leaf
def _scale_control(side: _Side, factor: Floats, exponent: float) -> None:
    p, sign, base, mobility, rate, cost, bend = side
    for k in range(len(rate)):
        slope = sign * p[k]
        control = -factor[k] * mobility[k] * slope if slope < 0.0 else 0.0
        rate[k] = base[k] + control
        cost[k] = (base[k] + control / exponent) * slope
        bend[k] *= factor[k]


@leaf
def _exponential(side: _Side, sharpness: float) -> None:
    p, sign, base, _, rate, cost, bend = side
    for k in range(len(rate)):
        power = -sharpness * sign * p[k]
        excess = max(power - LARGEST_EXPONENT, 0.0)
        growth = np.expm1(power - excess)
        peak = base[k] * (1.0 + growth if power > -1.0 else np.exp(power))
        rate[k] = peak * (1.0 + excess)
        cost[k] = -(base[k] * growth + peak * excess * (1.0 + 0.5 * excess)) / sharpness
        bend[k] = peak * sharpness


@leaf
def _quadratic_edges(slope: Any, base: Any, mobility: Any) -> tuple[Any, Any, Any]:
    """`quadratic_edge`, for a vector of them."""
    zero = filled(0.0)
    control = if_less(slope, zero, zero - mobility * slope, zero)
    bend = if_less(slope, zero, mobility, if_less(zero, slope, zero, 0.5 * mobility))
    return base + control, (base + 0.5 * control) * slope, bend


@leaf
def _quadratic_block(edges: Edges, b: int, nodes: Nodes, keep: bool, out: Results, n: int) -> None:
    """The commonest block in one loop, so that its arithmetic overlaps the wait for memory."""
    block, at, u, mass = edges.blocks[b], edges.origins[b], nodes.u[n], nodes.mass[n]
    first, tail, head, whole = block[0], block[2], block[3], in_vectors(block)
    h, flow, weights = out.h[n], out.flow[n], out.curvature[n, first:]
    ups, downs = out.rates[n, 0, first:], out.rates[n, 1, first:]
    base, mobility = edges.base[0, at:], edges.mobility[0, at:]
    base_back, mobility_back = edges.base[1, at:], edges.mobility[1, at:]
    owed_h = owed_flow = filled(0.0)
    for k in range(0, whole, LANES):
        i, j = tail + k, head + k
        p, at_tail, at_head = read(u, j) - read(u, i), read(mass, i), read(mass, j)
        up, to_tail, bend_up = _quadratic_edges(p, read(base, k), read(mobility, k))
        down, to_head, bend_down = _quadratic_edges(
            0.0 - p, read(base_back, k), read(mobility_back, k)
        )
        flux = up * at_tail - down * at_head
        owed_h = deposit(h, i, j, to_tail, to_head, owed_h)
        owed_flow = deposit(flow, i, j, 0.0 - flux, flux, owed_flow)
        if keep:
            write(ups, k, up)
            write(downs, k, down)
            write(weights, k, bend_up * at_tail + bend_down * at_head)
    settle(h, block, owed_h)
    settle(flow, block, owed_flow)
    tails, heads = edges.ends[0, first:], edges.ends[1, first:]
    for m in range(np.uint64(whole), np.uint64(block[1])):
        left, right = np.uint32(tails[m]), np.uint32(heads[m])
        rate, cost, bend = quadratic_edge(u[right] - u[left], base[m], mobility[m])
        back, cost_back, bend_back = quadratic_edge(
            u[left] - u[right], base_back[m], mobility_back[m]
        )
        net = rate * mass[left] - back * mass[right]
        h[left] += cost
        h[right] += cost_back
        flow[left] -= net
        flow[right] += net
        if keep:
            ups[m], downs[m], weights[m] = rate, back, bend * mass[left] + bend_back * mass[right]


@leaf
def _hamiltonian_row(edges: Edges, nodes: Nodes, keep: bool, out: Results, n: int) -> None:
    blocks, ends, origins, base, mobility, cap, sharpness, exponent = edges
    u, mass, factor = nodes.u[n], nodes.mass[n], nodes.factor[n]
    potential = nodes.potential[n if len(nodes.potential) > 1 else 0]
    h, flow, rates, curvature = out.h[n], out.flow[n], out.rates[n], out.curvature[n]
    p, flux = stack_block(), stack_block()
    at_ends = stack_block(), stack_block()
    costs = stack_block(), stack_block()
    bends = stack_block(), stack_block()
    unkept = stack_block(), stack_block(), stack_block()
    for i in range(len(h)):
        h[i] += potential[i]
        flow[i] = 0.0
    for b in range(len(blocks)):
        if not (sharpness or len(cap) or len(factor)):
            _quadratic_block(edges, b, nodes, keep, out, n)
            continue
        block = blocks[b]
        first, last = block[0], block[0] + block[1]
        up, down, weight = rates[0, first:last], rates[1, first:last], curvature[first:last]
        if not keep:
            up, down, weight = unkept[0][: block[1]], unkept[1][: block[1]], unkept[2]
        difference(u, block, ends, p)
        if len(factor):
            gather_both(factor, block, ends, at_ends[0], at_ends[1])
        for back in range(2):
            fixed, mobile = base[back, origins[b] :], mobility[back, origins[b] :]
            rate = down if back else up
            side = _Side(p, 1.0 - 2.0 * back, fixed, mobile, rate, costs[back], bends[back])
            if sharpness > 0.0:
                _exponential(side, sharpness)
            else:
                _quadratic(side)
                if len(cap):
                    _cap(side, cap[back, first:last])
                if len(factor):
                    _scale_control(side, at_ends[back], exponent)
        scatter_both(costs[0], costs[1], 1.0, block, ends, h)

        (at_tail, at_head), (bend_up, bend_down) = at_ends, bends
        gather_both(mass, block, ends, at_tail, at_head)
        for k in range(last - first):
            flux[k] = up[k] * at_tail[k] - down[k] * at_head[k]
            weight[k] = bend_up[k] * at_tail[k] + bend_down[k] * at_head[k]
        carry(flux, block, ends, flow)


@parallel_kernel
def hamiltonian(edges: Edges, nodes: Nodes, keep: bool, out: Results) -> None:
    """Add the potential and edge terms to `h`; fill `flow` = Qᵀ mass and, with `keep`, the rest."""
    for n in prange(len(nodes.u)):
        _hamiltonian_row(edges, nodes, keep, out, np.int64(n))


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
