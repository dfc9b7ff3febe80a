"""Starting from the solutions of coarse grids."""

import functools
import logging
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fastmfg._games.protocol import CoarseLevel
from fastmfg._methods.monitor import Monitor
from fastmfg._methods.newton.iteration import Iteration, P, SetUp
from fastmfg._problems.protocol import Problem
from fastmfg._support.vectors import Workspace, combine, peaks
from fastmfg.kernels.jit import Floats

_log = logging.getLogger("fastmfg")

# A coarse grid can misrepresent a game that finer ones serve well, but hardly this many do.
_MOST_FAILURES = 2
# Richardson's prediction is trusted while it changes the state by less than this share, and it
# leaves at least the second share of each θ.
_ASYMPTOTIC, _LEAST_KEPT = 0.1, 0.3
# Finer levels' arrays are a little more than in proportion to their states.
_HEADROOM = 1.02


class Climb(NamedTuple):
    #: The start for the problem itself, if its coarse versions gave one.
    start: Floats | None
    #: Whether a user's function refused the last level that was tried, and so left no start.
    refused: bool = False


def climb(
    problem: P,
    set_up: SetUp[P],
    solve: Callable[[Iteration[P], Floats], bool],
    workspace: Workspace,
    monitor: Monitor,
) -> Climb:
    """`solve` each coarse level in place, from the coarsest up."""
    levels, size = problem.game.coarse_levels()[::-1], problem.shape[2]
    state, earlier, failures, refused = None, None, 0, False
    for index, level in enumerate(levels):
        coarse = problem.coarsened(level)
        state = coarse.cold_start() if state is None else state.copy()
        coarse.impose_data(state)
        monitor.latest = functools.partial(_lifted, problem, levels[index:], state)
        workspace.headroom = _HEADROOM * size / coarse.shape[2]
        solver = set_up(coarse, workspace, monitor.silent())
        solved = solve(solver, state)
        _log.debug("the level of %d states took %d steps", coarse.shape[2], solver.steps)
        monitor.sweeps += solver.sweep_count * coarse.shape[2] / size
        refused = not solved and solver.cost_error is not None
        del solver  # its arrays would stand beside those of the next level
        if not solved:
            _log.info("the level of %d states failed, and gives no start", coarse.shape[2])
            state, earlier, failures = None, None, failures + 1
            if failures == _MOST_FAILURES:
                break
            continue
        finer = levels[index + 1] if index + 1 < len(levels) else None
        best = (
            state
            if earlier is None
            else _extrapolate(state, earlier, levels[index - 1], level, finer)
        )
        volume = (finer.game if finer else problem.game).space.volume
        # What this grid's own solution looks like on the next tells the error that is left there.
        earlier = _refine(level, state, volume) if finer and level.error else None
        state = earlier if best is state and earlier is not None else _refine(level, best, volume)
    workspace.headroom = 1.0
    if state is not None:
        problem.impose_data(state)
    return Climb(state, refused)


def _refine(level: CoarseLevel, state: Floats, volume: float) -> Floats:
    """The state on the next finer level, whose cells have this volume."""
    size = level.finer_size
    finer = np.empty((*state.shape[:2], size))
    level.refine(state[0], out=finer[0])
    level.refine(state[1] * (volume / level.game.space.volume), positive=True, out=finer[1])
    return finer


def _lifted(problem: Problem, levels: list[CoarseLevel], state: Floats) -> Floats:
    games = [level.game for level in levels[1:]] + [problem.game]
    for level, finer in zip(levels, games, strict=True):
        state = _refine(level, state, finer.space.volume)
    problem.impose_data(state)
    return state


def _extrapolate(
    state: Floats,
    earlier: Floats,
    coarser: CoarseLevel,
    level: CoarseLevel,
    finer: CoarseLevel | None,
) -> Floats:
    """Richardson's prediction of the next level's solution, on this level. Overwrites `earlier`."""
    target = finer.error if finer else 1.0
    if not (coarser.error and level.error and target):
        return state
    share = (level.error - target) / (coarser.error - level.error)
    combine(-share, state, share, earlier)
    if not (peaks(earlier).max(axis=1) < _ASYMPTOTIC * peaks(state).max(axis=1)).all():
        return state  # the error is not yet in proportion to the spacing
    combine(1.0, state, -1.0, earlier)
    np.maximum(earlier[1], _LEAST_KEPT * state[1], out=earlier[1])
    return earlier
