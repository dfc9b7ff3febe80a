"""Moving data between two grids on the same domain."""

import functools
import math
from typing import NamedTuple

import numpy as np

from fastmfg._states.grid import Grid
from fastmfg._support.threads import run
from fastmfg.kernels.jit import Flags, Floats, Ints
from fastmfg.kernels.resample import collect, interpolate

_OFFSETS = np.arange(-1, 3)


def _positions(source: Grid, target: Grid, axis: int) -> Floats:
    """The target's nodes along an axis, counted in the source's nodes, and inside its domain."""
    position = (target.axes[axis] - source.axes[axis][0]) / source.spacing[axis]
    if source.boundary[axis] == "periodic":
        return position
    low, high = (0.5 * (end == "reflecting") for end in source._ends[axis])
    return np.clip(position, -low, source.shape[axis] - 1 + high)


def _fold(index: Ints, grid: Grid, axis: int) -> Ints:
    """Nodes beyond an end are those round the ring, or those in the mirror."""
    side = grid.shape[axis]
    if grid.boundary[axis] == "periodic":
        return index % side
    return np.clip(np.minimum(np.maximum(index, -1 - index), 2 * side - 1 - index), 0, side - 1)


class _Stencil(NamedTuple):
    """For each target node: four source nodes, of which the middle two lie around it."""

    nodes: Ints
    weights: Floats


def _stencil(source: Grid, position: Floats, axis: int) -> _Stencil:
    side, (low, high) = source.shape[axis], source._ends[axis]
    left = np.floor(position).astype(np.int64)
    if high == "absorbing":
        left = np.minimum(left, side - 2)
    s, nodes = position - left, left[:, None] + _OFFSETS
    inner, outer = s * (s - 1) / 6, (s + 1) * (s - 2) / 2
    weights = np.column_stack((-inner * (s - 2), outer * (s - 1), -outer * s, inner * (s + 1)))
    # Nothing lies beyond an absorbing end: the cubic through the last four nodes stands in.
    for end, edge, order in ((low, -1, slice(None)), (high, side, slice(None, None, -1))):
        if end == "absorbing" and side >= 4:
            at, shares = nodes[:, order], weights[:, order]
            rows = np.flatnonzero(at[:, 0] == edge)
            at[rows, 0] = 2 * at[rows, 3] - at[rows, 2]
            shares[rows] += shares[rows, :1] * [-2, 4, -6, 4]
    return _Stencil(_fold(nodes, source, axis), weights)


class Resampler:
    """Cubic interpolation from `source` to `target`, and local averages back."""

    def __init__(self, source: Grid, target: Grid) -> None:
        self.source, self.target = source, target
        self._positions = [_positions(source, target, axis) for axis in range(source.ndim)]

    @functools.cached_property
    def _stencils(self) -> list[_Stencil]:
        return [_stencil(self.source, at, axis) for axis, at in enumerate(self._positions)]

    @functools.cached_property
    def _hats(self) -> list[tuple[Ints, Ints, Floats, Floats]]:
        """Along each axis, the arguments of `collect` for means under each source node's hat."""
        hats = []
        for axis, (position, side) in enumerate(
            zip(self._positions, self.source.shape, strict=True)
        ):
            floor = np.floor(position)
            left, right = (_fold(floor.astype(np.int64) + k, self.source, axis) for k in (0, 1))
            share = position - floor
            weight = np.bincount(left, 1 - share, side) + np.bincount(right, share, side)
            hats.append((left, right, share, 1 / weight))
        return hats

    def refine(self, x: Floats, *, positive: bool = False, out: Floats | None = None) -> Floats:
        """From (..., source cells) to (..., target cells), both flat."""
        leading, shape = x.shape[:-1], list(self.source.shape)
        for axis in reversed(range(len(shape))):
            slabs = _slabs(x, shape, axis)
            shape[axis] = self.target.shape[axis]
            wanted = (len(slabs), shape[axis], slabs.shape[2])
            x = out.reshape(wanted) if axis == 0 and out is not None else np.empty(wanted)
            run(interpolate, x.size, *self._stencils[axis], positive, slabs, x)
        return x.reshape(*leading, -1)

    def average(self, x: Floats) -> Floats:
        """From (..., target cells) to (..., source cells), for a target at least as fine."""
        leading, shape = x.shape[:-1], list(self.target.shape)
        for axis, side in enumerate(self.source.shape):
            if side != shape[axis]:
                slabs, shape[axis] = _slabs(x, shape, axis), side
                x = np.empty((len(slabs), side, slabs.shape[2]))
                run(collect, slabs.size, *self._hats[axis], slabs, x)
        return x.reshape(*leading, -1)


def _slabs(x: Floats, shape: list[int], axis: int) -> Floats:
    x = np.require(x, np.float64, ("C", "W"))
    return x.reshape(-1, shape[axis], math.prod(shape[axis + 1 :]))


def nearest_nodes(source: Grid, target: Grid) -> Ints:
    """For each cell of `target`, flat, the closest cell of `source`."""
    nodes = [
        # Halves round up, so that cells of two fine nodes each come out equal.
        _fold(
            np.floor(_positions(source, target, axis) + 0.5 + 1e-9).astype(np.int64), source, axis
        )
        for axis in range(source.ndim)
    ]
    return np.ravel_multi_index(np.ix_(*nodes), source.shape).ravel()


def nearest_free(mask: Flags) -> Ints:
    """For each cell, the flat index of the closest free one."""
    from scipy.ndimage import distance_transform_edt  # slow to import, and only walls need it

    nearest = distance_transform_edt(~mask, return_distances=False, return_indices=True)
    return np.ravel_multi_index(tuple(nearest), mask.shape)
