"""Newton's equations of the implicit scheme for a quadratic game on a short path or ring.

While all arrays fit in the cache, a Thomas solve spends its time waiting for its own recurrence.
So the ring is cut into `LANES` segments as in `chain`, but they lie side by side, and one vector
instruction advances them all. Arrays are (steps, rows, LANES), and row 0 holds the separators.

A segment that is one state short ends in a copy of the next separator. The copy has no mass, and a
`WELD` joins the two, so that they act as one state.
"""

from typing import Any, NamedTuple

import numpy as np

from .jit import TINY, Floats, Ints, kernel, leaf
from .lanes import (
    LANES,
    filled,
    from_after,
    from_before,
    if_less,
    largest,
    load,
    square_in,
    square_out,
    store,
    total,
)

#: The rates of the link between a copy and its state.
WELD = 1e40

#: The parts of `Line.edges`. Rates are per time step, along the link to the next row and back.
BASE_UP, BASE_DOWN, MOBILITY_UP, MOBILITY_DOWN, REAL = range(5)
#: The parts of the scratch while a step is evaluated, and while it is factored or solved.
_U, _THETA, _NEXT_U, _LAST_THETA, _COST, _SLOPE = range(6)
_RIGHT, _SPIKE, _BORDER = range(3)


class Line(NamedTuple):
    #: The separators.
    starts: Ints
    #: (5, rows, LANES). `REAL` is 0 on copies, and else 1.
    edges: Floats
    dt: float
    #: (2, steps): the largest magnitudes in u and in θ, which `linearise` finds.
    sizes: Floats


class System(NamedTuple):
    """The Jacobian. Row n stands for u_n and θ_{n+1}."""

    up: Floats
    down: Floats
    #: The weights of B, and the diagonal of C.
    bend: Floats
    slope: Floats
    #: Inverted.
    pivots: Floats
    #: (2 steps, LANES, LANES): the inverse of the separators' own system, and then its transpose.
    joints: Floats
    #: (6, rows + 1, LANES).
    scratch: Floats


class _Sweep(NamedTuple):
    forward: bool
    given: Floats
    x: Floats
    out: Floats


@leaf
def _arrange(starts: Ints, x: Floats, rows: int, scratch: Floats, part: int) -> None:
    """One more row follows, which holds the next separators."""
    whole = rows - rows % LANES
    for j in range(0, whole, LANES):
        square_in(x, starts, scratch, part, j)
    for j in range(whole, rows):
        for k in range(LANES):
            scratch[part, j, k] = x[starts[k] + j]
    store(scratch, part, rows, from_after(load(scratch, part, 0)))


@leaf
def _evaluate(line: Line, system: System, n: int, j: int) -> tuple[Any, Any, Any, Any, Any]:
    """The link after row j, as in `hamiltonian`: its rates, its terms in h, and its net flux."""
    edges, at, zero = line.edges, system.scratch, filled(0.0)
    p, tail, head = (
        load(at, _U, j + 1) - load(at, _U, j),
        load(at, _THETA, j),
        load(at, _THETA, j + 1),
    )
    base_up, base_down = load(edges, BASE_UP, j), load(edges, BASE_DOWN, j)
    mobile_up, mobile_down = load(edges, MOBILITY_UP, j), load(edges, MOBILITY_DOWN, j)
    chosen_up = mobile_up * if_less(p, zero, zero - p, zero)
    chosen_down = mobile_down * if_less(zero, p, p, zero)
    bend_up, bend_down = mobile_up * tail, mobile_down * head
    tied = 0.5 * (bend_up + bend_down)
    store(system.bend, n, j, if_less(p, zero, bend_up, if_less(zero, p, bend_down, tied)))
    up, down = base_up + chosen_up, base_down + chosen_down
    store(system.up, n, j, up)
    store(system.down, n, j, down)
    at_tail, at_head = (base_up + 0.5 * chosen_up) * p, (base_down + 0.5 * chosen_down) * (zero - p)
    return up, down, at_tail, at_head, load(edges, REAL, j) * (up * tail - down * head)


@leaf
def _linearise_step(line: Line, system: System, n: int, value: Floats, flow: Floats) -> None:
    """From the rows in the scratch, which then gets the three diagonals of the separators' system.

    All is one loop, so that the rest is done while each pivot waits for its division.
    """
    at = system.scratch
    gain = arriving = back = lost = first = filled(0.0)
    rightward = leftward = filled(1.0)
    for j in range(value.shape[1]):
        up, down, at_tail, at_head, flux = _evaluate(line, system, n, j)
        real = load(line.edges, REAL, j)
        change = load(at, _U, j) - load(at, _NEXT_U, j) - line.dt * load(at, _COST, j)
        store(value, n, j, real * change - (at_tail + gain))
        change = load(at, _THETA, j) - load(at, _LAST_THETA, j)
        store(flow, n, j, real * change + (flux - arriving))
        store(system.slope, n, j, line.dt * real * load(at, _SLOPE, j))
        if j:
            lost, leftward = real + back * lost, back * leftward
            pivot = 1.0 / (lost + (leftward + up))
            store(system.pivots, n, j, pivot)
            lost, leftward = lost * pivot, leftward * pivot + TINY
            first = first + rightward * lost
            rightward = rightward * (up * pivot) + TINY
        gain, arriving, back = at_head, flux, down
    store(value, n, 0, load(value, n, 0) - from_before(gain))
    store(flow, n, 0, load(flow, n, 0) - from_before(arriving))
    up = load(system.up, n, 0)
    to_next, to_last = up * rightward, from_before(back * leftward)
    store(at, _BORDER, 0, 1.0 + up * first + from_before(back * lost) + to_next + to_last)
    store(at, _BORDER, 1, to_next)
    store(at, _BORDER, 2, to_last)


@leaf
def _peak(x: Floats, n: int, rows: int) -> float:
    """Only for steering: a NaN shows in the sums of the conjugate gradients."""
    high = low = filled(0.0)
    for j in range(rows):
        entry = load(x, n, j)
        high, low = if_less(high, entry, entry, high), if_less(entry, low, entry, low)
    return max(largest(high), largest(0.0 - low))


@leaf
def _invert_joints(joints: Floats, scratch: Floats, n: int) -> None:
    """By Gauss and Jordan. The system is diagonally dominant, and needs no exchanges."""
    # With `LANES` itself as the bound, the compiler would spend its time unrolling these loops.
    inverse, matrix, size = 2 * n + 1, 2 * n, joints.shape[1]
    for k in range(size):
        store(joints, inverse, k, filled(0.0))
        store(joints, matrix, k, filled(0.0))
        joints[inverse, k, k], joints[matrix, k, k] = 1.0, scratch[_BORDER, 0, k]
        joints[matrix, k, (k + 1) % LANES] = -scratch[_BORDER, 1, k]
        joints[matrix, k, (k - 1) % LANES] = -scratch[_BORDER, 2, k]
    for k in range(size):
        scale = 1.0 / joints[matrix, k, k]
        left, right = scale * load(joints, matrix, k), scale * load(joints, inverse, k)
        for i in range(LANES):
            share = joints[matrix, i, k]
            store(joints, matrix, i, load(joints, matrix, i) - share * left)
            store(joints, inverse, i, load(joints, inverse, i) - share * right)
        store(joints, matrix, k, left)
        store(joints, inverse, k, right)
    for k in range(size):
        for i in range(LANES):
            joints[matrix, k, i] = joints[inverse, i, k]


@kernel
def linearise(
    line: Line, state: Floats, cost: Floats, slope: Floats, system: System, defects: Floats
) -> None:
    """Fill `system`, and `defects` with F and G. `cost` is h at a flat u, and `slope` its slope."""
    value, flow, rows, at = defects[0], defects[1], defects.shape[2], system.scratch
    for n in range(len(value)):
        parts = state[0, n], state[1, n + 1], state[0, n + 1], state[1, n], cost[n], slope[n]
        for part in range(len(at)):
            _arrange(line.starts, parts[part], rows, at, part)
        for part in range(2):
            line.sizes[part, n] = _peak(at, part, rows)
        _linearise_step(line, system, n, value, flow)
        _invert_joints(system.joints, at, n)


@leaf
def _right_side(edges: Floats, system: System, sweep: _Sweep, n: int, j: int) -> Any:
    """Row j of step n."""
    forward, given, x, out = sweep
    right, previous = load(given, n, j) if len(given) else filled(0.0), n - 1 if forward else n + 1
    if 0 <= previous < len(out):
        right = right + load(edges, REAL, j) * load(out, previous, j)
    if not len(x):
        return right
    here, last = load(x, n, j), x.shape[1] - 1
    if not forward:
        return right + load(system.slope, n, j) * here
    ahead = load(x, n, j + 1) if j < last else from_after(load(x, n, 0))
    behind = load(x, n, j - 1) if j else from_before(load(x, n, last))
    bend = load(system.bend, n, j - 1) if j else from_before(load(system.bend, n, last))
    return right + (load(system.bend, n, j) * (ahead - here) - bend * (here - behind))


@leaf
def _solve(edges: Floats, system: System, sweep: _Sweep, n: int) -> None:
    """Step n, as in `chain`: reduce the segments to their separators, solve those, substitute."""
    forward, _, _, out = sweep
    lower, upper = (system.up, system.down) if forward else (system.down, system.up)
    pivots, scratch, last = system.pivots, system.scratch, out.shape[1] - 1
    value = first = filled(0.0)
    from_left = to_left = filled(1.0)
    for j in range(1, last + 1):
        # Reading the right side here costs nothing, since the recurrences are waiting anyway.
        right, pivot = _right_side(edges, system, sweep, n, j), load(pivots, n, j)
        pull = load(lower, n, j - 1) * pivot
        value = pull * value + (right * pivot + TINY)
        from_left = from_left * pull + TINY
        first = first + to_left * value
        to_left = to_left * (load(upper, n, j) * pivot) + TINY
        store(scratch, _RIGHT, j, value)
        store(scratch, _SPIKE, j, from_left)
    border = load(upper, n, 0) * first + from_before(load(lower, n, last) * value)
    store(scratch, _BORDER, 0, _right_side(edges, system, sweep, n, np.int64(0)) + border)
    left = filled(0.0)
    for k in range(LANES):
        left = left + scratch[_BORDER, 0, k] * load(system.joints, 2 * n + forward, k)
    value = from_after(left)
    for j in range(last, 0, -1):
        own = load(scratch, _RIGHT, j) + load(scratch, _SPIKE, j) * left
        value = load(upper, n, j) * load(pivots, n, j) * value + own
        store(out, n, j, value)
    store(out, n, 0, left)


@kernel
def sweep(
    edges: Floats, system: System, forward: bool, given: Floats, x: Floats, out: Floats
) -> None:
    """out = A⁻ᵀ (given - B x) if `forward`, else A⁻¹ (given + C x).

    Either of `given` and `x` may be `out` itself, or have no steps and count as 0.
    """
    vectors = _Sweep(forward, given, x, out)
    for step in range(len(out)):
        _solve(edges, system, vectors, step if forward else len(out) - 1 - step)


@kernel
def conjugate_step(
    slope: Floats, energy: float, p: Floats, q: Floats, x: Floats, r: Floats
) -> tuple[float, float]:
    """One step of conjugate gradients for I - K in the metric `slope`, given q = K p.

    `energy` is Σ slope r². Returns that and Σ r² afterwards, and leaves the next direction in p.
    """
    steps, rows, _ = p.shape
    curvature = image = weighted = plain = filled(0.0)
    for n in range(steps - 1, -1, -1):  # the forward sweep left the last steps in the cache
        for j in range(rows):
            change = load(p, n, j) - load(q, n, j)
            priced = load(slope, n, j) * change
            curvature, image = curvature + priced * load(p, n, j), image + priced * change
    # What the metric cannot see, K leaves alone: one plain step solves it.
    length = energy / total(curvature) if total(curvature) > 0 else 1.0
    # Conjugacy tells the next energy in advance, which saves a pass.
    turn = max(length**2 * total(image) / energy - 1.0, 0.0) if energy > 0 else 0.0
    for n in range(steps):
        for j in range(rows):
            along = load(p, n, j)
            left = load(r, n, j) - length * (along - load(q, n, j))
            store(x, n, j, load(x, n, j) + length * along)
            store(r, n, j, left)
            store(p, n, j, left + turn * along)
            weighted, plain = weighted + load(slope, n, j) * left * left, plain + left * left
    return total(weighted), total(plain)


@kernel
def begin(
    slope: Floats, sizes: Floats, q: Floats, r: Floats, p: Floats, x: Floats
) -> tuple[float, float, float, float]:
    """Set p = r and x = 0, for sweeps that would move u by q and θ by r.

    Returns Σ slope r², Σ r², the size of that move against `Line.sizes`, and the size of u.
    """
    weighted = plain = filled(0.0)
    u_size, u_move, theta_move, rows = 1e-100, 0.0, 0.0, r.shape[1]
    for n in range(len(r)):
        for j in range(rows):
            left = load(r, n, j)
            store(p, n, j, left)
            store(x, n, j, filled(0.0))
            weighted, plain = weighted + load(slope, n, j) * left * left, plain + left * left
        u_move = max(u_move, _peak(q, n, rows))
        u_size = max(u_size, sizes[0, n], u_move)
        theta_move = max(theta_move, _peak(r, n, rows) / max(sizes[1, n], 1e-100))
    return total(weighted), total(plain), max(u_move / u_size, theta_move), u_size


@leaf
def _in_order(starts: Ints, x: Floats, n: int, out: Floats) -> None:
    """The inverse of `_arrange`."""
    rows = x.shape[1]
    whole = rows - rows % LANES
    for j in range(whole, rows):
        for k in range(LANES):
            out[starts[k] + j] = x[n, j, k]
    for j in range(0, whole, LANES):
        square_out(out, starts, x, n, j)


@kernel
def take_step(starts: Ints, du: Floats, dtheta: Floats, u: Floats, change: Floats) -> None:
    """u -= du, and change = dtheta. Both have the states in their own order."""
    for n in range(len(du)):
        row, values = change[n], u[n]
        _in_order(starts, du, n, row)
        for i in range(len(row)):
            values[i] -= row[i]
        _in_order(starts, dtheta, n, row)
