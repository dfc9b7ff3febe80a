"""A whole Newton step of the implicit scheme for a quadratic game with very few states.

With two or three states, calling one kernel per operation costs far more than the arithmetic.
Here matrices are dense, and their size d is fixed at compile time as the length of the tuple
`states`, so that every small loop unrolls. The Newton system is solved exactly, in O(N d³), by a
backward Riccati recursion δu_n = P_n δθ_n + p_n.
"""

import numpy as np

from .jit import Floats, inlined, kernel

States = tuple[int, ...]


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


@kernel
def linearise_few(
    states: States, base: Floats, mobility: Floats, dt: float, discount: float, cost: Floats,
    slope: Floats, u: Floats, theta: Floats, blocks: Floats, defects: Floats,
) -> tuple[float, float, float]:  # fmt: skip
    """Return the residual of `the verdict`, its aftereffect, and the size of u.

    `blocks[n]` gets A⁻¹, I - δt Qᵀ and δt B; `defects[n]` gets F, G and the sweeps' move of u.
    """
    d, steps = len(states), len(cost)
    work, moved, right = np.empty((d, d)), np.zeros(d), np.empty(d)
    u_size = u_move = theta_move = after = spoiled = 0.0
    for n in range(steps - 1, -1, -1):
        for i in range(d):
            defects[n, 0, i] = u[n, i] - u[n + 1, i] + dt * (discount * u[n, i] - cost[n, i])
            defects[n, 1, i] = theta[n + 1, i] - theta[n, i]
            u_size = max(u_size, abs(u[n, i]), abs(u[n + 1, i]))
            for j in range(d):
                blocks[n, 2, i, j] = 0.0
        for i in range(d):
            leaving = 0.0
            for j in range(d):
                if j != i:
                    p = u[n, j] - u[n, i]
                    chosen = -dt * mobility[i, j] * p if p < 0.0 else 0.0
                    rate, mass = dt * base[i, j] + chosen, theta[n + 1, i]
                    bend = (
                        dt * mobility[i, j] * mass * (1.0 if p < 0.0 else 0.5 if p == 0.0 else 0.0)
                    )
                    defects[n, 0, i] -= (rate - 0.5 * chosen) * p
                    defects[n, 1, i] += rate * mass
                    defects[n, 1, j] -= rate * mass
                    work[i, j] = blocks[n, 1, j, i] = -rate
                    leaving += rate
                    for a, b, sign in ((i, i, 1.0), (j, j, 1.0), (i, j, -1.0), (j, i, -1.0)):
                        blocks[n, 2, a, b] += sign * bend
            work[i, i], blocks[n, 1, i, i] = 1.0 + dt * discount + leaving, 1.0 + leaving
        _invert(d, work)
        for i in range(d):
            right[i] = moved[i] + defects[n, 0, i]
        for i in range(d):
            total = 0.0
            for j in range(d):
                blocks[n, 0, i, j] = work[i, j]
                total += work[i, j] * right[j]
            defects[n, 2, i] = moved[i] = total
            u_move = max(u_move, abs(total))
    moved[:] = 0.0
    for n in range(steps):
        for i in range(d):
            right[i] = moved[i] + defects[n, 1, i]
            for j in range(d):
                work[i, j] = blocks[n, 1, i, j]
                right[i] -= blocks[n, 2, i, j] * defects[n, 2, j]
        _invert(d, work)
        largest, size, effect = 0.0, 1e-4 / d, 0.0
        for i in range(d):
            total = 0.0
            for j in range(d):
                total += work[i, j] * right[j]
            moved[i] = total
            spoiled += 0.0 * total  # max() would drop a NaN
            largest, size = max(largest, abs(total)), max(size, theta[n + 1, i])
            effect = max(effect, abs(slope[n, i] * total))
        theta_move, after = max(theta_move, largest / size), after + dt * effect
    u_size = max(u_size, 1e-100)
    return max(u_move / u_size, theta_move) + spoiled, after / u_size, u_size


@kernel
def solve_few(
    states: States, dt: float, slope: Floats, blocks: Floats, defects: Floats, step: Floats
) -> None:
    """Fill `step` (2, steps + 1, d) with what to subtract from u and θ. Overwrites `blocks`."""
    d, steps = len(states), len(slope)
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
