"""Multigrid for a whole Newton system, which merges states and keeps every time step.

The unknowns of state i in step n are U = δu_n and φ = δθ_{n+1} / ω, for positive weights ω like θ.
With the value equations multiplied by ω, and sums over the links of i, the rows are

    leak U - cost φ - carry_n U_{n+1}        + Σ flux_ij (U - U_j)
    loss φ + anchor U - carry_{n-1} φ_{n-1}  + Σ flux_ij φ - flux_ji φ_j + bend (U - U_j)

Adding up the rows and unknowns of several states gives a system of the same form. Time is the last
axis of every array, so that loops over it vectorise on any graph.

The smoother is an incomplete factorisation that changes only the diagonal (DILU), and solves each
state's rows exactly in time. Its pivots keep their signs, where Gauss-Seidel diverges.
"""

from typing import NamedTuple

import numpy as np
from numba import prange

from .jit import Floats, Ints, kernel, leaf, parallel_kernel

LEAK, LOSS, ANCHOR, COST, CARRY = range(5)
#: A link holds the flux from its first end, that from its second, and then this.
BEND = 2

# States or links that are transposed together, so that each line of the cache is fetched once.
_TILE = 16
# Far below any product that matters, and far above underflow.
_NOTHING = 1e-290


class Matrix(NamedTuple):
    #: (states, 5, steps) and (links, 3, steps).
    nodes: Floats
    links: Floats
    #: The graph in CSR form. An entry's slot is 2 link + the side on which its row's state is.
    starts: Ints
    neighbours: Ints
    slots: Ints


class Smoother(NamedTuple):
    #: (states, 4, steps): the inverse [[0, 1], [-2, 3]] of each pivot.
    inverses: Floats
    #: The order of elimination, and each state's place in it.
    order: Ints
    rank: Ints
    #: (parts, 4, steps).
    scratch: Floats


class Children(NamedTuple):
    """The states of each aggregate, in CSR form."""

    starts: Ints
    states: Ints


class Terms(NamedTuple):
    """A Newton system's coefficients on the links, with time as the first axis."""

    ends: Ints
    rates: Floats
    curvature: Floats
    weights: Floats


@parallel_kernel
def gather_links(terms: Terms, chosen: Ints, step: float, links: Floats) -> None:
    for tile in prange(-(-len(chosen) // _TILE)):
        for n in range(links.shape[2]):
            for k in range(tile * _TILE, min((tile + 1) * _TILE, len(chosen))):
                link = chosen[k]
                for side in range(2):
                    weight = step * terms.weights[n, terms.ends[side, link]]
                    links[k, side, n] = weight * max(terms.rates[n, side, link], 0.0)
                links[k, BEND, n] = step * max(terms.curvature[n, link], 0.0)


@parallel_kernel
def transpose(by_time: Floats, scale: Floats, place: Ints, by_state: Floats, part: int) -> None:
    """by_state[place, part] = (scale · by_time)ᵀ; `scale` may have no rows."""
    for tile in prange(-(-len(place) // _TILE)):
        for n in range(len(by_time)):
            for i in range(tile * _TILE, min((tile + 1) * _TILE, len(place))):
                by_state[place[i], part, n] = by_time[n, i] * (scale[n, i] if len(scale) else 1.0)


@parallel_kernel
def transpose_back(
    by_time: Floats, scale: Floats, place: Ints, by_state: Floats, part: int
) -> None:
    """by_time = scale · by_state[place, part]ᵀ."""
    for tile in prange(-(-len(place) // _TILE)):
        for n in range(len(by_time)):
            for i in range(tile * _TILE, min((tile + 1) * _TILE, len(place))):
                by_time[n, i] = by_state[place[i], part, n] * (scale[n, i] if len(scale) else 1.0)


@leaf
def _factor_state(matrix: Matrix, smoother: Smoother, i: int, pivot: Floats) -> None:
    node, steps = matrix.nodes[i], pivot.shape[1]
    for part in range(CARRY):
        for n in range(steps):
            pivot[part, n] = node[part, n]
    leak, loss, anchor, cost = pivot[LEAK], pivot[LOSS], pivot[ANCHOR], pivot[COST]
    for k in range(matrix.starts[i], matrix.starts[i + 1]):
        j, slot = matrix.neighbours[k], matrix.slots[k]
        link, inverse = matrix.links[slot >> 1], smoother.inverses[j]
        out, back, bend = link[slot & 1], link[1 - (slot & 1)], link[BEND]
        if smoother.rank[j] > smoother.rank[i]:
            for n in range(steps):
                leak[n] += out[n]
                loss[n] += out[n]
                anchor[n] += bend[n]
            continue
        for n in range(steps):
            yielding = bend[n] * inverse[1, n]
            to_value, to_flow = back[n] * inverse[0, n], back[n] * inverse[3, n]
            leak[n] += out[n] * max(1.0 - to_value - yielding, 0.0)
            loss[n] += out[n] * max(1.0 - to_flow - yielding, 0.0)
            cost[n] += out[n] * (out[n] * inverse[1, n])
            kept = bend[n] * (1.0 - to_value - to_flow - yielding)
            anchor[n] += max(kept + back[n] * (back[n] * inverse[2, n]), 0.0)
    inverse, earlier = smoother.inverses[i], 0.0
    for n in range(steps):
        spread = anchor[n] + earlier
        scale = 1.0 / (leak[n] * loss[n] + spread * cost[n] + _NOTHING)
        inverse[0, n], inverse[1, n] = scale * loss[n], scale * cost[n]
        inverse[2, n], inverse[3, n] = scale * spread, scale * leak[n]
        earlier = inverse[2, n] * node[CARRY, n] * node[CARRY, n]


@parallel_kernel
def factor(matrix: Matrix, smoother: Smoother, bounds: Ints) -> None:
    """The pivots of the parts of the order between `bounds`, which no link may join."""
    for part in prange(len(bounds) - 1):
        for position in range(bounds[part], bounds[part + 1]):
            _factor_state(matrix, smoother, smoother.order[position], smoother.scratch[part])


@leaf
def _pull(matrix: Matrix, rank: Ints, i: int, earlier: bool, e: Floats, right: Floats) -> None:
    """Add to `right` what the earlier or the later neighbours contribute."""
    value, flow = right[0], right[1]
    for k in range(matrix.starts[i], matrix.starts[i + 1]):
        j, slot = matrix.neighbours[k], matrix.slots[k]
        if (rank[j] < rank[i]) == earlier:
            link, u, phi = matrix.links[slot >> 1], e[j, 0], e[j, 1]
            out, back, bend = link[slot & 1], link[1 - (slot & 1)], link[BEND]
            for n in range(len(value)):
                value[n] += out[n] * u[n]
            for n in range(len(value)):
                flow[n] += back[n] * phi[n] + bend[n] * u[n]


@leaf
def _solve_in_time(inverse: Floats, carry: Floats, x: Floats) -> None:
    """Solve one state's rows in place. Each recurrence waits for one multiplication a step."""
    value, flow, arriving, later = x[0], x[1], 0.0, 0.0
    for n in range(len(carry)):
        own = (inverse[3, n] * flow[n] - inverse[2, n] * value[n]) * carry[n]
        flow[n] += arriving
        arriving = (inverse[3, n] * carry[n]) * arriving + own
    for n in range(len(carry) - 1, -1, -1):
        own = inverse[0, n] * value[n] + inverse[1, n] * flow[n]
        flow[n] = inverse[3, n] * flow[n] - inverse[2, n] * (value[n] + carry[n] * later)
        value[n] = later = (inverse[0, n] * carry[n]) * later + own


@leaf
def _add_residual(matrix: Matrix, i: int, b: Floats, x: Floats, r: Floats) -> None:
    node, u, phi, value, flow = matrix.nodes[i], x[i, 0], x[i, 1], r[0], r[1]
    for n in range(len(u)):
        value[n] += b[0, n] - node[LEAK, n] * u[n] + node[COST, n] * phi[n]
    for n in range(len(u)):
        flow[n] += b[1, n] - node[LOSS, n] * phi[n] - node[ANCHOR, n] * u[n]
    carry, later_u, later_flow = node[CARRY], u[1:], flow[1:]
    for n in range(len(later_u)):
        value[n] += carry[n] * later_u[n]
    for n in range(len(later_u)):
        later_flow[n] += carry[n] * phi[n]
    for k in range(matrix.starts[i], matrix.starts[i + 1]):
        j, slot = matrix.neighbours[k], matrix.slots[k]
        link, other_u, other_phi = matrix.links[slot >> 1], x[j, 0], x[j, 1]
        out, back, bend = link[slot & 1], link[1 - (slot & 1)], link[BEND]
        for n in range(len(u)):
            value[n] += out[n] * (other_u[n] - u[n])
        for n in range(len(u)):
            flow[n] += back[n] * other_phi[n] - out[n] * phi[n] + bend[n] * (other_u[n] - u[n])


@leaf
def _clear(x: Floats) -> None:
    for part in range(2):
        for n in range(x.shape[1]):
            x[part, n] = 0.0


@leaf
def _start(b: Floats, x: Floats, r: Floats) -> None:
    _clear(x)
    for part in range(2):
        for n in range(x.shape[1]):
            r[part, n] = b[part, n]


@parallel_kernel
def substitute_forward(
    matrix: Matrix, smoother: Smoother, bounds: Ints, fresh: bool, b: Floats, x: Floats, e: Floats
) -> None:
    """e = the lower factor's solution for b - A x. A `fresh` x is set to 0."""
    for part in prange(len(bounds) - 1):
        for position in range(bounds[part], bounds[part + 1]):
            i = smoother.order[position]
            if fresh:
                _start(b[i], x[i], e[i])
            else:
                _clear(e[i])
                _add_residual(matrix, i, b[i], x, e[i])
            _pull(matrix, smoother.rank, i, True, e, e[i])
            _solve_in_time(smoother.inverses[i], matrix.nodes[i, CARRY], e[i])


@leaf
def _correct(change: Floats, damping: float, e: Floats, x: Floats) -> None:
    for part in range(2):
        for n in range(e.shape[1]):
            e[part, n] += change[part, n]
            x[part, n] += damping * e[part, n]
            change[part, n] = 0.0


@parallel_kernel
def substitute_back(
    matrix: Matrix, smoother: Smoother, bounds: Ints, damping: float, e: Floats, x: Floats
) -> None:
    """With the upper factor, in place; then x += damping e. The scratch must hold zeros."""
    for part in prange(len(bounds) - 1):
        for position in range(bounds[part], bounds[part + 1]):
            i = smoother.order[bounds[part] + bounds[part + 1] - 1 - position]
            change = smoother.scratch[part]
            _pull(matrix, smoother.rank, i, False, e, change)
            _solve_in_time(smoother.inverses[i], matrix.nodes[i, CARRY], change)
            _correct(change, damping, e[i], x[i])


@parallel_kernel
def restrict_residual(
    matrix: Matrix, children: Children, b: Floats, x: Floats, out: Floats
) -> None:
    """Each aggregate's sum of b - A x."""
    for k in prange(len(out)):
        _clear(out[k])
        for child in range(children.starts[k], children.starts[k + 1]):
            i = children.states[child]
            _add_residual(matrix, i, b[i], x, out[k])


@leaf
def _add(source: Floats, target: Floats) -> None:
    for n in range(len(source)):
        target[n] += source[n]


@kernel
def restrict(parent: Ints, fine: Floats, coarse: Floats) -> None:
    """Add up rows by their parents, of which -1 is none."""
    coarse[:] = 0.0
    for i in range(len(parent)):
        if parent[i] >= 0:
            _add(fine[i], coarse[parent[i]])


@parallel_kernel
def prolong(parent: Ints, coarse: Floats, fine: Floats) -> None:
    for i in prange(len(parent)):
        if parent[i] >= 0:
            _add(coarse[parent[i]], fine[i])


@kernel
def merge_links(parents: Ints, slots: Ints, links: Floats, nodes: Floats, merged: Floats) -> None:
    """`parents` are those of each link's ends, and `slots` its first end's in `merged`, or -1.

    A link to a state that has no parent, and whose unknowns are so held at 0, goes to `nodes`.
    """
    merged[:] = 0.0
    for k in range(len(links)):
        for side in range(2):
            if slots[k] >= 0:
                _add(links[k, side], merged[slots[k] >> 1, side ^ (slots[k] & 1)])
            elif parents[side, k] >= 0 > parents[1 - side, k]:
                node = nodes[parents[side, k]]
                _add(links[k, side], node[LEAK])
                _add(links[k, side], node[LOSS])
                _add(links[k, BEND], node[ANCHOR])
        if slots[k] >= 0:
            _add(links[k, BEND], merged[slots[k] >> 1, BEND])


@kernel
def strengths(ends: Ints, size: int, links: Floats) -> Floats:
    """Each link's share of the bends and fluxes at its ends, summed over the steps."""
    steps = links.shape[2]
    totals, shares = np.full((size, 2, steps), _NOTHING), np.empty(len(links))
    for k in range(len(links)):
        for side in range(2):
            for n in range(steps):
                totals[ends[side, k], 0, n] += links[k, BEND, n]
                totals[ends[side, k], 1, n] += links[k, 0, n] + links[k, 1, n]
    totals = 1.0 / np.sqrt(totals)
    for k in range(len(links)):
        first, second, share = totals[ends[0, k]], totals[ends[1, k]], _NOTHING
        for n in range(steps):
            share += links[k, BEND, n] * first[0, n] * second[0, n]
            share += (links[k, 0, n] + links[k, 1, n]) * first[1, n] * second[1, n]
        shares[k] = share
    return shares


@kernel
def solve_dense(inverses: Floats, carry: Floats, b: Floats, x: Floats) -> None:
    """Block elimination in time, given the inverse (2 states, 2 states) of each step's pivot."""
    steps, size = len(inverses), len(b)
    right = np.ascontiguousarray(b.transpose(2, 1, 0)).reshape(steps, 2 * size)
    for n in range(steps - 1):
        arriving = inverses[n, size:] @ right[n]
        for i in range(size):
            right[n + 1, size + i] += carry[i, n] * arriving[i]
    for n in range(steps - 1, -1, -1):
        found = inverses[n] @ right[n]
        for i in range(size):
            x[i, 0, n], x[i, 1, n] = found[i], found[size + i]
            if n:
                right[n - 1, i] += carry[i, n - 1] * found[i]
