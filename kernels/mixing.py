"""The best mixture of a few actions, when moving away from given rates has a quadratic price.

Action k has the rates `actions[k]` and the value `values[k]`, its cost plus rates · du. Weights λ
on the simplex minimise

    Σ λ_k values[k] + ½ Σ_e stiffness[e] (Σ λ_k actions[k, e] - centre[e])²

by Wolfe's active-set method: the caller adds one action at a time, and those that lose all their
weight are dropped.
"""

from typing import Any

import numpy as np

from .jit import Floats, leaf

#: The most actions that one state mixes.
MOST_ACTIONS = 48

# Makes dependent actions solvable: the step then runs far along their null direction, until one
# of them is dropped.
_RIDGE = 1e-13


@leaf
def blend(actions: Floats, weights: Floats, count: int, rates: Floats) -> None:
    for e in range(len(rates)):
        total = 0.0
        for k in range(count):
            total += weights[k] * actions[k, e]
        rates[e] = total


@leaf
def _solve_in_place(matrix: Floats, count: int, x: Floats) -> None:
    """Elimination on the lower triangle of a positive semi-definite matrix."""
    largest = 0.0
    for k in range(count):
        largest = max(largest, matrix[k, k])
    for k in range(count):
        matrix[k, k] = max(matrix[k, k], _RIDGE * largest + 1e-200)
        for j in range(k + 1, count):
            share = matrix[j, k] / matrix[k, k]
            x[j] -= share * x[k]
            for m in range(k + 1, j + 1):
                matrix[j, m] -= share * matrix[m, k]
    for k in range(count - 1, -1, -1):
        for j in range(k + 1, count):
            x[k] -= matrix[j, k] * x[j]
        x[k] /= matrix[k, k]


@leaf
def reweigh(bundle: Any, count: int, stiffness: Floats, centre: Floats, rates: Floats) -> int:
    """Move to the best weights of the first `count` actions; return how many are still in use.

    `bundle` is (actions, values, weights, step, gram), and the last two are scratch. `rates` gets
    the mixture.
    """
    actions, values, weights, step, gram = bundle
    while count > 1:
        blend(actions, weights, count, rates)
        last = count - 1
        for k in range(last):
            step[k] = values[last] - values[k]
            for j in range(k + 1):
                gram[k, j] = 0.0
            for e in range(len(rates)):
                pull = stiffness[e] * (actions[k, e] - actions[last, e])
                step[k] -= pull * (rates[e] - centre[e])
                for j in range(k + 1):
                    gram[k, j] += pull * (actions[j, e] - actions[last, e])
        _solve_in_place(gram, last, step)
        step[last] = 0.0
        for k in range(last):
            step[last] -= step[k]
        length, blocking = 1.0, np.int64(-1)
        for k in range(count):
            if weights[k] + length * step[k] < 0.0:
                length, blocking = -weights[k] / step[k], np.int64(k)
        total = 0.0
        for k in range(count):
            weights[k] = 0.0 if k == blocking else max(weights[k] + length * step[k], 0.0)
            total += weights[k]
        for k in range(count):
            weights[k] /= total
        if blocking < 0:
            break
        count -= 1
        for k in range(blocking, count):
            values[k], weights[k] = values[k + 1], weights[k + 1]
            for e in range(len(rates)):
                actions[k, e] = actions[k + 1, e]
    blend(actions, weights, count, rates)
    return count
