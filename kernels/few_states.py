"""A whole Newton step of the implicit scheme for a quadratic game with very few states.

With two or three states, calling one kernel per operation costs far more than the arithmetic.
Here matrices are dense, and their size d is fixed at compile time as the length of the tuple
`states`, so that every small loop unrolls. The Newton system is solved exactly, in O(N d³), by a
backward Riccati recursion δu_n = P_n δθ_n + p_n.
"""

from typing import NamedTuple

import numpy as np

from .hamiltonian import quadratic_edge
from .jit import Floats, inlined, kernel

States = tuple[int, ...]


class FewStates(NamedTuple):
    """A game with dense (d, d) edge data, and its costs at a flat u with their slopes in θ."""

    base: Floats
    mobility: Floats
    dt: float
    discount: float
    cost: Floats
    slope: Floats


@inlined
def _invert(d: int, a: Floats) -> None:
    for k in range(d):
        scale, a[k, k] = 1.0 / a[k, k], 1.0
        for j in range(d):
            a[k, j] *= scale
        for i in range(d):
            if i != k:
                share, a[i, k] = a[i, k], 0.0
                for j in range(d):
                    a[i, j] -= share * a[k, j]


@inlined
def _linearise(d: int, game: FewStates, state: Floats, blocks: Floats, defects: Floats) -> None:
    """`blocks[n]` gets A⁻¹, I - δt Qᵀ and δt B; `defects[n]` gets F and G."""
    base, mobility, dt, discount, cost, _ = game
    u, theta, work = state[0], state[1], np.empty((d, d))
    for n in range(len(cost)):
        for i in range(d):
            defects[n, 0, i] = u[n, i] - u[n + 1, i] + dt * (discount * u[n, i] - cost[n, i])
            defects[n, 1, i] = theta[n + 1, i] - theta[n, i]
            for j in range(d):
                blocks[n, 2, i, j] = 0.0
        for i in range(d):
            leaving, mass = 0.0, theta[n + 1, i]
            for j in range(d):
                if j != i:
                    p = u[n, j] - u[n, i]
                    rate, gain, bend = quadratic_edge(p, dt * base[i, j], dt * mobility[i, j])
                    defects[n, 0, i] -= gain
                    defects[n, 1, i] += rate * mass
                    defects[n, 1, j] -= rate * mass
                    work[i, j] = blocks[n, 1, j, i] = -rate
                    leaving += rate
                    for a, b, sign in ((i, i, 1.0), (j, j, 1.0), (i, j, -1.0), (j, i, -1.0)):
                        blocks[n, 2, a, b] += sign * bend * mass
            work[i, i], blocks[n, 1, i, i] = 1.0 + dt * discount + leaving, 1.0 + leaving
        _invert(d, work)
        for i in range(d):
            for j in range(d):
                blocks[n, 0, i, j] = work[i, j]


@kernel
def newton_step(states: States, game: FewStates, state: Floats, step: Floats) -> None:
    """Fill `step`, shaped like `state`, with what to subtract from u and θ."""
    d, steps, dt, slope = len(states), len(game.cost), game.dt, game.slope
    blocks, defects = np.empty((steps, 3, d, d)), np.empty((steps, 2, d))
    _linearise(d, game, state, blocks, defects)
    gain, work, riccati = np.empty((d, d)), np.empty((d, d)), np.zeros((d, d))
    offset, right = np.zeros(d), np.empty(d)
    step[0, steps], step[1, 0] = 0.0, 0.0
    for n in range(steps - 1, -1, -1):
        # δu_n = gain δθ_{n+1} + step[0, n], and δθ_{n+1} = work (δθ_n + right).
        for i in range(d):
            total = 0.0
            for j in range(d):
                total += blocks[n, 0, i, j] * (defects[n, 0, j] + offset[j])
                entry = blocks[n, 0, i, j] * dt * slope[n, j]
                for k in range(d):
                    entry += blocks[n, 0, i, k] * riccati[k, j]
                gain[i, j] = entry
            step[0, n, i] = total
        for i in range(d):
            total = defects[n, 1, i]
            for j in range(d):
                total -= blocks[n, 2, i, j] * step[0, n, j]
                entry = blocks[n, 1, i, j]
                for k in range(d):
                    entry += blocks[n, 2, i, k] * gain[k, j]
                work[i, j] = entry
            step[1, n + 1, i] = right[i] = total
        _invert(d, work)
        for i in range(d):
            total = step[0, n, i]
            for j in range(d):
                entry = 0.0
                for k in range(d):
                    entry += gain[i, k] * work[k, j]
                riccati[i, j], blocks[n, 0, i, j], blocks[n, 1, i, j] = (
                    entry,
                    gain[i, j],
                    work[i, j],
                )
                total += entry * right[j]
            offset[i] = total
    for n in range(steps):
        for i in range(d):
            right[i] = step[1, n, i] + step[1, n + 1, i]
        for i in range(d):
            total = 0.0
            for j in range(d):
                total += blocks[n, 1, i, j] * right[j]
            step[1, n + 1, i] = total
        for i in range(d):
            for j in range(d):
                step[0, n, i] += blocks[n, 0, i, j] * step[1, n + 1, j]
