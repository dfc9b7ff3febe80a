"""Recurrences along the lanes of a vector, by recursive doubling (Kogge and Stone).

Each round composes every lane's map with that of as many earlier lanes as it already covers. Three
rounds cover all eight, and none of them waits for the vector before.
"""

from typing import Any

from . import lanes
from .jit import leaf
from .lanes import delayed_1, delayed_2, delayed_4, filled


@leaf
def forward(a: Any, b: Any, before: Any) -> Any:
    """x_n = a_n x_{n-1} + b_n, from the last lane of `before`."""
    zero, one = filled(0.0), filled(1.0)
    a, b = a * delayed_1(one, a), b + a * delayed_1(zero, b)
    a, b = a * delayed_2(one, a), b + a * delayed_2(zero, b)
    a, b = a * delayed_4(one, a), b + a * delayed_4(zero, b)
    return b + a * lanes.last_lane(before, before)


@leaf
def backward(a: Any, b: Any, after: Any) -> Any:
    """x_n = a_n x_{n+1} + b_n, from the first lane of `after`."""
    zero, one = filled(0.0), filled(1.0)
    a, b = a * lanes.advanced_1(a, one), b + a * lanes.advanced_1(b, zero)
    a, b = a * lanes.advanced_2(a, one), b + a * lanes.advanced_2(b, zero)
    a, b = a * lanes.advanced_4(a, one), b + a * lanes.advanced_4(b, zero)
    return b + a * lanes.first_lane(after, after)


@leaf
def products(a: Any, before: Any) -> Any:
    """x_n = a_n x_{n-1}, from the last lane of `before`."""
    one = filled(1.0)
    a = a * delayed_1(one, a)
    a = a * delayed_2(one, a)
    return a * delayed_4(one, a) * lanes.last_lane(before, before)


@leaf
def _composed(outer: tuple[Any, ...], inner: tuple[Any, ...]) -> tuple[Any, Any, Any, Any]:
    (a, b, c, d), (e, f, g, h) = outer, inner
    return a * e + b * g, a * f + b * h, c * e + d * g, c * f + d * h


@leaf
def fractions(a: Any, b: Any, c: Any, d: Any, before: Any) -> Any:
    """x_n = (a_n x_{n-1} + b_n) / (c_n x_{n-1} + d_n), from the last lane of `before`.

    Where all of these are positive, nothing cancels.
    """
    zero, one = filled(0.0), filled(1.0)
    inner = delayed_1(one, a), delayed_1(zero, b), delayed_1(zero, c), delayed_1(one, d)
    a, b, c, d = _composed((a, b, c, d), inner)
    inner = delayed_2(one, a), delayed_2(zero, b), delayed_2(zero, c), delayed_2(one, d)
    a, b, c, d = _composed((a, b, c, d), inner)
    inner = delayed_4(one, a), delayed_4(zero, b), delayed_4(zero, c), delayed_4(one, d)
    a, b, c, d = _composed((a, b, c, d), inner)
    x = lanes.last_lane(before, before)
    return (a * x + b) / (c * x + d)
