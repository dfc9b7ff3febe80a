"""Choosing a control among candidates, each charged the upwind terms of its own moves.

A *table* is (candidates, 1 + moves + controls, d): the cost, the size of each move (a drift, a
viscosity or a rate of jumping), and the numbers chosen. *Slopes* are (moves, 2, d): what a unit of
each move adds to h if the move is positive, and if it is negative. They are NaN where that is not
allowed, and so is then the charge of a candidate that pushes outward.

A *leg* is one rate that a move causes. Each row of `legs` has the move, 0 if it must be positive or
1 if negative, and the stencil's slot. `reach` has the rate per unit of the move.
"""

import numpy as np

from .jit import BLOCK, Floats, Ints, kernel, leaf, stack_block

COST, MOVES = range(2)


@kernel
def slopes_of(du: Floats, legs: Ints, reach: Floats, out: Floats, filled: Floats) -> None:
    """In `filled`, a slope that is missing is replaced by that of the other side."""
    for e in range(len(legs)):
        move, side = legs[e, 0], legs[e, 1]
        row, step, weight, sign = out[move, side], du[legs[e, 2]], reach[e], 1.0 - 2.0 * side
        if e and legs[e - 1, 0] == move and legs[e - 1, 1] == side:
            for i in range(len(row)):
                row[i] += sign * weight[i] * step[i]
        else:
            for i in range(len(row)):
                row[i] = sign * weight[i] * step[i]
    for k in range(len(out)):
        for side in range(2):
            own, other, row = out[k, side], out[k, 1 - side], filled[k, side]
            for i in range(len(row)):
                slope, spare = own[i], other[i]
                row[i] = slope if slope == slope else (spare if spare == spare else 0.0)


@leaf
def _charge(candidate: Floats, slopes: Floats, start: int, out: Floats) -> None:
    """The cost plus the upwind terms, for a block of states; infinite where it is not allowed."""
    cost = candidate[COST, start:]
    for i in range(len(out)):
        out[i] = cost[i]
    for k in range(len(slopes)):
        move, above, below = (
            candidate[MOVES + k, start:],
            slopes[k, 0, start:],
            slopes[k, 1, start:],
        )
        for i in range(len(out)):
            forward, backward = above[i], below[i]
            term = move[i] * (forward if move[i] > 0.0 else backward)
            out[i] += term if move[i] != 0.0 else 0.0
    for i in range(len(out)):
        out[i] = out[i] if abs(out[i]) < np.inf else np.inf


@kernel
def charges(table: Floats, slopes: Floats) -> Floats:
    """(candidates, d): what each costs, or infinity."""
    found = np.empty((len(table), table.shape[2]))
    for j in range(len(table)):
        _charge(table[j], slopes, np.int64(0), found[j])
    return found


@kernel
def cheapest(table: Floats, slopes: Floats, least: Floats, out: Floats) -> bool:
    """The first cheapest candidate in each state, and its charge. Return whether all are finite."""
    picks, charge, feasible = np.empty(BLOCK, np.int64), stack_block(), True
    for start in range(0, len(least), BLOCK):
        count, best = min(BLOCK, len(least) - start), least[start:]
        for i in range(count):
            best[i], picks[i] = np.inf, 0
        for j in range(len(table)):
            _charge(table[j], slopes, start, charge[:count])
            for i in range(count):
                offer, held, row = charge[i], best[i], picks[i]
                picks[i], best[i] = j if offer < held else row, offer if offer < held else held
        for i in range(count):
            feasible &= best[i] < np.inf
        for k in range(len(out)):
            taken = out[k, start:]
            for i in range(count):
                taken[i] = table[np.uint32(picks[i]), k, np.uint32(start + i)]
    return feasible


@kernel
def follow(row: Floats, charge: Floats, legs: Ints, reach: Floats, policy: tuple) -> None:
    """Add a candidate to the h and the rates of `policy`, and set its controls."""
    h, rates, controls = policy
    for i in range(len(h)):
        h[i] += charge[i]
    for e in range(len(legs)):
        move, out, weight = row[MOVES + legs[e, 0]], rates[legs[e, 2]], reach[e]
        sign = 1.0 - 2.0 * legs[e, 1]
        for i in range(len(h)):
            speed = sign * move[i]
            rate = speed * weight[i]
            out[i] += rate if speed > 0.0 else 0.0
    for k in range(len(controls)):
        control, out = row[len(row) - len(controls) + k], controls[k]
        for i in range(len(h)):
            out[i] = control[i]


@kernel
def confine(control: Floats, low: Floats, high: Floats, otherwise: Floats) -> bool:
    """Clip to the bounds, and replace what is still not finite. Return whether any has changed."""
    changes = 0
    for i in range(len(control)):
        given, lowest, highest, other = control[i], low[i], high[i], otherwise[i]
        value = lowest if given < lowest else given
        value = highest if value > highest else value
        control[i] = value = value if abs(value) < np.inf else other
        changes += value != given
    return changes > 0


@kernel
def line_root(line: tuple, out: Floats) -> None:
    """`line` is two controls, and then the drifts at them."""
    low, high, first, last = line
    for i in range(len(out)):
        one, other = first[i] * high[i], last[i] * low[i]
        # A fused multiplication would miss a root at 0, whose cost then seems to differ from 0's.
        out[i] = 0.0 if one == other else (one - other) / (first[i] - last[i])


@kernel
def snap(line: tuple, rounding: float, control: Floats, drift: Floats) -> tuple[bool, bool]:
    """Clear drifts that are rounding. Return whether all are on the line, and no control is 0."""
    low, high, first, last = line
    strays = zeros = 0
    for i in range(len(drift)):
        width, found = high[i] - low[i], drift[i]
        below, above = control[i] - low[i], high[i] - control[i]
        terms = abs(first[i]) * (width + abs(above)) + abs(last[i]) * abs(below)
        strays += not abs(found * width - first[i] * above - last[i] * below) <= rounding * terms
        zeros += control[i] == 0.0
        drift[i] = 0.0 if abs(found) * width < rounding * terms else found
    return strays == 0, zeros == 0


@kernel
def advantages(table: Floats, slopes: Floats, lengths: Floats, costs: Floats) -> Floats:
    """How much the best of the other candidates saves over the first, against that one's terms.

    The first moves are drifts, along axes of these lengths. `costs` are the sizes of its cost.
    """
    size, start = table.shape[2], np.int64(0)
    found, own, other = np.zeros(size), np.empty(size), np.empty(size)
    _charge(table[0], slopes, start, own)
    for j in range(1, len(table)):
        _charge(table[j], slopes, start, other)
        for i in range(size):
            found[i] = own[i] - other[i] if own[i] - other[i] > found[i] else found[i]
    for i in range(size):
        if found[i] > 0.0:
            terms = abs(own[i]) + costs[i]
            for k in range(len(slopes)):
                move = lengths[k] if k < len(lengths) else table[0, MOVES + k, i] or 1.0
                for slope in slopes[k, :, i]:
                    terms += move * abs(slope) if slope == slope else 0.0
            found[i] /= terms
    return found


@kernel
def unchosen(cost: Floats, base: Floats, du: Floats, h: Floats, rates: Floats) -> None:
    """Start h and the rates from the parts that nobody chooses."""
    for i in range(len(h)):
        h[i] = cost[i]
    for e in range(len(base)):
        given, step, row = base[e], du[e], rates[e]
        for i in range(len(h)):
            row[i] = given[i]
            h[i] += given[i] * step[i]
