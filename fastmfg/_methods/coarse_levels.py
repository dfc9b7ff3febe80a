"""Starting from the solutions of coarse grids."""

import functools
import logging
import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fastmfg._games.protocol import CoarseLevel
from fastmfg._methods.monitor import Monitor
from fastmfg._methods.newton.iteration import Iteration, P, SetUp
from fastmfg._problems.in_time import TerminalProblem
from fastmfg._problems.protocol import Problem
from fastmfg._problems.schemes import TimeMesh
from fastmfg._support.vectors import Buffer, Workspace, combine, peaks
from fastmfg.kernels.jit import Floats

_log = logging.getLogger("fastmfg")

# A level is solved until its residual has shrunk by the first factor: by then the error of
# interpolating to the next one is the larger. Extrapolation leaves only an error of the third order
# in the spacing, so a level whose cells are more than twice too wide must gain that much more.
_GAIN, _LEAST_GAIN = 0.02, 1e-4
# A coarse grid can misrepresent a game that finer ones serve well, but hardly this many do.
_MOST_FAILURES = 2
# The degree of Richardson's polynomial. Still coarser grids add more error of interpolation than
# they remove.
_MOST_ORDER = 2
# Its first term is trusted if it is below this share of the pair, and each further one if it is
# below the one before. (An error that is purely of second order makes that ratio 1/2 to 3/4, and
# one of third order 3/2 or more.) It leaves at least the second share of each θ.
_ASYMPTOTIC, _LEAST_KEPT = 0.1, 0.3
# A `dear` level costs in proportion to its steps, so the many iterations from a cold start are
# taken with this many times fewer. Elsewhere that saves too little to repay the error in time.
_FEWER, _FEWEST_STEPS = 8, 4
_PLACE = "on coarser grids"


class Climb(NamedTuple):
    #: The start for the problem itself, if its coarse versions gave one.
    start: Floats | None
    #: Whether a user's function refused the last level that was tried, and so left no start.
    refused: bool = False


class _Known(NamedTuple):
    """A level's solution on the current level, and the size of its discretisation error."""

    error: float
    pair: Floats


def climb(
    problem: P,
    levels: list[CoarseLevel],
    set_up: SetUp[P],
    solve: Callable[[Iteration[P], Floats, float], bool],
    workspace: Workspace,
    monitor: Monitor,
) -> Climb:
    """`solve` each level in place, from the coarsest up. It is told the gain to reach."""
    levels, size = levels[::-1], problem.shape[2]
    pair, failures, refused = None, 0, False
    known: list[_Known] = []
    for index, level in enumerate(levels):
        coarse = problem.coarsened(level)
        if pair is None and level.dear and (brief := _with_fewer_steps(coarse)):
            solver, start = set_up(brief, Workspace(), monitor.silent(_PLACE)), brief.cold_start()
            pair = _between_steps(start, coarse) if solve(solver, start, _LEAST_GAIN) else None
            monitor.sweeps += solver.sweep_count * start.size / math.prod(problem.shape)
        pair = coarse.cold_start() if pair is None else pair
        coarse.impose_data(pair)
        monitor.latest = functools.partial(_lifted, problem, levels[index:], pair)
        workspace.reserve(size / coarse.shape[2])
        solver = set_up(coarse, workspace, monitor.silent(_PLACE))
        solved = solve(solver, pair, max(_GAIN / max((level.error or 0) / 2, 1) ** 3, _LEAST_GAIN))
        _log.debug("the level of %d states took %d steps", coarse.shape[2], solver.steps)
        monitor.sweeps += solver.sweep_count * coarse.shape[2] / size
        refused = not solved and solver.cost_error is not None
        del solver  # its arrays would stand beside those of the next level
        if not solved:
            _log.info("the level of %d states failed, and gives no start", coarse.shape[2])
            pair, known, failures = None, [], failures + 1
            if failures == _MOST_FAILURES:
                break
            continue
        finer = levels[index + 1] if index + 1 < len(levels) else None
        volume = (finer.game if finer else problem.game).space.volume
        target = finer.error if finer else 1.0
        known = [_Known(level.error, pair), *known[:_MOST_ORDER]] if level.error else []
        best = _extrapolate(known, target) if target and len(known) > 1 else pair
        # What each grid's own solution looks like on the next tells the error that is left there.
        known = [_Known(e, _refine(level, x, volume)) for e, x in known[:_MOST_ORDER] if finer]
        pair = known[0].pair.copy() if best is pair and known else _refine(level, best, volume)
    workspace.reserve(1.0)
    if pair is not None:
        problem.impose_data(pair)
    return Climb(pair, refused)


def _with_fewer_steps(problem: P) -> P | None:
    if not isinstance(problem, TerminalProblem) or problem.mesh.size < _FEWER * _FEWEST_STEPS:
        return None
    mesh = TimeMesh("implicit", problem.mesh.horizon, problem.mesh.size // _FEWER)
    return replace(problem, mesh=mesh)


def _between_steps(pair: Floats, problem: Problem) -> Floats:
    """A pair with fewer steps, interpolated to those of the problem."""
    assert isinstance(problem, TerminalProblem)
    place = np.linspace(0, pair.shape[1] - 1, len(problem.mesh.t))
    before = np.minimum(place.astype(int), pair.shape[1] - 2)
    share = (place - before)[:, None]
    return problem.pair(*((1 - share) * pair[:, before] + share * pair[:, before + 1]))


def _refine(level: CoarseLevel, pair: Floats, volume: float) -> Floats:
    """The pair on the next finer level, whose cells have this volume."""
    size = level.finer_size
    finer = np.empty((*pair.shape[:2], size))
    if np.ndim(volume):  # uneven cells
        finer[1] = volume * level.refine(pair[1] / level.game.space.volume, positive=True)
    else:
        scaled = Buffer(finer[0].reshape(-1)).take(*pair[1].shape)  # fresh memory would cost more
        combine(volume / level.game.space.volume, pair[1], 0.0, scaled)
        level.refine(scaled, positive=True, out=finer[1])
    level.refine(pair[0], out=finer[0])
    return finer


def _lifted(problem: Problem, levels: list[CoarseLevel], pair: Floats) -> Floats:
    games = [level.game for level in levels[1:]] + [problem.game]
    for level, finer in zip(levels, games, strict=True):
        pair = _refine(level, pair, finer.space.volume)
    problem.impose_data(pair)
    return pair


def _extrapolate(known: list[_Known], target: float) -> Floats:
    """Richardson's prediction of the solution whose error has the `target` size, on this level."""
    some = slice(None, None, max(known[0].pair.shape[1] // 4, 1))
    samples = np.array([pair[:, some] for _, pair in known])
    weights, bound = np.ones(1), _ASYMPTOTIC * peaks(samples[0].reshape(2, -1))
    for order in range(1, len(known)):
        errors = [error for error, _ in known[: order + 1]]
        trial = np.array(
            [math.prod((target - b) / (a - b) for b in errors if b != a) for a in errors]
        )
        change = np.einsum("k,k...->...", trial - np.append(weights, 0.0), samples[: order + 1])
        if not ((term := peaks(change.reshape(2, -1))) <= bound).all():
            break  # the error is not yet a polynomial in the spacing
        weights, bound = trial, term
    if len(weights) == 1:
        return known[0].pair
    # The coarsest solution has served, and its array takes the result.
    *finer, (_, best) = known[: len(weights)]
    best = best if len(weights) > _MOST_ORDER else best.copy()
    for k, (_, pair) in enumerate(finer):
        combine(weights[k], pair, 1.0 if k else weights[-1], best)
    np.maximum(best[1], _LEAST_KEPT * known[0].pair[1], out=best[1])
    return best
