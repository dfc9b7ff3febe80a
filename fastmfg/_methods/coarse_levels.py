"""Starting from the solutions of coarse grids."""

import contextlib
import functools
from typing import Any

import numpy as np

from fastmfg._games.protocol import CoarseLevel, Mixing
from fastmfg._methods import continuation
from fastmfg._methods.monitor import Monitor, OutOfIterations
from fastmfg._methods.outcome import Outcome
from fastmfg._methods.proximal import mix_actions
from fastmfg._problems.deformation import Deformation
from fastmfg._support.validation import CostError
from fastmfg._support.vectors import Workspace, combine, peaks
from fastmfg.kernels.jit import Floats

# A coarse grid is solved until its residual has shrunk by this factor: by then the error of
# interpolating to the next grid is the larger one.
_COARSE_GAIN = 0.02


def solve_by_newton(
    kind: Any,
    problem: Any,
    guess: Floats | None,
    tol: float,
    monitor: Monitor,
    patient: bool = True,
) -> Outcome:
    """`kind` is the class that iterates on `problem`. Only a `patient` solve falls back."""
    workspace = Workspace()
    if guess is None:
        start, coarser = _climb(kind, problem, tol, workspace, monitor, patient)
    else:
        start, coarser = guess.copy(), None
    # If a cost defeated every fallback on a coarse grid, they would only take longer here.
    blocked = start is None and coarser is not None and coarser.cost_error is not None
    solver = kind(problem, workspace, monitor, coarser)
    del coarser
    state = solver.cold_start() if start is None else start
    monitor.latest = lambda: state
    mixing = None
    reason = "Newton's method stalled, and so did continuation from easier games"
    try:
        if guess is not None:
            with contextlib.suppress(CostError):
                solver.complete_guess(state)
        solver.solve(state, Deformation(), tol)
        hopeless = solver.at_rounding or (blocked and solver.cost_error)
        if not solver.verdict.converged and patient and not hopeless:
            stalled, residual = state.copy(), solver.residual
            mixing = _fall_back(solver, state, guess, tol)
            if not solver.verdict.converged and not (
                solver.measure(state, Deformation(mixing=mixing)) <= residual
            ):
                state[:], mixing = stalled, None
    except OutOfIterations:
        reason = "max_iter was reached; raise it"
    finally:
        monitor.sweeps += solver.sweep_count
    if solver.at_rounding:
        reason = "the steps have shrunk to the size of rounding errors; raise tol"
    if not solver.verdict.converged:
        solver.measure(state, Deformation(mixing=mixing))
        solver.examine(state, tol)
    refusal = solver.cost_error if monitor.iterations < monitor.limit else None
    return Outcome(state, solver.verdict, reason, mixing, refusal=refusal)


def _fall_back(solver: Any, state: Floats, guess: Floats | None, tol: float) -> Mixing | None:
    if continuation.polish(solver, state, tol):
        return None
    # Where costs are huge or h is far from quadratic, a best response is the better start.
    state[:] = solver.cold_start() if guess is None else guess
    if continuation.settle(solver, state, tol, (1, 3) if guess is None else (3, 10)):
        return None
    with contextlib.suppress(CostError):
        if mixing := solver.problem.mixing(state):
            mixing = mix_actions(solver, state, mixing, tol)
            if solver.verdict.converged:
                return mixing
    continuation.rescue(solver, state, tol)
    return None


def _climb(
    kind: Any, problem: Any, tol: float, workspace: Workspace, monitor: Monitor, patient: bool
) -> tuple[Floats | None, Any]:
    """A start for `problem` if its coarse versions give one, and the last of their solvers."""
    levels: list[CoarseLevel] = problem.ladder()[::-1]
    size = problem.shape[2]
    state, solver, earlier, failures = None, None, None, 0
    for index, level in enumerate(levels):
        coarse = problem.coarsened(level)
        state = coarse.cold_start() if state is None else state.copy()
        coarse.impose_data(state)
        monitor.latest = functools.partial(_lifted, problem, levels[index:], state)
        workspace.headroom = 1.02 * size / coarse.shape[2]
        solver = kind(coarse, workspace, monitor.silent(), solver)
        solved = solver.solve(state, Deformation(), tol, gain=_COARSE_GAIN)
        if not solved and patient:
            _fall_back(solver, state, None, max(tol, 1e-4))
            solved = solver.verdict.converged
        monitor.sweeps += solver.sweep_count * coarse.shape[2] / size
        if not solved:  # a coarse grid can misrepresent a game that the finer ones serve well
            state, earlier, failures = None, None, failures + 1
            if failures == 2:
                break
            continue
        finer = levels[index + 1] if index + 1 < len(levels) else None
        best = (
            state
            if earlier is None
            else _extrapolate(state, earlier, levels[index - 1], level, finer)
        )
        volume = (finer.game if finer else problem.game)._space.volume
        # What this grid's own solution looks like on the next tells the error that is left there.
        earlier = _refine(level, state, volume) if finer and level.error else None
        state = earlier if best is state and earlier is not None else _refine(level, best, volume)
    workspace.headroom = 1.0
    if state is not None:
        problem.impose_data(state)
    return state, solver


def _refine(level: CoarseLevel, state: Floats, volume: float) -> Floats:
    """The state on the next finer level, whose cells have this volume."""
    size = level.finer_size
    finer = np.empty((*state.shape[:2], size))
    level.refine(state[0], out=finer[0])
    level.refine(state[1] * (volume / level.game._space.volume), positive=True, out=finer[1])
    return finer


def _lifted(problem: Any, levels: list[CoarseLevel], state: Floats) -> Floats:
    for level, finer in zip(levels, [*levels[1:], problem], strict=True):
        state = _refine(level, state, finer.game._space.volume)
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
    if not (peaks(earlier).max(axis=1) < 0.1 * peaks(state).max(axis=1)).all():
        return state  # the error is not yet in proportion to the spacing
    combine(1.0, state, -1.0, earlier)
    np.maximum(earlier[1], 0.3 * state[1], out=earlier[1])
    return earlier
