"""The midpoint scheme does not damp stiff modes: they ring, and can turn θ negative.

Newton's method keeps θ non-negative, so it stalls where the scheme's own solution is not. Either
symptom is met by making the first and last steps implicit.
"""

from dataclasses import replace

import numpy as np

from fastmfg._methods.coarse_levels import solve_by_newton
from fastmfg._methods.monitor import Monitor
from fastmfg._methods.newton.in_time import Newton
from fastmfg._methods.outcome import Outcome
from fastmfg._problems.in_time import Problem
from fastmfg._problems.schemes import DAMPED_STEPS, TimeMesh
from fastmfg.kernels.jit import Floats

# Zigzags in time above this share of the solution's size count as ringing.
_RINGING = 1e-2
_REMEDY = 'take more steps, or scheme="implicit"'


def solve_midpoint(problem: Problem, guess: Floats | None, tol: float, monitor: Monitor) -> Outcome:
    def on(scheme: str, damped: bool = False) -> Problem:
        mesh = problem.mesh
        return replace(problem, mesh=TimeMesh(scheme, mesh.horizon, mesh.size, damped=damped))

    outcome = solve_by_newton(Newton, problem, guess, tol, monitor, patient=False)
    start = outcome
    if not outcome.converged and monitor.iterations < monitor.limit:
        start = solve_by_newton(Newton, on("implicit"), guess, max(tol, 1e-6), monitor)
        outcome = solve_by_newton(
            Newton, problem, start.state, tol, monitor, patient=bool(start.mixing)
        )
    if not start.converged or (outcome.converged and not _rings(outcome.state)):
        return outcome
    damped = on("midpoint", damped=True)
    outcome = solve_by_newton(Newton, damped, start.state, tol, monitor, patient=False)
    outcome.problem = damped
    if not outcome.converged:
        outcome.reason = (
            "the implicit scheme converged and the midpoint scheme did not, as when it would turn "
            f"θ negative; {_REMEDY}"
        )
    elif _rings(outcome.state):
        outcome.remark = f"the midpoint scheme rings at this step size, even damped; {_REMEDY}"
    else:
        outcome.remark = (
            "the midpoint scheme rang or turned θ negative, so its first and last "
            f"{DAMPED_STEPS} steps were made implicit; the order is still 2"
        )
    return outcome


def _rings(state: Floats) -> bool:
    for path in state:
        # Stiff modes are largest at the ends, but a front can start them anywhere.
        for n in np.unique(np.linspace(0, len(path) - 5, 8).astype(int)) if len(path) > 4 else ():
            window = path[n : n + 5]
            rises = np.diff(window, 2, axis=0)
            zigzag = (rises[0] * rises[1] < 0) & (rises[1] * rises[2] < 0)
            if (np.abs(rises).min(axis=0) * zigzag).max() > 4 * _RINGING * np.abs(window).max():
                return True
    return False
