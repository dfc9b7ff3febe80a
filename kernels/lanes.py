"""A number type of `LANES` doubles, for loops whose recurrences no compiler would vectorise.

It has + - * /, also with plain numbers. LLVM splits it into whatever registers the processor has.
It lives in C-contiguous arrays of the shape (outer, rows, LANES), or anywhere in flat ones.
"""

import operator
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from .jit import INTERPRETED, Floats, Ints

LANES = 8

_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_POINTER = _VECTOR.as_pointer()


class _Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__(name="fastmfg.lanes")


_TYPE = _Lanes()
register_model(_Lanes)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def _shuffled(builder: Any, x: Any, order: list[int], other: Any = None) -> Any:
    """`order` counts on from the lanes of x into those of the `other`."""
    return builder.shuffle_vector(x, other or x, ir.VectorType(ir.IntType(32), LANES)(order))


def _widened(builder: Any, x: Any) -> Any:
    """A plain number counts for every lane."""
    if x.type == _VECTOR:
        return x
    first = builder.insert_element(_VECTOR(ir.Undefined), x, ir.IntType(32)(0))
    return _shuffled(builder, first, [0] * LANES)


def _define(operation: Callable[[Any, Any], Any], instruction: str) -> None:
    pairs = (_TYPE, _TYPE), (_TYPE, types.float64), (types.float64, _TYPE)

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return getattr(builder, instruction)(*(_widened(builder, x) for x in arguments))

    type_callable(operation)(lambda _: lambda a, b: _TYPE if (a, b) in pairs else None)
    for pair in pairs:
        lower_builtin(operation, *pair)(generate)


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")


def _address(context: Any, builder: Any, kind: Any, arguments: Any) -> Any:
    array, n, j = arguments[:3]
    array = context.make_array(kind)(context, builder, array)
    row = builder.add(builder.mul(n, builder.extract_value(array.shape, 1)), j)
    return builder.gep(builder.bitcast(array.data, _POINTER), [row])


def _holds_lanes(array: Any) -> bool:
    return array == types.float64[:, :, ::1]


@intrinsic
def _load(_context: Any, array: Any, _n: Any, _j: Any) -> Any:
    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, array, arguments), align=8)

    return (_TYPE(array, types.intp, types.intp), generate) if _holds_lanes(array) else None


@intrinsic
def _store(_context: Any, array: Any, _n: Any, _j: Any, _x: Any) -> Any:
    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        builder.store(arguments[3], _address(context, builder, array, arguments), align=8)
        return context.get_dummy_value()

    signature = types.none(array, types.intp, types.intp, _TYPE)
    return (signature, generate) if _holds_lanes(array) else None


def _entry(context: Any, builder: Any, kind: Any, arguments: Any) -> Any:
    data = context.make_array(kind)(context, builder, arguments[0]).data
    vector = ir.VectorType(context.get_data_type(kind.dtype), LANES)
    return builder.bitcast(builder.gep(data, [arguments[1]]), vector.as_pointer())


@intrinsic
def _read(_context: Any, x: Any, _k: Any) -> Any:
    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        found = builder.load(_entry(context, builder, x, arguments), align=x.dtype.bitwidth // 8)
        return found if found.type == _VECTOR else builder.fpext(found, _VECTOR)

    fits = x in (types.float64[::1], types.float32[::1])
    return (_TYPE(x, types.intp), generate) if fits else None


@intrinsic
def _write(_context: Any, x: Any, _k: Any, _value: Any) -> Any:
    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _entry(context, builder, x, arguments), align=8)
        return context.get_dummy_value()

    return (types.none(x, types.intp, _TYPE), generate) if x == types.float64[::1] else None


@intrinsic
def _prefetch(_context: Any, x: Any, _k: Any) -> Any:
    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        address = builder.bitcast(
            _entry(context, builder, x, arguments), ir.IntType(8).as_pointer()
        )
        word = ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [address.type, word, word, word])
        function = builder.module.declare_intrinsic("llvm.prefetch", [address.type], kind)
        builder.call(function, [address, word(0), word(3), word(1)])  # data, to be read soon
        return context.get_dummy_value()

    return types.none(x, types.intp), generate


def _selection(lanes: Iterable[int]) -> Any:
    order = list(lanes)

    def select(_context: Any, _a: Any, _b: Any) -> Any:
        return _TYPE(_TYPE, _TYPE), lambda _c, builder, _s, x: _shuffled(builder, x[0], order, x[1])

    return (lambda a, b: np.append(a, b)[order]) if INTERPRETED else intrinsic(select)


@intrinsic
def _filled(_context: Any, _x: Any) -> Any:
    return _TYPE(types.float64), lambda _c, builder, _s, arguments: _widened(builder, arguments[0])


@intrinsic
def _last(_context: Any, _x: Any) -> Any:
    place = ir.IntType(32)(LANES - 1)
    return types.float64(_TYPE), lambda _c, builder, _s, x: builder.extract_element(x[0], place)


@intrinsic
def _numbered(_context: Any) -> Any:
    return _TYPE(), lambda *_: _VECTOR([float(k) for k in range(LANES)])


def _rotation(shift: int) -> Any:
    order = [(k - shift) % LANES for k in range(LANES)]

    def rotate(_context: Any, _x: Any) -> Any:
        return _TYPE(_TYPE), lambda _c, builder, _s, x: _shuffled(builder, x[0], order)

    return (lambda x: np.roll(x, shift)) if INTERPRETED else intrinsic(rotate)


@intrinsic
def _if_less(_context: Any, _a: Any, _b: Any, _yes: Any, _no: Any) -> Any:
    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        a, b, yes, no = arguments
        return builder.select(builder.fcmp_ordered("<", a, b), yes, no)

    return _TYPE(_TYPE, _TYPE, _TYPE, _TYPE), generate


def _reduction(join: Callable[[Any, Any, Any], Any]) -> Any:
    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        x, shift = arguments[0], LANES
        while shift := shift // 2:
            x = join(builder, x, _shuffled(builder, x, [k ^ shift for k in range(LANES)]))
        return builder.extract_element(x, ir.IntType(32)(0))

    def reduce(_context: Any, _x: Any) -> Any:
        return types.float64(_TYPE), generate

    return intrinsic(reduce)


def _transpose(builder: Any, sources: list[Any], targets: list[Any]) -> None:
    """Copy a square from the addresses of its rows to those of its columns."""
    rows, bit = [builder.load(address, align=8) for address in sources], LANES
    while bit := bit // 2:
        low = [LANES + (k ^ bit) if k & bit else k for k in range(LANES)]
        high = [LANES + k if k & bit else k ^ bit for k in range(LANES)]
        rows = [
            _shuffled(builder, rows[i & ~bit], high if i & bit else low, rows[i | bit])
            for i in range(LANES)
        ]
    for row, address in zip(rows, targets, strict=True):
        builder.store(row, address, align=8)


def _square_copy(into_lanes: bool) -> Any:
    def interpreted(x: Floats, starts: Ints, array: Floats, n: int, j: int) -> None:
        places = starts + np.arange(j, j + LANES)[:, None]
        if into_lanes:
            array[n, j : j + LANES] = x[places]
        else:
            x[places] = array[n, j : j + LANES]

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        x, starts = (
            context.make_array(signature.args[k])(context, builder, arguments[k]).data
            for k in range(2)
        )
        j, segments = arguments[4], []
        for k in range(LANES):
            start = builder.load(builder.gep(starts, [j.type(k)]))
            segments.append(builder.bitcast(builder.gep(x, [builder.add(start, j)]), _POINTER))
        first = _address(context, builder, signature.args[2], arguments[2:])
        rows = [builder.gep(first, [j.type(k)]) for k in range(LANES)]
        _transpose(builder, *((segments, rows) if into_lanes else (rows, segments)))
        return context.get_dummy_value()

    def copy_square(_context: Any, x: Any, starts: Any, array: Any, _n: Any, _j: Any) -> Any:
        fits = x == types.float64[::1] and starts == types.intp[::1] and _holds_lanes(array)
        return (types.none(x, starts, array, types.intp, types.intp), generate) if fits else None

    return interpreted if INTERPRETED else intrinsic(copy_square)


def _assign(array: Floats, n: int, j: int, x: Floats) -> None:
    array[n, j] = x


#: load(array, n, j) gives array[n, j], and store(array, n, j, x) sets it. No index is negative.
load = (lambda array, n, j: array[n, j].copy()) if INTERPRETED else _load
store = _assign if INTERPRETED else _store
#: read(x, k) gives x[k : k + LANES], also of singles, and write(x, k, value) sets it. Neither looks
#: at the length of x.
read = (lambda x, k: np.resize(x[k : k + LANES], LANES).astype(float)) if INTERPRETED else _read
write = (lambda x, k, value: np.copyto(x[k : k + LANES], value)) if INTERPRETED else _write
#: prefetch(x, k) asks for the cache line k entries after the start of x, without waiting for it.
prefetch = (lambda x, k: None) if INTERPRETED else _prefetch
#: Every other lane of two numbers in a row; and the first and second halves of the reverse.
evens, odds = (_selection(range(k, 2 * LANES, 2)) for k in range(2))
zip_low, zip_high = (
    _selection(first + k // 2 + k % 2 * LANES for k in range(LANES)) for first in (0, LANES // 2)
)
#: delayed_k(a, b) is b moved up by k lanes, behind the last k of a. advanced_k(a, b) is a moved
#: down by k lanes, before the first k of b.
delayed_1, delayed_2, delayed_4 = (_selection(range(LANES - k, 2 * LANES - k)) for k in (1, 2, 4))
advanced_1, advanced_2, advanced_4 = (_selection(range(k, LANES + k)) for k in (1, 2, 4))
#: first_lane(a, a) has the first lane of a in every lane, and last_lane(a, a) the last.
first_lane, last_lane = (_selection([k] * LANES) for k in (0, LANES - 1))
#: The number in the last lane.
last = (lambda x: x[-1]) if INTERPRETED else _last
#: The numbers of the lanes, from 0.
numbered = (lambda: np.arange(float(LANES))) if INTERPRETED else _numbered
#: The same number in every lane.
filled = (lambda x: np.full(LANES, x)) if INTERPRETED else _filled
#: Each lane gets the number of the lane before it, or after it, round a ring.
from_before, from_after = _rotation(1), _rotation(-1)
#: if_less(a, b, yes, no) gives `yes` where a < b, and `no` elsewhere.
if_less = (lambda a, b, yes, no: np.where(a < b, yes, no)) if INTERPRETED else _if_less
#: The sum of the lanes.
total = np.sum if INTERPRETED else _reduction(lambda builder, a, b: builder.fadd(a, b))
#: square_in(x, starts, array, n, j) sets array[n, i, k] = x[starts[k] + i], for `LANES` rows i from
#: j on. square_out copies the other way.
square_in, square_out = _square_copy(into_lanes=True), _square_copy(into_lanes=False)
