"""Laying out the levels of `kernels.multigrid` for a box of cells, some of which may be walls."""

import math
from typing import NamedTuple

import numpy as np

from fastmfg._states.links import Box
from fastmfg.kernels.jit import Flags, Floats, Ints
from fastmfg.kernels.lanes import LANES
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


class _Layout:
    """The arrays of `kernels.multigrid`, filled level by level."""

    def __init__(self, box: Box, strength: Floats) -> None:
        self._box, self._axes = box, range(len(box.shape))
        self.levels = _levels(box.shape, strength)
        # Further cells belong to no level and keep X = 0. A level's last vector may read them.
        self._size, self._nowhere = self.levels[-1].end + 2 * LANES, self.levels[-1].end // 2
        self.places = [level.places(self._size // 2) for level in self.levels]
        self._wraps = [bool((box.links[k][_along(k, -1)] >= 0).any()) for k in self._axes]
        self._inside = tuple(slice(1, side + 1) for side in box.shape)
        self.states = self.places[0][self._inside].ravel()[box.cells]
        self.parent = np.zeros(self._size, np.int32)

    def runs(self) -> Ints:
        half = self._size // 2
        numbers = 2 * (self.states % half) + self.states // half
        starts = np.append(0, np.flatnonzero(np.diff(numbers) != 1) + 1)
        second = self.states[np.minimum(starts + 1, len(numbers) - 1)]
        return np.column_stack(
            (starts, np.append(starts[1:], len(numbers)), self.states[starts], second)
        )

    def rows_and_halo(self) -> tuple[Ints, Ints]:
        rows, halo = [], np.empty((2, 0), np.int32)
        for level, own in zip(self.levels, self.places, strict=True):
            wrapping = [
                (k, side) for k, side in enumerate(level.shape) if self._wraps[k] and side > 1
            ]
            first, seam = halo.shape[1], any(side % 2 for _, side in wrapping)
            for axis, side in wrapping:
                pairs = [own.take(slabs, axis).ravel() for slabs in ((0, side + 1), (side, 1))]
                halo = np.concatenate((halo, pairs), axis=1)
            strides = [stride // own.itemsize for stride in own.strides]
            rows.append(
                [level.first, level.end, level.shape[0], first, halo.shape[1], seam, *strides]
            )
        return np.array(rows), halo

    def coarsening(self, exits: Flags, halo: Ints) -> Coarsening:
        link, target = np.full((2, len(self._axes), self._size), -1, np.int32)
        softening, volume = np.zeros(link.shape, np.float32), np.zeros(self._size)
        for axis in self._axes:
            link[axis, self.places[0][self._inside]] = self._box.links[axis]
            ends = [self.places[0][_along(axis, end)] for end in (0, self._box.shape[axis])]
            link[axis, ends[0]] = link[axis, ends[1]]  # a link that wraps round serves both ends
        volume[self.states] = ~exits
        for level, own, coarser in zip(self.levels, self.places, self.places[1:], strict=False):
            parents = [level.parents(axis) for axis in self._axes]
            self.parent[own] = merged = coarser[np.ix_(*parents)]
            volume += np.bincount(merged.ravel(), volume[own].ravel(), self._size)
            for axis in self._axes:
                if parents[axis][-1] > 2:  # else the coarse side is one cell, linked only to itself
                    crossing = _along(axis, np.append(np.diff(parents[axis]) > 0, False))
                    target[axis, own[crossing]] = merged[crossing]
                    trailing = [1] * (len(self._axes) - 1 - axis)
                    softening[axis, own] = level.softening(axis).reshape(-1, *trailing)
        is_exit = np.zeros(self._size, bool)
        is_exit[self.states[exits]] = True
        is_exit[halo[0]] = is_exit[halo[1]]
        drains = self._drains(is_exit[self.places[0]], volume[self.places[0]] > 0, target)
        volume[self.states], self.parent[is_exit] = 1.0, self._nowhere
        return Coarsening(link, target, softening, volume, *drains)

    def _drains(self, exits: Flags, inside: Flags, target: Ints) -> tuple[Ints, Ints, Floats]:
        """The last three fields of `Coarsening`. The exits' links leave `target`."""
        own, rates, cells, axes = self.places[0], [], [], []
        for axis in self._axes if exits.any() else ():
            target[axis, own[exits | np.roll(exits, -1, axis)]] = -1
            ahead = axis * self._size + own
            behind = (len(self._axes) + axis) * self._size + np.roll(own, 1, axis)
            for shift, into, away in ((-1, ahead, behind), (1, behind, ahead)):
                beside = inside & np.roll(exits, shift, axis)
                rates.append(np.stack((into[beside], away[beside])))
                cells.append(own[beside])
                axes += [axis] * len(cells[-1])
        drained = [np.concatenate([np.empty(0, np.int32), *cells])]
        for _ in self.levels[1:]:
            drained.append(self.parent[drained[-1]])
        widths = np.array([[width[0] for width in level.widths] for level in self.levels])
        drains = np.concatenate([np.empty((2, 0), np.int32), *rates], axis=1)
        return drains, np.array(drained), np.ascontiguousarray(1 - 2 / (1 + widths[:, axes]))


def lay_out(box: Box, strength: Floats, exits: Flags) -> tuple[Hierarchy, Coarsening]:
    """`strength` is the typical rate along each axis, and `exits` are the states never left."""
    layout = _Layout(box, strength)
    rows, halo = layout.rows_and_halo()
    coarsening = layout.coarsening(exits, halo)
    return Hierarchy(rows, layout.runs(), halo, layout.parent), coarsening
