"""What an economy offers its players in all steps, as one array of *fields* per step and state.

The first fields are what nobody chooses. Then each control has a few actions: its rest points and
bounds, and its optimum in each regime. Every action has the fields of `Offer.table`.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fastmfg._games.economy import Offer, Steerable
from fastmfg._games.slopes import Derivative, by_crowd
from fastmfg._support.validation import CostError
from fastmfg.kernels.jit import Floats, Ints

COST, LEAK, DEATH, INFLOW, STOP, RATES = range(6)
# An optimum that beats every rest point and bound by this share is no rounding of one of those.
_DISTINCT, _ROUNDING = 1e-9, 1e-12
# A cost is smoothly curved where it bends by at least this share of what it does on average.
_SMOOTH = 1e-2
_EPS = np.finfo(float).eps


class Fields(NamedTuple):
    """Views of the fields, or of a small change of them."""

    #: (steps, fields, d).
    given: Floats
    #: For each control, (steps, actions, fields, d).
    actions: list[Floats]


class Menus:
    """`final_cost` is that of the last step's prices and θ, per unit of that step's time."""

    def __init__(
        self, economy: Steerable, last_time: float, final_cost: Callable[..., Floats] | None
    ) -> None:
        self.economy, self._last_time, self._final_cost = economy, last_time, final_cost
        self.offers: list[Offer] = []
        #: For each control, whether an optimum has ever been more than a rest point or a bound.
        self._is_curved = [False] * len(economy.steered_slots)
        #: And the largest means so far of its squared distance from those, and of its gain.
        self._most = np.zeros((len(economy.steered_slots), 2))
        #: Whether the barrier has fallen so far that it has nothing left to smooth.
        self.is_sharp = False

    def evaluate(self, du: Floats, theta: Floats, prices: Floats, times: Floats) -> Floats:
        """(steps, all fields, d). An action that is not allowed has an infinite cost."""
        fields = None
        for block in self.economy.blocks(times, prices, theta):
            conditions = block.conditions
            cost, rates, self.offers = block.economy.menu(conditions, block.taken(du))
            inflow = 0 * cost if conditions.inflow is None else conditions.inflow
            stop = np.full(len(cost), np.inf) if conditions.stop is None else conditions.stop
            tables = (offer.table.reshape(-1, len(cost)) for offer in self.offers)
            own = np.vstack((cost, conditions.leak, conditions.death, inflow, stop, rates, *tables))
            fields = np.empty((len(du), len(own), du.shape[2])) if fields is None else fields
            block.put(own, fields)
        assert fields is not None
        self.add_final_cost(fields[:, COST], theta, prices, times)
        return fields

    def costs(self, theta: Floats, prices: Floats, times: Floats) -> Floats:
        """(steps, d): the field COST alone."""
        costs = np.empty(theta.shape)
        for block in self.economy.blocks(times, prices, theta):
            block.put(block.economy.running_cost(block.conditions), costs)
        self.add_final_cost(costs, theta, prices, times)
        return costs

    def cost_slopes(self, theta: Floats, prices: Floats, times: Floats, local: bool) -> Derivative:
        costs = functools.partial(self.costs, prices=prices, times=times)
        return by_crowd(costs, theta.copy(), costs(theta), np.arange(theta.shape[1]), local)

    def add_final_cost(self, costs: Floats, theta: Floats, prices: Floats, times: Floats) -> None:
        if self._final_cost:
            for n in np.flatnonzero(times == self._last_time):
                costs[n] += self._final_cost(prices[n], theta[n])

    def split(self, fields: Floats) -> Fields:
        first = RATES + len(self.economy.stencil.targets)
        views = Fields(fields[:, :first], [])
        for offer in self.offers:
            last = first + offer.table.shape[0] * offer.table.shape[1]
            shape = len(fields), *offer.table.shape[:2], fields.shape[2]
            views.actions.append(fields[:, first:last].reshape(shape))
            first = last
        return views

    def values(self, fields: Floats, du: Floats) -> list[Floats]:
        """For each control, (steps, actions, d): the cost of each action plus its effect on u."""
        return [
            table[:, :, COST]
            + np.einsum("naei,nei->nai", table[:, :, offer.rates], du[:, offer.slots])
            for table, offer in zip(self.split(fields).actions, self.offers, strict=True)
        ]

    def picks(self, fields: Floats, du: Floats, *, for_ever: bool = False) -> list[Ints]:
        """For each control, (steps, actions, d): the row that stands for each action.

        The path needs actions that are always allowed, and that change continuously with u. So an
        optimum that leaves its regime stays at the regime's edge. Under a linear cost it would jump
        from edge to edge, and there it is a copy of a rest point or bound, as is any action that is
        not allowed. A copy does no harm: it only shares the probability of its original.
        """
        found = []
        for k, (offer, table, values) in enumerate(
            zip(self.offers, self.split(fields).actions, self.values(fields, du), strict=True)
        ):
            values = np.where(np.isfinite(values), values, np.inf)
            if not (values.min(axis=1) < np.inf).all():
                raise CostError(f"no allowed value of {offer.label} has a finite cost")
            count, rows = len(offer.regimes), np.arange(len(offer.table))[:, None]
            fixed = values[:, :-count] < np.inf
            spare = np.where(fixed.any(axis=1), fixed.argmax(axis=1), values.argmin(axis=1))
            picks, edges = np.where(values < np.inf, rows, spare[:, None]), []
            for row, regime in enumerate(offer.regimes, start=len(rows) - count):
                strays = table[:, :, offer.rates][:, :, ~regime].any(axis=2)
                within = np.where(strays, np.inf, values)
                own, edge = within[:, row], within[:, :-count].min(axis=1)
                nearest = np.where(edge < np.inf, within[:, :-count].argmin(axis=1), spare)
                # At a tie the value is 0, and its rounding is that of the cost in it.
                size = np.abs(own) + np.abs(table[:, row, COST])
                self._is_curved[k] |= bool((own < edge - _DISTINCT * size).any())
                # Next to the edge it gains only the square of its speed, which rounding may hide.
                edges.append(np.where(own < edge + _ROUNDING * size, row, nearest))
            picks[:, -count:] = np.stack(edges, axis=1) if self._is_curved[k] else spare[:, None]
            if self._is_curved[k]:
                self._merge_edges(k, fields, values, picks, for_ever)
            found.append(picks)
        return found

    def _merge_edges(
        self, k: int, fields: Floats, values: Floats, picks: Ints, for_ever: bool
    ) -> None:
        """At the end of the path, let an optimum stand for the nearest rest point or bound.

        It gains only the square of its distance from there, so the two may seem to tie. Players
        would then split between them, at a speed that is off by the root of the tolerance. At a
        true tie, as under a fixed cost of moving, it gains far less than that square.

        In an answer `for_ever`, a rest point stands for an optimum that gains only rounding. Where
        nothing else moves players, even that speed would empty the state in the end.
        """
        offer, most, table = self.offers[k], self._most[k], self.split(fields).actions[k]
        is_sharp = self.is_sharp or for_ever
        first, numbers = len(offer.table) - len(offer.regimes), table[:, :, offer.numbers]
        for row in range(first, len(offer.table)) if is_sharp or not most.any() else ():
            squares = ((numbers[:, :first] - numbers[:, row, None]) ** 2).sum(axis=2)
            squares[values[:, :first] == np.inf] = np.inf
            edge, square = squares.argmin(axis=1)[:, None], squares.min(axis=1)
            gain = np.take_along_axis(values, edge, axis=1)[:, 0] - values[:, row]
            gain += (rounding := _ROUNDING * (np.abs(values[:, row]) + np.abs(table[:, row, COST])))
            is_own = (picks[:, row] == row) & (square < np.inf)
            np.maximum(most, np.where(is_own, [square, gain], 0.0).mean(axis=(1, 2)), out=most)
            merges = is_sharp & is_own & (gain * most[0] >= _SMOOTH * most[1] * square)
            picks[(picks == edge) & merges[:, None]] = row
            if for_ever:
                rates = np.take_along_axis(table[:, :, offer.rates], edge[:, :, None], axis=1)[:, 0]
                moves = (rates + fields[:, RATES:][:, offer.slots]).any(axis=1)
                rests = merges & ~moves & (gain <= 2 * rounding + _EPS * np.abs(fields[:, COST]))
                np.copyto(picks, edge, where=(picks == row) & rests[:, None])

    def picked(self, fields: Floats, picks: list[Ints]) -> Floats:
        """The fields with those rows in place of the actions, and 0 for what is not finite."""
        for table, rows in zip(self.split(fields).actions, picks, strict=True):
            table[:] = np.take_along_axis(table, rows[:, :, None], axis=1)
        return np.nan_to_num(fields, copy=False, posinf=0.0, neginf=0.0)
