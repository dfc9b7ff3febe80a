"""The errors of a pair at rest: how far implicit steps in time would move it.

For a step of the length 1/s, δu = (s - Q)⁻¹ (h - ρu - k) and δθ = (s - Qᵀ)⁻¹ (net flow). In an
empty state of a weak solution, min(h - k, θ) stands for the first defect.

1. A step of the game's own time scale shows local errors, and gives the estimate. The steps below
   run only once that is within `tol`.
2. The mass and the sign of θ are checked, and what δθ does to u through the costs.
3. In a weak solution, h may exceed k only in states that no player is forced into.
4. A step as long as the discount, the stay before an exit or the slowest forced rate shows errors
   that add up. If players forget their start within one step, a shorter one shows errors that
   they average out.
5. Where rates may jump, policy iteration finds the best response itself.
"""

import numpy as np

from fastmfg._games.protocol import Terms
from fastmfg._problems.deformation import Deformation
from fastmfg._problems.markets import Markets
from fastmfg._problems.sizes import CANCELLED, NEGLIGIBLE
from fastmfg._problems.stationary import NO_TIME
from fastmfg._problems.stationary_equations import StationaryEquations
from fastmfg._problems.verdict.judge import Judge, largest, settled_error
from fastmfg.kernels.jit import Floats

# A state with this share of the peak of θ is surely occupied.
_OCCUPIED = 1e-4
# Where the crowd mixes slowly, its drift goes on changing the costs for several steps.
_LASTING = 5.0


class StationaryJudge(Judge[Floats]):
    def __init__(self, equations: StationaryEquations) -> None:
        super().__init__()
        self._equations, self._problem = equations, equations.problem
        self._spare = Terms.allocate(equations.links, NO_TIME)

    def _estimate(self, pair: Floats, deformation: Deformation) -> float:
        equations, u, theta = self._equations, self._problem.centred(pair), pair[1, 0]
        equations.evaluate(pair, deformation)
        equations.take_scales(pair)
        populations = self._problem.populations
        self._theta_size = populations.spread(np.maximum(populations.maxima(np.abs(theta)), 1e-100))
        self._is_occupied = theta > _OCCUPIED * self._theta_size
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
        error = largest(_ratio(move, self._sizes), _ratio(self._drift, self._theta_size))
        return error / max(1 - equations.sweeper.contraction, 1e-3)

    def _markets(self, pair: Floats) -> list[Markets]:
        game, u = self._problem.game, self._problem.centred(pair)
        if game.discount:
            u = u + self._equations.k / game.discount
        return self._markets_at(game, u[None], pair[1], NO_TIME)

    def _local_costs(self, u: Floats, theta: Floats) -> tuple[Floats, Floats]:
        """The size of each state's cost per unit of time, and the least that is told apart."""
        equations, game = self._equations, self._problem.game
        terms, populations = equations.terms, self._problem.populations
        beyond_k = equations.defect[0] + game.discount * u
        beyond_k -= game.links.generator(terms.rates, u[None])[0]
        own = np.abs(beyond_k + equations.k)
        costs = np.minimum(np.abs(beyond_k), own) if game.discount else np.abs(beyond_k)
        costs += CANCELLED * own + (stakes := equations.stakes(terms, theta))
        # All share one k, and its error. Costs above and below it balance; only those below count,
        # so that a trace of players in a very costly state excuses nothing.
        shared = 2 * np.maximum(-beyond_k, 0.0) + CANCELLED * np.abs(equations.k) + stakes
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
        # Beyond a costly region, the rounding of u counts too; but only up to what the game's
        # costs can add up to, lest an iterate with a huge u make its own errors look small.
        rounding = np.minimum(NEGLIGIBLE * np.abs(u), self._equations.largest_cost / shift)
        if self._problem.ergodic:  # where the crowd is, an error of u is one of k
            rounding[self._is_occupied] = 0.0
        return np.maximum(costs, 1e-100) + rounding

    def _look_closely(self, pair: Floats, tol: float) -> float:
        equations, problem, theta = self._equations, self._problem, pair[1, 0]
        residual = largest(
            self._estimated, (-theta / self._theta_size).max(), self._mass_error(theta)
        )
        residual = largest(residual, _LASTING * self._aftereffect(pair))
        if problem.weak and self._deformation.as_stated:
            residual = largest(residual, self._false_excuses(tol))
        shift, sizes = equations.pace, self._sizes
        if (fast := problem.forgetting_rate(theta, equations.terms)) > shift:
            equations.factor(fast)
            brief = self._u_sizes(problem.centred(pair), fast)
            residual = largest(residual, _ratio(equations.sweep(self._value, False), brief))
        if (slow := problem.slowest_rate(theta, equations.pace)) < equations.pace:
            equations.factor(slow)
            if not problem.ergodic:
                shift, sizes = slow, self._u_sizes(problem.centred(pair), slow)
                residual = largest(residual, _ratio(equations.solve(self._value, False), sizes))
            if not problem.game.discount or problem.game.exits:
                error = equations.solve(equations.defect[1], True)
                # Flows sum to 0, but a long step inflates the rounding of that sum.
                each = problem.populations
                error -= each.level(each.sums(error) / each.masses) * theta
                residual = largest(residual, _ratio(error, self._theta_size))
        if residual <= tol and self._deformation.as_stated and not problem.game.continuous:
            with self._as_one_player(self._problem, pair):
                residual = largest(residual, self._regret(pair, shift, sizes, tol))
            self._estimate(pair, self._deformation)
        return residual

    def _false_excuses(self, tol: float) -> float:
        """h may exceed k only where nobody is. Where players are forced to go, θ is positive even
        if it rounds to 0."""
        equations = self._equations
        inhabited = self._problem.forced_from(self._is_occupied)
        excess = np.where(inhabited, equations.defect[0] - self._value, 0.0)
        error = _ratio(equations.sweep(excess, False), self._sizes) if excess.any() else 0.0
        if error > tol:
            equations.inhabited = inhabited
        return error

    def _aftereffect(self, pair: Floats) -> float:
        """What the move of θ does to u. The slope of a cost may be infinite in an empty state."""
        equations, (u, theta) = self._equations, pair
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

    def _regret(self, pair: Floats, shift: float, sizes: Floats, tol: float) -> float:
        """How far u is from the best response over one implicit step that ends in u."""
        equations, game, u, best = self._equations, self._problem.game, pair[0, 0], pair.copy()
        centred = self._problem.centred
        # What h should be. Empty states of a weak solution keep their excess over k.
        wanted = equations.defect[0] - self._value + equations.k + game.discount * centred(pair)

        def improve() -> tuple[float, float]:
            equations.evaluate(best, Deformation(), derivatives=False)
            equations.factor(shift)
            moved = best[0, 0] - u
            undiscounted = equations.defect[0] + equations.k + game.discount * centred(best)
            step = equations.solve(undiscounted - wanted - shift * moved, False)
            best[0, 0] += step
            return _ratio(step, sizes), _ratio(best[0, 0] - u, sizes)

        improve()
        loss = self._loss(game, pair[0], pair[1], NO_TIME)[0] / equations.pace
        return largest(settled_error(improve, tol), _ratio(loss, self._sizes))


def _ratio(error: Floats, sizes: Floats | float) -> float:
    return np.abs(error / sizes).max()
