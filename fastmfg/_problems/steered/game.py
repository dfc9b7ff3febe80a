"""An `EconomyProblem`'s game, in the form that every other game has.

A terminal cost may depend on the prices and on the crowd. Under the implicit scheme it is the same
as a running cost in the last step, and so it is put there. The last u is then 0.
"""

import functools
from collections.abc import Iterator
from typing import cast

import numpy as np

from fastmfg._games.choices import TIE, Choices
from fastmfg._games.economy import Outcomes, Steerable
from fastmfg._games.pricing import Clearing, StoredPrices
from fastmfg._games.protocol import DiscreteGame, Mixing, Point, Terms
from fastmfg._games.slopes import reads_own_state
from fastmfg._problems.bellman import Bellman
from fastmfg._problems.classes import InParts
from fastmfg._problems.economy import Allocation, EconomyProblem, markets, watched
from fastmfg._problems.in_time import TerminalProblem
from fastmfg._problems.schemes import TimeMesh
from fastmfg._problems.stationary import NO_TIME, StationaryProblem
from fastmfg._problems.steered.layout import Layout, lay_out
from fastmfg._problems.steered.menus import Menus
from fastmfg._problems.steered.situation import SteeredSituation
from fastmfg._support.functions.reading import uneven_crowd
from fastmfg.kernels.jit import Floats, Ints

# Where most players stop, their rate of stopping grows by this factor in each step, up to this many
# times the game's own pace. That is at once, to rounding, against the rates of any grid.
_QUICKENING, _QUICKEST = 10.0, 1e30
# It stays below the inverse of this power of μ. While μ waits the game must hold still, and a state
# whose players stop far too fast takes many steps to let any stay again.
_URGENCY = 1.25


class SteeredGame(DiscreteGame, StoredPrices, Choices):
    is_precise = False
    kept: Floats | None = None

    def __init__(self, problem: EconomyProblem) -> None:
        economy = self._economy = cast(Steerable, problem.economy())
        self._problem, self.space, self.prices = problem, economy.space, economy.prices
        self.times = NO_TIME if problem.t is None else problem.times
        self.dots = None if problem.t is None else problem.dots
        self.loses_players = economy.is_open
        self.reads_crowd = economy.reads_crowd or problem.ends_by_crowd
        self.menus = Menus(
            economy, problem.times[-1], self._final_cost if problem.terminal else None
        )
        self.layout = self._lay_out()
        self.links = self.layout.links

    def _lay_out(self) -> Layout:
        return lay_out(self._economy.stencil, self._economy.steered_slots)

    def _final_cost(self, prices: Floats, theta: Floats) -> Floats:
        return self._problem.inertia * self._problem.final_cost(prices[None], theta[None])

    def start_at(self, prices: Floats, pace: float) -> None:
        """`pace` is the inverse of a time in which players get somewhere."""
        self.set_prices(self.times, prices)
        size, self.pace = self.space.size, pace
        crowd, du = uneven_crowd(size), self._economy.stencil.differences(-uneven_crowd(size))
        self._probe = functools.partial(
            self.menus.evaluate,
            du[None],
            prices=self.inputs_at(self.times[-1:]),
            times=self.times[-1:],
        )
        may_stop = self._economy.may_stop
        self.haste = np.full((len(prices), size), pace) if may_stop else None
        self._probe(crowd[None])
        counts = [len(offer.table) for offer in self.menus.offers] + [2] * may_stop
        self.first_action = np.append(0, np.cumsum(np.repeat(counts, size), dtype=int))
        self.is_local = functools.cache(self._is_local)

    def _is_local(self) -> bool:
        if self._problem.game.is_elementwise() and not self._problem.ends_by_crowd:
            return True

        def fields(theta: Floats) -> Floats:
            if self._economy.crowd_only_costs:
                return self.menus.costs(theta, **self._probe.keywords)
            return np.nan_to_num(self._probe(theta)).reshape(1, -1)

        crowd = uneven_crowd(self.space.size)[None]
        return reads_own_state(fields, crowd, np.arange(fields(crowd).size) % crowd.size)

    def stated(self, parts: Ints) -> TerminalProblem | StationaryProblem:
        """The economy's problem. `parts` are those of `Bellman`."""
        problem = self._problem
        if problem.t is None:
            masses = np.asarray(np.bincount(parts, problem.initial), float)
            return _AtRest(self, parts=parts, masses=masses)
        mesh = TimeMesh("implicit", problem.t[-1], len(problem.times))
        mesh.times = problem.times
        return TerminalProblem(self, mesh, problem.initial, np.zeros(self.space.size))

    def edges(self) -> Floats:
        return self.layout.on_links(np.ones((1, *self._economy.stencil.targets.shape)))[0]

    def choices(self) -> Choices:
        return self

    def situation(self, terms: Terms, u: Floats, theta: Floats) -> SteeredSituation:
        return SteeredSituation(self, terms, Point(u, theta, theta))

    def evaluate(self, terms: Terms, at: Point, derivatives: bool = True) -> None:
        situation = SteeredSituation(self, terms, at)
        policy = at.mixing.centre if at.mixing else situation.best()
        terms.h[:] = situation.paid(policy)
        if derivatives:
            situation.linearise(policy, 0 * policy, 0 * policy)
        else:
            situation.follow(policy)

    def mixture(self, at: Point, times: Floats) -> Floats:
        if at.mixing:
            return at.mixing.centre
        return SteeredSituation(self, Terms.allocate(self.links, times), at).best()

    def tighten(self, policy: Floats, weight: float) -> None:
        self.menus.is_sharp = weight < TIE
        if self.haste is not None:
            stopping = policy[:, 1 - 2 * self.space.size :: 2]
            most = self.pace / max(weight**_URGENCY, 1 / _QUICKEST)
            quicker = np.minimum(_QUICKENING * self.haste, max(most, self.pace))
            self.haste = np.where(stopping > 0.5, quicker, self.haste)

    def clearings(self, times: Floats, outcomes: Outcomes) -> Iterator[Clearing]:
        economy, (theta, u, controls) = self._economy, outcomes
        for n, (t, prices) in enumerate(
            zip(np.nan_to_num(times), self.inputs_at(times), strict=True)
        ):
            step = Outcomes(theta[n], u[n], [control[n] for control in controls])
            yield markets(economy, economy.conditions(t, prices, theta[n]), step)[:3]

    def watched(self, outcomes: Outcomes) -> list[Floats]:
        return list(watched(self._economy, outcomes).values())

    def allocation(
        self,
        pair: Floats,
        policy: Floats | None = None,
        unpurified: Floats | None = None,
        tol: float = 0.0,
    ) -> Allocation:
        """Of a pair and a policy; by default the best one. Rates of stopping come from the
        `unpurified` policy, since even a tiny share of Λ may be a rate that matters."""
        problem, prices, (u, theta) = self._problem, self.prices_at(self.times), pair.copy()
        steps = len(prices)
        at = Point(u[:steps], theta[-steps:], theta[-steps:])
        terms = Terms.allocate(self.links, self.times)
        situation = SteeredSituation(self, terms, at, for_ever=problem.t is None)
        policy = situation.best() if policy is None else policy
        chosen, shares = situation.by_choice(policy), None
        if self.haste is not None:
            shares = situation.shares(
                policy if unpurified is None else unpurified, problem.inertia, tol
            )
            np.copyto(at.u, situation.stop, where=shares == 1)
            at.theta[shares == 1] = 0.0
            # Where all stop, no verdict shows that the policy still lags.
            both = zip(situation.by_choice(situation.best()), chosen, strict=True)
            chosen = [np.where(shares[:, None] == 1, best, pi) for best, pi in both]
        means = situation.means(chosen)
        weights = [
            np.stack([(pi * (rows == row)).sum(axis=1) for row in range(pi.shape[1])], axis=1)
            for pi, rows in zip(chosen, situation.picks, strict=False)
        ]
        if problem.t is not None:
            u[-1] = problem.final_cost(prices, theta)
        controls = np.reshape(means.controls, (-1, *at.u.shape)).transpose(1, 0, 2)
        mixture = np.concatenate([controls[:, :0], *weights], axis=1)
        return Allocation(u, theta, prices, controls, shares, mixture)

    def policy_of(self, allocation: Allocation) -> Floats:
        """The inverse of `allocation`, once the game has started at its prices."""
        (u, theta, _, _, shares, mixture), steps = allocation, len(allocation.prices)
        if self.haste is not None:
            self.haste[:] = _QUICKEST * self.pace
        at = Point(u[:steps], theta[-steps:], theta[-steps:])
        situation = SteeredSituation(self, Terms.allocate(self.links, self.times), at)
        chosen = situation.by_choice(situation.best())
        if mixture is not None:
            counts = np.cumsum([len(offer.table) for offer in self.menus.offers], dtype=int)
            chosen[: len(counts)] = np.split(mixture, counts, axis=1)[:-1]
        if shares is not None and self.haste is not None:
            total = situation.total_rate(situation.means(chosen)) + self._problem.inertia
            stopping = np.minimum(total * shares / (1 - shares + 1e-300) / self.haste, 1.0)
            chosen[-1] = np.stack((1 - stopping, stopping), axis=1)
        return situation.joined(chosen)


class _AtRest(InParts):
    def value(self, pair: Floats) -> Floats:
        """u is the true value already."""
        return pair[0, 0]


def steered(
    problem: EconomyProblem, allocation: Allocation, kept: Floats | None = None
) -> tuple[TerminalProblem | StationaryProblem, Floats, Mixing]:
    """An allocation as a problem, a pair and a policy."""
    game = SteeredGame(problem)
    game.is_precise, game.kept = True, kept
    game.start_at(allocation.prices, 1.0)
    stated = game.stated(Bellman(problem.economy()).parts)
    policy = Mixing.given(game.policy_of(allocation))
    return stated, stated.pair(allocation.u, allocation.theta), policy
