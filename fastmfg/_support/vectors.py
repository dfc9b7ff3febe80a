"""Arithmetic on the solvers' large arrays, whose last axis is the state, and their memory."""

import math

import numpy as np

from fastmfg._support.threads import run
from fastmfg.kernels import vectors
from fastmfg.kernels.jit import Floats
from fastmfg.kernels.lanes import LANES

# glibc hands freed memory back to the system, so that each temporary array is paged in anew, until
# it has once seen a larger block freed. This one is never touched, and costs nothing.
np.empty(2**21)


def rows(x: Floats) -> Floats:
    return x.reshape(-1, x.shape[-1])


def combine(a: float, x: Floats, b: float, y: Floats) -> None:
    """y = a x + b y."""
    run(vectors.combine, x.size, float(a), rows(x), float(b), rows(y))


def assign(target: Floats, source: Floats) -> None:
    combine(1.0, source, 0.0, target)


def clear(x: Floats) -> None:
    run(vectors.clear, x.size, rows(x))


def dots(x: Floats, y: Floats) -> Floats:
    """The scalar product of each row."""
    out = np.empty(x.shape[:-1])
    run(vectors.dots, x.size, rows(x), rows(y), out.reshape(-1))
    return out


def peaks(x: Floats) -> Floats:
    """The largest magnitude in each row; NaN if the row holds one."""
    out = np.empty(x.shape[:-1])
    run(vectors.peaks, x.size, rows(x).view(np.int64), out.reshape(-1).view(np.int64))
    return out


def _on_a_cache_line(size: int) -> Floats:
    """No vector of `LANES` then straddles two lines, and the last one may be read past the end."""
    memory = np.empty(size + 2 * LANES)
    first = -(memory.__array_interface__["data"][0] // memory.itemsize) % LANES
    return memory[first : first + size]


class Buffer:
    """Memory for one array that is reused, because fresh memory costs a page fault per page."""

    def __init__(self, memory: Floats | None = None) -> None:
        self._memory = np.empty(0) if memory is None else memory
        #: When the memory has to grow, it is reserved this many times larger than needed.
        self.headroom = 1.0

    def holds(self, size: int) -> bool:
        return self._memory.size >= size

    def take(self, *shape: int) -> Floats:
        """Uninitialised, or with whatever the last user left."""
        size = math.prod(shape)
        if self._memory.size < size:
            del self._memory  # the old and the new would stand side by side
            self._memory = _on_a_cache_line(math.ceil(size * self.headroom))
        return self._memory[:size].reshape(shape)


class Workspace:
    """The large arrays of a Newton step. All the grids of one solve use the same."""

    def __init__(self) -> None:
        #: The equations at the current pair, and the pivots of their sweeps on a line.
        self.residual, self.rates, self.curvature, self.slope = (Buffer() for _ in range(4))
        self.backward_pivots, self.forward_pivots = Buffer(), Buffer()
        #: What the judge counts each error of u against.
        self.sizes = Buffer()
        #: The solution of the linear system. Once it has been taken, the judge may overwrite it.
        self.step = Buffer()
        #: The vectors of a short Krylov recurrence. Between linear solves, anyone may use them.
        #: Most solves need only the first two.
        self.krylov = tuple(Buffer() for _ in range(4))
        #: The basis of GMRES, whose size is set by a budget and not by the grid.
        self.basis = Buffer()

    def reserve(self, headroom: float) -> None:
        """Let the arrays of a coarse grid touch the pages that the finest will need."""
        equations = self.residual, self.rates, self.curvature, self.slope
        pivots = self.backward_pivots, self.forward_pivots
        for buffer in (*equations, *pivots, self.sizes, self.step, *self.krylov[:2]):
            buffer.headroom = headroom
        self.krylov = (*self.krylov[:2], Buffer(), Buffer())  # a finer grid may do without them
