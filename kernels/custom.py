"""h, α* and their derivatives from a user's function, which is called through its address.

An address is just an integer, so one cached kernel serves every model. Edges are in CSR order,
and `slots[edge]` is the place of an edge's rate in the flattened (2, links) array.

A `smoothing` ε > 0 averages h over [-ε, ε] along each edge. That makes a bang-bang rate
continuous: between its two values it mixes them.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import njit, prange, types
from numba.extending import intrinsic

from .jit import OPTIONS, Floats, Ints, leaf

_POINTER = types.CPointer(types.float64)
#: (i, t, columns of params), then a pointer and a length for du, theta, params, rates, aggregates.
SIGNATURE = types.float64(types.int64, types.float64, types.int64, *[_POINTER, types.int64] * 5)

VALUES, POLICY_COST, JOINT_DERIVATIVES, EDGEWISE_DERIVATIVES = range(4)
_STEP = 1e-6


@intrinsic
def _call(_context: Any, address: Any, i: Any, t: Any, columns: Any, arrays: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        values = list(arguments[1:4])
        for k, kind in enumerate(signature.args[4]):
            view = context.make_array(kind)(context, builder, builder.extract_value(arguments[4], k))
            values += [view.data, view.nitems]
        function = ir.FunctionType(ir.DoubleType(), [value.type for value in values])
        return builder.call(builder.inttoptr(arguments[0], function.as_pointer()), values)

    return types.float64(types.int64, types.int64, types.float64, types.int64, arrays), generate


@njit(inline="always")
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
def _custom_row(
    model: Any, indptr: Ints, indices: Ints, slots: Ints, smoothing: float, mode: int, u: Floats,
    offsets: Floats, own: Floats, mass: Floats, scratch: Floats,
    h: Floats, rates: Floats, curvature: Floats, slope: Floats, crowding: Floats,
) -> None:  # fmt: skip
    theta, links, derivatives = model[3], len(curvature), mode >= JOINT_DERIVATIVES
    least_step = 0.0
    if derivatives:
        for k in range(links):
            curvature[k] = 0.0
        for i in range(0, len(u), 8):
            if indptr[i] < indptr[i + 1]:
                least_step += abs(u[indices[indptr[i]]] - u[i])
        least_step = _STEP * (8.0 * least_step / len(u) if least_step > 0.0 else 1e-3)
    for i in range(len(u)):
        first, degree = indptr[i], indptr[i + 1] - indptr[i]
        du, rate, bend = scratch[0, :degree], scratch[1, :degree], scratch[2, :degree]
        nudged, trial = scratch[3, :degree], scratch[4, :degree]
        for e in range(degree):
            du[e] = u[np.uint32(indices[first + e])] - u[i]
            du[e] += offsets[first + e] if len(offsets) else 0.0
            nudged[e] = du[e]
        other, theta[i] = theta[i], own[i]
        if smoothing > 0.0:
            h[i] = _smoothed(model, i, nudged, smoothing, mode == POLICY_COST, rate, bend, trial)
        else:
            h[i] = _plain(model, i, nudged, rate)
        for e in range(degree):
            rates[np.uint64(slots[first + e])] = rate[e]
        if derivatives:
            if smoothing == 0.0:
                # Where each rate depends on its own edge alone, one call differences them all.
                group = 1 if mode == EDGEWISE_DERIVATIVES and degree <= 8 else max(degree, 1)
                for start in range(0, degree, group):
                    for e in range(degree):
                        step = max(_STEP * abs(du[e]), least_step) if 0 <= e - start < group else 0
                        bend[e] = (step if du[e] > 0.0 else -step) if step else bend[e]
                        nudged[e] = du[e] + (bend[e] if step else 0.0)
                    _plain(model, i, nudged, trial)
                    for e in range(start, start + group):
                        # A jump is no curvature: it is left to the smoothing.
                        change = (rate[e] - trial[e]) / bend[e]
                        bend[e] = change if change > 0.0 else 0.0
            for e in range(degree):
                slot = slots[first + e]
                curvature[np.uint64(slot - links if slot >= links else slot)] += mass[i] * bend[e]
                nudged[e] = du[e]
            step = _STEP * own[i] + 1e-200
            theta[i] = own[i] + step
            if smoothing > 0.0:
                rise = _smoothed(model, i, nudged, smoothing, False, trial, bend, du) - h[i]
            else:
                rise = _plain(model, i, nudged, trial) - h[i]
            per_step = 1.0 / step
            slope[i] = rise * per_step if abs(rise) > 2e-15 * abs(h[i]) else 0.0
            for e in range(degree):
                crowding[np.uint64(slots[first + e])] = (trial[e] - rate[e]) * per_step * mass[i]
        theta[i] = other


@njit(parallel=True, cache=True, **OPTIONS)
def custom_hamiltonian(
    address: int, columns: int, params: Floats, aggregates: Floats, times: Floats,
    indptr: Ints, indices: Ints, slots: Ints, smoothing: float, mode: int,
    u: Floats, offsets: Floats, others: Floats, own: Floats, mass: Floats, scratch: Floats,
    h: Floats, rates: Floats, curvature: Floats, slope: Floats, crowding: Floats,
) -> None:  # fmt: skip
    """Evaluate every state at every time; `rates` and `crowding` are (steps, 2 * links).

    State i sees the distribution `others` with entry i from `own`, and du plus `offsets`, which
    may have no columns. `scratch` is (threads, 6, d). POLICY_COST gives, in place of h, what
    playing the smoothed rates costs in the unsmoothed game.
    """
    for worker in prange(len(scratch)):
        for n in range(worker, len(u), len(scratch)):
            theta = scratch[worker, 5]
            for i in range(len(theta)):
                theta[i] = others[n, i]
            _custom_row(
                (address, times[n], columns, theta, params, aggregates[n]), indptr, indices, slots,
                smoothing, mode, u[n], offsets[n], own[n], mass[n], scratch[worker],
                h[n], rates[n], curvature[n], slope[n], crowding[n],
            )  # fmt: skip
