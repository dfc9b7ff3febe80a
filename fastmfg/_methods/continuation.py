"""Continuation: solve an easier game, and deform it step by step into the real one."""

import logging
import math
from collections.abc import Callable
from dataclasses import replace

from fastmfg._methods.newton.iteration import LINEAR, PATIENCE, Iteration, P
from fastmfg._problems.deformation import Deformation
from fastmfg.kernels.jit import Floats

_log = logging.getLogger("fastmfg")

#: A family of games that leads to the real one as its parameter, the level, falls to 0.
Path = Callable[[float], Deformation]

# The levels at which a path is entered, and how aloof players may start out.
_ENTRIES, _MOST_ALOOF = (1.0, 30.0, 1000.0), 100.0
# The factor by which the level falls adapts within these bounds; below the least, the path is lost.
_LEAST_FACTOR, _FIRST_FACTOR, _MOST_FACTOR = 1.02, 3.0, 100.0
# A level below this is as good as 0.
_LEAST_LEVEL = 1e-12
# Newton steps after which a path is given up.
_MOST_STEPS = 300


def _stragglers(level: float) -> float:
    return 0.1 * min(level, 1.0)


def interior(level: float) -> Deformation:
    """Barriers round off the kinks of the rates, and keep θ positive."""
    return Deformation(smoothing=level, barrier=level**2, stragglers=_stragglers(level))


def indifferent(level: float) -> Deformation:
    """Players heed the crowd less."""
    return Deformation(reaction=1 / (1 + level), stragglers=_stragglers(level))


def viscous(level: float) -> Deformation:
    return replace(indifferent(level), stirring=level)


def barred(level: float) -> Deformation:
    return replace(indifferent(level), barrier=level)


def follow(solver: Iteration[P], state: Floats, path: Path, tol: float) -> bool:
    """Solve in place, from a cold start."""
    level = _enter(solver, state, path)
    return bool(level) and _descend(solver, state, path, level, tol)


def _enter(solver: Iteration[P], state: Floats, path: Path) -> float:
    """Solve some game on the path; return its level, or 0."""
    for level in _ENTRIES:
        entry = path(level)
        state[:] = solver.cold_start()
        if solver.solve(state, entry, LINEAR):
            return level

        def aloof(distance: float, entry: Deformation = entry) -> Deformation:
            """The entry, with players who hardly heed the crowd or the target."""
            return replace(entry, reaction=entry.reaction / (1 + distance), lenience=distance)

        state[:] = solver.cold_start()
        entered = solver.solve(state, aloof(_MOST_ALOOF), LINEAR)
        if entered and _descend(solver, state, aloof, _MOST_ALOOF, LINEAR):
            return level
    return 0.0


def _descend(solver: Iteration[P], state: Floats, path: Path, level: float, tol: float) -> bool:
    """Lower the level by factors that adapt, and leap to 0 once it no longer matters much."""
    factor, leap, leapt_from, waypoint_tol = _FIRST_FACTOR, False, math.inf, LINEAR
    last_step = solver.steps + _MOST_STEPS
    while factor > _LEAST_FACTOR and solver.steps < last_step and not solver.at_rounding:
        solved, before = state.copy(), solver.steps
        trial = 0.0 if leap or level < _LEAST_LEVEL else level / factor
        _log.debug("continuation tries the level %.3g", trial)
        patience = PATIENCE if factor > 1.5 else 3 * PATIENCE // 2
        if solver.solve(state, path(trial), waypoint_tol if trial else tol, patience=patience):
            if not trial:
                return True
            spent = solver.steps - before
            level, leap = trial, spent <= 2 and 30 * trial < leapt_from
            factor = min(factor ** (2 if spent <= 3 else 1.4 if spent <= 7 else 1), _MOST_FACTOR)
        elif level < _LEAST_LEVEL:
            return False
        else:
            state[:] = solved
            factor, leapt_from = (factor, level) if leap else (factor**0.4, leapt_from)
            if leap:  # the waypoints may have been too rough to follow the last changes
                waypoint_tol = max(0.01 * waypoint_tol, min(tol, waypoint_tol))
            leap = False
    return False
