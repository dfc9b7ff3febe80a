"""The public `CustomGame`."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .. import _checks
from .._checks import CostError
from .._costs import directional_derivative, refuse_values
from .._links import entry_rows, graph_links
from .._space import Space
from .._threads import run, workers
from .._vectors import clear, peaks
from ..kernels import custom, operators
from ..kernels.jit import Floats
from .base import Far, Game, Terms
from .compiler import compile_hamiltonian, python_function
from .matrices import read_matrix

_FEW_AGGREGATES = 4


class _Point(NamedTuple):
    """Where the game was evaluated."""

    terms: Terms
    u: Floats
    theta: Floats
    mass: Floats
    aggregates: Floats
    smoothing: float


class CustomGame(Game):
    """A game with any Hamiltonian, compiled by Numba.

    Args:
        adjacency: a square matrix or NetworkX graph, non-zero on the edges from i to j.
        hamiltonian: `hamiltonian(i, du, theta, t, params, rates)` fills `rates` with α* and
            returns h. `du` holds u_j - u_i over the edges that leave i, by ascending j.
        params: an array of one or two dimensions. Changing it never recompiles.
        aggregates: a NumPy function `aggregates(theta, t, params)` that returns a few numbers,
            such as a mean or a price. It runs once per time step, and `hamiltonian` then takes
            its result as a seventh argument.
        discount: the rate ρ at which costs are discounted.
    """

    def __init__(
        self,
        adjacency: Any,
        hamiltonian: Any,
        params: Any = (),
        *,
        aggregates: Any = None,
        discount: float = 0.0,
    ) -> None:
        matrix, labels = read_matrix(adjacency, "adjacency")
        super().__init__(Space(matrix.shape[0], labels), discount)
        self._aggregates = _checks.optional_function(aggregates, "aggregates")
        self._hamiltonian = hamiltonian
        self._sources, self._targets = entry_rows(matrix), matrix.indices.astype(np.int32)
        self._indptr = matrix.indptr.astype(np.int64)
        self._links, self._slots = graph_links(self._space.size, self._sources, self._targets)
        self._params = np.empty(0)
        self._address: int | None = None
        self.params = () if params is None else params

    @property
    def params(self) -> Floats:
        return self._params

    @params.setter
    def params(self, value: Any) -> None:
        params = np.array(_checks.real_array(value, "params"), order="C", ndmin=1)
        if params.ndim > 2 or np.isnan(params).any():
            raise ValueError("params must have one or two dimensions, and no NaN")
        if self._address is None or params.ndim != self._params.ndim:
            self._address = self._compile(params.ndim)
        self._params = params

    @property
    def _function(self) -> Any:
        return python_function(self._hamiltonian, self._aggregates is not None)

    def _compile(self, params_ndim: int) -> int:
        return compile_hamiltonian(self._function, self._aggregates is not None, params_ndim)

    def __copy__(self) -> "CustomGame":
        twin = object.__new__(type(self))
        twin.__dict__.update(self.__dict__, _params=self._params.copy())
        return twin

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state, _address=None)  # an address means nothing in another process

    def _edges(self) -> Floats:
        edges = np.zeros(2 * self._links.count)
        edges[self._slots] = 1.0
        return edges.reshape(2, -1)

    def _aggregate(self, theta: Floats, times: Floats) -> Floats:
        if self._aggregates is None:
            return np.empty((len(theta), 0))
        with np.errstate(all="ignore"):
            values = [
                self._aggregates(row.copy(), t, self._params.copy())
                for row, t in zip(theta, np.nan_to_num(times), strict=True)
            ]
        table = _checks.real_array(values, "the result of aggregates").reshape(len(theta), -1)
        if not np.isfinite(table).all():
            n = np.argmin(np.isfinite(table).all(axis=1))
            when = "" if np.isnan(times[n]) else f" at time t = {times[n]:.6g}"
            raise CostError(f"aggregates gave {table[n]}{when}")
        return np.ascontiguousarray(table)

    def _run(
        self, terms: Terms, u: Floats, own: Floats, aggregates: Floats, smoothing: float,
        mode: int = custom.VALUES, *, others: Floats | None = None, offsets: Floats | None = None,
        mass: Floats | None = None,
    ) -> Terms:  # fmt: skip
        if self._address is None:
            self._address = self._compile(self._params.ndim)
        steps, work = len(u), 4 * len(u) * (len(self._slots) + self._space.size)
        if "cleared" not in terms.memo:  # rates of edges that do not exist are never written
            terms.memo["cleared"] = True
            clear(terms.rates)
        crowded, crowding = np.empty(steps, np.int64), terms.rates
        if mode >= custom.JOINT_DERIVATIVES:
            crowding = np.zeros(terms.rates.shape)  # costs nothing until it is written to
        run(
            custom.custom_hamiltonian, work, self._address, max(self._params.shape[-1], 1),
            self._params.reshape(-1), aggregates, np.nan_to_num(terms.times), self._indptr,
            self._targets, self._slots, smoothing, mode, u,
            np.empty((steps, 0)) if offsets is None else offsets, own if others is None else others,
            own, own if mass is None else mass, np.empty((workers(work), 6, self._space.size)),
            terms.h, terms.rates.reshape(steps, -1), terms.curvature, terms.slope,
            crowding.reshape(steps, -1), crowded,
        )  # fmt: skip
        terms.crowding = crowding if crowded.any() else None
        return terms

    def _values(self, times: Floats, *arguments: Any, **options: Any) -> Terms:
        return self._run(Terms.allocate(self._links, times), *arguments, **options)

    def _evaluate(
        self, terms: Terms, u: Floats, theta: Floats, mass: Floats, *,
        derivatives: bool = True, smoothing: float = 0.0, policy_cost: bool = False,
    ) -> None:  # fmt: skip
        aggregates = self._aggregate(theta, terms.times)
        mode = custom.POLICY_COST if policy_cost else custom.VALUES
        if derivatives:
            if "structure" not in terms.memo:
                terms.memo["structure"] = self._structure(theta, aggregates, terms.times)
            separable, reads_others = terms.memo["structure"]
            mode = custom.JOINT_DERIVATIVES if separable else custom.EDGEWISE_DERIVATIVES
        self._run(terms, u, theta, aggregates, smoothing, mode, mass=mass)
        self._check(terms, u, theta, aggregates)
        clear(terms.flow)
        self._links.apply(operators.transport, terms.rates, mass, 1.0, terms.flow)
        if not derivatives:
            return
        at = _Point(terms, u, theta, mass, aggregates, smoothing)
        terms.cross = None if separable else self._cross_response(at)
        if reads_others or aggregates.shape[1] > _FEW_AGGREGATES:
            terms.far = self._far_response(at)
        else:
            terms.far = self._aggregate_response(at) if self._aggregates else None

    def _far_response(self, at: "_Point") -> Far:
        """Through everything but a state's own θ: one evaluation for each direction."""
        spare, size = Terms.allocate(self._links, at.terms.times), self._space.size

        def seen_by_others(others: Floats) -> Floats:
            aggregates = self._aggregate(others, spare.times)
            self._run(spare, at.u, at.theta, aggregates, at.smoothing, others=others)
            return np.concatenate((spare.h, spare.rates.reshape(len(others), -1)), axis=1)

        response = directional_derivative(seen_by_others, at.theta)

        def far(direction: Floats) -> tuple[Floats, Floats]:
            change = response(direction)
            rates = np.ascontiguousarray(change[:, size:]).reshape(spare.rates.shape)
            return change[:, :size], self._links.transport(rates, at.mass)

        return far

    def _aggregate_response(self, at: "_Point") -> Far:
        """Through a few aggregates: one evaluation for each of them serves all directions."""
        times, h, rates = at.terms.times, at.terms.h.copy(), at.terms.rates.copy()
        response = directional_derivative(lambda theta: self._aggregate(theta, times), at.theta)

        @functools.cache
        def fields() -> Floats:
            found = np.empty((2, at.aggregates.shape[1], *h.shape))
            for k, values in enumerate(at.aggregates.T):
                nudged, step = at.aggregates.copy(), 1e-7 * (np.abs(values).max() + 1e-3)
                nudged[:, k] += step
                there = self._values(times, at.u, at.theta, nudged, at.smoothing)
                found[0, k] = (there.h - h) / step
                found[1, k] = self._links.transport(there.rates - rates, at.mass) / step
            return found

        return lambda direction: tuple(np.einsum("nk,jkni->jni", response(direction), fields()))

    def _cross_response(self, at: "_Point") -> Callable[[Floats], Floats]:
        links, terms = self._links, at.terms
        spare = Terms.allocate(links, terms.times)
        reach = 1e-7 * (np.abs(self._differences(at.u)).mean() or 1e-3)
        reach = min(reach, 1e-3 * at.smoothing or reach)
        rates = terms.rates.copy()  # easing may add to the terms' own

        def cross(direction: Floats) -> Floats:
            offsets = self._differences(direction)
            step = reach / np.maximum(peaks(offsets), 1e-200)[:, None]
            self._run(spare, at.u, at.theta, at.aggregates, at.smoothing, offsets=offsets * step)
            change = links.transport(spare.rates - rates, at.mass) / step
            return change + links.laplacian(terms.curvature, direction)

        return cross

    def _differences(self, u: Floats) -> Floats:
        return np.take(u, self._targets, axis=1) - np.take(u, self._sources, axis=1)

    def _structure(self, theta: Floats, aggregates: Floats, times: Floats) -> tuple[bool, bool]:
        """Whether each rate seems to depend on its own edge alone, and whether states seem to read
        other states' θ. A wrong guess only slows Newton's method: residuals never rely on it.
        """
        generator = np.random.default_rng(0)
        picks = np.linspace(0, len(times) - 1, 4 if self._space.size > 256 else 32).astype(int)
        times, aggregates = times[picks], aggregates[picks]
        theta = theta[picks] * generator.uniform(0.5, 1.5, theta[picks].shape)
        scales = np.resize([1.0, 1e-2, 30.0, 1e-4], len(picks))[:, None]
        u = generator.standard_normal(theta.shape) * scales
        before = self._values(times, u, theta, aggregates, 0.0)

        def differs(a: Floats, b: Floats) -> bool:
            return bool(((a != b) & np.isfinite(a) & np.isfinite(b)).any())

        others = theta * generator.uniform(0.1, 3.0, theta.shape)
        after = self._values(times, u, theta, aggregates, 0.0, others=others)
        far = differs(before.h, after.h) or differs(before.rates, after.rates)
        position = np.arange(len(self._slots)) - self._indptr[self._sources]
        for bit in range(int(position.max(initial=0)).bit_length()):
            for side in (0, 1):
                moved = (position >> bit & 1) == side
                after = self._values(
                    times, u, theta, aggregates, 0.0, offsets=-0.3 * scales * moved
                )
                kept = [
                    t.rates.reshape(len(u), -1)[:, self._slots[~moved]] for t in (before, after)
                ]
                if differs(*kept):
                    return False, far
        return True, far

    def _has_jumps(self, u: Floats, theta: Floats, times: Floats) -> bool:
        picks = np.linspace(0, len(times) - 1, 4).astype(int)
        u, theta, times = u[picks], theta[picks], times[picks]
        aggregates = self._aggregate(theta, times)
        reach = 1.0 + 3.0 * np.abs(self._differences(u)).max(initial=0)
        slant = reach * np.random.default_rng(0).uniform(0.5, 1.0, (len(u), len(self._slots)))

        def rates_at(s: Floats) -> Floats:
            found = self._values(times, u, theta, aggregates, 0.0, offsets=s * slant).rates
            return np.nan_to_num(found.reshape(len(u), -1)[:, self._slots], posinf=0.0)

        # Bisect every edge towards its steepest change: only a jump survives that.
        low, high = -np.ones(slant.shape), np.ones(slant.shape)
        at_low, at_high = rates_at(low), rates_at(high)
        whole = np.abs(at_low - at_high)
        for _ in range(40):
            middle = (low + high) / 2
            found = rates_at(middle)
            left = np.abs(at_low - found) > np.abs(found - at_high)
            low, at_low = np.where(left, low, middle), np.where(left, at_low, found)
            high, at_high = np.where(left, middle, high), np.where(left, found, at_high)
        return bool(((np.abs(rates_at(low) - rates_at(high)) > 1e-3 * whole) & (whole > 0)).any())

    def _check(self, terms: Terms, u: Floats, theta: Floats, aggregates: Floats) -> None:
        if np.isfinite(peaks(terms.h).max() + peaks(terms.rates).max()) and terms.rates.min() >= 0:
            return
        if not np.isfinite(u).all():
            return
        good = np.isfinite(terms.h)
        if not good.all():
            n, i = (int(k) for k in np.unravel_index(np.argmin(good), good.shape))
            du = u[n, self._targets[self._indptr[i] : self._indptr[i + 1]]] - u[n, i]
            arguments = [i, du, theta[n].copy(), np.nan_to_num(terms.times[n]), self._params.copy()]
            arguments += [np.zeros(len(du))] + [aggregates[n]] * (self._aggregates is not None)
            hint = ""
            try:  # the compiled function turns exceptions into NaN; Python can name them
                with np.errstate(all="ignore"):
                    self._function(*arguments)
            except Exception as error:
                hint = f" ({type(error).__name__}: {error})"
            refuse_values(good, terms.h, "hamiltonian", self._space, terms.times, hint)
        rates = terms.rates.reshape(len(u), -1)[:, self._slots]
        rows, edge = np.nonzero(~((rates >= 0) & np.isfinite(rates)))
        worst = np.zeros(u.shape)
        worst[rows, self._sources[edge]] = rates[rows, edge]
        hint = " as one of its rates, which must be finite and non-negative"
        refuse_values(worst == 0, worst, "hamiltonian", self._space, terms.times, hint)

    def __repr__(self) -> str:
        size = f"{self._space.size:,} states, {len(self._slots):,} edges"
        return self._summary(
            size, f"hamiltonian={self._function.__name__}", f"{self._params.size} params"
        )
