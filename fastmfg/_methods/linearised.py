"""A problem's equations in u, θ and the prices, linearised at a solution.

By the implicit function theorem, a small change r of the equations moves the solution by -J⁻¹ r.
"""

import contextlib
import functools
from dataclasses import replace

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from fastmfg._games.choices import ties_of
from fastmfg._games.pricing import PriceTerms
from fastmfg._games.protocol import DiscreteGame, Mixing, Point, Terms
from fastmfg._linear import bordered
from fastmfg._linear.choice import choose_sweeper
from fastmfg._linear.ladder import Ladder, Request
from fastmfg._linear.plain_sweeps import PlainSweeps
from fastmfg._linear.system import System
from fastmfg._methods.newton.transposed_two_grid import solve_transposed
from fastmfg._methods.newton.two_grid import CoarseCorrection
from fastmfg._problems.deformation import Deformation
from fastmfg._problems.equations import TerminalEquations
from fastmfg._problems.in_time import TerminalProblem
from fastmfg._problems.linearised.at_rest import AtRest
from fastmfg._problems.linearised.core import Linearisation, transposed_with_prices, with_prices
from fastmfg._problems.linearised.in_time import InTime
from fastmfg._problems.sizes import CANCELLED, error_sizes
from fastmfg._problems.stationary import StationaryProblem
from fastmfg._problems.sweeps import Sweeps
from fastmfg._states.links import is_never_left
from fastmfg._support.validation import CostError, warn
from fastmfg._support.vectors import Workspace, combine, dots
from fastmfg.kernels.jit import Floats

# Each solve leaves this share of its residual. No judge sees a derivative, so it is refined, at
# most so many times, until it changes by less than that share too.
_RTOL, _MOST_REFINEMENTS = 1e-5, 8
# At rest, a step this many times the game's own time is as good as for ever. It keeps the mass of
# each class of states, which the stationary equations alone would leave free.
_FOR_EVER = 1e10
# The relative step of `kernels.equations.nudge`, and a change of u that hardly counts.
_SECANT, _NEARLY = 1e-6, 1e-8
# A state with less than this share of the fullest one's mass may hold only what a solver has left.
_TRACE = 1e-7


class Linearised:
    """Vectors have the `shape` of the pair, with further columns for prices as in `bordered`.

    Actions tie within `margin` times what solvers allow.
    """

    def __init__(
        self,
        problem: TerminalProblem | StationaryProblem,
        pair: Floats,
        mixing: Mixing | None = None,
        margin: float = 1.0,
    ) -> None:
        self.problem, game, times = problem, problem.game, problem.times
        if isinstance(problem, TerminalProblem):
            equations = TerminalEquations(problem, Workspace())
            terms, sweeps = equations.terms, Sweeps(equations)
            sweepers, horizon = (sweeps.backward, sweeps.forward), problem.mesh.horizon
        else:
            terms, pair = (
                Terms.allocate(game.links, times),
                np.stack((problem.value(pair)[None], pair[1])),
            )
            sweepers, horizon = (choose_sweeper(game.links, 1, "rest"),) * 2, 1.0
        self.pair, cost = pair, float(np.median(np.abs(pair[0]))) / horizon or 1.0
        self.terms, (u, theta) = terms, problem.stages(pair)
        self._at = Point(u, theta, theta, mixing)
        #: Whether players mix actions that tie, and the relative step that differences may take.
        self.has_ties, self.reach = False, np.inf
        self.price_terms = self._evaluate(cost, margin)
        cost = _with_crowd(cost, terms, theta)
        #: At rest: whether there is a k. Its change is then `pace` times the mean of δu.
        self.has_k, self.pace = False, 0.0
        self.inner: Linearisation
        if isinstance(problem, TerminalProblem):
            equations.assemble(pair)
            self.inner = InTime(equations, pair)
        else:
            self.inner = rest = _at_rest(problem, terms, self._at, cost)
            self.has_k, self.pace = rest.ties[0], rest.pace
        priced = game.choices() or game.pricing()
        self.prices = priced.prices_at(times) if priced else np.empty((len(times), 0))
        units = np.broadcast_to(
            priced.prices.sizes(self.prices) if priced else 1.0, self.prices.shape
        )
        sizes = error_sizes(pair, terms.slope, cost)
        sizes[0] = max(sizes[0, 0, 0], CANCELLED * cost * horizon)
        self._sizes = bordered.join(sizes, units, 1.0)
        self.shape = self._sizes.shape
        self.system = with_prices(self.inner, self.price_terms, self.prices.shape[1])
        # Sweeps see neither ties, nor players who leave, nor parts that nothing joins.
        self._sweeps = (
            None if game.choices() or np.any(self.inner.blocks.anchor) else PlainSweeps(*sweepers)
        )
        self._ladder = Ladder()

    def _evaluate(self, cost: float, margin: float) -> PriceTerms | None:
        game, terms, at = self.problem.game, self.terms, self._at
        if choices := game.choices():
            self._policy = policy = game.mixture(at, terms.times)
            self.has_ties = not choices.temperature and bool(ties_of(policy, 0.0, 1.0).any())
            if self.has_ties:
                game.evaluate(terms, at)
                cost = _with_crowd(cost, terms, at.theta)
            self._give = ties_of(policy, choices.temperature, margin * cost)
            situation = choices.situation(terms, at.u, at.theta)
            self._values, terms.h[:] = situation.values.copy(), 0.0
            situation.linearise(policy, self._give, 0 * policy)
            return situation
        if at.mixing:  # what differences resolve is no narrower than the usual margin times 1000
            narrow = replace(at.mixing, centre=game.mixture(at, terms.times)).narrowed()
            narrow = replace(narrow, width=narrow.width * max(margin / 1000, 1.0))
            self._at, self.has_ties = at._replace(mixing=narrow), True
            self.reach = 10 * narrow.fineness
        if game.continuous:
            # Such a game takes secants from θ upwards, so with those from just below they are
            # central. A second look at nearly the same u also tells it that u has settled.
            game.evaluate(terms, Point(at.u * (1 + _NEARLY), at.theta * (1 - _SECANT), at.mass))
            below = terms.slope.copy()
        game.evaluate(terms, self._at)
        if game.continuous:
            combine(0.5, below, 0.5, terms.slope)
        pricing = game.pricing()
        return pricing.price_terms(at.u, at.theta, terms.times) if pricing else None

    def read(self, game: DiscreteGame) -> tuple[Terms, PriceTerms | None]:
        """A nearby game at the same unknowns, but with its own exit cost: h, the rates and the
        flow, to first order, and its markets."""
        at, times = self._at, self.terms.times
        if game.exits:
            at = at._replace(u=at.u.copy())
            at.u[:, game.exits.states] = game.exits.cost
        if not (choices := game.choices()):
            pricing = game.pricing()
            markets = pricing.price_terms(at.u, at.theta, times) if pricing else None
            return game.terms(at, times), markets
        terms = Terms.allocate(game.links, times)
        situation = choices.situation(terms, at.u, at.theta)
        owners = np.repeat(np.arange(len(choices.first_action) - 1), np.diff(choices.first_action))
        sums = sp.eye_array(len(choices.first_action) - 1, format="csr")[owners]
        change, give = situation.values - self._values, self._give
        mean = (give * change) @ sums / np.maximum(give @ sums, 1e-300)
        paid = (self._policy * change) @ sums
        terms.h[:] = paid.reshape(len(times), -1, game.space.size).sum(axis=1)
        situation.linearise(self._policy, give, give * (mean[:, owners] - change))
        return terms, situation

    @functools.cached_property
    def transposed(self) -> System:
        return transposed_with_prices(self.inner, self.price_terms, self.prices.shape[1])

    def split(self, x: Floats) -> tuple[Floats, Floats]:
        """The pair, and the prices."""
        return bordered.split(x, len(self.prices), self.pair.shape[2])

    def in_markets(self, excess: Floats) -> Floats:
        """A right side that is 0 but for the markets."""
        return bordered.join(np.zeros(self.pair.shape), excess)

    def roughly(self, right: Floats, *, transposed: bool = False) -> tuple[Floats, float]:
        """About J⁻¹ right, and the share of the residual that this leaves."""
        system = self.transposed if transposed else self.system
        request = Request.of(system, right, _RTOL, self._sizes_of(transposed), sweeps=self._sweeps)
        step = self._ladder.solve(request)
        return step.x.copy(), step.reduction

    def _sizes_of(self, transposed: bool) -> Floats:
        """A multiplier is as large as the inverse of what it multiplies."""
        return 1 / self._sizes.max(axis=(1, 2), keepdims=True) if transposed else self._sizes

    def _by_two_grids(self, right: Floats) -> Floats | None:
        """J⁻ᵀ right, if the game has a coarse grid that helps."""
        problem, sweeps = self.problem, self._sweeps
        if not (isinstance(problem, TerminalProblem) and problem.mesh.scheme == "implicit"):
            return None
        if sweeps is None or self.prices.size or problem.game.links.on_line:
            return None
        if not (coarse := CoarseCorrection.among(problem, problem.game.coarse_levels())):
            return None
        weights = np.broadcast_to(self._sizes_of(transposed=True)[..., 0] ** -2.0, self.shape[:2])
        with contextlib.suppress(CostError):
            coarse.linearise(self.pair, Deformation(), weights[::-1])
            found, is_accurate = solve_transposed(self.transposed, sweeps, coarse, right, weights)
            return found if is_accurate else None
        return None

    def solve(self, right: Floats, *, transposed: bool = False) -> Floats:
        """J⁻¹ right, or J⁻ᵀ right. Raises `LinAlgError` if J is as good as singular."""
        system, sizes = self.transposed if transposed else self.system, self._sizes_of(transposed)
        if transposed and (found := self._by_two_grids(right)) is not None:
            return found
        x, image = np.zeros((2, *right.shape))
        for _ in range(_MOST_REFINEMENTS):
            step, reduction = self.roughly(right - image, transposed=transposed)
            x += step
            if not reduction < 1:
                break
            if np.abs(step / sizes).max() <= _RTOL * np.abs(x / sizes).max():
                return x
            system.apply(x, image)
        raise np.linalg.LinAlgError("the linearised equations do not determine the solution")


def _with_crowd(cost: float, terms: Terms, theta: Floats) -> float:
    """A typical cost, from that which u shows. u may be flat although the crowd's costs are not."""
    return max(cost, float(dots(np.abs(terms.slope), theta).mean()) / theta.shape[1])


def _at_rest(problem: StationaryProblem, terms: Terms, at: Point, cost: float) -> AtRest:
    game, ties, theta = problem.game, problem.ties(terms), at.theta[0]
    is_split = _is_split(problem, terms, theta)
    if is_split and not ties[0]:
        if game.choices():  # an action that ties and is not taken would move mass unseen
            raise np.linalg.LinAlgError("nothing determines how the classes share the mass")
        warn(
            "with a discount, any nearby split of the mass among this crowd's separate parts is an "
            "equilibrium too; in this derivative each part keeps its mass"
        )
    if not (is_split and ties[0]) and (game.choices() or not problem.weak):
        # Where all stand still, what counts is how fast a difference in u would make them move.
        moving = terms.rates.sum() / len(theta) + cost * np.abs(terms.curvature).sum() / theta.sum()
        pace = min(1.0, game.discount + moving) or 1.0
        return AtRest(game, terms, theta, pace, pace / _FOR_EVER, ties)
    # In a weak solution, a state that costs more than k stays empty. The others share k even if no
    # rate joins them, so the mass of each part is free, and its level of u is anchored instead.
    h = (game.terms(at, terms.times) if game.choices() else terms).h[0]
    cost = float(np.mean(np.abs(h) + np.abs(terms.slope[0] * theta))) or 1.0
    excess = (h - problem.level(h, theta)) / cost
    void = problem.populations.spread(problem.populations.closed) & (
        theta <= np.maximum(excess, 0.0) * theta.max()
    )
    kept = ~void[game.links.ends].any(axis=0)
    terms.rates *= kept
    terms.curvature *= kept
    terms.slope[:, void] = 0.0
    anchor = theta.max() / cost / _FOR_EVER
    return AtRest(game, terms, theta, 1.0, 0.0, ties, anchor, void=void)


def _is_split(problem: StationaryProblem, terms: Terms, theta: Floats) -> bool:
    """Whether a population lives in several classes of states that nobody leaves, or would leave
    after a small change of u."""
    links, populations = problem.game.links, problem.populations
    is_held = theta > _TRACE * theta.max()
    bends = (terms.curvature[0] != 0) & is_held[links.ends].all(axis=0)
    graph = links.matrix(terms.rates[0] + bends)
    part = connected_components(graph, connection="strong")[1]
    is_held &= is_never_left(graph, part) & populations.spread(populations.closed)
    return len(np.unique(part[is_held])) > populations.closed.sum()
