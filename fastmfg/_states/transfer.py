"""Moving data between a grid with walls and doors and a coarser version of it."""

import functools
from typing import NamedTuple

import numpy as np

from fastmfg._states.coarse_grids import coarse_grids, has_thin_walls
from fastmfg._states.grid import Grid
from fastmfg._states.resample import Resampler, nearest_free, nearest_nodes
from fastmfg._states.space import Space
from fastmfg.kernels.jit import Floats, Ints

# A coarse cell is a wall if this share of its finer cells are, so that thin walls do not vanish.
_WALL_SHARE = 1 / 3


class Room(NamedTuple):
    """The states of a grid, with the door and the exit cost of each; -1 for no door."""

    space: Space
    grid: Grid
    door: Ints | None = None
    exit_cost: Floats | None = None

    @property
    def is_regular(self) -> bool:
        """Whether every grid draws it alike: no walls, and no doors but absorbing ends."""
        inner = np.prod(
            [
                n - ends.count("absorbing")
                for n, ends in zip(self.grid.shape, self.grid._ends, strict=True)
            ]
        )
        return inner == (self.space.size if self.door is None else (self.door < 0).sum())

    def with_coarser(self, stride: int = 1) -> list["Room"]:
        """This room, and its coarse versions for as long as those are alike."""
        rooms = [self]
        for grid in coarse_grids(self.grid, stride):
            if (room := rooms[-1].coarsened(grid)) is None:
                break
            rooms.append(room)
        return rooms

    def coarsened(self, grid: Grid) -> "Room | None":
        """The room drawn on a coarser grid; None if that would misrepresent its walls."""
        if self.space.free is None and self.door is None:
            return Room(Space(grid), grid)
        if self.grid.mask is not None and has_thin_walls(self.grid.mask):
            return None
        parent, cells = nearest_nodes(grid, self.grid), int(np.prod(grid.shape))
        children, own = (
            np.bincount(parent, minlength=cells),
            self.space.compress(parent.reshape(self.grid.shape)),
        )
        free = children - np.bincount(own, minlength=cells) < _WALL_SHARE * children
        door, cost = np.full(cells, -1), np.zeros(cells)
        if self.door is not None and self.exit_cost is not None:
            exits = self.door >= 0
            door[own[exits]], cost[own[exits]] = self.door[exits], self.exit_cost[exits]
            free |= door >= 0
        if self.grid.mask is not None and _parts(free.reshape(grid.shape)) != _parts(
            self.grid.mask
        ):
            return None
        if (door[free] < 0).sum() < 2:
            return None
        grid = Grid(grid.shape, grid.bounds, grid.boundary, mask=free.reshape(grid.shape))
        if self.door is None:
            return Room(Space(grid), grid)
        return Room(Space(grid), grid, door[free], cost[free])


def _parts(free: np.ndarray) -> int:
    from scipy.ndimage import label  # slow to import, and only walls need it

    return label(free)[1]


class Transfer:
    """Data are flat in the states, after any leading axes."""

    def __init__(self, coarse: Room, fine: Room) -> None:
        self._coarse, self._fine = coarse, fine
        self.spaces = coarse.space, fine.space
        self._boxes = Resampler(coarse.grid, fine.grid)
        self._walled = not (coarse.space.free is None and fine.space.free is None)

    def average(self, x: Floats) -> Floats:
        """Local means over the free cells."""
        if not self._walled:
            return self._boxes.average(x)
        sums = self._boxes.average(self._fine.space.expand(x).reshape(*x.shape[:-1], -1))
        return _free(self._coarse.space, sums) / self._shares

    @functools.cached_property
    def _shares(self) -> Floats:
        free = self._fine.space.expand(np.ones(self._fine.space.size))
        return np.maximum(_free(self._coarse.space, self._boxes.average(free.ravel())), 1e-300)

    def refine(self, x: Floats, *, positive: bool = False, out: Floats | None = None) -> Floats:
        """`positive` data are densities, but on exits, whose mass is shared out door by door."""
        coarse, fine, inside = self._coarse, self._fine, x
        if positive and coarse.door is not None:
            inside = x * (coarse.door < 0)
        if self._walled:
            box = np.take(inside, self._nearest_states, axis=-1)
            found = _free(fine.space, self._boxes.refine(box, positive=positive), out)
        else:
            found = self._boxes.refine(inside, positive=positive, out=out)
        if positive and coarse.door is not None and fine.door is not None:
            for door in np.unique(fine.door[fine.door >= 0]):
                cells = fine.door == door
                share = coarse.space.volume / (fine.space.volume * cells.sum())
                found[..., cells] = share * x[..., coarse.door == door].sum(axis=-1, keepdims=True)
        return found

    @functools.cached_property
    def _nearest_states(self) -> Ints:
        return _nearest_states(self._coarse)

    def nearest(self) -> tuple[Ints, Ints]:
        """The closest coarse state to each fine one, and the other way round."""
        one, other = self._coarse, self._fine
        to_coarse, to_fine = (
            _nearest_states(a)[_free(b.space, nearest_nodes(a.grid, b.grid))]
            for a, b in ((one, other), (other, one))
        )
        return to_coarse, to_fine


def _free(space: Space, box: np.ndarray, out: Floats | None = None) -> np.ndarray:
    if space.free is None and out is None:
        return box
    cells = np.arange(space.size) if space.free is None else space.free
    return np.take(box, cells, axis=-1, out=out, mode="clip")


def _nearest_states(room: Room) -> Ints:
    """For each cell, its own state, or on a wall the closest."""
    states = room.space.expand(np.arange(room.space.size, dtype=float)).astype(np.int64)
    return (states if room.grid.mask is None else states.flat[nearest_free(room.grid.mask)]).ravel()
