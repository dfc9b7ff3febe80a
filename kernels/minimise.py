"""Minimising one function of a scalar in each state at once; the caller evaluates them.

A *search* is (9, d), with the rows named below. Each round takes the values at x - h, x and x + h,
narrows the bracket by them, and moves to the vertex of their parabola.
"""

import numpy as np

from .jit import Floats, Ints, kernel
from .upwind import COST, MOVES

LOW, HIGH, X, STEP, BEND, DONE, FIRST, LAST, VERTEX = range(9)

# This step, relative to the control's scale, balances the parabola's bias against rounding.
_STEP = 1e-4
# Points this close to the best one would make a bracket too narrow for that step.
_NEAREST = 10 * _STEP
# Two parabolas around a smooth minimum differ by about _STEP, relatively.
_AGREEMENT = 2e-3
_ROUNDING = 4 * np.finfo(np.float64).eps


@kernel
def start_search(
    table: Floats, control: int, slopes: Floats, signs: Ints, typical: float, taken: Floats
) -> Floats:
    """Bracket the best of those candidates in `table` whose moves have these signs, or vanish.

    `control` is the row that varies. It must lie in another valley than that of the search `taken`.
    Where none does, x is NaN.
    """
    count, size = len(table), table.shape[2]
    search, allowed = np.zeros((9, size)), np.empty(count, np.bool_)
    for i in range(size):
        least, x = np.inf, np.nan
        for j in range(count):
            value, allowed[j] = table[j, COST, i], table[j, control, i] == table[j, control, i]
            for k in range(len(signs)):
                value += table[j, MOVES + k, i] * slopes[k, i]
                allowed[j] &= not table[j, MOVES + k, i] * signs[k] < 0.0
            is_new = not taken[LOW, i] <= table[j, control, i] <= taken[HIGH, i]
            if allowed[j] and is_new and -np.inf < value < least:
                least, x = value, table[j, control, i]
        gap = _NEAREST * max(abs(x), typical)
        below, above, lowest, highest = -np.inf, np.inf, x, x
        for j in range(count):
            if allowed[j]:
                other = table[j, control, i]
                lowest, highest = min(lowest, other), max(highest, other)
                below = other if below < other < x - gap else below
                above = other if x + gap < other < above else above
        low, high = max(below, lowest), min(above, highest)
        if low <= taken[HIGH, i] and high >= taken[LOW, i]:
            low = high = x = np.nan
        step = min(_STEP * max(abs(x), typical, 0.1 * (high - low)), 0.25 * (high - low))
        search[LOW, i], search[HIGH, i], search[DONE, i] = low, high, not step > 0.0
        search[X, i] = min(max(x, low + step), high - step) if step > 0.0 else x
        search[STEP, i] = step if step > 0.0 else 0.0
        search[FIRST, i], search[LAST, i], search[VERTEX, i] = lowest, highest, np.nan
    return search


@kernel
def advance_search(search: Floats, values: Floats, costs: Floats) -> bool:
    """One round, from the (3, d) values. Return whether all states are done.

    The `costs` are one term of the values, and so tell their rounding where the terms cancel.

    A minimum is accepted once two steps in a row enclose it, or the end that they fall towards, and
    their parabolas agree. At a kink they do not, and the step shrinks until rounding ends that.
    """
    finished = True
    for i in range(search.shape[1]):
        if search[DONE, i]:
            continue
        low, high, x, step = search[LOW, i], search[HIGH, i], search[X, i], search[STEP, i]
        left, middle, right = values[0, i], values[1, i], values[2, i]
        left, right = left if left == left else np.inf, right if right == right else np.inf
        middle = middle if middle == middle else np.inf
        bend = left - 2.0 * middle + right
        vertex = x + 0.5 * step * (left - right) / bend if bend > 0.0 else np.nan
        if right < middle and right <= left:
            low = x
        elif left < middle:
            high = x
        else:
            low, high = max(low, x - step), min(high, x + step)
        done = False
        if high - low <= 2.001 * step:
            curvature = bend / step**2
            noise = _ROUNDING * (abs(middle) + (abs(costs[i]) if abs(costs[i]) < np.inf else 0.0))
            done = abs(curvature - search[BEND, i]) <= _AGREEMENT * abs(curvature) + noise / step**2
            if done and abs(vertex - search[VERTEX, i]) * bend <= noise * step:
                vertex = search[VERTEX, i]  # the wider parabola shows no bias, and has less noise
            else:  # next to an end of the range, no parabola can be centred on the minimum
                at_end = min(vertex - search[FIRST, i], search[LAST, i] - vertex) <= step
                done &= abs(vertex - x) <= _AGREEMENT * step or at_end or not low <= vertex <= high
            done |= not abs(bend) > noise or step <= _ROUNDING * abs(x)
            search[BEND, i], search[VERTEX, i], step = curvature, vertex, 0.25 * step
            if done and vertex == vertex:
                vertex = min(max(vertex, low), high)
            elif done and left != right:
                vertex = high if right < left else low
        if not low <= vertex <= high:
            vertex = 0.5 * (low + high)
        step = min(step, 0.25 * (high - low))
        search[X, i] = vertex if done else min(max(vertex, low + step), high - step)
        search[LOW, i], search[HIGH, i], search[DONE, i] = low, high, done
        search[STEP, i] = 0.0 if done else step
        finished &= done
    return finished
