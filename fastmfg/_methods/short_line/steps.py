"""Newton's steps in the layout of `kernels.short_line`."""

import functools
import math

import numpy as np

from fastmfg._games.protocol import Quadratic
from fastmfg._support.vectors import Workspace
from fastmfg.kernels import short_line as kernels
from fastmfg.kernels.jit import Flags, Floats, Ints
from fastmfg.kernels.lanes import LANES

#: Each segment needs a state beside its separator.
FEWEST_STATES = 2 * LANES

_NOTHING = np.empty((0, 0, LANES))


@functools.lru_cache(maxsize=32)
def _layout(size: int) -> tuple[Ints, Ints, Flags]:
    """The separators; and as (rows, LANES) the states, and which of them are no mere copies."""
    cuts = np.arange(LANES + 1) * size // LANES
    states = cuts[:-1] + np.arange(cuts[-1] - cuts[-2])[:, None]
    return cuts[:-1], states, states < cuts[1:]


def _aligned(workspace: Workspace, name: str, *shape: int) -> Floats:
    """Uninitialised, with each vector in one cache line."""
    memory = workspace.take(name, math.prod(shape) + LANES)
    first = -(memory.__array_interface__["data"][0] // 8) % LANES
    return memory[first : first - LANES].reshape(shape)


class LineSteps:
    def __init__(self, form: Quadratic, steps: int, dt: float, workspace: Workspace) -> None:
        starts, states, real = _layout(size := form.base.shape[1])
        rows = len(states)
        edges = _aligned(workspace, "edges", 5, rows, LANES)
        edges[:4], edges[4] = dt * np.concatenate((form.base, form.mobility))[:, states], real
        if size % LANES:
            edges[:4, ~real] = [[kernels.WELD], [kernels.WELD], [0.0], [0.0]]
        self._line = kernels.Line(starts, edges, dt, sizes=np.empty((2, steps)))
        # Every step fills these anew, so the judge may use them in between.
        arrays = _aligned(workspace, "krylov 0", 10, steps, rows, LANES)
        up, down, bend, slope, pivots, self._u, self._r, self._p, self._q, self._x = arrays
        self._defects = arrays[5:7]
        joints = _aligned(workspace, "joints", 2 * steps, LANES, LANES)
        scratch = _aligned(workspace, "segments", 6, rows + 1, LANES)
        self._system = kernels.System(up, down, bend, slope, pivots, joints, scratch)
        self._sweep = functools.partial(kernels.sweep, self._line.edges, self._system)
        #: Σ slope r² and Σ r², before the first step of conjugate gradients.
        self._sums = [0.0, 0.0]
        #: Pairs of sweeps done so far.
        self.count = 0.0

    def linearise(self, state: Floats, cost: Floats, slope: Floats) -> tuple[float, float]:
        """How far a pair of sweeps would move the state, against its size; and the size of u."""
        line, system, r, q = self._line, self._system, self._r, self._q
        kernels.linearise(line, state, cost, slope, system, self._defects)
        self._sweep(False, self._u, _NOTHING, q)
        self._sweep(True, r, q, r)
        self.count += 1
        *self._sums, move, u_size = kernels.begin(system.slope, line.sizes, q, r, self._p, self._x)
        return move, u_size

    def solve(self, rtol: float, limit: int) -> float:
        """Find the step, and return the share of the linear residual that it leaves.

        As in `Directions.by_sweeps`, sweeps eliminate u and conjugate gradients find θ.
        """
        slope, sweep = self._system.slope, self._sweep
        r, p, q, x = self._r, self._p, self._q, self._x
        energy, first = self._sums
        last = first
        for _ in range(limit):
            if not last > rtol**2 * first:
                break
            sweep(False, _NOTHING, p, q)
            sweep(True, _NOTHING, q, q)
            energy, last = kernels.conjugate_step(slope, energy, p, q, x, r)
            self.count += 1
        sweep(False, self._u, x, q)
        self.count += 0.5
        return math.sqrt(last / first) if first else 0.0

    def take(self, u: Floats, change: Floats) -> None:
        """Move u by the step, and fill `change` with what to subtract from θ after each step."""
        kernels.take_step(self._line.starts, self._q, self._x, u, change)
