"""Which method runs when, and why. Each decision is logged to the logger "fastmfg".

1. `method="monotone"` runs the paper's flow, and nothing else.
2. Everything else takes Newton's method, started from coarse grids where the game has them. It is
   by far the fastest wherever it converges.
3. The interior-point method takes over if it stalls, and goes first where it is likely to. After
   it come the `_remedies` for games that are not convex.
4. The midpoint scheme wraps steps 2 and 3, because its equations may have no solution with θ ≥ 0.
5. A game that lists its actions follows the central path of policies before step 2. That method
   also finds its prices.
6. The prices of any other game are found by `prices/search.py`. At each trial a `ControlGame` takes
   policy iteration, and the others steps 2 to 4. A game whose players meet only through
   `aggregates` has those searched for before step 2.

Methods only propose. Whether one has succeeded is for the problem's judge to say.
"""

import contextlib
import functools
import logging
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, Generic, NamedTuple

import numpy as np

from fastmfg._games.protocol import CoarseLevel, DiscreteGame, Mixing, Point
from fastmfg._linear.ladder import Ladder
from fastmfg._methods import continuation, fictitious_play
from fastmfg._methods.by_class import keep_masses
from fastmfg._methods.coarse_levels import Climb, climb
from fastmfg._methods.interior.ceiling import hold_capacity
from fastmfg._methods.interior.driver import solve_from_inside
from fastmfg._methods.interior.start import cost_range
from fastmfg._methods.monitor import Monitor, OutOfIterations
from fastmfg._methods.monotone.driver import solve_by_flow
from fastmfg._methods.monotone.in_time import TimeFlow
from fastmfg._methods.monotone.stationary import StationaryFlow
from fastmfg._methods.newton.in_time import T, TimeNewton
from fastmfg._methods.newton.iteration import LINEAR, Iteration, P, SetUp
from fastmfg._methods.newton.planning import PlanningNewton
from fastmfg._methods.newton.stationary import StationaryNewton
from fastmfg._methods.outcome import OUT_OF_ITERATIONS, Outcome
from fastmfg._methods.policies.tables import solve_for_policy, solve_in_parts
from fastmfg._methods.prices import economies
from fastmfg._methods.prices.aggregates import by_aggregates
from fastmfg._methods.prices.clearing import clear_markets
from fastmfg._methods.proximal import mix_actions
from fastmfg._problems.classes import Classes, in_parts
from fastmfg._problems.deformation import Deformation
from fastmfg._problems.economy import EconomyProblem
from fastmfg._problems.equations import TerminalEquations
from fastmfg._problems.in_time import TerminalProblem, TimeProblem
from fastmfg._problems.planning import PlanningEquations, PlanningProblem
from fastmfg._problems.poles import first_crowd
from fastmfg._problems.protocol import Problem
from fastmfg._problems.reachability import (
    describe_components,
    explain_failed_plan,
    proves_unreachable,
)
from fastmfg._problems.ringing import rings
from fastmfg._problems.schemes import DAMPED_STEPS, TimeMesh
from fastmfg._problems.stationary import StationaryProblem
from fastmfg._problems.verdict import with_capacity
from fastmfg._support.validation import CostError
from fastmfg._support.vectors import Workspace
from fastmfg.kernels.jit import Floats

_log = logging.getLogger("fastmfg")

METHODS = ("auto", "newton", "monotone")

# The interior-point method takes about this many steps, so Newton's method gets no more.
_NEWTON_STEPS = 15
# Up to this many states, it costs little to try Newton's method first.
_SMALL_GAME = 100
# After a stall, a coarse grid is solved to this tolerance, about the error of interpolation.
_COARSE_TOL = 1e-4
# The coarse grids' errors add up in the start, which should be within the tolerance if it can.
_COARSE_MARGIN = 0.5
# The implicit scheme starts the midpoint scheme, from which it differs by far more than this.
_START_TOL = 1e-6
# From one solve to the next, errors of rounding vary by about this factor.
_ROUNDING_VARIES = 2.0
_OVERFULL = (
    "no toll was found that holds the capacity; there is none if the crowd cannot make room in "
    "time, or if base rates or an inflow force players into full states"
)


class Options(NamedTuple):
    #: "newton" or "monotone".
    method: str
    tol: float
    guess: Floats | None
    #: The paper's step, and whether its stationary iteration projects.
    step: float | None = None
    project: bool = True


#: From a problem to its solution.
Strategy = Callable[[Any, Options, Monitor], Outcome]


def with_prices(strategy: Strategy) -> Strategy:
    """The same strategy, inside a search for the game's prices if it has any."""

    def solve(problem: Any, options: Options, monitor: Monitor) -> Outcome:
        if not problem.game.pricing():
            return strategy(problem, options, monitor)

        def at_given_prices(guess: Floats | None, tol: float, inner: Monitor) -> Outcome:
            return strategy(problem, options._replace(guess=guess, tol=tol), inner)

        return clear_markets(problem, at_given_prices, options.guess, options.tol, monitor)

    return solve


def solve_in_time(problem: TerminalProblem, options: Options, monitor: Monitor) -> Outcome:
    if options.method == "monotone":
        _refuse_prices(problem.game, 'method="monotone"')
        return solve_by_flow(TimeFlow(problem), options.guess, options.step, options.tol, monitor)
    newton = functools.partial(_by_scheme, problem, _terminal_newton(), monitor=monitor)
    if problem.mesh.scheme == "implicit" and not problem.terminal_coupling:
        return _after_aggregates(problem, options, monitor, newton)
    return newton(options)


def _terminal_newton() -> SetUp[TerminalProblem]:
    ladder = functools.cache(Ladder)

    def set_up(
        level: TerminalProblem, workspace: Workspace, monitor: Monitor
    ) -> TimeNewton[TerminalProblem]:
        return TimeNewton(level, TerminalEquations(level, workspace), monitor, ladder(workspace))

    return set_up


def solve_planning(problem: PlanningProblem, options: Options, monitor: Monitor) -> Outcome:
    _refuse_prices(problem.game, "planning")
    ladder = functools.cache(Ladder)

    def set_up(level: PlanningProblem, workspace: Workspace, monitor: Monitor) -> PlanningNewton:
        return PlanningNewton(
            level, PlanningEquations(level, workspace), monitor, ladder(workspace)
        )

    outcome = _by_scheme(problem, set_up, options, monitor)
    if not outcome.converged and monitor.iterations < monitor.limit:
        outcome.reason = explain_failed_plan(problem, outcome.pair) or outcome.reason
    return outcome


def solve_stationary(problem: StationaryProblem, options: Options, monitor: Monitor) -> Outcome:
    if options.method == "monotone":
        _refuse_prices(problem.game, 'method="monotone"')
        flow = StationaryFlow(problem, options.project)
        outcome = solve_by_flow(flow, options.guess, options.step, options.tol, monitor)
    else:
        newton = functools.partial(_newton, problem, StationaryNewton, monitor=monitor)
        outcome = _after_aggregates(problem, options, monitor, newton)
    if outcome.converged and not problem.game.exits:
        outcome.remark = describe_components(problem.game, outcome.pair[1, 0])
    return outcome


def _refuse_prices(game: DiscreteGame, what: str) -> None:
    if game.capacity and what != "planning":
        raise ValueError(f"{what} needs a game without a capacity")
    if game.pricing() or ((choices := game.choices()) and choices.prices.names):
        raise ValueError(f"{what} needs a game without prices")


def solve_by_class(
    problem: StationaryProblem, options: Options, monitor: Monitor, classes: Classes
) -> Outcome:
    def solve(inner: StationaryProblem, guess: Floats | None, tol: float) -> Outcome:
        return solve_stationary(inner, options._replace(guess=guess, tol=tol), monitor)

    if problem.game.capacity:
        raise ValueError("a capacity cannot be held where initial fills several closed classes")
    choices = problem.game.choices()
    if choices and options.method == "newton" and not problem.game.exits:
        outcome = solve_in_parts(in_parts(problem, classes), options.guess, options.tol, monitor)
        if outcome.converged or choices.prices.names or monitor.iterations >= monitor.limit:
            return outcome
    elif choices:
        _refuse_prices(problem.game, f'method="{options.method}", with initial,')
    return keep_masses(problem, classes, options.guess, options.tol, solve)


def _after_aggregates(
    problem: TerminalProblem | StationaryProblem,
    options: Options,
    monitor: Monitor,
    newton: Callable[[Options], Outcome],
) -> Outcome:
    found = by_aggregates(problem, options.guess, options.tol, monitor)
    if found is None:
        return newton(options)
    return found if found.converged else newton(options._replace(guess=found.pair))


def solve_economy(
    problem: EconomyProblem, options: Options, monitor: Monitor, start: economies.Start
) -> Outcome:
    if options.method == "monotone":
        raise ValueError('this kind of game has no method="monotone"; it is solved by its prices')
    return economies.solve_economy(problem, start, options.tol, monitor)


def _newton(
    problem: P, set_up: SetUp[P], options: Options, monitor: Monitor, patient: bool = True
) -> Outcome:
    """Only a `patient` solve tries the remedies."""

    def solve_coarse(solver: Iteration[P], pair: Floats, gain: float) -> bool:
        if solver.solve(pair, Deformation(), _COARSE_MARGIN * options.tol, gain=gain):
            return True
        if solver.residual < _COARSE_TOL:
            return True
        return patient and _Stall(solver, pair, None, max(options.tol, _COARSE_TOL)).overcome()

    def hurried(level: P, workspace: Workspace, monitor: Monitor) -> Iteration[P]:
        solver = set_up(level, workspace, monitor)
        if patient and level.game.lagrangian():
            solver.most_steps = _NEWTON_STEPS
        return solver

    if capacity := problem.game.capacity:
        mass = None if problem.game.exits else float(first_crowd(problem).sum())
        capacity.require_room(mass, getattr(problem, "target", None))
    workspace, tol, guess = Workspace(), options.tol, options.guess
    levels = functools.cache(problem.game.coarse_levels)
    inside = patient and guess is None and _starts_inside(problem, levels)
    start, refused = (
        climb(problem, levels(), hurried, solve_coarse, workspace, monitor)
        if guess is None and not inside
        else Climb(None if guess is None else guess.copy())
    )
    solver = hurried(problem, workspace, monitor)
    solver.offer(levels)
    pair = problem.cold_start() if inside else solver.cold_start() if start is None else start
    monitor.latest = lambda: pair
    solver.origin = first_crowd(problem) if guess is None else None
    stall, reason = _Stall(solver, pair, guess, tol), ""
    try:
        if guess is not None:
            with contextlib.suppress(CostError):
                solver.complete_guess(pair)
        if choices := problem.game.choices():
            stall.mixing = solve_for_policy(solver, pair, tol, warm=guess is not None)
        # No other method moves prices.
        if choices and choices.prices.names:
            patient, reason = False, "the search for prices that clear the markets stalled"
        elif capacity:
            if guess is not None and capacity.stiffness:  # from the last trial of some prices
                hold_capacity(solver, pair, tol)
            if not solver.verdict.converged:
                stall.try_interior()
            patient, reason = False, "" if solver.verdict.converged else _OVERFULL
        elif inside:
            stall.try_interior()
        elif not solver.verdict.converged:
            solver.solve(pair, Deformation(), tol)
        # If a cost defeated every remedy on a coarse grid, they would only take longer here.
        hopeless = solver.at_rounding or (refused and solver.cost_error)
        if isinstance(problem, PlanningProblem) and not (solver.verdict.converged or hopeless):
            hopeless = proves_unreachable(problem, pair[0, -1])
        if not solver.verdict.converged and patient and not hopeless:
            stall.overcome()
    except OutOfIterations:
        reason = OUT_OF_ITERATIONS
    finally:
        monitor.sweeps += solver.sweep_count
    if not solver.verdict.converged:
        if solver.at_rounding:
            reason = stall.advice_on_rounding()
        solver.measure(pair, Deformation(mixing=stall.mixing))
        solver.examine(pair, tol)
        solver.verdict = with_capacity(solver.verdict, problem, pair, tol)
        reason = reason or stall.advice()
    refusal = solver.cost_error if monitor.iterations < monitor.limit else None
    return Outcome(pair, solver.verdict, reason, stall.mixing, refusal=refusal)


def _starts_inside(problem: Problem, levels: Callable[[], list[CoarseLevel]]) -> bool:
    """Whether Newton's method would probably stall, and at a cost that shows."""
    game, form = problem.game, problem.game.lagrangian()
    if form is None or (isinstance(problem, TimeProblem) and problem.mesh.scheme != "implicit"):
        return False
    planning = isinstance(problem, PlanningProblem)
    if isinstance(problem, PlanningProblem) and not problem.target.all():
        return True
    base, mobility, cap, _ = form.quadratic
    kinked = cap is not None or ((mobility > 0) & (base == 0)).any()
    return game.space.size > _SMALL_GAME and (planning or kinked) and not levels()


@dataclass
class _Stall(Generic[P]):
    """Newton's method has stalled at `pair`, which the remedies change in place."""

    solver: Iteration[P]
    pair: Floats
    guess: Floats | None
    tol: float
    mixing: Mixing | None = None
    _tried_interior: bool = False

    def try_interior(self) -> None:
        self._tried_interior = True
        with contextlib.suppress(CostError):
            solve_from_inside(self.solver, self.pair, self.tol)

    def advice(self) -> str:
        if _is_convex(self.solver.problem, self.pair) or self._has_walls():
            return (
                "the interior-point method stalled, as when u outgrows double precision; raise "
                "tol, narrow the range of the costs, or add a little viscosity or base rate"
            )
        return (
            "no method reached an equilibrium, and the game may not be monotone (see "
            "fastmfg.check); pass the solution of a game with weaker interaction, more viscosity "
            "or a shorter horizon as guess"
        )

    def advice_on_rounding(self) -> str:
        """The judge stops at the first error above `tol`, so a wider one shows them all."""
        self.solver.measure(self.pair, Deformation(mixing=self.mixing))
        enough = _ROUNDING_VARIES * self.solver.examine(self.pair, LINEAR)
        return (
            f"u reaches {np.abs(self.pair[0]).max():.0e}, and what is left is due to its rounding "
            f"errors; raise tol{f' to about {enough:.0e}' * (self.tol < enough < LINEAR)}"
        )

    def _has_walls(self) -> bool:
        with contextlib.suppress(CostError):
            return cost_range(self.solver.problem).huge
        return False

    def overcome(self) -> bool:
        """Try each remedy. If all fail, leave the pair that came nearest."""
        solver, nearest, size = self.solver, self.pair.copy(), self.solver.problem.shape[2]
        least = self._residual()
        _log.info("Newton's method stalled on %d states at the residual %.1e", size, least)
        for name, remedy in self._remedies():
            if solver.verdict.converged:
                break
            before = solver.steps
            with contextlib.suppress(CostError):
                remedy()
            result = "converged" if solver.verdict.converged else "failed"
            _log.info("%s %s after %d steps", name, result, solver.steps - before)
            if self._is_settled():
                break
            if (reached := self._residual()) < least:
                nearest[:], least = self.pair, reached
            if solver.at_rounding:
                break
        if not self._is_settled():
            self.pair[:] = nearest
        return solver.verdict.converged

    def _is_settled(self) -> bool:
        return self.solver.verdict.converged or bool(self.mixing and self.solver.at_rounding)

    def _residual(self) -> float:
        self.solver.measure(self.pair, Deformation())
        return self.solver.examine(self.pair, self.tol)

    def _remedies(self) -> Iterator[tuple[str, Callable[[], object]]]:
        """From the cheapest to the dearest."""
        solver, pair, tol = self.solver, self.pair, self.tol
        # A guess may be there to choose among equilibria, and the other remedies forget it.
        if self.guess is not None:
            yield "fictitious play from the guess", lambda: self._play((3, 10))
        # Where costs are huge or h is far from quadratic, a flat u is a poor start.
        flat_is_poor = not solver.problem.game.continuous or self._has_walls()
        if self.guess is None and flat_is_poor:
            yield "a start from best responses", lambda: self._play((1, 3))
        if not solver.problem.game.continuous:
            # Where rates jump, no pure policy need be an equilibrium.
            yield "mixing actions", self._mix
        # With little diffusion, a Newton step moves a front by only one state.
        if not self._tried_interior:
            yield "the interior-point method", self.try_interior
        else:  # it went first
            yield "Newton's method", self._start_cold
        # Continuation would have to meet the same target from its first game on.
        if isinstance(solver.problem, PlanningProblem) and _is_convex(solver.problem, pair):
            return
        yield "continuation", lambda: continuation.follow(solver, pair, tol)
        # In a game that is not monotone, continuation can run into a fold.
        self.guess = None
        herds = isinstance(solver.problem, TerminalProblem) and not _is_convex(solver.problem, pair)
        stops = (1, 3, 10, 30, 100) + (300, 1000, 3000) * herds
        yield "long fictitious play", lambda: self._play(stops)

    def _start_cold(self) -> None:
        self.pair[:] = self.solver.cold_start()
        self.solver.solve(self.pair, Deformation(), self.tol)

    def _play(self, stops: tuple[int, ...]) -> None:
        self.pair[:] = self.solver.cold_start() if self.guess is None else self.guess
        fictitious_play.play(self.solver, self.pair, self.tol, stops)

    def _mix(self) -> None:
        problem = self.solver.problem
        if mixing := problem.game.first_mixing(*problem.stages(self.pair), problem.times):
            settled = mix_actions(self.solver, self.pair, mixing, self.tol)
            # A mixture that is an equilibrium up to rounding is the best that can be reported.
            found = self.solver.verdict.converged or self.solver.at_rounding
            self.mixing = settled if found else None


def _is_convex(problem: Problem, pair: Floats) -> bool:
    """Whether the game seems to be a convex program, whose central path leads to its solution."""
    game, form = problem.game, problem.game.lagrangian()
    if form is None or form.congestion:
        return False
    if isinstance(problem, TimeProblem):
        coupled = isinstance(problem, TerminalProblem) and problem.terminal_coupling
        if coupled or problem.mesh.scheme != "implicit":
            return False
    elif game.discount:
        return False
    with contextlib.suppress(CostError):
        u, theta = problem.stages(pair)
        terms = game.terms(Point(0 * u, theta, theta), problem.times, derivatives=True)
        return terms.far is None and bool(terms.slope.min() >= 0)
    return True


def _by_scheme(problem: T, set_up: SetUp[T], options: Options, monitor: Monitor) -> Outcome:
    """Newton's method keeps θ non-negative, so it stalls where the midpoint scheme's own solution
    is not. That, and ringing, are met by making the first and last steps implicit."""
    mesh = problem.mesh
    if problem.game.capacity and mesh.scheme != "implicit":
        raise ValueError('a capacity needs scheme="implicit", whose steps pay for their last crowd')
    if mesh.scheme != "midpoint":
        return _newton(problem, set_up, options, monitor)
    start = outcome = _newton(problem, set_up, options, monitor, patient=False)
    if not outcome.converged and monitor.iterations < monitor.limit:
        _log.info("the midpoint scheme stalled: starting it from the implicit one")
        implicit = replace(problem, mesh=TimeMesh("implicit", mesh.horizon, mesh.size))
        rough, monitor.on_detour = options._replace(tol=max(options.tol, _START_TOL)), True
        start, monitor.on_detour = _newton(implicit, set_up, rough, monitor), False
        warm = options._replace(guess=start.pair)
        outcome = _newton(problem, set_up, warm, monitor, patient=bool(start.mixing))
    if not start.converged or (outcome.converged and not rings(outcome.pair)):
        return outcome
    _log.info("the midpoint scheme rang or stalled: damping its ends")
    damped = replace(problem, mesh=TimeMesh("midpoint", mesh.horizon, mesh.size, damped=True))
    warm = options._replace(guess=start.pair)
    outcome = _newton(damped, set_up, warm, monitor, patient=bool(start.mixing))
    outcome.problem, advice = damped, 'take more steps, or scheme="implicit"'
    if not outcome.converged:
        outcome.reason = (
            "the implicit scheme converged and the midpoint scheme did not, as when it would turn "
            f"θ negative; {advice}"
        )
    elif rings(outcome.pair):
        outcome.remark = f"the midpoint scheme rings at this step size, even damped; {advice}"
    else:
        outcome.remark = (
            "the midpoint scheme rang or turned θ negative, so its first and last "
            f"{DAMPED_STEPS} steps were made implicit; the order is still 2"
        )
    return outcome
