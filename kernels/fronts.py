"""Multifrontal elimination (Duff and Reid, 1983) of leak - Q, on the fronts of `dissection`.

The factors and pivots are those of `band`. Upwinding leaves many states unable to reach many
others, so zeros are skipped. A front keeps its own rows whole, and then its border's rows of L.
"""

from typing import NamedTuple

import numpy as np

from .jit import TINY, Floats, Ints, kernel, leaf
from .vectors import row_dot, row_sum


class Fronts(NamedTuple):
    #: The states in the order of elimination, by which all else is numbered.
    order: Ints
    starts: Ints
    children: Ints
    border_starts: Ints
    border: Ints
    places_in_parent: Ints
    edge_starts: Ints
    edges: Ints
    edge_places: Ints
    factor_starts: Ints
    #: The doubles that the largest front, and the updates that wait for their parents, take.
    front_room: int
    update_room: int


@leaf
def _add(scale: float, x: Floats, out: Floats) -> None:
    for i in range(len(out)):
        out[i] += scale * x[i]


@leaf
def _copy(x: Floats, out: Floats) -> None:
    for i in range(len(x)):
        out[i] = x[i]


@leaf
def _eliminate_row(matrix: Floats, stride: int, i: int, pivots: int) -> None:
    """Take the first `pivots` rows out of row i, four at a time to spare loads and stores."""
    row = matrix[i * stride : (i + 1) * stride]
    r0 = r1 = r2 = held = 0
    m0 = m1 = m2 = 0.0
    for k in range(pivots):
        column = np.uint64(k)
        rate = row[column]
        if held:
            rate += m0 * matrix[np.uint64(r0) + column] + m1 * matrix[np.uint64(r1) + column]
            rate += m2 * matrix[np.uint64(r2) + column]
        if not rate > TINY:
            row[column] = 0.0
            continue
        row[column] = rate
        if held == 0:
            r0, m0 = k * stride, rate
        elif held == 1:
            r1, m1 = k * stride, rate
        elif held == 2:
            r2, m2 = k * stride, rate
        else:
            rest, last = row[k + 1 :], matrix[k * stride + k + 1 :]
            a, b, c = matrix[r0 + k + 1 :], matrix[r1 + k + 1 :], matrix[r2 + k + 1 :]
            for j in range(len(rest)):
                rest[j] += m0 * a[j] + m1 * b[j] + m2 * c[j] + rate * last[j]
            m0 = m1 = m2 = 0.0
        held = (held + 1) % 4
    if held:
        rest = row[pivots:]
        a, b, c = matrix[r0 + pivots :], matrix[r1 + pivots :], matrix[r2 + pivots :]
        for j in range(len(rest)):
            rest[j] += m0 * a[j] + m1 * b[j] + m2 * c[j]


@leaf
def _extend(update: Floats, places: Ints, stride: int, matrix: Floats) -> None:
    for i in range(len(places)):
        row, source = matrix[places[i] * stride :], update[i * len(places) :]
        for j in range(len(places)):
            row[np.uint32(places[j])] += source[j]


@leaf
def _eliminate_front(matrix: Floats, own: int, size: int, factors: Floats, update: Floats) -> None:
    stride, border = size + 1, size - own
    for i in range(size):
        _eliminate_row(matrix, stride, i, min(i, own))
        row = matrix[i * stride : (i + 1) * stride]
        if i < own:
            ahead = row[i + 1 :]
            row[i] = inverse = 1.0 / row_sum(ahead)
            for j in range(len(ahead)):
                ahead[j] = ahead[j] * inverse if ahead[j] * inverse > TINY else 0.0
            _copy(row[:size], factors[i * size :])
        else:
            _copy(row[:own], factors[own * size + (i - own) * own :])
            _copy(row[own:size], update[(i - own) * border :])


@leaf
def _factor(fronts: Fronts, rates: Floats, lost: Floats, factors: Floats, scratch: tuple) -> None:
    whole, updates, waiting = scratch
    first, top, used = fronts.border_starts, 0, 0
    for front in range(len(fronts.children)):
        start, border = fronts.starts[front], fronts.border[first[front] : first[front + 1]]
        own = fronts.starts[front + 1] - start
        size = own + len(border)
        matrix = whole[: size * (size + 1)]
        for k in range(len(matrix)):
            matrix[k] = 0.0
        for k in range(fronts.edge_starts[front], fronts.edge_starts[front + 1]):
            matrix[fronts.edge_places[k]] += rates[fronts.edges[k]]
        for i in range(own):
            matrix[i * (size + 1) + size] = lost[start + i]
        for _ in range(fronts.children[front]):
            top -= 1
            places = fronts.places_in_parent[first[waiting[top]] : first[waiting[top] + 1]]
            used -= len(places) ** 2
            _extend(updates[used:], places, size + 1, matrix)
        _eliminate_front(matrix, own, size, factors[fronts.factor_starts[front] :], updates[used:])
        for i in range(len(border)):
            lost[border[i]] += matrix[(own + i) * (size + 1) + size]
        waiting[top] = front
        top, used = top + 1, used + len(border) ** 2


@kernel
def factor_fronts(fronts: Fronts, rates: Floats, leak: Floats, factors: Floats) -> None:
    lost, waiting = np.empty(len(leak)), np.empty(len(fronts.children), np.int64)
    for i in range(len(leak)):
        lost[i] = leak[fronts.order[i]]
    scratch = np.empty(fronts.front_room), np.empty(fronts.update_room), waiting
    _factor(fronts, rates, lost, factors, scratch)


@leaf
def _substitute(factors: Floats, own: int, transposed: bool, upward: bool, x: Floats) -> None:
    """One front's part of a triangular solve; x holds its own states and then its border."""
    size = len(x)
    lower = factors[own * size :]
    if upward and transposed:
        for i in range(own):
            _add(x[i], factors[i * size + i + 1 :], x[i + 1 :])
    elif upward:
        for i in range(own):
            x[i] = (x[i] + row_dot(x[:i], factors[i * size :])) * factors[i * size + i]
        for i in range(size - own):
            x[own + i] += row_dot(x[:own], lower[i * own :])
    elif transposed:
        for i in range(size - own):
            _add(x[own + i], lower[i * own :], x[:own])
        for i in range(own - 1, -1, -1):
            x[i] *= factors[i * size + i]
            _add(x[i], factors[i * size :], x[:i])
    else:
        for i in range(own - 1, -1, -1):
            x[i] += row_dot(x[i + 1 :], factors[i * size + i + 1 :])


@leaf
def _solve(fronts: Fronts, factors: Floats, transposed: bool, x: Floats, local: Floats) -> None:
    count, first = len(fronts.children), fronts.border_starts
    for step in range(2 * count):
        upward = step < count
        front = step if upward else 2 * count - 1 - step
        own = x[fronts.starts[front] : fronts.starts[front + 1]]
        border, outer = fronts.border[first[front] : first[front + 1]], local[len(own) :]
        _copy(own, local)
        for k in range(len(border)):
            outer[k] = x[np.uint32(border[k])]
        part = factors[fronts.factor_starts[front] :]
        _substitute(part, len(own), transposed, upward, local[: len(own) + len(border)])
        _copy(local[: len(own)], own)
        for k in range(len(border) if upward else 0):
            x[np.uint32(border[k])] = outer[k]


@kernel
def solve_fronts(fronts: Fronts, factors: Floats, transposed: bool, right: Floats) -> Floats:
    x, found = np.empty(len(right)), np.empty(len(right))
    for i in range(len(x)):
        x[i] = right[fronts.order[i]] + TINY
    _solve(fronts, factors, transposed, x, found)
    for i in range(len(x)):
        found[fronts.order[i]] = x[i]
    return found
