"""Newton's system in u, θ and the prices.

Vectors are states with a further column for each price. Its entry [0, n] is the price in step n, or
the residual of that market; its other entries are idle. Only neighbouring steps are coupled.
"""

import logging

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from fastmfg._games.choices import Move, Situation
from fastmfg._linear import krylov
from fastmfg._linear.banded import banded_memory, solve_banded
from fastmfg._linear.choice import SPARE_MEMORY
from fastmfg._linear.pattern import bare_pattern, full_pattern
from fastmfg._methods.newton.coupled_sweeps import coupled_sweeps
from fastmfg._problems.sweeps import Sweeps
from fastmfg._support.memory import available_memory
from fastmfg._support.vectors import peaks
from fastmfg.kernels.jit import Floats

_log = logging.getLogger("fastmfg")

# Up to this many states and prices, elimination is cheaper than iterating.
_FEW_UNKNOWNS = 12
# The multiplications, some seconds' worth, that elimination and the coupled factors may cost.
_BANDED_WORK, _FACTOR_WORK = 1e8, 3e9
# Ties amplify a step's errors into the policy: with rougher steps, monotone games lose the path.
_RTOL, _MOST_ITERATIONS = 1e-5, 300
# A Krylov method that leaves more than the first share of the residual gives way to elimination, if
# that is affordable. With more than the second, it has failed.
_SLOW, _USABLE = 1e-3, 0.1
# The crowd at any time counts as at least this share of the largest.
_EMPTY = 1e-3
# A price is taken to matter most within this many steps of its own.
_REACH = 3


class Steps:
    def __init__(self, sweeps: Sweeps, prices: int) -> None:
        self._sweeps, self._equations, self._prices = sweeps, sweeps.equations, prices
        _, self._nodes, self._size = sweeps.equations.problem.shape
        self._eliminates = self._size + prices <= _FEW_UNKNOWNS

    def split(self, x: Floats) -> tuple[Floats, Floats]:
        return np.ascontiguousarray(x[..., : self._size]), x[0, :-1, self._size :]

    def _join(self, state: Floats, prices: Floats) -> Floats:
        if not self._prices:
            return state
        x = np.zeros((2, self._nodes, self._size + self._prices))
        x[..., : self._size], x[0, :-1, self._size :] = state, prices
        return x

    def move(self, state: Floats, prices: Floats) -> Move:
        return Move(*self._equations.problem.stages(state), prices)

    def find(self, situation: Situation, state: Floats, prices: Floats) -> Floats | None:
        """What to subtract, once the equations are evaluated; None if no solver finds it."""
        self._situation = situation
        right = self._join(self._equations.residual, situation.excess())
        if not self._eliminates:
            step, reduction = self._iterate(right.copy(), state, prices)
            if reduction <= _SLOW:
                return step
            size = right.shape[2]
            fits = banded_memory(self._nodes, size) <= SPARE_MEMORY
            if not (fits and self._nodes * size**3 <= _BANDED_WORK):
                return step if reduction <= _USABLE else None
            _log.info("coupled sweeps are slow on this policy: turning to exact elimination")
            self._eliminates = True
        step = solve_banded(self._apply, right)
        return step if np.isfinite(step).all() else None

    def _by_prices(self, prices: Floats) -> Floats:
        mesh, (h, flow) = self._equations.mesh, self._situation.price_effects(prices)
        out = np.zeros((2, self._nodes, self._size))
        out[0, :-1], out[1, 1:] = -mesh.value_step[:, None] * h, -mesh.flow_step[:, None] * flow
        return out

    def _apply(self, x: Floats, out: Floats) -> None:
        if not self._prices:
            self._equations.jacobian(x, out)
            return
        state, prices = self.split(x)
        image = np.empty(state.shape)
        self._equations.jacobian(state, image)
        out[:] = x
        out[..., : self._size] = image + self._by_prices(prices)
        out[0, :-1, self._size :] = self._situation.excess_change(self.move(state, prices))

    def _iterate(self, right: Floats, state: Floats, prices: Floats) -> tuple[Floats, float]:
        links, steps = self._equations.links, self._nodes - 1
        # A quarter of the memory, in blocks of 2 × 2.
        pattern = full_pattern(links, _FACTOR_WORK / steps, available_memory() / 128 / steps)
        precondition = coupled_sweeps(self._sweeps, pattern or bare_pattern(links))
        if self._prices:
            precondition = self._with_prices(precondition)
        x, r, image = (np.empty(right.shape) for _ in range(3))

        def apply(x: Floats, out: Floats) -> None:
            self._apply(x, image)
            precondition(image, out)

        precondition(right, r)
        u_size = max(np.ptp(state[0]), np.abs(prices).max(initial=0.0)) or 1.0
        sizes = np.stack(
            np.broadcast_arrays(u_size, np.maximum(peaks(state[1]), _EMPTY * state[1].max()))
        )
        system, stopping = (
            krylov.System(apply, sizes**-2.0, r),
            krylov.Stopping(_RTOL, _MOST_ITERATIONS),
        )
        workspace = self._equations.workspace
        return x, krylov.solve_general(system, x, stopping, workspace, SPARE_MEMORY // 2)

    def _with_prices(self, sweep: krylov.Operator) -> krylov.Operator:
        """Block elimination, with a banded estimate of how the markets respond to the prices."""

        def solved(r: Floats) -> Floats:
            sweep(r, out := np.empty(r.shape))
            return out

        def excess(state: Floats, prices: Floats) -> Floats:
            return self._situation.excess_change(self.move(state, prices))

        steps, count = self._nodes - 1, self._prices
        period, times = min(2 * _REACH + 1, steps), np.arange(steps)
        values, columns = np.empty((2, period, count, steps, count))
        for phase, k in np.ndindex(period, count):
            comb = np.zeros((steps, count))
            comb[phase::period, k] = 1.0
            values[phase, k] = excess(-solved(self._by_prices(comb)), comb)
            teeth = np.clip(np.round((times - phase) / period), 0, (steps - 1 - phase) // period)
            columns[phase, k] = ((phase + period * teeth) * count + k)[:, None]
        rows = np.resize(np.arange(steps * count), values.size)
        response = sp.csc_array((values.ravel(), (rows, columns.ravel().astype(int))))
        try:
            invert = splu(response).solve
        except RuntimeError:  # singular: the Krylov method is left to itself
            invert = np.copy

        def precondition(r: Floats, out: Floats) -> None:
            state, markets = self.split(r)
            state = solved(state)
            prices = invert((markets - excess(state, 0 * markets)).ravel()).reshape(steps, count)
            out[:] = self._join(state - solved(self._by_prices(prices)), prices)

        return precondition
