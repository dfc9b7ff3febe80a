"""Exact sweeps where no path of positive rates closes, as when players only move down u.

In an order in which all moves go forwards, the matrix of a step is triangular.
"""

from typing import NamedTuple

import numpy as np
from numba import prange

from .jit import TINY, Flags, Floats, Ints, kernel, leaf, parallel_kernel
from .steps import Steps


class Edges(NamedTuple):
    """The graph in CSR form. An edge's place is that of its rate in a flat (2, links) array."""

    starts: Ints
    targets: Ints
    places: Ints


@leaf
def _sort_step(edges: Edges, rates: Floats, waiting: Ints, order: Ints) -> bool:
    """Kahn's method, which follows the numbering as far as it can, for the sake of the cache."""
    size, done = len(order), 0
    for i in range(size):
        waiting[i] = 0
    for k in range(len(edges.targets)):
        waiting[edges.targets[k]] += rates[edges.places[k]] != 0.0
    found = 0
    for seed in range(size):
        if waiting[seed] == 0:
            order[found] = seed
            found += 1
        while done < found:
            i = order[done]
            done += 1
            for k in range(edges.starts[i], edges.starts[i + 1]):
                j, moves = edges.targets[k], rates[edges.places[k]] != 0.0
                waiting[j] -= moves
                if moves and waiting[j] == 0 and j < seed:
                    order[found] = j
                    found += 1
    return done == size


@parallel_kernel
def sort_steps(edges: Edges, rates: Floats, waiting: Ints, order: Ints, sorted_: Flags) -> None:
    """`rates` are (steps, 2 links), and `waiting` has a row for each thread."""
    for part in prange(len(waiting)):
        for n in range(part, len(order), len(waiting)):
            sorted_[n] = _sort_step(edges, rates[n], waiting[part], order[n])


@leaf
def _pull(edges: Edges, order: Ints, rates: Floats, tau: float, leak: float, x: Floats) -> None:
    for position in range(len(order) - 1, -1, -1):
        i, leaving, gain = np.uint32(order[position]), 0.0, 0.0
        for k in range(np.uint64(edges.starts[i]), np.uint64(edges.starts[i + 1])):
            rate = rates[np.uint32(edges.places[k])]
            leaving += rate
            gain += rate * x[np.uint32(edges.targets[k])]
        x[i] = (x[i] + tau * gain) / (leak + tau * leaving)


@leaf
def _push(edges: Edges, order: Ints, rates: Floats, tau: float, leak: float, x: Floats) -> None:
    for position in range(len(order)):
        i, leaving = np.uint32(order[position]), 0.0
        first, last = np.uint64(edges.starts[i]), np.uint64(edges.starts[i + 1])
        for k in range(first, last):
            leaving += rates[np.uint32(edges.places[k])]
        x[i] /= leak + tau * leaving
        moved = tau * x[i] if not abs(x[i]) < TINY else 0.0
        for k in range(first, last):
            x[np.uint32(edges.targets[k])] += moved * rates[np.uint32(edges.places[k])]


@kernel
def sweep_downhill(edges: Edges, order: Ints, steps: Steps, forward: bool, y: Floats) -> None:
    count, size = order.shape
    rates = steps.rates.reshape(count, -1)
    for step in range(count):
        n = step if forward else count - 1 - step
        new, old, weight = y[n + forward], y[n + 1 - forward], steps.weight[n]
        for i in range(size):
            new[i] = old[i] + weight * new[i]
        if forward:
            _push(edges, order[n], rates[n], steps.tau[n], steps.leak[n], new)
        else:
            _pull(edges, order[n], rates[n], steps.tau[n], steps.leak[n], new)
        if weight != 1.0:
            for i in range(size):
                new[i] = (new[i] - (1.0 - weight) * old[i]) / weight
