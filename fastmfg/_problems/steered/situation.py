"""An economy's actions at one point: their values, the terms of a policy, and all derivatives.

In each state players make one choice for each control, and one more if they may stop. Stopping is
an action with the rate Λ and the value Λ (stop - u), which the game raises until it acts at once.
"""

import functools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from fastmfg._games.choices import Situation
from fastmfg._games.economy import Outcomes
from fastmfg._games.pricing import Clearing, LinearMarkets, Move, PricePath
from fastmfg._games.protocol import Leaving, Point, Terms
from fastmfg._games.slopes import Derivative, by_crowd
from fastmfg._problems.steered.layout import Layout
from fastmfg._problems.steered.menus import (
    COST,
    DEATH,
    INFLOW,
    LEAK,
    RATES,
    STOP,
    Menus,
)
from fastmfg._support.transposing import transpose
from fastmfg.kernels.jit import Floats

# The relative step of differences. A control that is searched for has errors of 1e-10.
_STEP = 1e-6


class Setting(PricePath, Protocol):
    """What a situation needs of its game."""

    menus: Menus
    layout: Layout
    #: Λ, which broadcasts to (steps, d); None if nobody can stop.
    haste: Floats | None
    #: As `yielding_edge` gives it. Without it, the region of stopping is held fixed.
    kept: Floats | None
    reads_crowd: bool
    #: Whether differences must be of the second order, as derivatives of a solution need.
    is_precise: bool

    def inputs_at(self, times: Floats) -> Floats: ...

    def is_local(self) -> bool: ...

    def clearings(self, times: Floats, outcomes: Outcomes) -> Iterator[Clearing]: ...

    def watched(self, outcomes: Outcomes) -> list[Floats]: ...


class _Means(NamedTuple):
    """Under a policy, or their small changes."""

    #: (steps, slots, d) and (controls, steps, d).
    rates: Floats
    controls: list[Floats]
    #: The rate of stopping.
    stopping: Floats


class _Change(NamedTuple):
    h: Floats
    means: _Means
    #: Of the net rate at which mass leaves each state for good, at a fixed θ there.
    outflow: Floats
    policy: list[Floats]


def nudges(du: Floats) -> Floats:
    """Small steps for differences of u, which lead away from the usual kink at 0."""
    typical = 1e-2 * np.abs(du).mean(axis=-1, keepdims=True)
    step = _STEP * (np.abs(du) + np.where(typical > 1e-100, typical, 1e-3))
    return np.where(du > 0, step, -step)


class SteeredSituation(Situation):
    def __init__(self, game: Setting, terms: Terms, at: Point, *, for_ever: bool = False) -> None:
        self._game, self._terms, self._at, menus = game, terms, at, game.menus
        self._prices, self._du = game.inputs_at(terms.times), self._differences(at.u)
        self.dots = game.dots
        fields = menus.evaluate(self._du, at.theta, self._prices, terms.times)
        may_stop = fields[:, STOP] < np.inf
        self.picks = menus.picks(fields, self._du, for_ever=for_ever)
        self._fields = menus.picked(fields, self.picks)
        self._given, self._actions = menus.split(self._fields)
        self._haste = None if game.haste is None else game.haste * may_stop
        self._choices = self._values(self._fields, at.u)
        self.values = self.joined(self._choices)

    def _differences(self, u: Floats) -> Floats:
        return u[:, self._game.menus.economy.stencil.targets] - u[:, None]

    def _values(self, fields: Floats, u: Floats | float) -> list[Floats]:
        """For each choice, (steps, actions, d). They are linear in the fields."""
        values = self._game.menus.values(fields, self._du)
        if self._haste is not None:
            values.append(np.stack((0 * self._haste, self._haste * (fields[:, STOP] - u)), axis=1))
        return values

    def joined(self, choices: list[Floats]) -> Floats:
        """As (steps, actions), choice by choice and state by state."""
        flat = [x.transpose(0, 2, 1).reshape(len(x), -1) for x in choices]
        return np.hstack([self._at.u[:, :0], *flat])

    def by_choice(self, policy: Floats) -> list[Floats]:
        parts = np.split(policy, np.cumsum([x[0].size for x in self._choices], dtype=int), axis=1)
        size = self._at.u.shape[1]
        return [x.reshape(len(x), size, -1).transpose(0, 2, 1) for x in parts[:-1]]

    def best(self) -> Floats:
        """The policy that takes the first cheapest action of each choice."""
        rows = (np.arange(x.shape[1])[:, None] == x.argmin(axis=1)[:, None] for x in self._choices)
        return self.joined([x.astype(float) for x in rows])

    def paid(self, policy: Floats) -> Floats:
        """What the choices add to h."""
        pairs = zip(self.by_choice(policy), self._choices, strict=True)
        return sum(((pi * q).sum(axis=1) for pi, q in pairs), np.zeros(self._at.u.shape))

    def means(self, policy: list[Floats], actions: list[Floats] | None = None) -> _Means:
        """Of what is chosen. They are linear in the policy, and in the actions' fields."""
        means = _Means(np.zeros(self._du.shape), [], np.zeros(self._at.u.shape))
        offers = self._game.menus.offers
        for pi, table, offer in zip(policy, actions or self._actions, offers, strict=False):
            mean = np.einsum("nai,nafi->nfi", pi, table)
            for slot, rates in zip(offer.slots, mean[:, offer.rates].swapaxes(0, 1), strict=True):
                means.rates[:, slot] += rates
            means.controls.extend(mean[:, offer.numbers].swapaxes(0, 1))
        if self._haste is not None and actions is None:
            means.stopping[:] = self._haste * policy[-1][:, 1]
        return means

    def total_rate(self, means: _Means) -> Floats:
        """At which something other than stopping befalls a player."""
        return self._given[:, LEAK] + (self._given[:, RATES:] + means.rates).sum(axis=1)

    @property
    def stop(self) -> Floats:
        return self._given[:, STOP]

    def shares(self, policy: Floats, inertia: float, tol: float) -> Floats:
        """Of each state's visitors, those who stop there, but for the barrier's traces."""
        chosen, u = self.by_choice(policy), self._at.u
        means = self.means(chosen)
        others, margin = self.total_rate(means) + inertia, tol * (np.abs(u) + np.abs(u).mean())
        shares = means.stopping / (means.stopping + others + 1e-300)
        is_cheaper = means.stopping * (u - self.stop) > others * margin
        all_stop = shares > 1 - np.where(is_cheaper, np.sqrt(tol), tol)
        return np.where(self.stop - u > margin, 0.0, np.where(all_stop, 1.0, shares))

    def follow(self, policy: Floats) -> None:
        """Fill the rates and the flow, and add what nobody chooses to h."""
        terms, given, (u, _, mass, _) = self._terms, self._given, self._at
        self._policy = self.by_choice(policy)
        means = self._means = self.means(self._policy)
        terms.h += self._unchosen(given, u)
        terms.rates[:] = self._game.layout.on_links(given[:, RATES:] + means.rates)
        loss = given[:, DEATH] + means.stopping
        terms.flow[:] = self._transport(terms.rates) + given[:, INFLOW] - loss * mass
        leak = given[:, LEAK] + means.stopping
        terms.leaving = Leaving(leak, np.zeros(leak.shape), loss) if leak.any() else None

    def _unchosen(self, given: Floats, u: Floats) -> Floats:
        moving = np.einsum("nei,nei->ni", given[:, RATES:], self._du)
        return given[:, COST] + moving - given[:, LEAK] * u

    def _transport(self, rates: Floats) -> Floats:
        return self._game.layout.links.transport(rates, self._at.mass)

    def _flow(self, rates: Floats, outflow: Floats) -> Floats:
        return self._transport(self._game.layout.on_links(rates)) - outflow

    def linearise(self, policy: Floats, give: Floats, nudge: Floats) -> None:
        terms, layout, mass = self._terms, self._game.layout, self._at.mass
        self.follow(policy)
        self._give, self._nudged = self.by_choice(give), self.means(self.by_choice(nudge))
        terms.flow += self._flow(self._nudged.rates, self._nudged.stopping * mass)
        steered = self._game.menus.economy.stencil.steered
        bends = np.empty((len(mass), steered, steered, mass.shape[1]))
        # How the controls change with each steered difference, the own θ, and each price.
        steering = []
        for e, unit in enumerate(np.eye(steered, self._du.shape[1])):
            change = self._vary(du=np.broadcast_to(unit[:, None], self._du.shape))
            steering.append(change.means.controls)
            bends[:, :, e] = -mass[:, None] * change.means.rates[:, :steered]
        terms.curvature[:], terms.slope[:] = layout.curvature(bends), 0.0
        terms.crowding = terms.far = terms.cross = None
        zeros, shape = np.zeros(mass.shape), self._fields.shape
        leak, anchor, loss = terms.leaving or (zeros, zeros, zeros)
        if self._haste is not None:
            anchor = self._vary(u=np.ones(mass.shape)).outflow
        if crowd := self._by_crowd:
            own = self._vary(crowd.own.reshape(self._fields.shape))
            terms.slope[:], loss = own.h, loss + own.outflow
            steering.append(own.means.controls)
            if own.means.rates.any():
                terms.crowding = layout.on_links(own.means.rates * mass[:, None])
            if rest := crowd.rest:
                terms.far = lambda theta: self._effects(self._vary(rest(theta).reshape(shape)))
        terms.leaving = Leaving(leak, anchor, loss) if leak.any() or loss.any() else None
        by_prices = list(map(self._vary, self._by_prices))
        self._effects_of_prices = np.array([self._effects(change) for change in by_prices])
        steering += [change.means.controls for change in by_prices]
        self._steering = np.reshape(steering, (len(steering), len(self.controls), *mass.shape))

    def _vary(
        self, fields: Floats | None = None, du: Floats | None = None, u: Floats | float = 0.0
    ) -> _Change:
        """What small changes of the fields, of u's differences and of u itself bring about.

        h leaves out the effect of u. An optimum moves with u, but that does not change its value.
        """
        menus, mass = self._game.menus, self._at.mass
        fields = np.zeros(self._fields.shape) if fields is None else fields
        values, given = self._values(fields, u), menus.split(fields).given
        h = self._unchosen(given, self._at.u)
        for pi, change in zip(self._policy, values, strict=True):
            h += np.einsum("nai,nai->ni", pi, change)
        if du is not None:
            for change, table, offer in zip(values, self._actions, menus.offers, strict=False):
                change += np.einsum("naei,nei->nai", table[:, :, offer.rates], du[:, offer.slots])
            fields = fields + np.einsum("enfi,nei->nfi", self._by_u, du[:, : len(self._by_u)])
        policy = []
        for give, change in zip(self._give, values, strict=True):
            mean = (give * change).sum(axis=1) / np.maximum(give.sum(axis=1), 1e-300)
            policy.append(give * (mean[:, None] - change))
        shifted, moved = self.means(policy), self.means(self._policy, menus.split(fields).actions)
        means = _Means(
            given[:, RATES:] + shifted.rates + moved.rates,
            [a + b for a, b in zip(shifted.controls, moved.controls, strict=True)],
            shifted.stopping,
        )
        outflow = (given[:, DEATH] + means.stopping) * mass - given[:, INFLOW]
        if self._game.kept is not None:
            outflow -= self._game.kept * (given[:, STOP] - u)
        return _Change(h, means, outflow, policy)

    def _effects(self, change: _Change) -> tuple[Floats, Floats]:
        return change.h, self._flow(change.means.rates, change.outflow)

    def _fields_at(self, **moved: Floats) -> Floats:
        at = {"du": self._du, "theta": self._at.theta, "prices": self._prices} | moved
        menus = self._game.menus
        return menus.picked(menus.evaluate(**at, times=self._terms.times), self.picks)

    def _rise(self, name: str, start: Floats, step: Floats) -> Floats:
        """The change of the fields to first order, when `du` or `prices` take this step."""
        rise = self._fields_at(**{name: start + step}) - self._fields
        if self._game.is_precise:
            rise += rise - (self._fields_at(**{name: start + 2 * step}) - self._fields) / 2
        return rise

    @functools.cached_property
    def _by_u(self) -> Floats:
        """(steered slots, steps, fields, d)."""
        # Each slot becomes more attractive, so that no optimum leaves its regime.
        menus, moves = self._game.menus, -np.abs(nudges(self._du))
        found = np.zeros((steered := menus.economy.stencil.steered, *self._fields.shape))
        if not menus.economy.is_diagonal:
            for e, unit in enumerate(np.eye(steered, moves.shape[1])):
                found[e] = self._rise("du", self._du, moves * unit[:, None]) / moves[:, e, None]
            return found
        # An action feels only the slot that it moves along, so one evaluation serves for all.
        rises = menus.split(self._rise("du", self._du, moves)).actions
        for k, (offer, rise) in enumerate(zip(menus.offers, rises, strict=True)):
            for j, e in enumerate(offer.slots):
                weights = (self._actions[k][:, :, offer.rates][:, :, j] > 0) / moves[:, e, None]
                menus.split(found[e]).actions[k][:] = rise * weights[:, :, None]
        return found

    @functools.cached_property
    def _by_crowd(self) -> Derivative | None:
        if not self._game.reads_crowd:
            return None
        (steps, count, size), menus = self._fields.shape, self._game.menus
        if menus.economy.crowd_only_costs:

            def padded(costs: Floats) -> Floats:
                return np.pad(costs, ((0, 0), (0, (count - 1) * size)))

            own, rest = menus.cost_slopes(
                self._at.theta, self._prices, self._terms.times, self._game.is_local()
            )
            return Derivative(padded(own), rest and (lambda change: padded(rest(change))))
        return by_crowd(
            lambda theta: self._fields_at(theta=theta).reshape(steps, -1),
            self._at.theta.copy(),
            self._fields.reshape(steps, -1),
            np.tile(np.arange(size), count),
            self._game.is_local(),
        )

    @functools.cached_property
    def _by_prices(self) -> Floats:
        """(prices, steps, fields, d)."""
        steps = _STEP * self._game.prices.sizes(self._prices)
        rises = [self._rise("prices", self._prices, row) for row in np.diag(steps)]
        return np.reshape(rises, (-1, *self._fields.shape)) / steps.reshape(-1, 1, 1, 1)

    def _along(self, move: Move) -> _Change:
        fields = np.einsum("knfi,nk->nfi", self._by_prices, move.prices)
        if crowd := self._by_crowd:
            fields += crowd.own.reshape(fields.shape) * move.theta[:, None]
            fields += crowd.rest(move.theta).reshape(fields.shape) if crowd.rest else 0.0
        return self._vary(fields, self._differences(move.u), move.u)

    def _controls_change(self, move: Move) -> list[Floats]:
        """As in `_along`, from the slopes that `linearise` has found."""
        economy, crowd = self._game.menus.economy, self._by_crowd
        if crowd and crowd.rest and not economy.crowd_only_costs:
            return self._along(move).means.controls
        du = self._differences(move.u)[:, : economy.stencil.steered].swapaxes(0, 1)
        causes = *du, *[move.theta] * bool(crowd), *move.prices.T[..., None]
        return list(np.sum([a * x for a, x in zip(self._steering, causes, strict=True)], axis=0))

    def policy_change(self, move: Move) -> Floats:
        move = move._replace(prices=self.dots.change(move.prices)) if self.dots else move
        return self.joined(self._along(move).policy)

    @property
    def controls(self) -> list[Floats]:
        """After the nudge."""
        return [a + b for a, b in zip(self._means.controls, self._nudged.controls, strict=True)]

    def pulled_back(self, on_controls: Sequence[Any], on_given: dict[int, Floats]) -> Move:
        """The gradient of a weighted sum of the controls, and of fields that nobody chooses."""
        stencil, shape = self._game.menus.economy.stencil, self._at.u.shape

        def weighed(fields: Floats | None, du: Floats | None = None) -> Floats:
            pairs = zip(on_controls, self._vary(fields, du).means.controls, strict=True)
            parts = [weights * change for weights, change in pairs]
            parts += [] if fields is None else [w * fields[:, k] for k, w in on_given.items()]
            return sum(parts, np.zeros(shape))

        on = Move(np.zeros(shape), np.zeros(shape), np.zeros(self._prices.shape))
        for e, unit in enumerate(np.eye(stencil.steered, self._du.shape[1])):
            on_slot = weighed(None, np.broadcast_to(unit[:, None], self._du.shape))
            np.add.at(on.u.T, stencil.targets[e], on_slot.T)
            on.u[:] -= on_slot
        if crowd := self._by_crowd:
            on.theta[:] = weighed(crowd.own.reshape(self._fields.shape))
            if rest := crowd.rest:
                far = transpose(lambda x: weighed(rest(x).reshape(self._fields.shape)), shape)
                on.theta[:] += far(np.ones(shape))
        for k, fields in enumerate(self._by_prices):
            on.prices[:, k] = weighed(fields).sum(axis=1)
        return on._replace(prices=self.dots.by_prices(on.prices)) if self.dots else on

    def excess_gradients(self, steps: int, size: int, count: int) -> Sequence[Floats]:
        theta, u, *controls = rows = np.zeros((2 + len(self.controls), steps, count, size))
        for row, found in zip(
            self._game.watched(Outcomes(theta, u, controls)), self._markets.by_outcomes, strict=True
        ):
            row[:] = found
        for k in np.flatnonzero(rows[2:].any(axis=(0, 1, 3))):
            through_controls = self.pulled_back(list(rows[2:, :, k]), {})
            u[:, k] += through_controls.u
            theta[:, k] += through_controls.theta
        return u, theta

    def price_effects(self, prices: Floats) -> tuple[Floats, Floats]:
        h, flow = np.einsum("kxni,nk->xni", self._effects_of_prices, prices)
        return h, flow

    @functools.cached_property
    def _markets(self) -> LinearMarkets:
        game, memo = self._game, self._terms.memo
        outcomes = Outcomes(self._at.theta, self._at.u, self._means.controls)
        steps = game.clearings(self._terms.times, outcomes)
        memo["markets"] = LinearMarkets(steps, game.prices.sizes(self._prices), memo.get("markets"))
        return memo["markets"]

    def excess(self) -> Floats:
        if not self._prices.size:
            return self._prices
        still = np.zeros(self._at.u.shape)
        nudged = self._game.watched(Outcomes(still, still, self._nudged.controls))
        return self._markets.residuals + self._markets.change(0 * self._prices, nudged)

    def excess_change(self, move: Move) -> Floats:
        reads_controls = any(self._game.menus.economy.watched()[2])
        controls = self._controls_change(move) if reads_controls else self._means.controls
        outcomes = self._game.watched(Outcomes(move.theta, move.u, controls))
        return self._markets.change(move.prices, outcomes)
