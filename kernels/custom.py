"""h, α* and their derivatives from a user's function, which is called through its address.

An address is just an integer, so one cached kernel serves every model. Edges are in CSR order,
and `slots[edge]` is the place of an edge's rate in the flattened (2, links) array.

Where rates jump, an equilibrium may need a mixture of actions that tie. Each call of the function
returns one action: its rates, and the cost h - rates · du. `_mixed` collects the actions near du
and mixes them as `mixing` describes, so the result is always something that players can choose.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import config, prange, types
from numba.extending import intrinsic

from .jit import Floats, Ints, inlined, leaf, parallel_kernel
from .mixing import reweigh

_POINTER = types.CPointer(types.float64)
#: (i, t, columns of params), then a pointer and a length for du, theta, params, rates, aggregates.
SIGNATURE = types.float64(types.int64, types.float64, types.int64, *[_POINTER, types.int64] * 5)

VALUES, JOINT_DERIVATIVES, EDGEWISE_DERIVATIVES = range(3)
# Differencing edge by edge costs the square of the degree.
_MOST_EDGEWISE = 8
# At this multiple of the price, the best mixture is the one nearest to the centre.
_STIFFER = 1e6


class Model(NamedTuple):
    """The user's function, and what it is given; `aggregates` and `times` have a row per time."""

    address: int
    #: Of `params`, which is flat.
    columns: int
    params: Floats
    aggregates: Floats
    times: Floats


class Graph(NamedTuple):
    indptr: Ints
    indices: Ints
    slots: Ints


class Nodes(NamedTuple):
    """State i sees du plus `offsets`, which may have no columns, and the distribution `others`
    with entry i from `own`. Its rates move `mass`."""

    u: Floats
    offsets: Floats
    others: Floats
    own: Floats
    mass: Floats


class Price(NamedTuple):
    """Of leaving the `centre`, which has a rate per time and edge."""

    stiffness: Floats
    centre: Floats
    #: Whether h includes it.
    charged: bool
    #: Scratch for m actions: (threads, 4 + 2m, max(m, degree)).
    work: Floats


class Job(NamedTuple):
    mode: int
    #: The relative step of differences.
    fineness: float
    #: (threads, 6, d).
    scratch: Floats


class Results(NamedTuple):
    """`rates` and `crowding` are (steps, 2 * links). `crowding` must hold zeros on entry, and
    `crowded[n]` tells whether its row n was written to."""

    h: Floats
    rates: Floats
    curvature: Floats
    slope: Floats
    crowding: Floats
    crowded: Ints


@intrinsic
def _call_compiled(_context: Any, address: Any, i: Any, t: Any, columns: Any, arrays: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        values = list(arguments[1:4])
        for k, kind in enumerate(signature.args[4]):
            view = context.make_array(kind)(
                context, builder, builder.extract_value(arguments[4], k)
            )
            values += [view.data, view.nitems]
        function = ir.FunctionType(ir.DoubleType(), [value.type for value in values])
        return builder.call(builder.inttoptr(arguments[0], function.as_pointer()), values)

    return types.float64(types.int64, types.int64, types.float64, types.int64, arrays), generate


_interpreted: dict[int, "Interpreted"] = {}


@dataclass
class Interpreted:
    """Takes the place of a compiled function under NUMBA_DISABLE_JIT."""

    function: Callable[..., float]
    with_aggregates: bool
    params_ndim: int

    @property
    def address(self) -> int:
        _interpreted[id(self)] = self
        return id(self)


def _call_interpreted(address: int, i: int, t: float, columns: int, arrays: Any) -> float:
    user, (du, theta, params, rates, aggregates) = _interpreted[address], arrays
    table = params.reshape(-1, columns) if user.params_ndim == 2 else params
    try:
        h = user.function(i, du, theta, t, table, rates, *[aggregates] * user.with_aggregates)
    except Exception:  # as when compiled: the caller finds the NaN and asks again
        return np.nan
    if np.ndim(h) or not np.issubdtype(type(h), np.number):
        raise TypeError(f"hamiltonian must return h, a number, on every path; it returned {h!r}")
    return np.float64(h)


_call = _call_interpreted if config.DISABLE_JIT else _call_compiled


@inlined
def _plain(call: Any, i: int, du: Floats, rates: Floats) -> float:
    """`call` is a `Model` at one time, with the θ that the function sees."""
    address, t, columns, theta, params, aggregates = call
    for e in range(len(rates)):
        rates[e] = 0.0
    return _call(address, i, t, columns, (du, theta, params, rates, aggregates))


@leaf
def _is_known(actions: Floats, count: int, degree: int) -> bool:
    """Whether the action after the first `count` is one of them, to rounding."""
    for k in range(count):
        same = True
        for e in range(degree):
            same = same and abs(actions[k, e] - actions[count, e]) <= 1e-14 * abs(actions[k, e])
        if same:
            return True
    return False


@leaf
def _mixed(call: Any, price: Any, scale: float, i: int, du: Floats, rates: Floats) -> float:
    """The best mixture at `scale` times the price, and its value without that price.

    Each call asks what is best at du plus the marginal price of the mixture so far.
    """
    stiffness, centre, _, work = price
    degree, room = len(du), (len(work) - 4) // 2
    actions, felt = work[4 : 4 + room], work[3, :degree]
    values, weights = work[0], work[1]
    bundle = actions, values, weights, work[2], work[4 + room :]
    for e in range(degree):
        felt[e] = du[e]
    count = np.int64(0)
    for _ in range(4 * room + 20):
        action = actions[count, :degree]
        value = _plain(call, i, felt, action)
        for e in range(degree):
            felt[e] = scale * stiffness[e] * (rates[e] - centre[e]) if count else 0.0
            value -= action[e] * felt[e]
        if not np.isfinite(value):
            return np.nan
        if _is_known(actions, count, degree):
            break
        values[count], weights[count] = value / scale, 0.0 if count else 1.0
        count = reweigh(bundle, count + 1, stiffness, centre, rates)
        moved = False
        for e in range(degree):
            offset = scale * stiffness[e] * (rates[e] - centre[e])
            moved = moved or abs(offset - felt[e]) > 1e-16 * abs(du[e])
            felt[e] = du[e] + offset
        if not moved or count == room:
            break
    h = 0.0
    for k in range(count):
        h += weights[k] * values[k] * scale
    return h


@leaf
def _respond(call: Any, price: Any, i: int, du: Floats, rates: Floats) -> float:
    if price is None:
        return _plain(call, i, du, rates)
    stiffness, centre, charged, _ = price
    h = paid = 0.0
    # Where rates depend on θ, the centre may be out of reach. The price of the nearest rates would
    # then be a cost of the crowd that nobody can avoid, so it is waived.
    for nearest in range(1 if charged else 0, -1, -1):
        h = _mixed(call, price, _STIFFER if nearest else 1.0, i, du, rates)
        for e in range(len(du) if charged else 0):
            paid += (0.5 - nearest) * stiffness[e] * (rates[e] - centre[e]) ** 2
    return h + paid


@leaf
def _price_in(price: Any, n: int, worker: int, first: int, last: int) -> Any:
    """The part of the kernel's `price` that one state needs."""
    if price is None:
        return None
    stiffness, centre, charged, work = price
    return stiffness[first:last], centre[n, first:last], charged, work[worker]


@leaf
def _typical_difference(indptr: Ints, indices: Ints, u: Floats) -> float:
    total = 0.0
    for i in range(0, len(u), 8):
        if indptr[i] < indptr[i + 1]:
            total += abs(u[indices[indptr[i]]] - u[i])
    return 8.0 * total / len(u) if total > 0.0 else 1e-3


@leaf
def _bend(
    call: Any, price: Any, i: int, steps: tuple[float, float], edges: tuple[int, int], rows: Any
) -> None:
    """-∂rate/∂du on a range of edges, from one call. Steps lead away from the usual kink at 0."""
    (relative, least), (first, last), (du, rates, bend, nudged, trial) = steps, edges, rows
    for e in range(len(du)):
        step = max(relative * abs(du[e]), least) if first <= e < last else 0.0
        nudged[e] = du[e] + (step if du[e] > 0.0 else -step)
        bend[e] = 1.0 / (nudged[e] - du[e]) if step else bend[e]
    _respond(call, price, i, nudged, trial)
    for e in range(np.uint64(first), np.uint64(last)):
        change = (rates[e] - trial[e]) * bend[e]
        bend[e] = change if change > 0.0 else 0.0


@leaf
def _custom_row(
    model: Model,
    graph: Graph,
    nodes: Nodes,
    prices: Any,
    job: Job,
    out: Results,
    n: int,
    worker: int,
) -> None:
    (indptr, indices, slots), mode, fineness, scratch = (
        graph,
        job.mode,
        job.fineness,
        job.scratch[worker],
    )
    u, offsets, others, own, mass = (
        nodes.u[n],
        nodes.offsets[n],
        nodes.others[n],
        nodes.own[n],
        nodes.mass[n],
    )
    h, rates, curvature = out.h[n], out.rates[n], out.curvature[n]
    slope, crowding, theta = out.slope[n], out.crowding[n], scratch[5]
    for i in range(len(theta)):
        theta[i] = others[i]
    call = model.address, model.times[n], model.columns, theta, model.params, model.aggregates[n]
    links, derivatives = np.uint64(len(curvature)), mode >= JOINT_DERIVATIVES
    steps = fineness, fineness * _typical_difference(indptr, indices, u)
    crowded, degree = False, -1
    du = rate = bend = nudged = trial = scratch[0]
    for k in range(len(curvature) if derivatives else 0):
        curvature[k] = 0.0
    for i in range(len(u)):
        first = np.uint64(indptr[i])
        price = _price_in(prices, n, worker, indptr[i], indptr[i + 1])
        if degree != indptr[i + 1] - indptr[i]:
            degree = indptr[i + 1] - indptr[i]
            du, rate, bend = scratch[0, :degree], scratch[1, :degree], scratch[2, :degree]
            nudged, trial = scratch[3, :degree], scratch[4, :degree]
        for e in range(np.uint64(len(du))):
            du[e] = u[np.uint32(indices[first + e])] - u[i]
            nudged[e] = du[e] = du[e] + (offsets[first + e] if len(offsets) else 0.0)
        other, theta[i] = theta[i], own[i]
        h[i] = _respond(call, price, i, nudged, rate)
        for e in range(np.uint64(len(du))):
            rates[np.uint64(slots[first + e])] = rate[e]
        if derivatives:
            # One call serves all edges where each rate depends on its own edge alone.
            together = degree if mode == JOINT_DERIVATIVES or degree > _MOST_EDGEWISE else 1
            for edge in range(0, degree, max(together, 1)):
                rows = du, rate, bend, nudged, trial
                _bend(call, price, i, steps, (edge, edge + together), rows)
            for e in range(np.uint64(len(du))):
                slot = np.uint64(slots[first + e])
                curvature[slot - links if slot >= links else slot] += mass[i] * bend[e]
            step = fineness * own[i] + 1e-200
            theta[i] = own[i] + step
            rise, per_step = _respond(call, price, i, du, trial) - h[i], 1.0 / step
            slope[i] = rise * per_step if abs(rise) > 2e-15 * abs(h[i]) else 0.0
            for e in range(np.uint64(len(du))):
                if trial[e] != rate[e]:  # `crowding` starts as zeros, and mostly stays so
                    crowded = True
                    crowding[np.uint64(slots[first + e])] = (
                        (trial[e] - rate[e]) * per_step * mass[i]
                    )
        theta[i] = other
    out.crowded[n] = crowded


@parallel_kernel
def custom_hamiltonian(
    model: Model, graph: Graph, nodes: Nodes, price: Price | None, job: Job, out: Results
) -> None:
    """Evaluate every state at every time."""
    threads = len(job.scratch)
    for worker in prange(threads):
        for n in range(worker, len(nodes.u), threads):
            _custom_row(model, graph, nodes, price, job, out, np.int64(n), np.int64(worker))
