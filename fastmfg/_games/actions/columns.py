"""The rates or the costs of a table's rows at many times, and their derivatives in θ."""

import contextlib
import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from fastmfg._games.actions.table import Table
from fastmfg._games.costs import attempt, directional_derivative
from fastmfg._games.market import Market
from fastmfg._games.named import Named
from fastmfg._games.schedule import require_times
from fastmfg._states import labelled
from fastmfg._support.functions.reading import uneven_crowd
from fastmfg._support.validation import CostError
from fastmfg.kernels.jit import Floats

# Up to this many states, a function is differenced in each of them, and then serves all directions.
_FEW_STATES = 12
# Beyond that, states are disturbed in this many groups to estimate the effect of a row's own state.
# A prime seldom divides the distance between neighbours.
_GROUPS = 7
# The relative step of differences, and the share of the fullest state that counts as empty.
_FINENESS, _EMPTY = 1e-7, 1e-3


class Setting(NamedTuple):
    """What the functions are given. Arrays have one row per time."""

    theta: Floats
    times: Floats
    prices: Floats


class Derivative(NamedTuple):
    #: Of each row by the θ of its own state.
    own: Floats
    #: δθ ↦ the change that `own` leaves out; None if there is none.
    rest: Callable[[Floats], Floats] | None


class Column:
    """A value per row, or a function by name of θ, the time, params and prices."""

    def __init__(self, source: Any, name: str, table: Table, market: Market, signed: bool) -> None:
        self.name, self._table, self._market, self._signed = name, table, market, signed
        self.function = Named(source, name, ("theta", *market.names)) if callable(source) else None
        self.reads_crowd = bool(self.function and "theta" in self.function.names)
        self._varies = bool(self.function and market.varies(self.function))
        self.probe = Setting(
            uneven_crowd(table.space.size)[None], np.zeros(1), market.prices.start[None]
        )
        #: The values, if they never change.
        self.constant: Floats | None = None
        if self.function is None:
            self.constant = self._checked(np.array(table.column(source, name))[None], None)
        elif not (self.reads_crowd or self._varies):
            self.constant = self._checked(self.values(self.probe), None)
        else:
            # A wrong shape is refused now; but this crowd may be outside the function's domain.
            with contextlib.suppress(CostError):
                self.values(self.probe)

    def __call__(self, setting: Setting) -> Floats:
        """(1 or times, rows). Raises a `CostError` at the first value that is not admissible."""
        if self.constant is not None:
            return self.constant
        return self._checked(self.values(setting), setting.times)

    def values(self, setting: Setting) -> Floats:
        function, market, name = self.function, self._market, self.name
        assert function
        if "t" in market.sources(function):
            require_times(setting.times, name)
        out = np.empty((len(setting.theta), len(self._table)))
        with np.errstate(all="ignore"):
            for n, theta in enumerate(setting.theta.copy()):
                if n == 0 or self._varies:
                    given = attempt("params", market.values, setting.times[n], setting.prices[n])
                given["theta"] = theta
                result = attempt(name, function, given)
                # The first result is read with care. For later ones like it, that is too slow.
                is_plain = n and type(result) is list and len(result) == out.shape[1]
                out[n] = result if is_plain else self._read(result, given)
        return out

    def _read(self, result: Any, given: Mapping[str, Any]) -> Any:
        table, function, name = self._table, self.function, f"the result of {self.name}"
        assert function
        if type(result) is np.ndarray and result.shape == (len(table),) and result.dtype == float:
            return result
        if labelled.is_labelled(result) and not table.is_in_order(result):
            blind = {**given, "theta": np.full(table.space.size, np.nan)}
            labelled.refuse_mispairing(
                result, [table.axis_of(result)], lambda: function(blind), name
            )
        return table.column(result, name)

    def _checked(self, values: Floats, times: Floats | None) -> Floats:
        good = np.isfinite(values) if self._signed else (values >= 0) & (values < np.inf)
        if good.all():
            return values
        n, row = np.unravel_index(np.argmin(good), good.shape)
        when = "" if times is None or np.isnan(times[n]) else f" at time t = {times[n]:.6g}"
        raise (ValueError if times is None else CostError)(
            f"{self.name} must be finite{' and non-negative' * (not self._signed)}, "
            f"but is {values[n, row]:g} in {self._table.describe(int(row))}{when}"
        )

    def derivative(self, setting: Setting, values: Floats) -> Derivative | None:
        """By differences around `values`; None if θ does not matter."""
        if not self.reads_crowd:
            return None
        theta, sources = setting.theta, self._table.sources
        size = theta.shape[1]

        def quotient(moved: Any, step: Floats) -> tuple[Floats, Floats]:
            there = theta + step * moved
            change = self.values(setting._replace(theta=there))
            change -= values
            return np.nan_to_num(change, copy=False, posinf=0.0, neginf=0.0), there - theta

        # A step relative to θ resolves ln θ. It is lost in rounding where the state is nearly empty
        # and the function is smooth, and there a larger one is taken.
        small = _FINENESS * np.abs(theta) + 1e-200
        large = np.maximum(small, _FINENESS * _EMPTY * np.abs(theta).max(axis=1, keepdims=True))

        def slope(moved: Any, of: Any) -> Floats:
            change, step = quotient(moved, small)
            found = change / np.maximum(step[:, of], 1e-200)
            if ((large > small) & moved).any():
                lost = np.abs(change) < _FINENESS * _EMPTY * np.abs(values)
                change, step = quotient(moved, large)
                np.divide(change, np.maximum(step[:, of], 1e-200), out=found, where=lost)
            return found

        if self._is_local:
            return Derivative(slope(True, sources), None)
        if size <= _FEW_STATES:
            whole = np.stack([slope(np.arange(size) == i, [i]) for i in range(size)], axis=2)
            own = whole[:, np.arange(len(sources)), sources]
            whole[:, np.arange(len(sources)), sources] = 0.0
            return Derivative(own, lambda change: np.einsum("nri,ni->nr", whole, change))
        own = np.empty(values.shape)
        for group in range(_GROUPS):
            change, step = quotient(np.arange(size) % _GROUPS == group, large)
            rows = sources % _GROUPS == group
            own[:, rows] = change[:, rows] / step[:, sources[rows]]
        along = directional_derivative(lambda x: self.values(setting._replace(theta=x)), theta)
        return Derivative(own, lambda change: along(change) - own * change[:, sources])

    def by_prices(self, setting: Setting, values: Floats) -> Floats:
        """(times, rows, prices), by differences around `values`."""
        found = np.zeros((len(setting.times), len(self._table), setting.prices.shape[1]))
        names = self._market.sources(self.function) if self.function else ()
        for k, name in enumerate(self._market.prices.names):
            if name in names:
                prices = setting.prices.copy()
                prices[:, k] += _FINENESS * (np.abs(prices[:, k]).max() or 1.0)
                change = self.values(setting._replace(prices=prices)) - values
                found[:, :, k] = change / (prices - setting.prices)[:, [k]]
        return found

    @functools.cached_property
    def _is_local(self) -> bool:
        """Whether each row seems to read the θ of its own state alone. A wrong guess only slows
        Newton's method: residuals never rely on it."""
        theta, states = self.probe.theta, np.arange(self._table.space.size)
        try:
            before = self.values(self.probe)[0]
            # Any two states differ in some bit of their index.
            for bit in range(max(len(states) - 1, 1).bit_length()):
                for side in (0, 1):
                    kept = (states >> bit & 1) == side
                    moved = theta * np.where(kept, 1.0, 0.2 + 0.6 * np.cos(states) ** 2)
                    after = self.values(self.probe._replace(theta=moved))[0]
                    if (after != before)[kept[self._table.sources]].any():
                        return False
            # A function that ignored this crowd may heed any state in another.
            return bool((self.values(self.probe._replace(theta=0.7 * theta))[0] != before).any())
        except CostError:
            return False


class Values:
    """Both columns in one setting. Verdicts and best responses ask for the same one many times."""

    def __init__(self, columns: tuple[Column, Column], setting: Setting) -> None:
        self._columns, self.setting = columns, Setting(*(x.copy() for x in setting))
        self.rates, self.costs = (column(setting) for column in columns)

    def serves(self, setting: Setting) -> bool:
        """At the same times."""
        return np.array_equal(setting.prices, self.setting.prices) and (
            not any(column.reads_crowd for column in self._columns)
            or np.array_equal(setting.theta, self.setting.theta)
        )

    @functools.cached_property
    def by_crowd(self) -> list[Derivative | None]:
        pairs = zip(self._columns, (self.rates, self.costs), strict=True)
        return [column.derivative(self.setting, values) for column, values in pairs]

    @functools.cached_property
    def by_prices(self) -> list[Floats]:
        pairs = zip(self._columns, (self.rates, self.costs), strict=True)
        return [column.by_prices(self.setting, values) for column, values in pairs]
