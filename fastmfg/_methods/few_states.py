"""A shortcut for plain games with very few states; see `kernels.few_states`."""

import math

import numpy as np

from fastmfg._games.graph import GraphGame
from fastmfg._games.protocol import Terms
from fastmfg._methods.monitor import Monitor
from fastmfg._methods.outcome import Outcome
from fastmfg._problems.equations import Equations
from fastmfg._problems.in_time import Problem
from fastmfg._problems.sweeps import Sweeps
from fastmfg._problems.verdict import TimeJudge, Verdict
from fastmfg._support.threads import run
from fastmfg._support.validation import CostError
from fastmfg._support.vectors import Workspace
from fastmfg.kernels.equations import move_distributions
from fastmfg.kernels.few_states import linearise_few, solve_few
from fastmfg.kernels.jit import Floats

_MOST_STATES, _PATIENCE = 4, 6


def solve_if_few(
    problem: Problem, guess: Floats | None, tol: float, monitor: Monitor
) -> Outcome | None:
    """Plain Newton steps. None if the problem needs the general solver, or turns out to."""
    game, mesh, size = problem.game, problem.mesh, problem.shape[2]
    plain = (
        mesh.scheme == "implicit" and problem.terminal_coupling is None and problem.target is None
    )
    if not (isinstance(game, GraphGame) and size <= _MOST_STATES and plain and guess is None):
        return None
    if (edges := game._plain_edges()) is None:
        return None
    states, dt, state = tuple(range(size)), mesh.t[1], problem.cold_start()
    u, theta = state
    terms = Terms.allocate(game._links, mesh.times)
    blocks, defects = np.empty((mesh.size, 3, size, size)), np.empty((mesh.size, 3, size))
    step, best, idle = np.empty(state.shape), math.inf, 0
    monitor.latest = lambda: state
    while idle < _PATIENCE:
        try:
            game._running_costs(terms, theta[1:])
        except CostError:
            return None
        residual, aftereffect, u_size = linearise_few(
            states, *edges, dt, game.discount, terms.h, terms.slope, u, theta, blocks, defects
        )
        monitor.sweeps += 1
        if not math.isfinite(residual):
            return None
        residual = max(residual, 0.1 * aftereffect) if residual <= tol else residual
        stepped, verdict = best < math.inf, None
        if residual <= tol or monitor.report or monitor.iterations + stepped >= monitor.limit:
            verdict = TimeJudge(Sweeps(Equations(problem, Workspace())))(state, tol)
        if stepped:
            monitor.after_step(verdict or Verdict(residual, False))
        if verdict and (verdict.converged or monitor.iterations >= monitor.limit):
            return Outcome(state, verdict, "max_iter was reached; raise it")
        best, idle = (residual, 0) if residual < 0.7 * best else (best, idle + 1)
        solve_few(states, dt, terms.slope, blocks, defects, step)
        u -= step[0]
        per_cost, least = mesh.horizon / u_size, max(residual, 1e-6)
        run(
            move_distributions,
            0,
            step[1, 1:],
            terms.slope,
            per_cost,
            least,
            problem.totals,
            theta[1:],
        )
    return None
