"""What to try when Newton's method stalls: easier games first, then back to the real one."""

import contextlib
from collections.abc import Callable
from typing import Protocol

from .._checks import CostError
from .._easing import Easing
from ..kernels.jit import Floats

# Games on the way need only be solved well enough to start the next.
_WAYPOINT_TOL = 1e-3
# Mixed strategies are accepted at this exploitability, relative to u, if rounding allows no less.
_MIXED_TOL = 1e-6


class Solver(Protocol):
    residual: float
    steps: int

    def solve(
        self, state: Floats, easing: Easing, tol: float, *, patience: int = ..., gain: float = ...
    ) -> bool: ...
    def play(self, state: Floats, easing: Easing, share: float) -> None: ...
    def exploitability(self, state: Floats, smoothing: float) -> float: ...


def _viscous(level: float) -> Easing:
    return Easing(stirring=level)


def _indifferent(level: float) -> Easing:
    return Easing(reaction=1 / (1 + level))


def _both(level: float) -> Easing:
    return Easing(reaction=1 / (1 + level), stirring=level)


def rescue(solver: Solver, state: Floats, start: Callable[[], Floats], tol: float) -> bool:
    """Solve in place by continuation from `start()`, or after rounds of fictitious play."""
    for path in (_both, _viscous, _indifferent):
        if _enter(solver, state, start, path, tol) and _descend(solver, state, path, tol):
            return True
    state[:] = start()
    return settle(solver, state, Easing(), tol)


def settle(
    solver: Solver, state: Floats, easing: Easing, tol: float, stops: tuple[int, ...] = (3, 10, 30, 100)
) -> bool:
    """Fictitious play, which finds stable equilibria also of games that are not monotone."""
    rounds = 0
    with contextlib.suppress(CostError):
        for until in stops:
            for rounds in range(rounds, until):  # noqa: B020
                solver.play(state, easing, 2 / (rounds + 3))
            played = state.copy()
            if solver.solve(state, easing, tol):
                return True
            state[:] = played
    return False


def _enter(solver, state, start, path, tol):
    for level in (1.0, 30.0, 1000.0):
        state[:] = start()
        if solver.solve(state, path(level), _WAYPOINT_TOL):
            solver.level = level
            return True
    return False


def _descend(solver, state, path, tol):
    level, factor, leap = solver.level, 3.0, False
    while factor > 1.02:
        solved, before = state.copy(), solver.steps
        trial = 0.0 if leap or level < 1e-12 else level / factor
        if solver.solve(state, path(trial), _WAYPOINT_TOL if trial else tol, patience=4 if trial else 6):
            if not trial:
                return True
            spent = solver.steps - before
            level, leap = trial, spent <= 1
            factor = min(factor ** (2 if spent <= 2 else 1.3 if spent <= 4 else 1), 100.0)
        else:
            state[:] = solved
            if level < 1e-12:
                return False
            factor, leap = factor if leap else factor**0.4, False
    return False


def smooth_away(solver: Solver, state: Floats, start: Callable[[], Floats], tol: float) -> float | None:
    """Solve a bang-bang game through a vanishing smoothing; return its last width, or None."""

    def smoothed(level: float) -> Easing:
        return Easing(smoothing=level)

    if not _enter(solver, state, start, smoothed, tol):
        return None
    level, factor, accepted = solver.level, 3.0, None
    while factor > 1.05 and level > 1e-13:
        solved, before = state.copy(), solver.steps
        if solver.solve(state, smoothed(level / factor), tol, patience=6):
            level /= factor
            spent = solver.steps - before
            factor = min(factor ** (1.5 if spent <= 4 else 1), 30.0)
            loss = solver.exploitability(state, level)
            if loss <= tol:
                return level
            accepted = level if loss <= _MIXED_TOL else None
        else:
            state[:] = solved
            factor **= 0.4
    return accepted
