"""h, α* and their derivatives from a user's function, which is called through its address.

An address is just an integer, so one cached kernel serves every model. Edges are in CSR order,
and `slots[edge]` is the place of an edge's rate in the flattened (2, links) array.

A `smoothing` ε > 0 averages h over [-ε, ε] along each edge. That makes a bang-bang rate
continuous: between its two values it mixes them.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from llvmlite import ir
from numba import config, prange, types
from numba.extending import intrinsic

from .jit import Floats, Ints, inlined, leaf, parallel_kernel

_POINTER = types.CPointer(types.float64)
#: (i, t, columns of params), then a pointer and a length for du, theta, params, rates, aggregates.
SIGNATURE = types.float64(types.int64, types.float64, types.int64, *[_POINTER, types.int64] * 5)

VALUES, POLICY_COST, JOINT_DERIVATIVES, EDGEWISE_DERIVATIVES = range(4)
_STEP = 1e-6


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
def _plain(model: Any, i: int, du: Floats, rates: Floats) -> float:
    address, t, columns, theta, params, aggregates = model
    for e in range(len(rates)):
        rates[e] = 0.0
    return _call(address, i, t, columns, (du, theta, params, rates, aggregates))


@leaf
def _smoothed(
    model: Any, i: int, du: Floats, width: float, policy_cost: bool,
    rates: Floats, bend: Floats, trial: Floats,
) -> float:  # fmt: skip
    h = _plain(model, i, du, rates)
    for e in range(len(du)):
        centre = du[e]
        du[e] = centre - width
        below, high = _plain(model, i, du, trial), trial[e]
        du[e] = centre + width
        above, low = _plain(model, i, du, trial), trial[e]
        du[e], bend[e] = centre, 0.0
        if high > low:
            share = min(max(((above - below) / (2.0 * width) - low) / (high - low), 0.0), 1.0)
            rates[e], bend[e] = low + share * (high - low), (high - low) / (2.0 * width)
            least = min(share, 1.0 - share)
            h += (high - low) * width * least * (1.0 - 2.0 * least if policy_cost else -least)
    return h


@leaf
def _typical_difference(indptr: Ints, indices: Ints, u: Floats) -> float:
    total = 0.0
    for i in range(0, len(u), 8):
        if indptr[i] < indptr[i + 1]:
            total += abs(u[indices[indptr[i]]] - u[i])
    return 8.0 * total / len(u) if total > 0.0 else 1e-3


@leaf
def _bend(
    model: Any, i: int, du: Floats, rates: Floats, least_step: float, first: int, last: int,
    bend: Floats, nudged: Floats, trial: Floats,
) -> None:  # fmt: skip
    """-∂rate/∂du on some edges, from one call. Steps lead away from the usual kink at 0."""
    for e in range(len(du)):
        step = max(_STEP * abs(du[e]), least_step) if first <= e < last else 0.0
        nudged[e] = du[e] + (step if du[e] > 0.0 else -step)
        bend[e] = 1.0 / (nudged[e] - du[e]) if step else bend[e]
    _plain(model, i, nudged, trial)
    for e in range(np.uint64(first), np.uint64(last)):
        change = (rates[e] - trial[e]) * bend[e]
        bend[e] = change if change > 0.0 else 0.0


@leaf
def _custom_row(
    model: Any, indptr: Ints, indices: Ints, slots: Ints, smoothing: float, mode: int, u: Floats,
    offsets: Floats, own: Floats, mass: Floats, scratch: Floats,
    h: Floats, rates: Floats, curvature: Floats, slope: Floats, crowding: Floats,
) -> bool:  # fmt: skip
    """Return whether some rate depends on its state's own θ."""
    theta, links, derivatives = model[3], np.uint64(len(curvature)), mode >= JOINT_DERIVATIVES
    least_step, crowded, degree = _STEP * _typical_difference(indptr, indices, u), False, -1
    du = rate = bend = nudged = trial = scratch[0]
    for k in range(len(curvature) if derivatives else 0):
        curvature[k] = 0.0
    for i in range(len(u)):
        first = np.uint64(indptr[i])
        if degree != indptr[i + 1] - indptr[i]:
            degree = indptr[i + 1] - indptr[i]
            du, rate, bend = scratch[0, :degree], scratch[1, :degree], scratch[2, :degree]
            nudged, trial = scratch[3, :degree], scratch[4, :degree]
        for e in range(np.uint64(len(du))):
            du[e] = u[np.uint32(indices[first + e])] - u[i]
            nudged[e] = du[e] = du[e] + (offsets[first + e] if len(offsets) else 0.0)
        other, theta[i] = theta[i], own[i]
        if smoothing > 0.0:
            h[i] = _smoothed(model, i, nudged, smoothing, mode == POLICY_COST, rate, bend, trial)
        else:
            h[i] = _plain(model, i, nudged, rate)
        for e in range(np.uint64(len(du))):
            rates[np.uint64(slots[first + e])] = rate[e]
        if derivatives:
            if smoothing == 0.0 and mode == EDGEWISE_DERIVATIVES and degree <= 8:
                for edge in range(degree):
                    _bend(model, i, du, rate, least_step, edge, edge + 1, bend, nudged, trial)
            elif smoothing == 0.0:  # each rate depends on its own edge alone
                _bend(model, i, du, rate, least_step, np.int64(0), degree, bend, nudged, trial)
            for e in range(np.uint64(len(du))):
                slot = np.uint64(slots[first + e])
                curvature[slot - links if slot >= links else slot] += mass[i] * bend[e]
            step = _STEP * own[i] + 1e-200
            theta[i] = own[i] + step
            if smoothing > 0.0:
                rise = _smoothed(model, i, du, smoothing, False, trial, bend, nudged) - h[i]
            else:
                rise = _plain(model, i, du, trial) - h[i]
            per_step = 1.0 / step
            slope[i] = rise * per_step if abs(rise) > 2e-15 * abs(h[i]) else 0.0
            for e in range(np.uint64(len(du))):
                if trial[e] != rate[e]:  # `crowding` starts as zeros, and mostly stays so
                    crowded = True
                    crowding[np.uint64(slots[first + e])] = (
                        (trial[e] - rate[e]) * per_step * mass[i]
                    )
        theta[i] = other
    return crowded


@parallel_kernel
def custom_hamiltonian(
    address: int, columns: int, params: Floats, aggregates: Floats, times: Floats,
    indptr: Ints, indices: Ints, slots: Ints, smoothing: float, mode: int,
    u: Floats, offsets: Floats, others: Floats, own: Floats, mass: Floats, scratch: Floats,
    h: Floats, rates: Floats, curvature: Floats, slope: Floats, crowding: Floats, crowded: Ints,
) -> None:  # fmt: skip
    """Evaluate every state at every time; `rates` and `crowding` are (steps, 2 * links).

    State i sees the distribution `others` with entry i from `own`, and du plus `offsets`, which
    may have no columns. `scratch` is (threads, 6, d). POLICY_COST gives, in place of h, what
    playing the smoothed rates costs in the unsmoothed game. `crowded[n]` tells whether row n of
    `crowding`, which must hold zeros, was written to.
    """
    for worker in prange(len(scratch)):
        for n in range(worker, len(u), len(scratch)):
            theta = scratch[worker, 5]
            for i in range(len(theta)):
                theta[i] = others[n, i]
            crowded[n] = _custom_row(
                (address, times[n], columns, theta, params, aggregates[n]), indptr, indices, slots,
                smoothing, mode, u[n], offsets[n], own[n], mass[n], scratch[worker],
                h[n], rates[n], curvature[n], slope[n], crowding[n],
            )  # fmt: skip
