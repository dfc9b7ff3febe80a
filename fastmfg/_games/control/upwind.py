"""One control's best value in every state.

With forward and backward slopes p⁺ and p⁻, it minimises

    cost(x) + Σ drift(x)⁺ p⁺ - drift(x)⁻ p⁻ + Σ viscosity(x) u'' + Σ rate(x) (u there - u here).

That is smooth within a *regime*, where each drift keeps its sign. So the minimum is at a rest
point, at a bound, or where the first-order condition of some regime holds. All are charged what
they truly cost, so a candidate that is NaN, infinite or in the wrong regime simply loses.
"""

import abc
import copy
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from fastmfg._games.control.candidates import Candidates, Range, Row, within
from fastmfg._games.control.search import Search
from fastmfg._games.control.statement import Field
from fastmfg._games.economy import Offer
from fastmfg._games.named import Named, Values
from fastmfg._support.validation import CostError
from fastmfg.kernels import upwind
from fastmfg.kernels.jit import Flags, Floats, Ints
from fastmfg.kernels.upwind import COST, MOVES

# `best` is compared with controls this much larger and smaller, and may lose by this share.
_NUDGE, _ROUNDING = 1e-5, 1e-12
# Of the rungs of an infinite range, one in this many is compared with it too. Several numbers
# share as many trials among them.
_RUNGS_SKIPPED = 3


class Upwinder(abc.ABC):
    """What one number and several have in common. They differ in how they find candidates."""

    _values: Values
    _search: Search

    def __init__(self, candidates: Candidates, varies: Callable[[Named], bool]) -> None:
        self._candidates, choice, size = candidates, candidates.choice, candidates.space.size
        self.choice, self._space, self._legs = choice, candidates.space, candidates.legs
        #: How many numbers are chosen.
        self.count = len(choice.names)
        #: Those of the last `choose`, as they are and with the missing ones filled in.
        self.slopes, self._filled = np.full((2, len(choice.moves), 2, size), np.nan)
        self._range_varies = any(map(varies, choice.limits))
        self._cost_varies = self._range_varies or varies(choice.cost)
        self._is_fixed = not (self._cost_varies or any(map(varies, choice.moves)))
        self._ranges: list[Range] = []
        #: The row that the last `choose` took, and its charge.
        self.taken, self._least = candidates.table(1)[0], np.empty(size)

    def prepare(self, values: Values) -> None:
        """Take new conditions, and evaluate again what they change."""
        self._values, is_new = values, not self._ranges
        if is_new or self._range_varies:
            self._ranges = self._candidates.ranges(values)
        if is_new or not self._is_fixed:
            self._prepare(is_new)

    @abc.abstractmethod
    def _prepare(self, is_new: bool) -> None: ...

    @abc.abstractmethod
    def _propose(self) -> Floats:
        """A table of the candidates at the present slopes."""

    @abc.abstractmethod
    def offer(self) -> Offer:
        """After `choose`. It has as many rows whatever the conditions, so that a policy fits."""

    def _offer(self, table: Floats, regimes: Ints) -> Offer:
        """`regimes` has, for the first drifts, 0 where an optimum moves up and 1 where down."""
        allowed = np.ones((len(regimes), len(self._legs.slots)), bool)
        sides = (regimes[:, :, None] == [0, 1]).reshape(len(regimes), 2 * regimes.shape[1])
        allowed[:, : sides.shape[1]] = sides
        parts = table[:, :MOVES], self._legs.rates(table), table[:, -self.count :]
        return Offer(np.concatenate(parts, axis=1), self._legs.slots, allowed, self.choice.label)

    def choose(self, du: Floats, h: Floats, rates: Floats, controls: Floats) -> None:
        """Add the best control's cost and upwind terms to h, and its rates to `rates`."""
        legs = self._legs.table, self._legs.reach
        upwind.slopes_of(du, *legs, self.slopes, self._filled)
        if not upwind.cheapest(table := self._propose(), self.slopes, self._least, self.taken):
            # `best` may fail at a wild iterate where neither rest nor a bound is allowed.
            table = np.concatenate((table, *self._search.ladders))
            if not upwind.cheapest(table, self.slopes, self._least, self.taken):
                raise CostError(
                    f"no allowed value of {self.choice.label} keeps the cost finite in "
                    f"{self._space.describe(int(np.argmax(self._least)))}: within its bounds, each "
                    "has an infinite or undefined cost or drift, or pushes the player out of the "
                    "states"
                )
        upwind.follow(self.taken, self._least, *legs, (h, rates, controls))

    def _first_order(self, slopes: Mapping[str, Floats], out: Floats) -> None:
        assert self.choice.best
        self.choice.best.store_parts({**self._values, **slopes}, self._each_number, out)

    def _each_number(self, result: Any, axes: int) -> Any:
        names, parts = self.choice.names, [result]
        if self.count == 1:
            return result if isinstance(result, tuple) and len(result) == 1 else parts
        if isinstance(result, Mapping) and set(result) == set(names):
            return [result[name] for name in names]
        if isinstance(result, tuple | list) or np.ndim(result) > axes:
            parts = result
        if len(parts) != len(names):
            raise ValueError(
                f"best of {self.choice.label} must return a tuple of {len(names)} values, one for "
                f"each name, but it returned {len(parts)}"
            )
        return parts

    def _calm(self) -> Row:
        """A candidate whose viscosities vanish at the ends of their axes."""
        candidates, values, ranges = self._candidates, self._values, self._ranges
        forbidden = np.zeros(self._filled[:, 0].shape)
        for k, ends in self._legs.ends.items():
            forbidden[k, ends] = 1.0
        row = candidates.at(values, np.array([bounds.origin for bounds in ranges]))
        candidates.take_limits(values, row)
        if not any(row.moves[k][ends].any() for k, ends in self._legs.ends.items()):
            return row
        free = copy.copy(candidates)
        free.choice = self.choice._replace(cost=Field(0.0, "", (), self._space))
        scale = np.fmax(row.data, candidates.at(values, within(ranges)).data)
        row = candidates.at(values, Search(free, values, ranges).minimum(forbidden))
        for k, ends in self._legs.ends.items():
            if len(left := ends[~(row.moves[k][ends] <= _ROUNDING * scale[MOVES + k, ends])]):
                raise CostError(
                    f"{self.choice.moves[k].label} must vanish at the ends of its axis, but in "
                    f"{self._space.describe(int(left[0]))} it is at least {row.moves[k][left[0]]:g}"
                    ". Give the part that nobody can avoid to the game, as its own viscosity"
                )
            row.moves[k][ends] = 0.0
        return row

    def around(self, shares: Floats, least: float) -> Floats:
        """A table of the choice just taken, and of each of its numbers changed by these shares.

        The number 0 counts as `least` times its span.
        """
        candidates, x, tables = self._candidates, self.taken[-self.count :], [self.taken[None]]
        for j, bounds in enumerate(self._ranges):
            sizes = np.where(x[j] == 0, least * candidates.spans[j], np.abs(x[j]))
            rungs = np.minimum(np.maximum(x[j] + shares[:, None] * sizes, bounds.low), bounds.high)
            tables.append(candidates.ladder(self._values, rungs, x, j))
        return np.concatenate(tables)

    def audit(self, *, widely: bool, sampled: bool, staying: Flags | bool = True) -> None:
        """Raise if a control nearby, or a distant one, beats the one that `choose` just took.

        Slopes that are merely `sampled` need not admit a minimum.
        """
        candidates, x = self._candidates, self.taken[-self.count :]
        trials = self.around(np.array([-_NUDGE, _NUDGE]), _NUDGE)
        # A cost that happens to be 0, as ln c is at c = 1, still feels the rounding of the control.
        changes = np.abs(trials[:, COST] - trials[0, COST])
        costs = np.abs(trials[0, COST]) + changes.max(0, where=changes < np.inf, initial=0) / _NUDGE
        for j, bounds in enumerate(self._ranges if widely else ()):
            rungs = candidates.rungs(bounds)[
                1 :: self.count * (1 if bounds.is_finite else _RUNGS_SKIPPED)
            ]
            trials = np.concatenate((trials, candidates.ladder(self._values, rungs, x, j)))
        gains = upwind.advantages(trials, self.slopes, self._legs.lengths, costs) * staying
        if not gains.max() > _ROUNDING:
            return
        beaten, endless = gains > _ROUNDING, self._falls_without_end()
        if (beaten & ~endless).any():
            raise self._not_best(int(np.argmax(gains * ~endless)), trials)
        if not sampled:
            raise CostError(
                f"{self.choice.label} has no best value in "
                f"{self._space.describe(int(np.argmax(beaten)))}: its cost plus its effect on u "
                "falls without end. Give it finite bounds, or check the sign of its cost, which "
                "players minimise"
            )

    def _falls_without_end(self) -> Flags:
        endless, x = np.zeros(self._space.size, bool), self.taken[-self.count :]
        for j, bounds in enumerate(self._ranges):
            rungs = self._candidates.rungs(bounds)
            for last_two, bound in ((rungs[1::-1], bounds.low), (rungs[-2:], bounds.high)):
                if np.isinf(bound).any():
                    table = self._candidates.ladder(self._values, last_two, x, j)
                    inner, outer = upwind.charges(table, self.slopes)
                    endless |= np.isinf(bound) & (outer <= inner) & (outer < np.inf)
        return endless

    def _not_best(self, i: int, trials: Floats) -> ValueError:
        name, where, describe = (
            self.choice.label,
            self._space.describe(i),
            self._candidates.describe,
        )
        better = trials[np.argmin(upwind.charges(trials, self.slopes)[:, i])]
        if self.choice.best is None:
            return CostError(
                f"the search for {name} missed its minimum in {where}, where {describe(better, i)} "
                f"beats {describe(self.taken, i)}; give the control a best"
            )
        slopes = [both[int(better[MOVES + k, i] < 0)] for k, both in enumerate(self._filled)]
        self._first_order(
            self._legs.by_name(slopes), given := np.empty((self.count, len(better[0])))
        )
        at = [f"{key} = {x[i]:.4g}" for key, x in zip(self.choice.slopes, slopes, strict=True)]
        return ValueError(
            f"best of {name} does not minimise its cost plus drift × slope: in {where}, "
            f"{'at ' * bool(at)}{''.join(x + ', ' for x in at)}it gives {describe(given, i)}, but "
            f"{describe(better, i)} costs less. Check its signs: players minimise, so u falls "
            "towards what they like"
        )
