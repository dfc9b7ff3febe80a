"""The central path with a barrier on the policy, for any game that has `Choices`.

Players pay -μ Σ ln π for their policy. That cost is convex in the mass that takes each action, so a
monotone game stays monotone, and has one smooth path of equilibria as μ falls to 0. Its end is an
exact equilibrium, with the actions that tie mixed. Each Newton step moves u, θ, the policy and the
prices together. There are no kinks on the way, so the number of steps hardly grows with the game.
"""

import contextlib
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fastmfg._games.choices import TIE, Choices
from fastmfg._games.pricing import Move
from fastmfg._games.protocol import Point
from fastmfg._linear import bordered
from fastmfg._linear.ladder import Ladder, Request
from fastmfg._methods.interior.path import FALL, Path, Progress, follow
from fastmfg._methods.monitor import Monitor
from fastmfg._methods.newton.iteration import MOST_HALVINGS
from fastmfg._methods.policies.barrier import Barrier
from fastmfg._methods.policies.horizons import Horizon
from fastmfg._problems.linearised.core import with_prices
from fastmfg._problems.sizes import error_sizes
from fastmfg._problems.verdict import Verdict
from fastmfg._support.validation import CostError
from fastmfg.kernels.jit import Floats

#: The first μ, relative to the costs. A guess is forgotten under a barrier as high as they are.
COLD, WARM = 1.0, 1e-2
# Ties amplify a step's errors into the policy: with rougher steps, monotone games lose the path.
_RTOL = 1e-5
# The factor by which ties are damped more, where no linear solver gets half of those digits.
_SOFTENING = 100.0
# μ falls if this share of a step could be taken, and no action gains more than this many times what
# the path allows. Further away, the ends of a long tie move by one time step per iteration.
_NEARLY_WHOLE, _MOST_LAG = 0.7, 20.0
# It falls slowly unless that lag is small, and fast if the crowd has hardly moved as well.
_SLOW_FALL, _FAST_FALL = 0.35, 0.02
_SMALL_LAG, _SMALL_MOVE = 3.0, 1e-4
# The share of the crowd that one step may move, and the share of its mass that any state keeps.
_LONGEST_MOVE, _LEAST_KEPT = 0.5, 0.1
# A step that raises the lag is halved at most this often.
_CHECKED_HALVINGS = 3
# The judge is asked once μ is below this share of the tolerance, and so leaves no traces.
_CLEAN, _HARMLESS = 1e-4, 1e-2

#: From a barrier to the verdict on its policy, in the game as stated.
Judge = Callable[[Barrier], Verdict]


def follow_policies(
    horizon: Horizon, judge: Judge, weight: float, tol: float, monitor: Monitor
) -> int:
    """From a best response, in place, until the judge is content or the path is lost.

    Returns the number of steps. Raises `CostError` if a user's function bars the way.
    """
    path = _PolicyPath(horizon, judge, weight, tol, monitor)
    next(follow(path, monitor, first_fall=1.0), None)
    return path.steps


class _Taken(NamedTuple):
    #: The share of the crowd that the whole step would move, and the share of it that was taken.
    moved: float
    length: float
    #: The most that θ matters to a cost, relative to the usual, where it could not fall far enough.
    held: float


class _PolicyPath(Path):
    def __init__(
        self, horizon: Horizon, judge: Judge, weight: float, tol: float, monitor: Monitor
    ) -> None:
        choices = horizon.problem.game.choices()
        assert choices
        self._horizon, self._judge, self._tol, self._monitor = horizon, judge, tol, monitor
        self._choices: Choices = choices
        self._first_weight, self._ladder, self.steps = weight, Ladder(), 0
        #: The share of its mass that a state has kept while it held up μ.
        self._emptied = 1.0
        u, theta = horizon.problem.stages(horizon.pair)
        #: Where all players leave at once, steps count against a share of the first crowd.
        self._least_mass = _LEAST_KEPT * theta.sum(axis=1).max()
        scale, values = (
            self._typical_cost(u, theta),
            choices.situation(horizon.terms, u, theta).values,
        )
        self._barrier = Barrier(choices, values, scale, weight)
        choices.adopt(u, theta, self._barrier.policy, horizon.problem.times)
        self._barrier.observe(horizon.terms, u, theta)

    def _verdict(self) -> Verdict:
        """The judge sees the very occupancy of the policy, free of the barrier's traces."""
        choices, problem = self._choices, self._horizon.problem
        policy = None if choices.temperature else self._barrier.purified(self._tol)
        prices = choices.prices_at(problem.times)
        choices.adopt(*problem.stages(self._horizon.pair), policy, problem.times)
        if not (verdict := self._judge(self._barrier)).converged:
            choices.set_prices(problem.times, prices)
        return verdict

    def _typical_cost(self, u: Floats, theta: Floats) -> float:
        """What a player pays per unit of time: in all, for moving, and for the crowd."""
        problem = self._horizon.problem
        terms = problem.game.terms(Point(u, theta, theta), problem.times, derivatives=True)
        costs = np.abs(terms.h) + np.abs(problem.game.links.generator(terms.rates, u))
        costs += np.abs(terms.slope * theta)
        if terms.far:
            costs += np.abs(terms.far(theta * np.cos(np.arange(theta.shape[1]) ** 2))[0])
        if terms.leaving:
            costs += np.abs(terms.leaving.leak * u)
        return float(np.median(costs[costs > 0])) if costs.any() else 1.0

    def step(self, fall: float, last_length: float) -> Progress | None:
        self._barrier.weight *= fall
        if (taken := self._move(is_waiting=fall == 1)) is None:
            return None
        self.steps += 1
        weight, lag = self._barrier.weight, self._barrier.lag
        # Once ties are damped by more than μ, a still lower μ is slow to reach.
        is_judged = weight < (_CLEAN if self._barrier.damping == TIE else 1.0) * self._tol
        verdict = self._verdict() if is_judged else None
        # A loss far below the tolerance is no reason to wait. Damping may never remove it.
        lag *= min(weight / (_HARMLESS * self._tol), 1.0)
        is_near = taken.length >= _NEARLY_WHOLE and lag < _MOST_LAG
        gap = max(taken.moved, weight)
        if not is_near:
            fall = 1.0
        elif taken.held >= weight:
            # Under a cost such as ln θ a state may need hundreds of steps to empty. That is
            # progress too, for as long as double precision lasts.
            fall, self._emptied = 1.0, self._emptied * _LEAST_KEPT
        elif lag > _SMALL_LAG:
            fall = _SLOW_FALL
        else:
            fall = _FAST_FALL if gap < _SMALL_MOVE and not verdict else FALL
        # Once the judge is asked, only its residual shows progress.
        distances = (weight, self._emptied, lag * weight, math.inf)
        if verdict:
            distances = (math.inf, math.inf, math.inf, verdict.residual)
        is_ripe = bool(verdict and verdict.converged)
        return Progress(taken.length, gap, fall, distances, is_ripe, verdict=verdict)

    def _direction(self, prices: Floats) -> tuple[Floats, Move] | None:
        """The change of the pair; and that of its stages and of the prices."""
        horizon, barrier = self._horizon, self._barrier
        barrier.fill(horizon.terms)
        inner, residual = horizon.linearised(self._first_weight / barrier.weight)
        system = with_prices(inner, barrier.situation, prices.shape[1])
        right = bordered.join(residual, barrier.situation.excess())
        sizes = error_sizes(horizon.pair, horizon.slope(), barrier.scale)
        units = np.broadcast_to(self._choices.prices.sizes(prices), prices.shape)
        # At a tie, the policy changes by the error of u over μ plus the damping. So does θ where
        # only prices hold the crowd, and the barrier alone chooses among plans that cost the same.
        rtol = min(_RTOL, barrier.weight + barrier.damping)
        step = self._ladder.solve(Request.of(system, right, rtol, bordered.join(sizes, units, 1.0)))
        self._monitor.sweeps += step.sweeps
        change, repricing = bordered.split(-step.x, *horizon.terms.h.shape)
        if is_too_stiff := not step.reduction**2 <= _RTOL:
            # Ties set the condition number, so the system gets easier as they are damped.
            barrier.damping = _SOFTENING * max(barrier.damping, barrier.weight)
            if barrier.damping > 1:
                return None
        if is_too_stiff or not horizon.accepts(change):
            barrier.observe(horizon.terms, *horizon.problem.stages(horizon.pair))
            return self._direction(prices)
        return change, Move(*inner.stages(change), repricing)

    def _move(self, *, is_waiting: bool) -> _Taken | None:
        """Take a Newton step, and observe the game there.

        While μ waits, a step should lower the lag. Whole steps may instead cycle over the kink
        where an optimum comes to rest, so shorter ones are tried.
        """
        horizon, barrier, choices = self._horizon, self._barrier, self._choices
        problem, pair, start = horizon.problem, horizon.pair, horizon.pair.copy()
        prices = choices.prices_at(problem.times)
        if (found := self._direction(prices)) is None:
            return None
        (step, move), start[0] = found, pair[0]
        change, steps = barrier.situation.policy_change(move), slice(-len(prices), None)
        theta, dtheta = start[1, steps], step[1, steps]
        mass = max(np.maximum(theta, theta + dtheta).sum(axis=1).max(), self._least_mass)
        moved = np.abs(dtheta).sum(axis=1).max() / (mass or 1.0)
        stakes = np.abs(horizon.slope()) * theta / barrier.scale
        # θ must keep up with μ, unless emptying a state changes its cost.
        kept = np.clip(stakes, _FAST_FALL * _LEAST_KEPT, _LEAST_KEPT)
        floor = theta * (kept if moved < _SMALL_MOVE else _LEAST_KEPT)
        held = stakes[theta + dtheta < floor].max(initial=0.0)
        choices.tighten(barrier.policy, barrier.weight)

        def take(length: float) -> _Taken:
            pair[:] = start + length * step
            np.maximum(pair[1, steps], floor, out=pair[1, steps])
            horizon.settle()
            choices.set_prices(problem.times, choices.prices.moved(prices, length * move.prices))
            advanced = barrier.advanced(change, length)
            if barrier.situation.recording:
                choices.adopt(*problem.stages(pair), advanced.policy, problem.times)
            advanced.observe(horizon.terms, *problem.stages(pair))
            self._barrier = advanced
            return _Taken(moved, length, held)

        length = _LONGEST_MOVE / max(moved, _LONGEST_MOVE)
        allowed = max(barrier.lag, _MOST_LAG, _HARMLESS * self._tol / barrier.weight)
        # Where players stop, `tighten` raises the lag by itself.
        checked = _CHECKED_HALVINGS if is_waiting and not problem.game.loses_players else 0
        for count in range(MOST_HALVINGS):
            with contextlib.suppress(CostError):
                taken = take(length)
                if count >= checked or self._barrier.lag <= allowed:
                    return taken
            length /= 2
        return take(length)
