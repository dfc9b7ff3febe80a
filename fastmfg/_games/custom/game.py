"""The public `CustomGame`."""

from typing import Any, Self

import numpy as np

from fastmfg._games.costs import attempt, refuse_values
from fastmfg._games.custom.compiler import compile_hamiltonian, python_function
from fastmfg._games.custom.derivatives import (
    Point,
    aggregate_response,
    cross_response,
    far_response,
)
from fastmfg._games.custom.probes import first_mixing, structure
from fastmfg._games.protocol import Game, Mixing, Terms
from fastmfg._states import labelled
from fastmfg._states.links import entry_rows, graph_links
from fastmfg._states.matrices import read_matrix
from fastmfg._states.space import Space
from fastmfg._support import validation
from fastmfg._support.functions.frozen import freeze
from fastmfg._support.functions.reading import ChangedError, Reading, uneven_crowd
from fastmfg._support.threads import run, workers
from fastmfg._support.validation import CostError
from fastmfg._support.vectors import clear, peaks
from fastmfg.kernels import custom, operators
from fastmfg.kernels.jit import Floats
from fastmfg.kernels.mixing import MOST_ACTIONS

_FEW_AGGREGATES = 4


class CustomGame(Game):
    """A game with any Hamiltonian, compiled by Numba.

    The game keeps the values that its functions read when it is made.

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
        matrix, labels = read_matrix(adjacency, "adjacency", weighted=False)
        super().__init__(Space(matrix.shape[0], labels), discount)
        self._aggregates = freeze(validation.optional_function(aggregates, "aggregates"))
        self._function = freeze(python_function(hamiltonian, aggregates is not None))
        self._sources, self._targets = entry_rows(matrix), matrix.indices.astype(np.int32)
        self._indptr = matrix.indptr.astype(np.int64)
        self._links, self._slots = graph_links(self._space.size, self._sources, self._targets)
        self._params = np.empty(0)
        self._address: int | None = None
        self.params = () if params is None else params
        crowd = uneven_crowd(self._space.size)
        self._stated = aggregates and Reading(
            _call_once, self._aggregates, crowd, self._params.copy()
        )

    @property
    def params(self) -> Floats:
        return self._params

    @params.setter
    def params(self, value: Any) -> None:
        value = labelled.align_where_named(value, self._space.axes[0], "params")
        params = np.array(validation.real_array(value, "params"), order="C", ndmin=1)
        if params.ndim > 2 or np.isnan(params).any():
            raise ValueError("params must have one or two dimensions, and no NaN")
        if self._address is None or params.ndim != self._params.ndim:
            self._address = self._compile(params.ndim)
        self._params = params

    def _compile(self, params_ndim: int) -> int:
        return compile_hamiltonian(self._function, self._aggregates is not None, params_ndim)

    def _refuse_if_changed(self) -> None:
        if self._stated and self._stated.has_changed():
            raise ChangedError(
                "the function aggregates has changed since the game was made: it reads something "
                "that a game cannot keep, such as a class attribute. Put that in params, "
                "or make a new game"
            )

    def __copy__(self) -> Self:
        twin = super().__copy__()
        twin._params = self._params.copy()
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
                attempt("aggregates", self._aggregates, row.copy(), t, self._params.copy())
                for row, t in zip(theta, np.nan_to_num(times), strict=True)
            ]
        labelled.refuse_reordering(values[0], self._space.axes[0], "the result of aggregates")
        table = validation.real_array(values, "the result of aggregates").reshape(len(theta), -1)
        if not np.isfinite(table).all():
            n = np.argmin(np.isfinite(table).all(axis=1))
            when = "" if np.isnan(times[n]) else f" at time t = {times[n]:.6g}"
            raise CostError(f"aggregates gave {table[n]}{when}")
        return np.ascontiguousarray(table)

    def _run(
        self, terms: Terms, u: Floats, own: Floats, aggregates: Floats, mixing: Mixing | None,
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
            self._targets, self._slots, mixing and self._per_edge(mixing, workers(work)),
            mixing.fineness if mixing else 1e-6, mode, u,
            np.empty((steps, 0)) if offsets is None else offsets, own if others is None else others,
            own, own if mass is None else mass, np.empty((workers(work), 6, self._space.size)),
            terms.h, terms.rates.reshape(steps, -1), terms.curvature, terms.slope,
            crowding.reshape(steps, -1), crowded,
        )  # fmt: skip
        terms.crowding = crowding if crowded.any() else None
        return terms

    def _per_edge(self, mixing: Mixing, threads: int) -> tuple[Floats, Floats, bool, Floats]:
        """`mixing` as the kernel takes it."""
        degree = int(np.diff(self._indptr).max())
        actions = min(degree + 3, MOST_ACTIONS)
        return (
            mixing.width / mixing.jumps.reshape(-1)[self._slots],
            np.take(mixing.centre.reshape(len(mixing.centre), -1), self._slots, axis=1),
            mixing.charged,
            np.empty((threads, 4 + 2 * actions, max(actions, degree))),
        )

    def _values(self, times: Floats, *arguments: Any, **options: Any) -> Terms:
        return self._run(Terms.allocate(self._links, times), *arguments, **options)

    def _evaluate(
        self, terms: Terms, u: Floats, theta: Floats, mass: Floats, *,
        derivatives: bool = True, smoothing: float = 0.0, mixing: Mixing | None = None,
    ) -> None:  # fmt: skip
        aggregates = self._aggregate(theta, terms.times)
        mode = custom.VALUES
        if derivatives:
            if "structure" not in terms.memo:
                terms.memo["structure"] = structure(self, theta, aggregates, terms.times)
            separable, reads_others = terms.memo["structure"]
            mode = custom.JOINT_DERIVATIVES if separable else custom.EDGEWISE_DERIVATIVES
        self._run(terms, u, theta, aggregates, mixing, mode, mass=mass)
        self._check(terms, u, theta, aggregates)
        clear(terms.flow)
        self._links.apply(operators.transport, terms.rates, mass, 1.0, terms.flow)
        if not derivatives:
            return
        at = Point(terms, u, theta, mass, aggregates, mixing)
        terms.cross = None if separable else cross_response(self, at)
        if reads_others or aggregates.shape[1] > _FEW_AGGREGATES:
            terms.far = far_response(self, at)
        else:
            terms.far = aggregate_response(self, at) if self._aggregates else None

    def _differences(self, u: Floats) -> Floats:
        return np.take(u, self._targets, axis=1) - np.take(u, self._sources, axis=1)

    def _mixing(self, u: Floats, theta: Floats, times: Floats) -> Mixing | None:
        return first_mixing(self, u, theta, times)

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


def _call_once(aggregates: Any, theta: Floats, params: Floats) -> Floats:
    return np.array(aggregates(theta.copy(), 0.0, params.copy()), float)
