"""Moving data between two grids on the same domain."""

import math

import numpy as np

from fastmfg._states.grid import Grid
from fastmfg._support.threads import run
from fastmfg.kernels.jit import Floats, Ints
from fastmfg.kernels.resample import interpolate


def _positions(source: Grid, target: Grid, axis: int) -> Floats:
    """The target's nodes along an axis, counted in the source's nodes."""
    return (target.axes[axis] - source.axes[axis][0]) / source.spacing[axis]


def _fold(index: Ints, grid: Grid, axis: int) -> Ints:
    side = grid.shape[axis]
    return index % side if grid.boundary[axis] == "periodic" else np.clip(index, 0, side - 1)


class Resampler:
    """Cubic interpolation from `source` to `target`, and local averages back."""

    def __init__(self, source: Grid, target: Grid) -> None:
        self.source, self.target = source, target
        self._axes = []
        for axis in range(source.ndim):
            position = _positions(source, target, axis)
            left = np.floor(position)
            s = position - left
            index = _fold(left.astype(np.int64)[:, None] + np.arange(-1, 3), source, axis)
            inner, outer = s * (s - 1) / 6, (s + 1) * (s - 2) / 2
            weights = (-inner * (s - 2), outer * (s - 1), -outer * s, inner * (s + 1))
            self._axes.append((index, np.column_stack(weights), s))

    def refine(self, x: Floats, *, positive: bool = False, out: Floats | None = None) -> Floats:
        """From (..., source cells) to (..., target cells), both flat."""
        leading, shape = x.shape[:-1], list(self.source.shape)
        for axis in reversed(range(len(shape))):
            index, weights, _ = self._axes[axis]
            slabs = np.ascontiguousarray(x).reshape(-1, shape[axis], math.prod(shape[axis + 1 :]))
            shape[axis] = len(index)
            wanted = (len(slabs), len(index), slabs.shape[2])
            x = out.reshape(wanted) if axis == 0 and out is not None else np.empty(wanted)
            run(interpolate, x.size, index, weights, positive, slabs, x)
        return x.reshape(*leading, -1)

    def average(self, x: Floats) -> Floats:
        """From (target cells,) to (source cells,), for a target at least as fine."""
        x = x.reshape(self.target.shape)
        for axis, (index, _, s) in enumerate(self._axes):
            side = self.source.shape[axis]
            if side == len(index):
                continue
            lines = np.moveaxis(x, axis, -1)
            bins = np.arange(lines.size // len(index)).reshape(*lines.shape[:-1], 1) * side
            total, weight = np.zeros(bins.size * side), np.zeros(side)
            for nodes, share in ((index[:, 1], 1 - s), (index[:, 2], s)):
                total += np.bincount((bins + nodes).ravel(), (lines * share).ravel(), len(total))
                weight += np.bincount(nodes, share, side)
            x = np.moveaxis(total.reshape(*lines.shape[:-1], side) / weight, -1, axis)
        return x.ravel()


def nearest_nodes(source: Grid, target: Grid) -> Ints:
    """For each cell of `target`, flat, the closest cell of `source`."""
    nodes = [
        _fold(np.rint(_positions(source, target, axis)).astype(np.int64), source, axis)
        for axis in range(source.ndim)
    ]
    return np.ravel_multi_index(np.ix_(*nodes), source.shape).ravel()
