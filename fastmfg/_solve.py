"""The public solvers: they check the arguments, state the problem and choose the method."""

import copy
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from fastmfg._games.costs import WholeCost
from fastmfg._games.protocol import Game, require_game
from fastmfg._methods.coarse_levels import solve_by_newton
from fastmfg._methods.few_states import solve_if_few
from fastmfg._methods.monitor import Monitor
from fastmfg._methods.monotone.driver import solve_by_flow
from fastmfg._methods.monotone.in_time import Flow
from fastmfg._methods.monotone.stationary import StationaryFlow
from fastmfg._methods.newton.in_time import Newton
from fastmfg._methods.newton.stationary import StationaryNewton
from fastmfg._methods.outcome import Outcome
from fastmfg._methods.ringing import solve_midpoint
from fastmfg._problems.in_time import Problem
from fastmfg._problems.reachability import (
    describe_components,
    explain_failed_plan,
    refuse_unreachable,
)
from fastmfg._problems.schemes import SCHEMES, TimeMesh
from fastmfg._problems.stationary import StationaryProblem, stationary_problem
from fastmfg._results.guess import read_guess
from fastmfg._results.run import Run
from fastmfg._results.solution import Solution
from fastmfg._support import validation
from fastmfg._support.memory import require_memory
from fastmfg.kernels.jit import Floats

Callback = Callable[[Solution], object]

_DEFAULTS = ("initial", "terminal", "horizon", "steps", "terminal_coupling")


def solve(
    game: Game,
    *,
    initial: Any = None,
    terminal: Any = None,
    horizon: float | None = None,
    steps: int | None = None,
    terminal_coupling: Any = None,
    method: str = "auto",
    scheme: str = "implicit",
    tol: float = 1e-8,
    max_iter: int | None = None,
    step: float | None = None,
    guess: Any = None,
    strict: bool = True,
    callback: Callback | None = None,
    progress: bool = False,
) -> Solution:
    """The equilibrium of a game over a finite horizon.

    The first five options fall back on `game.defaults`.

    Args:
        initial: θ(0): masses that sum to 1 on a graph, a density up to scale on a grid.
        terminal: the cost per state at the end; 0 by default.
        horizon: the final time T.
        steps: the number of time steps N.
        terminal_coupling: a function from the final distribution to a further cost per state.
        method: "newton", "monotone" (the paper's), or "auto": Newton, unless `step` is given.
        scheme: "implicit", "gomes-saude" (the paper's) or the second-order "midpoint".
        tol: the residual at which to stop.
        max_iter: a limit on `Solution.iterations`.
        step: the paper's υ. Without it, the monotone method chooses and adapts its step.
        guess: where to start: `(theta, u)`, or an earlier solution on any grid and steps.
        strict: whether falling short of `tol` raises `ConvergenceError`, or only warns.
        callback: called after each iteration with the iterate, as a `Solution`.
        progress: whether to show a progress bar.
    """
    run = Run(method, tol, max_iter, step, strict, callback, progress)
    game = _snapshot(game)
    problem = _problem(game, scheme, initial, horizon, steps)
    terminal = game.defaults.get("terminal", 0.0) if terminal is None else terminal
    final_cost = game._space.field(terminal, "terminal")
    if game._exits:
        final_cost[game._exits.states] = game._exits.cost
    if terminal_coupling is None:
        terminal_coupling = game.defaults.get("terminal_coupling")
    function = validation.optional_function(terminal_coupling, "terminal_coupling")
    coupling = None if function is None else WholeCost(function, "terminal_coupling", game._space)
    problem = replace(problem, terminal=final_cost, terminal_coupling=coupling)
    start = _start(guess, problem, run)

    def work(monitor: Monitor) -> Outcome:
        if run.method == "monotone":
            return solve_by_flow(Flow(problem), start, run.step, run.tol, monitor)
        return _newton(problem, start, run.tol, monitor)

    return run(problem, work)


def solve_stationary(
    game: Game,
    *,
    method: str = "auto",
    tol: float = 1e-8,
    max_iter: int | None = None,
    step: float | None = None,
    project: bool = True,
    guess: Any = None,
    strict: bool = True,
    callback: Callback | None = None,
    progress: bool = False,
) -> Solution:
    """The stationary equilibrium of a game, or a weak one where some states stay empty.

    Options are those of `solve`, with `step` the paper's μ. `project=False` runs the monotone
    method without its projection, so that θ may turn negative on the way.
    """
    run = Run(method, tol, max_iter, step, strict, callback, progress)
    if not validation.flag(project, "project") and run.method != "monotone":
        raise ValueError('project=False belongs to method="monotone"')
    game = _snapshot(game)
    require_memory(game._links, 4)
    with np.errstate(all="ignore"):
        problem = stationary_problem(game)
    start = _start(guess, problem, run)

    def work(monitor: Monitor) -> Outcome:
        if run.method == "monotone":
            outcome = solve_by_flow(
                StationaryFlow(problem, project), start, run.step, run.tol, monitor
            )
        else:
            outcome = solve_by_newton(StationaryNewton, problem, start, run.tol, monitor)
        if outcome.converged and not game._exits:
            outcome.remark = describe_components(game, outcome.state[1, 0])
        return outcome

    return run(problem, work)


def solve_planning(
    game: Game,
    *,
    initial: Any = None,
    target: Any,
    horizon: float | None = None,
    steps: int | None = None,
    scheme: str = "implicit",
    tol: float = 1e-8,
    max_iter: int | None = None,
    guess: Any = None,
    strict: bool = True,
    callback: Callback | None = None,
    progress: bool = False,
) -> Solution:
    """The equilibrium that ends in the distribution `target`, given like `initial`.

    `u[-1]` is the terminal cost that brings it about, shifted to mean zero under the target.
    Other options are those of `solve`; the method is Newton's.
    """
    run = Run("newton", tol, max_iter, None, strict, callback, progress)
    game = _snapshot(game)
    if game._exits or game._inflow is not None:
        raise ValueError("planning needs a game without exits or inflow, whose mass stays 1")
    problem = _problem(game, scheme, initial, horizon, steps)
    wanted = game._space.distribution(target, "target")
    # Tails far below the tolerance would only make the terminal cost steep.
    slack = 0.5 * run.tol * wanted.max()
    wanted = np.where(wanted > 0, np.maximum(wanted, 0.2 * slack / len(wanted)), 0.0)
    problem = replace(problem, target=wanted / wanted.sum(), slack=slack)
    refuse_unreachable(problem)
    start = _start(guess, problem, run)

    def work(monitor: Monitor) -> Outcome:
        outcome = _newton(problem, start, run.tol, monitor)
        if not outcome.converged and monitor.iterations < monitor.limit:
            outcome.reason = explain_failed_plan(problem, outcome.state) or outcome.reason
        return outcome

    return run(problem, work)


def _snapshot(game: Game) -> Game:
    """A copy, so that later changes to the game do not reach into the solution."""
    require_game(game)
    for name in game.defaults:
        validation.choice(name, "a key of game.defaults", _DEFAULTS)
    validation.number(game.discount, "discount", least=0)
    game._refuse_if_changed()
    return copy.copy(game)


def _problem(game: Game, scheme: str, initial: Any, horizon: Any, steps: Any) -> Problem:
    """The problem with no terminal cost."""

    def given(value: Any, name: str) -> Any:
        if value is None and name not in game.defaults:
            raise TypeError(f"{name} is required, since this game has no default for it")
        return game.defaults[name] if value is None else value

    scheme = validation.choice(scheme, "scheme", SCHEMES)
    horizon = validation.number(given(horizon, "horizon"), "horizon", above=0)
    steps = validation.count(given(steps, "steps"), "steps")
    require_memory(game._links, steps)
    space, is_open = game._space, game._inflow is not None
    theta = space.distribution(given(initial, "initial"), "initial", may_be_empty=is_open)
    if game._exits and game.grid and theta.any():
        theta[game._exits.states] = 0.0
        if not theta.any():
            raise ValueError("initial must have some mass away from the exits")
        theta /= theta.sum()
    return Problem(game, TimeMesh(scheme, horizon, steps), theta, np.zeros(space.size))


def _start(guess: Any, problem: Problem | StationaryProblem, run: Run) -> Floats | None:
    return None if guess is None else read_guess(guess, problem, positive=run.method == "newton")


def _newton(problem: Problem, start: Floats | None, tol: float, monitor: Monitor) -> Outcome:
    if problem.mesh.scheme == "midpoint":
        return solve_midpoint(problem, start, tol, monitor)
    shortcut = solve_if_few(problem, start, tol, monitor)
    return shortcut or solve_by_newton(Newton, problem, start, tol, monitor)
