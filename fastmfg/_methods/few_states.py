"""Plain Newton steps for a quadratic game with very few states; see `kernels.few_states`."""

import math

import numpy as np

from fastmfg._games.protocol import Quadratic
from fastmfg._methods.monitor import Monitor
from fastmfg._methods.newton.in_time import LEAST_KEPT
from fastmfg._methods.newton.iteration import PATIENCE, PROGRESS
from fastmfg._methods.outcome import OUT_OF_ITERATIONS, Outcome
from fastmfg._problems.equations import TerminalEquations
from fastmfg._problems.in_time import TerminalProblem
from fastmfg._problems.sweeps import Sweeps
from fastmfg._problems.verdict import TimeJudge, Verdict
from fastmfg._support.threads import run
from fastmfg._support.validation import CostError
from fastmfg._support.vectors import Workspace, peaks
from fastmfg.kernels.equations import move_distributions
from fastmfg.kernels.few_states import FewStates, newton_step


def solve_few(
    problem: TerminalProblem, form: Quadratic, tol: float, monitor: Monitor
) -> Outcome | None:
    """None if the game turns out to need the general iteration."""
    game, mesh, size, state = problem.game, problem.mesh, problem.shape[2], problem.cold_start()
    dense, ends = np.zeros((2, size, size)), game.links.ends
    for matrix, values in zip(dense, (form.base, form.mobility), strict=True):
        np.add.at(matrix, (ends, ends[::-1]), values)
    equations, both = TerminalEquations(problem, Workspace()), np.empty((2, *state.shape))
    # The judge's arrays are idle between its verdicts. One pass measures the state and the step.
    both[0], terms = state, equations.terms
    (state, step), halves = both, both.reshape(4, -1)
    few = FewStates(dense[0], dense[1], mesh.t[1], game.discount, terms.h, terms.slope)
    judge = TimeJudge(Sweeps(equations))
    states, theta, best, idle = tuple(range(size)), state[1, 1:], math.inf, 0
    change, slope, crowds = map(problem.crowds, (step[1, 1:], terms.slope, theta))
    monitor.latest = lambda: state
    try:
        while monitor.iterations < monitor.limit:
            form.running_costs(terms, theta)
            if terms.far or idle >= PATIENCE:
                return None
            newton_step(states, few, state, step)
            monitor.sweeps += 1
            state[0] -= step[0]
            u_size, theta_size, du, dtheta = peaks(halves).tolist()
            if not math.isfinite(u_size + theta_size + du + dtheta):
                return None
            u_size = max(u_size, 1e-100)
            moved = max(du / u_size, dtheta / max(theta_size, 1e-100))
            per_cost, least = mesh.horizon / u_size, max(moved, LEAST_KEPT)
            run(move_distributions, 0, change, slope, per_cost, least, problem.totals, crowds)
            best, idle = (moved, 0) if moved < PROGRESS * best else (best, idle + 1)
            # A step leaves an error of about its square, and a verdict costs several steps.
            verdict = judge(state, tol) if moved**2 <= tol or monitor.report else None
            monitor.after_step(verdict or Verdict.pending(moved**2))
            if verdict and verdict.converged:
                return Outcome(state, verdict)
        return Outcome(state, judge(state, tol), OUT_OF_ITERATIONS)
    except CostError:
        return None
