"""The one place that decides whether a solve has converged. Methods propose; a judge grades.

A state has converged if, to `tol` and in the game as stated,

- u is the value of the best response to θ in every state, occupied or not (a weak stationary
  solution may have h > k where θ = 0);
- u is also what the rates cost, so that they are optimal: the game's own, or a mixture of ties;
- θ is non-negative and follows those rates, with its mass intact, and meets any target;
- prices clear their markets.

Defects are turned into errors of u and θ by solving the linearised equations for them. Unlike the
defects, those do not grow with 1/δ². Errors of u count against local sizes, so that one very costly
state excuses no other. Each population has its own mass and its own sizes.
"""

import abc
import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fastmfg._games.economy import Conditions, Policy
from fastmfg._games.protocol import DiscreteGame, Point, Terms
from fastmfg._problems.bellman import Bellman, pace
from fastmfg._problems.deformation import Deformation
from fastmfg._problems.economy import Allocation, EconomyProblem, markets
from fastmfg._problems.markets import Markets
from fastmfg._problems.regret import value_gaps
from fastmfg._problems.stationary import NO_TIME
from fastmfg._problems.stationary_equations import StationaryEquations
from fastmfg._problems.sweeps import Sweeps
from fastmfg._support.threads import run
from fastmfg._support.vectors import assign, combine, peaks
from fastmfg.kernels import vectors
from fastmfg.kernels.jit import Floats
from fastmfg.kernels.stencil import relative_peak

# An error in u counts against the largest u, but at most this many times the local size.
_LENIENCE = 10.0
# No local size counts as less than this share of the largest u, or of 1 if that is less. Where u
# decays to nothing, its own size is below the rounding of its neighbours.
_NEGLIGIBLE = 1e-6
# The share of a cost that counts towards a size even if the rest cancels.
_CANCELLED = 1e-4
# The change of costs that an error in θ causes bounds its effect on u, with about this to spare.
_AFTEREFFECT = 0.1
# Rounds of refinement, or of policy iteration, after which an error is taken as it stands.
_MOST_LOOKS = 30
# A best response is searched for to this share of `tol`.
_SETTLED = 1e-3
# The inverse of a long time, against the game's own.
_LONG_RUN = 1e-3


@dataclass(frozen=True)
class Verdict:
    residual: float
    converged: bool

    @classmethod
    def pending(cls, estimate: float) -> "Verdict":
        """For an iterate that no judge has examined in the problem as stated."""
        return cls(estimate, converged=False)


#: The verdict on a state at which the game cannot be evaluated.
UNUSABLE = Verdict.pending(math.inf)


def clearing_error(step: Markets, tol: float) -> float:
    """The largest residual against the terms that cancel in it. Below `tol`, an upper bound."""
    residuals = step.residuals()
    if not residuals.any():
        return 0.0
    sizes = step.sizes(residuals, enough=np.abs(residuals) / tol)
    return _finite_or_inf(np.abs(residuals / (sizes + 1e-300)).max())


class Judge(abc.ABC):
    """Grades states of one problem, and leaves the equations linearised there for methods."""

    def __init__(self) -> None:
        self._deformation, self._estimated = Deformation(), math.inf

    def __call__(
        self, state: Floats, tol: float, deformation: Deformation | None = None
    ) -> Verdict:
        self.estimate(state, deformation or Deformation())
        return self.examine(state, tol)

    def estimate(self, state: Floats, deformation: Deformation) -> float:
        """A quick residual for methods to steer by. It may be too low, and decides nothing."""
        self._deformation, self._estimated = deformation, math.inf
        self._estimated = _finite_or_inf(self._estimate(state, deformation))
        return self._estimated

    def examine(self, state: Floats, tol: float) -> Verdict:
        """The verdict on the state that was last estimated. An eased game never converges."""
        residual = self._estimated
        if residual <= tol:
            residual = _finite_or_inf(self._look_closely(state, tol))
        return self._decide(state, residual, tol)

    def _decide(self, state: Floats, residual: float, tol: float) -> Verdict:
        if residual <= tol and self._deformation.as_stated:
            residual = max([residual, *(clearing_error(x, tol) for x in self._markets(state))])
        return Verdict(residual, residual <= tol and self._deformation.as_stated)

    def _loss(self, game: DiscreteGame, u: Floats, theta: Floats, times: Floats) -> Floats:
        """What the mixture costs per unit of time beyond the best action: 0 if its actions tie."""
        mixed, best = (
            game.terms(Point(u, theta, theta, mixing=mixing), times).h
            for mixing in (self._deformation.mixing, None)
        )
        return mixed - best

    def _markets_at(
        self, game: DiscreteGame, u: Floats, theta: Floats, times: Floats
    ) -> list[Markets]:
        choices, at = game.choices(), Point(u, theta, theta, mixing=self._deformation.mixing)
        if not (choices and choices.prices.names):
            return []
        markets = choices.markets(u, theta, game.mixture(at, times), times)
        return [Markets(*market, choices.prices.start) for market in markets]

    @abc.abstractmethod
    def _markets(self, state: Floats) -> list[Markets]:
        """One for each step, if the game has prices."""

    @abc.abstractmethod
    def _estimate(self, state: Floats, deformation: Deformation) -> float: ...

    @abc.abstractmethod
    def _look_closely(self, state: Floats, tol: float) -> float:
        """The whole residual, where the estimate is within `tol`."""


def _finite_or_inf(residual: float) -> float:
    return float(residual) if math.isfinite(residual) else math.inf


def _largest(*errors: float) -> float:
    """Unlike `max`, this keeps a NaN."""
    return math.nan if math.isnan(sum(errors)) else max(errors)


def _settled_error(improve: Callable[[], tuple[float, float]], tol: float) -> float:
    """Repeat policy iteration, which reports its step and its distance from the start.

    Where rates jump, a tiny step can switch an action and release a large one.
    """
    distance = math.inf
    for _ in range(_MOST_LOOKS):
        step, distance = improve()
        if not (distance <= tol and step > 1e-3 * tol):
            break
    return distance


class TimeJudge(Judge):
    """The residual is how far one backward and one forward sweep would move u and θ.

    An estimate leaves that move in `equations.residual`.
    """

    def __init__(self, sweeps: Sweeps) -> None:
        super().__init__()
        self._sweeps, self._equations = sweeps, sweeps.equations
        self._problem = sweeps.equations.problem
        #: The sizes that the last estimate took for u as a whole, and for θ at each time.
        self.u_size, self.theta_size = 1.0, np.ones(self._problem.shape[1])
        #: (times, populations): `theta_size`, for each population.
        self._crowd_sizes = self.theta_size[:, None]
        #: The size of each entry of u, where `u_size` does not serve for all.
        self._local: Floats | None = None

    def _estimate(self, state: Floats, deformation: Deformation) -> float:
        equations, sweeps, move = self._equations, self._sweeps, self._equations.residual
        equations.evaluate(state, deformation)
        equations.prepare_sweep(move[0])
        sweeps.factor()
        if not sweeps.exact:
            assign(self._vector(2), move)
        sweeps.apply(move[0], move[1])
        self._take_sizes(state)
        return _largest(self.size_of(*move), equations.missed) / sweeps.reach

    def _look_closely(self, state: Floats, tol: float) -> float:
        move = self._equations.residual if self._sweeps.exact else self._refined(tol)
        residual = _largest(
            self.size_of(*move),
            self._aftereffect(move[1]),
            self._equations.missed,
            self._mass_error(state[1], move[1]),
        )
        if residual <= tol and self._deformation.as_stated and not self._problem.game.continuous:
            residual = _largest(residual, self._regret(state, move[0], tol))
            if not residual <= tol:
                self._estimate(state, self._deformation)
        return residual

    def examine_step(self, state: Floats, step: Floats, tol: float) -> Verdict:
        """The verdict by a proposed Newton step, which is checked against the equations.

        Without diffusion, sweeps amplify the rounding of u by up to 1/δ². The solution of the whole
        linearised equations does not, and is then the better measure of the error.
        """
        equations, change = self._equations, np.empty(step.shape)
        equations.evaluate(state, self._deformation)
        equations.jacobian(step, change)
        combine(1.0, equations.residual, -1.0, change)
        # The step corrects the rates as well as θ; but θ must follow the rates as they stand.
        self._sweeps.forward.sweep(stray := equations.residual[1], True)
        equations.prepare_sweep(change[0])
        self._sweeps.apply(change[0], change[1])
        residual = _largest(
            _LENIENCE * self.error_after(step[0], step[1]),
            self._aftereffect(stray),
            (self._inside(stray) / self._crowd_sizes).max() / _LENIENCE,
            self.size_of(*change) / self._sweeps.reach,
            equations.missed,
            self._mass_error(state[1], step[1]),
        )
        if residual <= tol and self._deformation.as_stated and not self._problem.game.continuous:
            residual = _largest(residual, self._regret(state, step[0], tol))
        self._estimate(state, self._deformation)
        return self._decide(state, _finite_or_inf(residual), tol)

    def _markets(self, state: Floats) -> list[Markets]:
        problem = self._problem
        if not problem.game.choices():  # spares forming the stages
            return []
        return self._markets_at(problem.game, *problem.stages(state), problem.times)

    def size_of(self, u: Floats, theta: Floats) -> float:
        """The size of a move, relative to the estimated state."""
        return _largest(self._relative(u), (self._inside(theta) / self._crowd_sizes).max())

    def error_after(self, u: Floats, theta: Floats) -> float:
        """The size of a move, or of what its change of θ does to u."""
        return _largest(self.size_of(u, theta), self._aftereffect(theta))

    def _relative(self, u: Floats) -> float:
        return peaks(u).max() / self.u_size if self._local is None else peaks(u / self._local).max()

    def _aftereffect(self, theta: Floats) -> float:
        """A cost such as ln θ makes u depend on entries of θ far too small to show otherwise."""
        change = self._equations.workspace.take("response", *theta.shape)
        self._equations.respond(theta, change)
        if self._local is None:
            return _AFTEREFFECT * peaks(change).sum() / self.u_size
        self._sweeps.backward.sweep(np.abs(change, out=change), False)
        return _AFTEREFFECT * self._relative(change)

    def _mass_error(self, theta: Floats, move: Floats) -> float:
        """In the total, in the sign of θ, and in the mass that has left by each exit."""
        game, sizes = self._problem.game, self._crowd_sizes[1:]
        totals, found = self._problem.totals.reshape(sizes.shape), np.empty((2, *sizes.shape))
        crowds = self._problem.crowds(theta[1:])
        run(vectors.sums_and_least, theta.size, crowds, found.reshape(2, -1))
        whole = np.maximum(totals, sizes)
        error = _largest((np.abs(found[0] - totals) / whole).max(), (-found[1] / sizes).max())
        if exits := game.exits:
            shares = move[1:, exits.states] / whole[:, game.population_of(exits.states)]
            error = _largest(error, np.abs(exits.totals(shares)).max())
        return error

    def _regret(self, state: Floats, move: Floats, tol: float) -> float:
        """How far u is from the best response to θ, searched for from u - `move`."""
        equations, best = self._equations, state.copy()
        best[0] -= move

        def improve() -> tuple[float, float]:
            step = self._sweeps.improve_values(best, Deformation())
            return self._relative(step), self._relative(best[0] - state[0])

        missed, error = equations.missed, _settled_error(improve, tol)
        equations.missed = missed
        if self._deformation.mixing is None:
            return error
        mesh, loss = self._problem.mesh, np.zeros(move.shape)
        stage = self._problem.stages(state)
        loss[:-1] = max(mesh.horizon, 1.0) * self._loss(self._problem.game, *stage, mesh.times)
        return _largest(error, self._relative(loss))

    def _refined(self, tol: float) -> Floats:
        """The move of exact sweeps. A Krylov method leaves just what approximate ones overlook."""
        equations = self._equations
        change, coupling, right, move = (self._vector(k) for k in range(4))
        assign(move, equations.residual)
        for _ in range(_MOST_LOOKS):
            equations.jacobian(move, change)
            equations.respond(move[1], *coupling)
            combine(-1.0, coupling, -1.0, change)
            combine(1.0, right, 1.0, change)
            change[0, -1] = 0.0
            self._sweeps.apply(*change)
            combine(1.0, change, 1.0, move)
            if not self.size_of(*change) > 0.1 * max(tol, self.size_of(*move)):
                break
        return move

    def _vector(self, k: int) -> Floats:
        """The Krylov vectors are idle while we judge."""
        return self._equations.workspace.take(f"krylov {k}", *self._problem.shape)

    def _inside(self, theta: Floats) -> Floats:
        """Each population's largest entry at each time, but for those who have left."""
        exits, split = self._problem.game.exits, self._problem.game.by_population
        if exits is None:
            return peaks(split(theta))
        left = theta[:, exits.states]
        theta[:, exits.states] = 0.0
        largest = peaks(split(theta))
        theta[:, exits.states] = left
        return largest

    def _take_sizes(self, state: Floats) -> None:
        (u, theta), horizon, game = state, self._problem.mesh.horizon, self._problem.game
        thinnest = _CANCELLED * np.minimum(game.masses, 1.0) * len(game.masses) / theta.shape[1]
        self._crowd_sizes = np.maximum(self._inside(theta), thinnest)
        self.theta_size = self._crowd_sizes.max(axis=1)
        self.u_size, self._local = peaks(u).max(), None
        if self.u_size < _NEGLIGIBLE * horizon:
            self.u_size = max(self.u_size, _CANCELLED * min(self._stakes(theta), horizon), 1e-100)
            return
        # Sizes below what the crowd itself pays, or below 1, need not be told apart.
        some = slice(0, len(u) // 2 + 1, max(len(u) // 2, 1))
        crowds, costs = map(game.by_population, (theta[some], np.minimum(np.abs(u[some]), 1.0)))
        paid = np.einsum("npi,npi->p", crowds, costs) / np.maximum(crowds.sum(axis=(0, 2)), 1e-300)
        least = max(paid.min(), _NEGLIGIBLE * min(self.u_size, 1.0))
        if self.u_size > _LENIENCE * least:
            self._local = self._sizes_on_the_way(u, least)

    def _stakes(self, theta: Floats) -> float:
        """How much the crowd can change u, for when costs cancel or nobody pays any."""
        equations, response = self._equations, np.empty(theta.shape)
        uneven = np.cos(np.arange(theta.shape[1]) ** 2)
        equations.respond((theta + bool(equations.terms.far) / len(uneven)) * uneven, response)
        return peaks(response).sum()

    def _sizes_on_the_way(self, u: Floats, least: float) -> Floats:
        """|u|, or where that happens to be near 0, the mean |u| that a player goes on to meet."""
        sizes = self._equations.workspace.take("sizes", *u.shape)
        np.abs(u, out=sizes)
        sizes[:-1] /= len(u)
        self._sweeps.backward.sweep(sizes, False)
        # Half the lenience, since that mean may itself exceed what the player pays.
        run(vectors.local_sizes, u.size, u, least, _LENIENCE / 2, self.u_size, sizes)
        return sizes


class StationaryJudge(Judge):
    """The residual is how far one implicit step of each equation would move u and θ.

    A step of the game's own time scale shows local errors, and a long one those that add up.
    """

    def __init__(self, equations: StationaryEquations) -> None:
        super().__init__()
        self._equations, self._problem = equations, equations.problem
        self._spare = Terms.allocate(equations.links, NO_TIME)

    def _estimate(self, state: Floats, deformation: Deformation) -> float:
        equations, u, theta = self._equations, self._problem.centred(state), state[1, 0]
        equations.evaluate(state, deformation)
        equations.take_scales(state)
        populations = self._problem.populations
        self._theta_size = populations.spread(np.maximum(populations.maxima(np.abs(theta)), 1e-100))
        self._costs, self._least = self._local_costs(u, theta)
        self._value = equations.defect[0].copy()
        if self._problem.weak:
            self._value = equations.complementarity(theta, self._least / self._theta_size)[0]
        equations.factor(equations.pace)
        equations.sweep_count += 1
        self._sizes = self._u_sizes(u, equations.pace)
        move, self._drift = (
            equations.sweep(self._value, False),
            equations.sweep(equations.defect[1], True),
        )
        error = _largest(_ratio(move, self._sizes), _ratio(self._drift, self._theta_size))
        return error / max(1 - equations.sweeper.contraction, 1e-3)

    def _markets(self, state: Floats) -> list[Markets]:
        game, u = self._problem.game, self._problem.centred(state)
        if game.discount:
            u = u + self._equations.k / game.discount
        return self._markets_at(game, u[None], state[1], NO_TIME)

    def _local_costs(self, u: Floats, theta: Floats) -> tuple[Floats, Floats]:
        """The size of each state's cost per unit of time, and the least that is told apart."""
        equations, game = self._equations, self._problem.game
        terms, populations = equations.terms, self._problem.populations
        beyond_k = equations.defect[0] + game.discount * u
        beyond_k -= game.links.generator(terms.rates, u[None])[0]
        own = np.abs(beyond_k + equations.k)
        costs = np.minimum(np.abs(beyond_k), own) if game.discount else np.abs(beyond_k)
        costs += _CANCELLED * own + (stakes := equations.stakes(terms, theta))
        # All share one k, and its error. Costs above and below it balance; only those below count,
        # so that a trace of players in a very costly state excuses nothing.
        shared = 2 * np.maximum(-beyond_k, 0.0) + _CANCELLED * np.abs(equations.k) + stakes
        least = np.where(
            populations.closed & (not game.discount),
            populations.means(shared, np.abs(theta)),
            # With a discount or exits, a costly crowd need not matter to other states.
            np.minimum(populations.means(costs, np.abs(theta)), 1.0),
        )
        return costs, populations.spread(np.maximum(least, equations.least_costs))

    def _u_sizes(self, u: Floats, shift: float) -> Floats:
        """The cost of one step from each state; the equations are factored for that step."""
        costs = np.abs(self._equations.sweep(self._costs + self._least, False))
        # Beyond a costly region, the rounding of u counts too; but no wild u may excuse itself.
        rounding = np.minimum(_NEGLIGIBLE * np.abs(u), self._equations.largest_cost / shift)
        return np.maximum(costs, 1e-100) + rounding

    def _look_closely(self, state: Floats, tol: float) -> float:
        equations, problem, theta = self._equations, self._problem, state[1, 0]
        residual = _largest(
            self._estimated, (-theta / self._theta_size).max(), self._mass_error(theta)
        )
        residual = _largest(residual, self._aftereffect(state))
        shift, sizes = equations.pace, self._sizes
        if (slow := problem.slowest_rate(theta, equations.pace)) < equations.pace:
            equations.factor(slow)
            if not problem.ergodic:
                shift, sizes = slow, self._u_sizes(problem.centred(state), slow)
                residual = _largest(residual, _ratio(equations.solve(self._value, False), sizes))
            if not problem.game.discount or problem.game.exits:
                error = equations.solve(equations.defect[1], True)
                # Flows sum to 0, but a long step inflates the rounding of that sum.
                each = problem.populations
                error -= each.level(each.sums(error) / each.masses) * theta
                residual = _largest(residual, _ratio(error, self._theta_size))
        if residual <= tol and self._deformation.as_stated and not problem.game.continuous:
            residual = _largest(residual, self._regret(state, shift, sizes, tol))
            self._estimate(state, self._deformation)
        return residual

    def _aftereffect(self, state: Floats) -> float:
        """What the move of θ does to u. The slope of a cost may be infinite in an empty state."""
        equations, (u, theta) = self._equations, state
        costs = []
        for crowd in (theta, np.maximum(theta + self._drift, 0.1 * theta)):
            self._deformation.evaluate(self._problem.game, self._spare, u, crowd, derivatives=False)
            costs.append(self._spare.h[0].copy())
        change = np.where(self._value == equations.defect[0], costs[1] - costs[0], 0.0)
        return _ratio(equations.sweep(change, False), self._sizes)

    def _mass_error(self, theta: Floats) -> float:
        populations = self._problem.populations
        kept = populations.sums(theta) / populations.masses
        return np.abs(np.where(populations.closed, kept, self._equations.throughput) - 1).max()

    def _regret(self, state: Floats, shift: float, sizes: Floats, tol: float) -> float:
        """How far u is from the best response over one implicit step that ends in u."""
        equations, game, u, best = self._equations, self._problem.game, state[0, 0], state.copy()
        centred = self._problem.centred
        # What h should be. Empty states of a weak solution keep their excess over k.
        wanted = equations.defect[0] - self._value + equations.k + game.discount * centred(state)

        def improve() -> tuple[float, float]:
            equations.evaluate(best, Deformation(), derivatives=False)
            equations.factor(shift)
            moved = best[0, 0] - u
            undiscounted = equations.defect[0] + equations.k + game.discount * centred(best)
            step = equations.solve(undiscounted - wanted - shift * moved, False)
            best[0, 0] += step
            return _ratio(step, sizes), _ratio(best[0, 0] - u, sizes)

        improve()
        loss = self._loss(game, state[0], state[1], NO_TIME)[0] / equations.pace
        return _largest(_settled_error(improve, tol), _ratio(loss, self._sizes))


class EconomyJudge:
    """The residual is how far u is from the best response and from the cost of its own rates, how
    far θ is from following those, and how far markets are from clearing.

    The best response solves the obstacle problem exactly. So players stop only where that is best,
    and a share of them only where stopping and staying tie.
    """

    def __init__(self, problem: EconomyProblem, bellman: Bellman) -> None:
        self._problem, self._bellman = problem, bellman

    def __call__(self, allocation: Allocation, tol: float) -> Verdict:
        residual = _finite_or_inf(self._residual(allocation, tol))
        return Verdict(residual, residual <= tol)

    def _residual(self, allocation: Allocation, tol: float) -> float:
        problem, bellman, theta = self._problem, self._bellman, allocation.theta
        worst, strayed = 0.0, 0.0 if problem.t is None else _distance(theta[0], problem.initial)
        for n, conditions, (_, policy, shares), own, best, sizes in value_gaps(
            problem, bellman, allocation, _SETTLED * tol
        ):
            outcomes = allocation.outcomes(n)._replace(controls=policy.controls)
            strayed += self._straying(conditions, policy, shares, theta[n], outcomes.theta)
            excess = clearing_error(markets(bellman.economy, conditions, outcomes), tol)
            errors = (relative_peak(gap, sizes, 0.0) for gap in (own, best))
            worst = _largest(worst, excess, *errors)
        return _largest(worst, strayed)

    def _straying(
        self,
        conditions: Conditions,
        policy: Policy,
        shares: Floats | None,
        earlier: Floats,
        theta: Floats,
    ) -> float:
        """How far θ is from what the rates produce."""
        problem, bellman = self._problem, self._bellman
        follow = functools.partial(bellman.distribution, conditions, policy.rates, shares)
        if problem.t is not None:
            return _distance(theta, follow(earlier, problem.inertia))
        error = _distance(theta, limit := follow(problem.initial, 0.0))
        if bellman.economy.is_open or not bellman.economy.reads_crowd:
            return error
        # With little noise, costs may hold a crowd in wells whose masses the rates hardly tell.
        # As in `StationaryJudge`, θ must then stay for some time, and keep its classes.
        inertia = _LONG_RUN * pace(policy)
        if bellman.classes(policy, by_choice=False).any():
            tempting = np.full(policy.rates.shape, -np.abs(policy.h).mean())
            inertia = pace(bellman.economy.respond(conditions, tempting))
        classes = bellman.classes(policy, by_choice=True)
        masses = (np.bincount(classes, x) for x in (theta, limit))
        staying = _distance(theta, follow(np.abs(theta), inertia))
        return min(error, _largest(staying, np.abs(np.subtract(*masses)).sum()))


def _distance(theta: Floats, right: Floats) -> float:
    """The larger of the errors in the fullest state's mass and in the whole mass."""
    error = np.abs(theta - right)
    return _largest(error.max() / (right.max() or 1e-100), error.sum() / (right.sum() or 1e-100))


def _ratio(error: Floats, sizes: Floats | float) -> float:
    return np.abs(error / sizes).max()
