"""The unknowns that the interior-point method adds to u and θ: rates, and multipliers of bounds.

A game that states its `Lagrangian` has barriers on θ and on every chosen rate; see
`kernels.barrier`. Any other game chooses its rates itself, and has the barrier on θ alone.
"""

import numpy as np

from fastmfg._games.protocol import DiscreteGame, Lagrangian, Point, Terms
from fastmfg._methods.interior.ceiling import Ceiling
from fastmfg._problems.poles import find_pole, running_costs
from fastmfg._problems.protocol import Problem
from fastmfg._support.threads import run
from fastmfg._support.validation import CostError
from fastmfg._support.vectors import clear
from fastmfg.kernels import barrier, operators
from fastmfg.kernels.barrier import Aim
from fastmfg.kernels.jit import Flags, Floats, Ints

# The lengths that a step may have.
_LENGTHS = 0.8 ** np.arange(60.0)
# A step may take variables past their bounds, by this mean square in units of their distances. The
# few that would get there keep the second share of it. The usual rule, which lets the first of them
# end the step, takes twice the steps; a plain mean lets one go so far that the path is lost.
_OVERSHOOT, _KEPT = 0.01, 0.2
# A cost may rise by this many times what its tangent says.
_STEEPEST = 4.0
# A cost is felt beside another if it is at least this share of it.
_FELT = 1e-3


class Barrier:
    """Works in place on a pair, whose stages must be views of it."""

    def __init__(self, problem: Problem, pair: Floats, mu: float, inside: Flags) -> None:
        """Choose rates and multipliers that are on the central path at `mu`, as far as u lets.

        Players leave only the states that are `inside`.
        """
        game, (u, theta) = problem.game, problem.stages(pair)
        self._game, self._form, self._times = game, game.lagrangian(), problem.times
        choices = self._choices = _choices(game, self._form, inside)
        times, capped, s = len(u), np.isfinite(choices.cap), mu / theta
        sources = self._sources = np.repeat(np.arange(len(inside)), np.diff(choices.starts))
        # A start that is the same at all times is worked out once.
        rows = slice(None) if np.ptp(u, axis=0).any() or np.ptp(theta, axis=0).any() else slice(1)
        share = s[rows, sources]
        mobility = choices.mobility
        if self._form and self._form.congestion:
            congestion = self._form.congestion(theta, self._times)[0][rows, sources]
            mobility = mobility / congestion ** (2 / self._form.exponent)
        a = _first_rates(choices._replace(mobility=mobility), sources, u[rows], share)
        shape, none = (times, len(sources)), np.empty((times, 0))
        y = np.broadcast_to(share / (choices.cap - a), shape).copy() if capped.any() else none
        a, z = (np.broadcast_to(x, shape).copy() for x in (a, share / a))
        self._at = barrier.Iterate(u, theta, a, z, y, s, none, none)
        self.ceiling = Ceiling(game.capacity, theta, mu) if game.capacity else None
        self._slack = 0.0 if game.local else np.inf
        self._change, self._effort = np.empty(a.shape), np.zeros(theta.shape)
        self._bounds = times * (choices.inside.sum() + len(sources) + capped.sum())
        #: The mean product of a variable and its multiplier.
        self.mu = mu
        #: |θ ∂h/∂θ| in the game as stated, as of the last `linearise`.
        self.stakes = np.zeros(theta.shape)
        self._base = np.zeros((1, *game.links.ends.shape))
        if self._form and not self._form.sharpness:
            self._base = self._form.quadratic.base[None]
        if self._form and self._form.drift:
            self._base = self._base + self._form.drift(self._times)
        self._base = self._base * inside[game.links.ends]

    def first_flow(self) -> Floats:
        """The net flow into each state at the start."""
        u, theta, choices = self._at.u, self._at.theta, self._choices
        if self._form is None:
            return self._game.terms(Point(u, theta, theta), self._times).flow
        rates = np.broadcast_to(self._base, (len(u), *self._base.shape[1:])).copy()
        rates[:, choices.sides, choices.links] += self._at.a
        return self._game.links.transport(rates, theta)

    def linearise(self, terms: Terms, aim: Aim) -> None:
        """Fill `terms` so that their Newton step leads to the central path at `aim`."""
        self._linearise_players(terms, aim)
        if self.ceiling:
            self.ceiling.linearise(terms, aim)

    def _linearise_players(self, terms: Terms, aim: Aim) -> None:
        form, links, (u, theta) = self._form, self._game.links, self._at[:2]
        if form is None:
            self._game.evaluate(terms, Point(u, theta, theta))
            inside = self._choices.inside
            terms.h -= inside * (aim.mu / theta + aim.floor)
            self.stakes = np.abs(terms.slope * theta)
            self._effort = np.abs(links.generator(terms.rates, u))
            terms.slope += inside * self._at.s / theta
            return
        form.quadratic.running_costs(terms, theta)
        terms.slope[:, ~self._choices.inside] = 0.0
        self.stakes = np.abs(terms.slope * theta)
        clear(terms.flow)
        if self._base.any():
            links.apply(operators.generator, self._base, u, 1.0, terms.h)
            links.apply(operators.transport, self._base, theta, 1.0, terms.flow)
        crowding: Floats = np.empty((len(u), 2, 0))
        cross_rates = crowding
        cross_weight: Floats = np.empty((len(u), 0))
        if form.congestion:
            congestion, growth = form.congestion(theta, terms.times)
            self._at = self._at._replace(congestion=congestion, growth=growth)
            crowding = terms.crowding = np.zeros(terms.rates.shape)
        if form.exponent != 2:
            cross_rates, cross_weight = np.zeros(terms.rates.shape), np.zeros(u.shape)
        shared = terms.h, terms.flow, terms.slope, terms.rates, terms.curvature
        out = barrier.Condensed(*shared, self._effort, crowding, cross_rates, cross_weight)
        run(barrier.condense, self._change.size, self._choices, self._at, aim, self._base, out)
        if form.exponent != 2:
            terms.add_cross_curvature(links, cross_rates, cross_weight)

    def advance(self, du: Floats, dtheta: Floats, aim: Aim) -> float:
        """Follow the step that `linearise` led to; return the share of it that was taken.

        The caller moves u, and θ in the exits.
        """
        pair, work = (self._choices, self._at), self._change.size + du.size
        change = barrier.Change(du, dtheta, self._change)
        overshoot, gaps = np.zeros((len(du), len(_LENGTHS))), np.empty(len(du))
        run(barrier.expand, work, *pair, aim, change, _LENGTHS, overshoot)
        falls = self.ceiling.falls(dtheta, aim) if self.ceiling else np.zeros(0)
        beyond = np.maximum(np.outer(falls[~(falls <= 1)], _LENGTHS) - 1, 0.0)
        allowed = overshoot.sum(axis=0) + (beyond**2).sum(axis=0) <= _OVERSHOOT * 2 * self._bounds
        length = next(
            (float(x) for x in _LENGTHS[allowed] if self._costs_allow(x * dtheta, aim)), 0
        )
        if not length:
            return 0.0
        run(barrier.move, work, *pair, aim, change, barrier.Stride(length, _KEPT), gaps)
        if self._choices.power > 2:
            self._slow_down(self._at.u + length * du)
        if self.ceiling:
            self.ceiling.move(falls, barrier.Stride(length, _KEPT))
        self.mu = gaps.sum() / self._bounds
        return length

    def _slow_down(self, u: Floats) -> None:
        """A small exponent makes the effort steep in the speed, as a cost may be in θ. So no state
        keeps a speed whose marginal effort is far above what the slopes and the barrier pay for."""
        choices, at, sources = self._choices, self._at, self._sources
        pull = np.maximum(at.z + u[:, sources] - u[:, choices.targets], at.z)

        def norm(squares: Floats) -> Floats:
            return np.sqrt([np.bincount(sources, row, u.shape[1]) for row in squares])

        fastest = (_STEEPEST * norm(choices.mobility * pull**2)) ** (1 / (choices.power - 1))
        speed = norm(at.a**2 / choices.mobility) * (at.congestion if at.congestion.size else 1.0)
        at.a[:] *= np.minimum(fastest[:, sources] / speed[:, sources], 1.0)

    def _costs_allow(self, dtheta: Floats, aim: Aim) -> bool:
        """Whether the costs follow their tangents this far. Steep ones are barriers of the game's
        own, which a step must not run into or jump."""
        if not self.stakes.any():
            return True
        theta, costs = self._at.theta, running_costs(self._game, self._times)
        moved = np.maximum(theta + dtheta * self._choices.inside, _KEPT * theta)
        expected = self.stakes * (moved / theta - 1)
        try:
            rise = (costs(moved[None]) - costs(theta[None]))[0]
            # Each state pays the barrier too, and a change that is less than that does no harm.
            noticed = self.stakes + aim.mu / theta + aim.floor
            if (rise > _STEEPEST * (np.abs(expected) + noticed + self._slack)).any():
                return False
            is_bent = (expected > 0) & (
                np.abs(rise - expected) > expected / 2 + _FELT * self.stakes
            )
            return not is_bent.any() or find_pole(costs, theta, moved) is None
        except CostError:
            return False

    def typical_cost(self, least: float) -> float:
        """What a player pays per unit of time for moving and for the crowd."""
        some = slice(None, None, 1 + len(self._effort) // 8), self._choices.inside
        costs = self._effort + self.stakes
        if self.ceiling:
            costs[:, self.ceiling.states] += self.ceiling.tolls
        theta, costs = self._at.theta[some], costs[some]
        # A geometric mean, which a few very costly states do not raise.
        return float(np.exp((theta * np.log(costs + least)).sum() / theta.sum()))

    def per_player(self) -> float:
        """The mean of μ / θ over the players."""
        inside = self._choices.inside
        return float(self.mu * inside.sum() / (self._at.theta.mean(axis=0) @ inside))

    def props_up_costs(self, mu: float, typical: float) -> bool:
        """Whether a cost, such as ln θ, depends on players whom only the barrier keeps there."""
        stakes, theta = self.stakes, self._at.theta
        return bool(((stakes > _FELT * typical) & (mu > _FELT * stakes * theta)).any())


def _choices(game: DiscreteGame, form: Lagrangian | None, inside: Flags) -> barrier.Choices:
    links = game.links
    mobility, cap = np.zeros(links.ends.shape), np.full(links.ends.shape, np.inf)
    if form:
        mobility = form.quadratic.base if form.sharpness else form.quadratic.mobility
        cap = cap if form.quadratic.cap is None else form.quadratic.cap
    edges = np.nonzero(links.used & inside[links.ends] & (mobility > 0) & (cap > 0))
    order = np.argsort(links.ends[edges], kind="stable")
    sides, chosen = (index[order].astype(np.int32) for index in edges)
    starts = np.searchsorted(links.ends[sides, chosen], np.arange(links.size + 1))
    return barrier.Choices(
        starts,
        links.ends[1 - sides, chosen],
        sides,
        chosen,
        mobility[sides, chosen],
        cap[sides, chosen],
        power=form.exponent / (form.exponent - 1) if form else 2.0,
        sharpness=form.sharpness if form else 0.0,
        inside=inside,
    )


def _first_rates(choices: barrier.Choices, sources: Ints, u: Floats, cost: Floats) -> Floats:
    """The best rates for u, raised by as much as a barrier of `cost` buys."""
    mobility, degree = choices.mobility, np.diff(choices.starts)[sources]
    fall = u[:, sources] - u[:, choices.targets]
    if choices.sharpness:
        return mobility + np.sqrt(mobility * choices.sharpness * cost / degree)
    best, idle = mobility * np.maximum(fall, 0.0), np.sqrt(mobility / degree)
    idle = idle * cost ** (1 / choices.power)
    if choices.power != 2:
        squares = np.stack([np.bincount(sources, row, u.shape[1]) for row in best * fall])
        exponent = choices.power / (choices.power - 1)
        best *= np.where(best > 0, squares[:, sources], 1.0) ** (exponent / 2 - 1)
    return np.minimum(best + cost / (cost / idle + np.maximum(-fall, 0.0)), choices.cap / 2)
