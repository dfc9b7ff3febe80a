"""Plain Newton steps from a cold start, which cost less here than setting up a coarse grid."""

import math

from fastmfg._games.protocol import Quadratic
from fastmfg._methods.monitor import Monitor
from fastmfg._methods.newton.in_time import LEAST_KEPT, bounded_rtol
from fastmfg._methods.newton.iteration import PATIENCE, PROGRESS
from fastmfg._methods.outcome import Outcome
from fastmfg._methods.short_line.steps import FEWEST_STATES, LineSteps
from fastmfg._problems.equations import TerminalEquations
from fastmfg._problems.in_time import TerminalProblem
from fastmfg._problems.sweeps import Sweeps
from fastmfg._problems.verdict import TimeJudge, Verdict
from fastmfg._support.threads import run
from fastmfg._support.validation import CostError
from fastmfg._support.vectors import Workspace
from fastmfg.kernels.equations import move_distributions

# Beyond this many states, or states × steps, coarse grids and threads gain more.
_MOST_STATES, _MOST_UNKNOWNS = 600, 2**17
# A step that needs more sweeps is better served by the general iteration's stronger solvers. The
# first one is rough, and shows that before much is lost.
_FIRST_SWEEPS, _MOST_SWEEPS = 25, 200
# Tighter than in the general iteration, since sweeps are cheaper here.
_USUAL_RTOL = 0.02


def is_short_line(problem: TerminalProblem, form: Quadratic) -> bool:
    """Whether these steps apply, and are likely to gain."""
    game, links = problem.game, problem.game.links
    return (
        links.on_line
        and not links.parts
        and FEWEST_STATES <= links.size <= min(_MOST_STATES, _MOST_UNKNOWNS / problem.mesh.size)
        # Conjugate gradients need a symmetric system.
        and problem.mesh.scheme == "implicit"
        and game.local
        and not (game.discount or problem.terminal_coupling)
        and game.inflow is None
        and form.cap is None
        # Without diffusion, plain sweeps are slow.
        and not ((form.mobility > 0) & (form.base == 0)).any()
    )


def solve_short_line(
    problem: TerminalProblem, form: Quadratic, tol: float, monitor: Monitor
) -> Outcome | None:
    """None if the game turns out to need the general iteration."""
    mesh, state, workspace = problem.mesh, problem.cold_start(), Workspace()
    steps = LineSteps(form, mesh.size, mesh.horizon / mesh.size, workspace)
    sweeps = Sweeps(TerminalEquations(problem, workspace))
    # The judge's arrays are idle between its verdicts.
    judge, terms, change = TimeJudge(sweeps), sweeps.equations.terms, sweeps.equations.terms.flow
    theta, best, idle, refused = state[1, 1:], math.inf, 0, 0.0
    monitor.latest = lambda: state
    try:
        while True:
            form.running_costs(terms, theta)
            if exits := problem.game.exits:
                terms.slope[:, exits.states] = 0.0
            if idle >= PATIENCE or not terms.slope.min() >= 0:
                return None
            error, u_size = steps.linearise(state, terms.h, terms.slope)
            error = max(error, refused, 1e-100)
            deserved = min(_USUAL_RTOL * 0.1 ** min(idle, 2), error)
            rtol = bounded_rtol(deserved, error, tol)
            reduction = steps.solve(rtol, _MOST_SWEEPS if best < math.inf else _FIRST_SWEEPS)
            if not (reduction <= rtol and math.isfinite(error + u_size)):
                return None
            steps.take(state[0], change)
            per_cost, least = mesh.horizon / u_size, max(error, LEAST_KEPT)
            run(move_distributions, 0, change, terms.slope, per_cost, least, problem.totals, theta)
            best, idle = (error, 0) if error < PROGRESS * best else (best, idle + 1)
            # A verdict costs about a step, so it waits until it is likely to be the last.
            verdict = Verdict.pending(error * max(min(error, 1.0), reduction))
            refused = 0.0
            if verdict.residual <= tol:
                verdict = judge(state, tol)
                refused = verdict.residual
            elif monitor.report:
                verdict = Verdict.pending(judge(state, tol).residual)
            monitor.after_step(verdict)
            if verdict.converged:
                return Outcome(state, verdict)
    except CostError:
        return None
    finally:
        monitor.sweeps += steps.count + sweeps.count
