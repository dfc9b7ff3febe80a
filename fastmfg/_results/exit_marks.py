"""Marking a game's exits in its pictures."""

from typing import Any

import numpy as np

from fastmfg._results.record import Record
from fastmfg.kernels.jit import Flags

# A colour that neither colour map has.
_STYLE = {"color": "cyan", "linestyle": "", "clip_on": False, "scalex": False, "scaley": False}


def exit_states(solution: Record) -> Flags:
    """Which states are exits. A file of version 1 tells all but the doors of a grid."""
    space, grid = solution._space, solution.grid
    if solution._paths.is_exit is not None:
        return space.expand(solution._paths.is_exit.astype(float)) > 0
    if grid is None:
        return np.array([state in solution.exits for state in space.labels or range(space.size)])
    ends = np.zeros(grid.shape, bool)
    for axis, kinds in enumerate(grid._ends):
        np.moveaxis(ends, axis, 0)[[end for end in (0, -1) if kinds[end] == "absorbing"]] = True
    return ends if grid.mask is None else ends & grid.mask


def mark(solution: Record, axes: Any) -> None:
    """On the cells of a plane, or else along the horizontal axis."""
    if not solution.exits:
        return
    exits, grid = exit_states(solution), solution.grid
    if grid and grid.ndim == 3:
        # An open floor or ceiling would cover the whole picture.
        depth = exits.sum(axis=2)
        exits = depth > depth[... if grid.mask is None else grid.mask.any(axis=2)].min()
    if not exits.any():
        return
    places = [grid.axes[k][at] if grid else at for k, at in enumerate(np.nonzero(exits))]
    if len(places) == 2:
        marks = axes.plot(*places, marker="s", markersize=3.5, **_STYLE)
    else:
        foot = {"transform": axes.get_xaxis_transform(), "markeredgecolor": "black"}
        marks = axes.plot(places[0], 0 * places[0], marker="^", markersize=8, **foot, **_STYLE)
    if not axes.figure.legends:
        axes.figure.legend(marks, ["exit"], loc="outside lower right", frameon=False)
