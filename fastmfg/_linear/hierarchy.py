"""Laying out the levels of `kernels.multigrid` for a box of cells, some of which may be walls."""

import math
from typing import NamedTuple

import numpy as np

from fastmfg._states.links import Box
from fastmfg.kernels.jit import Flags, Floats, Ints
from fastmfg.kernels.multigrid import Coarsening, Hierarchy

# An axis is halved if its links have this share of the strongest axis's rate. Halving quarters the
# rate, so the axes stay within that factor of each other.
_STRONG_AXIS = 0.3


class _Level(NamedTuple):
    """A box in its halo. Cell c along an axis has the padded coordinate c + 1."""

    #: Along each axis, how many of the finest cells each cell spans.
    widths: list[Floats]
    #: Which axes the next level halves.
    halved: Flags
    #: The number of its first padded cell.
    first: int

    @property
    def shape(self) -> list[int]:
        return [len(width) for width in self.widths]

    @property
    def padded(self) -> list[int]:
        """Odd, so that all strides are; but even along the first axis, so levels start even."""
        sides = self.shape
        return [sides[0] + 2 + sides[0] % 2, *((side + 2) | 1 for side in sides[1:])]

    @property
    def end(self) -> int:
        return self.first + math.prod(self.padded)

    def places(self, half: int) -> Ints:
        numbers = np.arange(self.first, self.end, dtype=np.int32)
        return ((numbers & 1) * np.int32(half) + (numbers >> 1)).reshape(self.padded)

    def parents(self, axis: int) -> Ints:
        """The next level's padded coordinate, for each of this one's."""
        side, shift = self.shape[axis], int(self.halved[axis])
        inside = (np.arange(side) >> shift) + 1
        return np.concatenate(([0], inside, np.full(self.padded[axis] - side - 1, inside[-1] + 1)))

    def softening(self, axis: int) -> Floats:
        """For the link from each padded coordinate: 1 less its length over the coarse link's."""
        fine, lost = self.widths[axis], np.zeros(self.padded[axis])
        if self.halved[axis]:
            coarse = _merged(fine)
            spans = np.repeat(coarse + np.roll(coarse, -1), 2)[: len(fine)]
            lost[1 : len(fine) + 1] = 1 - (fine + np.roll(fine, -1)) / spans
            lost[0] = lost[len(fine)]
        return lost


def _merged(widths: Floats) -> Floats:
    return np.add.reduceat(widths, np.arange(0, len(widths), 2))


def _levels(shape: tuple[int, ...], strength: Floats) -> list[_Level]:
    """Only axes with strong links are halved: relaxation smooths along those."""
    levels: list[_Level] = []
    widths = [np.ones(side) for side in shape]
    while True:
        strength = strength * [len(width) > 1 for width in widths]
        halved = strength > _STRONG_AXIS * strength.max()
        levels.append(_Level(widths, halved, levels[-1].end if levels else 0))
        if not halved.any():
            return levels
        widths = [_merged(x) if halve else x for x, halve in zip(widths, halved, strict=True)]
        strength = np.where(halved, strength / 4, strength)


def _along(axis: int, index: int | slice | Flags) -> tuple[slice | int | Flags, ...]:
    return (*[slice(None)] * axis, index)


def lay_out(box: Box, strength: Floats) -> tuple[Hierarchy, Coarsening]:
    """`strength` is the typical rate along each axis."""
    levels, axes = _levels(box.shape, strength), range(len(box.shape))
    size = levels[-1].end
    places = [level.places(size // 2) for level in levels]
    inside = tuple(slice(1, side + 1) for side in box.shape)
    states = places[0][inside].ravel()[box.cells]
    link, target = np.full((2, len(axes), size), -1, np.int32)
    parent, volume = np.zeros(size, np.int32), np.zeros(size)
    softening = np.zeros((len(axes), size), np.float32)
    volume[states] = 1.0
    wraps = [bool((box.links[axis][_along(axis, -1)] >= 0).any()) for axis in axes]
    for axis in axes:
        link[axis, places[0][inside]] = box.links[axis]
        ends = [places[0][_along(axis, end)] for end in (0, box.shape[axis])]
        link[axis, ends[0]] = link[axis, ends[1]]  # a link that wraps round serves both ends

    rows, halos, copies = [], [], 0
    for level, own, coarser in zip(levels, places, [*places[1:], None], strict=True):
        wrapping = [
            (axis, side) for axis, side in enumerate(level.shape) if wraps[axis] and side > 1
        ]
        for axis, side in wrapping:
            pairs = [
                own.take(coordinates, axis).ravel() for coordinates in ((0, side + 1), (side, 1))
            ]
            halos.append(np.stack(pairs))
        total, seam = sum(x.shape[1] for x in halos), any(side % 2 for _, side in wrapping)
        strides = [stride // own.itemsize for stride in own.strides]
        rows.append([level.first, level.end, level.shape[0], copies, total, seam, *strides])
        copies = total
        if coarser is None:
            break
        parents = [level.parents(axis) for axis in axes]
        parent[own] = merged = coarser[np.ix_(*parents)]
        volume += np.bincount(merged.ravel(), volume[own].ravel(), size)
        for axis in axes:
            if parents[axis][-1] > 2:  # else the coarse side is one cell, which links only itself
                crossing = _along(axis, np.append(np.diff(parents[axis]) > 0, False))
                target[axis, own[crossing]] = merged[crossing]
                softening[axis, own] = level.softening(axis).reshape(
                    -1, *[1] * (len(axes) - 1 - axis)
                )
    halo = np.concatenate([np.empty((2, 0), np.int32), *halos], axis=1)
    return Hierarchy(np.array(rows), states, halo, parent), Coarsening(
        link, target, softening, volume
    )
