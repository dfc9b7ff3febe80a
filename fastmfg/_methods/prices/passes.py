"""From what players expect to what they bring about: a backward and then a forward pass."""

import functools
from typing import NamedTuple

import numpy as np

from fastmfg._games.economy import Conditions, Outcomes
from fastmfg._problems.bellman import Bellman, EndlessMass, Future, Response
from fastmfg._problems.economy import Allocation, EconomyProblem, Mixture, finite_residuals
from fastmfg._support.validation import CostError
from fastmfg.kernels.jit import Floats

# Of a parabola, to the point before three evenly spaced ones.
_EXTRAPOLATION = np.array([3.0, -3.0, 1.0])
# Where players never leave, they are counted for the inverse of this many times the discount.
_CROWDING = 1e-2


class NoRoot(Exception):
    """A search ended short of a solution. Its text says why."""


class Softening(NamedTuple):
    """Makes θ continuous in what players expect: their choices keep near earlier ones."""

    mixture: Mixture
    #: The earlier shares who stop, and the gain per unit of time that would turn one from 0 to 1.
    shares: Floats | None
    stakes: float
    #: Players expect this share of the θ that they produce, and the rest of the earlier crowd.
    trust: float
    crowd: Floats


class Trial(NamedTuple):
    """The best response to `allocation.prices` and to `crowd`, and the θ that it produces."""

    allocation: Allocation
    #: The θ that players took as given, like `allocation.theta`.
    crowd: Floats
    #: (steps, prices).
    residuals: Floats
    #: How far the policies may lag behind u, as in `Bellman.best_response`.
    slack: float
    #: If softened, the mean drifts in each step.
    drifts: list[Floats]


class Passes:
    def __init__(self, problem: EconomyProblem, tol: float) -> None:
        self.problem, self.bellman = problem, Bellman(problem.economy())
        self.economy = self.bellman.economy
        #: Whether the crowd is an unknown beside the prices.
        self.is_coupled = self.economy.reads_crowd or problem.ends_by_crowd
        #: Of policy iteration.
        self.tol = tol
        self.softening: Softening | None = None
        self.count = 0
        self._rates = np.empty((len(problem.times), *self.economy.stencil.targets.shape))

    def __call__(
        self, prices: Floats, crowd: Floats, near: Floats | None, slack: float = 0.0
    ) -> Trial:
        """`near` is a u to start from. Raises `CostError` outside the game's domain."""
        self.count += 1
        problem, economy, steps = self.problem, self.economy, len(prices)
        u, theta = np.empty(crowd.shape), np.empty(crowd.shape)
        theta[0] = problem.initial
        if problem.t is not None:
            u[-1] = problem.final_cost(prices, crowd)
        controls = np.empty((steps, len(economy.controls), economy.space.size))
        residuals, shares = np.empty(prices.shape), []
        solved: list[tuple[Conditions, Floats | None]] = []
        drifts: list[Floats] = []
        slack = 0.0 if self.softening else slack
        try:
            for n in reversed(range(steps)):
                conditions = problem.conditions(economy, prices, crowd, n)
                start, future = self._start(conditions, u, near, n), problem.future(u, n)
                response = self.bellman.best_response(conditions, start, future, self.tol, slack)
                if self.softening:
                    response = self._softened(conditions, response, future, n, drifts)
                u[n], (_, self._rates[n], controls[n]) = response.u, response.policy
                solved.append((conditions, response.shares))
            for n in range(steps):
                conditions, share = solved.pop()
                after = self._follow(conditions, self._rates[n], share, theta[n])
                theta[n - steps], outcomes = after, Outcomes(after, u[n], controls[n])
                residuals[n] = finite_residuals(economy, conditions, outcomes)
                shares.append(share)
        except CostError as error:
            when = "" if problem.t is None else f", at time t = {problem.t[n]:.6g}"
            where = f", with {economy.prices.describe(prices[n])}" if prices.size else ""
            raise type(error)(f"{error}{when}{where}") from None
        stopping = None if shares[0] is None else np.array(shares)
        mixture = self.softening.mixture if self.softening else None
        allocation = Allocation(u, theta, prices, controls, stopping, mixture)
        return Trial(allocation, crowd, residuals, slack, drifts[::-1])

    def _follow(
        self, conditions: Conditions, rates: Floats, shares: Floats | None, earlier: Floats
    ) -> Floats:
        follow = functools.partial(self.bellman.distribution, conditions, rates, shares, earlier)
        try:
            return follow(self.problem.inertia)
        except EndlessMass:  # a large mass tells a search which way to go; the verdict refuses it
            return follow(_CROWDING * (conditions.least_leak or 1.0))

    def expected(self, trial: Trial) -> Floats:
        """The rows of the crowd that players would be right to take as given."""
        theta, steps, soft = trial.allocation.theta, len(trial.residuals), self.softening
        if soft and soft.trust < 1:
            theta = soft.trust * theta + (1 - soft.trust) * soft.crowd
        return theta[-steps:]

    def confined(self, prices: Floats) -> Floats:
        """Brackets hold stationary prices. A path may leave them."""
        limits = self.economy.prices
        return np.clip(prices, limits.low, limits.high) if self.problem.t is None else prices

    def stakes(self, trial: Trial) -> float:
        """The mean size of the cost per unit of time, in the first step."""
        conditions = self.problem.conditions(self.economy, trial.allocation.prices, trial.crowd, 0)
        policy = self.economy.respond(conditions, np.zeros(self._rates.shape[1:]))
        return float(np.abs(policy.h - conditions.leak * trial.allocation.u[0]).mean()) or 1.0

    def _softened(
        self,
        conditions: Conditions,
        best: Response,
        future: Future | None,
        n: int,
        drifts: list[Floats],
    ) -> Response:
        """u stays the value of the best response."""
        assert self.softening
        (width, centres), shares, stakes, *_ = self.softening
        policy, mean = self.economy.mix(self.economy.stencil.differences(best.u), width, centres[n])
        drifts.append(mean)
        if shares is None:
            return best._replace(policy=policy)
        gain = self.bellman.gain_of_stopping(conditions, best, future or Future(0.0, best.u))
        return Response(best.u, policy, np.clip(shares[n] + gain / (width * stakes), 0, 1))

    def _start(self, conditions: Conditions, u: Floats, near: Floats | None, n: int) -> Floats:
        """The old u, moved as the later steps have moved from theirs."""
        if self.problem.t is None:
            return self.bellman.resting_value(conditions) if near is None else near[0]
        # Next to the end u is not smooth in time, and is not extrapolated.
        weights = _EXTRAPOLATION if n + 5 < len(u) else np.ones(1)
        later = slice(n + 1, n + 1 + len(weights))
        return weights @ u[later] if near is None else near[n] + weights @ (u[later] - near[later])
