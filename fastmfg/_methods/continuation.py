"""What to try when Newton's method stalls: easier games first, then back to the real one."""

import contextlib
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fastmfg._methods.newton.iteration import Solver
from fastmfg._problems.deformation import Deformation
from fastmfg._support.validation import CostError
from fastmfg.kernels.jit import Floats

#: A family of games that leads to the real one as its parameter, the level, falls to 0.
Path = Callable[[float], Deformation]

# Games on the way need only be solved well enough to start the next.
_WAYPOINT_TOL = 1e-3
# Newton steps after which a path is given up.
_MOST_STEPS = 300


def _interior(level: float) -> Deformation:
    return Deformation(smoothing=level, barrier=level**2, stragglers=0.1 * min(level, 1.0))


def _barred(level: float) -> Deformation:
    return replace(_indifferent(level), barrier=level)


def _viscous_and_indifferent(level: float) -> Deformation:
    return replace(_indifferent(level), stirring=level)


def _indifferent(level: float) -> Deformation:
    return Deformation(reaction=1 / (1 + level), stragglers=0.1 * min(level, 1.0))


def polish(solver: Solver, state: Floats, tol: float) -> bool:
    """Near a solution, what is left is often only u where hardly anybody is."""
    if solver.residual < _WAYPOINT_TOL:
        with contextlib.suppress(CostError):
            solver.play(state, 0.0)
            return solver.solve(state, Deformation(), tol)
    return False


def rescue(solver: Solver, state: Floats, tol: float) -> bool:
    """Solve in place by continuation from a cold start, or after rounds of fictitious play."""
    paths = [_interior, _viscous_and_indifferent, _indifferent]
    if not solver.problem.game._continuous:
        paths = [_viscous_and_indifferent, _barred]
    for path in paths:
        level = _enter(solver, state, solver.cold_start, path)
        if level and _descend(solver, state, path, level, tol):
            return True
        if solver.at_rounding:
            return False
    state[:] = solver.cold_start()
    return settle(solver, state, tol, (1, 3, 10, 30, 100))


def settle(solver: Solver, state: Floats, tol: float, stops: tuple[int, ...]) -> bool:
    """Fictitious play, which finds stable equilibria also of games that are not monotone.

    Newton's method tries to finish after each number of rounds in `stops`.
    """
    with contextlib.suppress(CostError):
        for played in range(1, stops[-1] + 1):
            reached = state.copy()
            solver.play(state, 2 / (played + 1))
            if not np.isfinite(state).all():
                state[:] = reached
                break
            if played in stops:
                reached = state.copy()
                if solver.solve(state, Deformation(), tol):
                    return True
                state[:] = reached
    return False


def _enter(solver: Solver, state: Floats, start: Callable[[], Floats], path: Path) -> float:
    """Solve some game on the path; return its level, or 0."""
    for level in (1.0, 30.0, 1000.0):
        entry = path(level)
        state[:] = start()
        if solver.solve(state, entry, _WAYPOINT_TOL):
            return level

        def aloof(distance: float, entry: Deformation = entry) -> Deformation:
            """The entry, with players who hardly heed the crowd or the target."""
            return replace(entry, reaction=entry.reaction / (1 + distance), lenience=distance)

        state[:] = start()
        if solver.solve(state, aloof(100.0), _WAYPOINT_TOL) and _descend(
            solver, state, aloof, 100.0, _WAYPOINT_TOL
        ):
            return level
    return 0.0


def _descend(solver: Solver, state: Floats, path: Path, level: float, tol: float) -> bool:
    """Lower the level by factors that adapt, and leap to 0 once it no longer matters much."""
    factor, leap, leapt_from, waypoint_tol = 3.0, False, math.inf, _WAYPOINT_TOL
    last_step = solver.steps + _MOST_STEPS
    while factor > 1.02 and solver.steps < last_step and not solver.at_rounding:
        solved, before = state.copy(), solver.steps
        trial = 0.0 if leap or level < 1e-12 else level / factor
        patience = 8 if factor > 1.5 else 12
        if solver.solve(state, path(trial), waypoint_tol if trial else tol, patience=patience):
            if not trial:
                return True
            spent = solver.steps - before
            level, leap = trial, spent <= 2 and 30 * trial < leapt_from
            factor = min(factor ** (2 if spent <= 3 else 1.4 if spent <= 7 else 1), 100.0)
        elif level < 1e-12:
            return False
        else:
            state[:] = solved
            factor, leapt_from = (factor, level) if leap else (factor**0.4, leapt_from)
            if leap:  # the waypoints may have been too rough to follow the last changes
                waypoint_tol = max(0.01 * waypoint_tol, min(tol, waypoint_tol))
            leap = False
    return False
