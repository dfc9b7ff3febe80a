"""The smoother of the systems in `space_time.py`, and their residuals.

It is an incomplete factorisation that changes only the diagonal (DILU), and solves each state's
rows exactly in time. Its pivots keep their signs, where Gauss-Seidel diverges.

A state's rows are too short for the compiler's own vectors to pay, so they are taken `LANES` steps
at a time. The last vector of a row reads past its end, and those lanes are thrown away.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import prange

from . import lanes, scans
from .jit import Floats, Ints, leaf, parallel_kernel, stack_block
from .lanes import LANES, filled, if_less, prefetch, read, write

LEAK, LOSS, ANCHOR, COST, CARRY = range(5)
#: A link holds the flux from its first end, that from its second, and then this.
BEND = 2

#: Far below any product that matters, and far above underflow.
NOTHING = 1e-290
# A state's data are asked for this many states before their turn.
_AHEAD = 2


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
    #: (threads, 4, at least the steps rounded up to whole vectors).
    scratch: Floats


class Children(NamedTuple):
    """The states of each aggregate, in CSR form."""

    starts: Ints
    states: Ints


@leaf
def _factor_state(matrix: Matrix, smoother: Smoother, i: int, pivot: Floats) -> None:
    node, steps = matrix.nodes[i], matrix.nodes.shape[2]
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
        scale = 1.0 / (leak[n] * loss[n] + spread * cost[n] + NOTHING)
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
def _put(row: Floats, n: int, x: Any) -> None:
    """Write the lanes of x from step n on, as far as the row goes."""
    if n + LANES <= len(row):
        write(row, n, x)
        return
    spare = stack_block()
    write(spare, 0, x)
    for k in range(len(row) - n):
        row[n + k] = spare[k]


@leaf
def _clear(right: Floats, steps: int) -> None:
    for n in range(0, steps, LANES):
        write(right[0], n, filled(0.0))
        write(right[1], n, filled(0.0))


@leaf
def _add_residual(matrix: Matrix, i: int, b: Floats, x: Floats, right: Floats) -> None:
    node, own_u, own_phi, value, flow = matrix.nodes[i], x[i, 0], x[i, 1], right[0], right[1]
    steps, carried = len(own_u), filled(0.0)
    for n in range(0, steps, LANES):
        u, phi, carry = read(own_u, n), read(own_phi, n), read(node[CARRY], n)
        earlier, carried = carried, carry * phi
        gain = read(node[COST], n) * phi + carry * read(own_u, n + 1) - read(node[LEAK], n) * u
        lost = read(node[LOSS], n) * phi + read(node[ANCHOR], n) * u
        write(value, n, read(value, n) + read(b[0], n) + gain)
        write(flow, n, read(flow, n) + read(b[1], n) - lost + lanes.delayed_1(earlier, carried))
    for k in range(matrix.starts[i], matrix.starts[i + 1]):
        j, slot = matrix.neighbours[k], matrix.slots[k]
        link, other_u, other_phi = matrix.links[slot >> 1], x[j, 0], x[j, 1]
        out, back, bend = link[slot & 1], link[1 - (slot & 1)], link[BEND]
        for n in range(0, steps, LANES):
            rise = read(other_u, n) - read(own_u, n)
            net = read(back, n) * read(other_phi, n) - read(out, n) * read(own_phi, n)
            write(value, n, read(value, n) + read(out, n) * rise)
            write(flow, n, read(flow, n) + (net + read(bend, n) * rise))


@leaf
def _pull(matrix: Matrix, rank: Ints, i: int, earlier: bool, e: Floats, right: Floats) -> None:
    """Add to `right` what the earlier or the later neighbours contribute."""
    value, flow = right[0], right[1]
    for k in range(matrix.starts[i], matrix.starts[i + 1]):
        j, slot = matrix.neighbours[k], matrix.slots[k]
        if (rank[j] < rank[i]) == earlier:
            link, u, phi = matrix.links[slot >> 1], e[j, 0], e[j, 1]
            out, back, bend = link[slot & 1], link[1 - (slot & 1)], link[BEND]
            for n in range(0, len(u), LANES):
                pulled = read(back, n) * read(phi, n) + read(bend, n) * read(u, n)
                write(value, n, read(value, n) + read(out, n) * read(u, n))
                write(flow, n, read(flow, n) + pulled)


@leaf
def _solve_in_time(inverse: Floats, carries: Floats, x: Floats) -> None:
    """Solve one state's rows in place: what arrives from each step before, then each later u."""
    values, flows, steps = x[0], x[1], len(carries)
    zero = leaving = later = filled(0.0)
    for n in range(0, steps, LANES):
        carry, flow, kept = read(carries, n), read(flows, n), read(inverse[3], n)
        own = (kept * flow - read(inverse[2], n) * read(values, n)) * carry
        earlier, leaving = leaving, scans.forward(kept * carry, own, leaving)
        write(flows, n, flow + lanes.delayed_1(earlier, leaving))
    for n in range((steps - 1) // LANES * LANES, -1, -LANES):
        carry, value, flow = read(carries, n), read(values, n), read(flows, n)
        own = read(inverse[0], n) * value + read(inverse[1], n) * flow
        lane, end = lanes.numbered(), filled(np.float64(steps - n))
        kept = if_less(lane, end, read(inverse[0], n) * carry, zero)
        u = scans.backward(kept, if_less(lane, end, own, zero), later)
        value, later = value + carry * lanes.advanced_1(u, later), u
        write(flows, n, read(inverse[3], n) * flow - read(inverse[2], n) * value)
        write(values, n, u)


@leaf
def _copy(source: Floats, target: Floats, steps: int) -> None:
    for part in range(2):
        for n in range(0, steps, LANES):
            _put(target[part], n, read(source[part], n))


@leaf
def _fetch(rows: Floats) -> None:
    """The processor does not foresee the jumps between short rows, and would wait for each."""
    for k in range(0, rows.size, LANES):
        prefetch(rows, k)


@leaf
def _fetch_links(matrix: Matrix, rank: Ints, i: int, earlier: bool) -> None:
    for k in range(matrix.starts[i], matrix.starts[i + 1]):
        if (rank[matrix.neighbours[k]] < rank[i]) == earlier:
            _fetch(matrix.links[matrix.slots[k] >> 1])


@parallel_kernel
def substitute_forward(
    matrix: Matrix, smoother: Smoother, bounds: Ints, fresh: bool, b: Floats, x: Floats, e: Floats
) -> None:
    """e = the lower factor's solution for b - A x. A `fresh` x counts as 0, and is not read."""
    for part in prange(len(bounds) - 1):
        right, steps = smoother.scratch[part], b.shape[2]
        for position in range(bounds[part], bounds[part + 1]):
            i, soon = smoother.order[position], smoother.order[min(position + _AHEAD, len(b) - 1)]
            if steps >= LANES:  # a residual has already fetched the links to earlier states
                _fetch_links(matrix, smoother.rank, soon, fresh)
                _fetch(matrix.nodes[soon, CARRY if fresh else 0 :])
                _fetch(smoother.inverses[soon])
                _fetch(b[soon])
            if fresh:
                _copy(b[i], right, steps)
            else:
                _clear(right, steps)
                _add_residual(matrix, i, b[i], x, right)
            _pull(matrix, smoother.rank, i, True, e, right)
            _solve_in_time(smoother.inverses[i], matrix.nodes[i, CARRY], right)
            _copy(right, e[i], steps)


@leaf
def _correct(change: Floats, damping: float, fresh: bool, e: Floats, x: Floats) -> None:
    for part in range(2):
        for n in range(0, e.shape[1], LANES):
            whole = read(e[part], n) + read(change[part], n)
            _put(e[part], n, whole)
            _put(x[part], n, damping * whole if fresh else read(x[part], n) + damping * whole)


@parallel_kernel
def substitute_back(
    matrix: Matrix,
    smoother: Smoother,
    bounds: Ints,
    damping: float,
    fresh: bool,
    e: Floats,
    x: Floats,
) -> None:
    """With the upper factor, in place; then x += damping e."""
    for part in prange(len(bounds) - 1):
        change = smoother.scratch[part]
        for position in range(bounds[part], bounds[part + 1]):
            mirrored = bounds[part] + bounds[part + 1] - 1 - position
            i, soon = smoother.order[mirrored], smoother.order[max(mirrored - _AHEAD, 0)]
            if e.shape[2] >= LANES:
                _fetch_links(matrix, smoother.rank, soon, False)
                _fetch(matrix.nodes[soon, CARRY:])
                _fetch(smoother.inverses[soon])
                _fetch(e[soon])
                _fetch(x[soon])
            _clear(change, e.shape[2])
            _pull(matrix, smoother.rank, i, False, e, change)
            _solve_in_time(smoother.inverses[i], matrix.nodes[i, CARRY], change)
            _correct(change, damping, fresh, e[i], x[i])


@parallel_kernel
def restrict_residual(
    matrix: Matrix, children: Children, scratch: Floats, b: Floats, x: Floats, out: Floats
) -> None:
    """Each aggregate's sum of b - A x."""
    parts, steps = len(scratch), out.shape[2]
    for part in prange(parts):
        total, own = scratch[part], np.int64(part)
        for k in range(len(out) * own // parts, len(out) * (own + 1) // parts):
            _clear(total, steps)
            for child in range(children.starts[k], children.starts[k + 1]):
                i, soon = children.states[child], children.states[min(child + _AHEAD, len(b) - 1)]
                if steps >= LANES:
                    _fetch(matrix.nodes[soon])
                    _fetch(b[soon])
                    for entry in range(matrix.starts[soon], matrix.starts[soon + 1]):
                        _fetch(matrix.links[matrix.slots[entry] >> 1])
                _add_residual(matrix, i, b[i], x, total)
            _copy(total, out[k], steps)
