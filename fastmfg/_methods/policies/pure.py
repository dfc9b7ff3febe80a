"""Newton's method for an economy that reads the crowd, on the best controls alone.

Where no players are indifferent, it takes a fraction of the path's steps, and cheaper ones.
Otherwise it ends in a cycle between the tied controls, close to the equilibrium.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from fastmfg._games.protocol import Point
from fastmfg._linear.choice import choose_sweeper
from fastmfg._linear.ladder import Ladder, Request
from fastmfg._linear.plain_sweeps import PlainSweeps
from fastmfg._methods.coarse_levels import climb
from fastmfg._methods.monitor import Monitor, StepKind
from fastmfg._methods.policies.horizons import Finite, Horizon
from fastmfg._problems.equations import TerminalEquations
from fastmfg._problems.in_time import TerminalProblem
from fastmfg._problems.sizes import NEGLIGIBLE, error_sizes
from fastmfg._support.validation import CostError
from fastmfg._support.vectors import Workspace
from fastmfg.kernels.jit import Floats

# The loosest linear tolerance, the share of its mass that a state keeps in a step, and how many
# steps in a row may fail to halve the shortest so far.
_RTOL, _LEAST_KEPT, _PATIENCE = 1e-3, 0.01, 3
#: After a step this short, only ties keep Newton's method from converging fast.
NEAR = 0.03


def newton_steps(
    horizon: Horizon, tol: float, monitor: Monitor, moved: float = 1.0
) -> Iterator[tuple[float, float]]:
    """Move the pair for as long as the steps shrink. `moved` is about the error of the start.

    Yields the relative size of each step, and an estimate of the error that it leaves.
    """
    problem, pair, terms, ladder = horizon.problem, horizon.pair, horizon.terms, Ladder()
    game, steps = problem.game, slice(-len(problem.times), None)
    least, idle, stopping, sweeps, error = np.inf, 0, 0.0, None, moved
    while idle < _PATIENCE:
        monitor.before_step()
        u, theta = problem.stages(pair)
        game.evaluate(terms, Point(u, theta, theta))
        if sweeps is None and isinstance(horizon, Finite) and not game.loses_players:
            backward = choose_sweeper(game.links, len(u), "backward")
            forward = choose_sweeper(game.links, len(u), "forward") if terms.leaving else backward
            sweeps = PlainSweeps(backward, forward)
        system, residual = horizon.linearised(min(moved, 1.0) ** -2)
        cost = float(np.abs(terms.h).mean() + np.abs(terms.slope * theta).mean()) or 1.0
        sizes = error_sizes(pair, terms.slope, cost)
        # Where nobody pays anything, u is rounding. It then counts against what would stop players.
        bend = np.abs(terms.curvature).mean() or np.inf
        stopping = stopping or terms.rates.mean() * theta.mean() / bend
        np.maximum(sizes[0], NEGLIGIBLE * stopping, out=sizes[0])
        # As close as the step itself can get, and no closer than `tol` needs.
        rtol = min(max(error, tol / error) / 10, _RTOL)
        step = ladder.solve(Request.of(system, residual, rtol, sizes, sweeps=sweeps))
        monitor.sweeps += step.sweeps
        moved = max(float(np.abs(step.x / sizes).max()), tol)
        if not (step.reduction < 1 and moved < np.inf):
            return
        if horizon.accepts(-step.x):
            floor = _LEAST_KEPT * pair[1, steps]
            pair -= step.x
            np.maximum(pair[1, steps], floor, out=pair[1, steps])
            horizon.settle()
        error = moved * max(moved, step.reduction)
        yield moved, error
        if least < NEAR and moved > least / 2:
            return
        least, idle = (moved, 0) if moved < least / 2 else (least, idle + 1)


class _OnLevel:
    """What `climb` asks of a method."""

    def __init__(self, problem: TerminalProblem, workspace: Workspace, monitor: Monitor) -> None:
        self._equations, self._monitor = TerminalEquations(problem, workspace), monitor
        self.steps, self.sweep_count, self.cost_error = 0, 0.0, None

    def solve(self, pair: Floats, gain: float) -> bool:
        moved, goal = np.inf, gain / 10
        try:
            for moved, error in newton_steps(Finite(self._equations, pair), goal, self._monitor):  # noqa: B007
                self._monitor.after_step(StepKind.NEWTON, None)
                if error <= goal:
                    break
        except CostError:
            moved = np.inf
        self.steps, self.sweep_count = self._monitor.iterations, self._monitor.sweeps
        return moved < NEAR


def coarse_start(problem: TerminalProblem, monitor: Monitor) -> Floats | None:
    # `climb` would have an interrupted solve show a pair, where an economy's shows an allocation.
    method: Any = _OnLevel
    quiet = monitor.silent("")
    found = climb(problem, problem.game.coarse_levels(), method, method.solve, Workspace(), quiet)
    monitor.sweeps += quiet.sweeps
    return found.start
