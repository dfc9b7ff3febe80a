"""Arithmetic on the solvers' large arrays, whose last axis is the state, and their memory."""

import math

import numpy as np

from fastmfg._support.threads import run
from fastmfg.kernels import vectors
from fastmfg.kernels.jit import Floats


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


class Workspace:
    """Named arrays that are reused, because fresh memory costs a page fault per page.

    While `headroom` is above 1, new buffers are reserved that much larger, so that the coarse
    grids of a solve warm the pages of the finest.
    """

    def __init__(self) -> None:
        self.headroom = 1.0
        self._buffers: dict[str, Floats] = {}

    def holds(self, name: str, size: int) -> bool:
        return name in self._buffers and self._buffers[name].size >= size

    def take(self, name: str, *shape: int, grows: bool = True) -> Floats:
        size = math.prod(shape)
        if name not in self._buffers or self._buffers[name].size < size:
            self._buffers.pop(name, None)
            self._buffers[name] = np.empty(math.ceil(size * self.headroom) if grows else size)
        return self._buffers[name][:size].reshape(shape)
