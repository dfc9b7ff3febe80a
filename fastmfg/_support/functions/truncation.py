"""`np.vectorize` takes its type from its first result: after a 0, it cuts 0.7 to 0 as well."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from fastmfg.kernels.jit import Floats


def call(function: Callable[..., Any], *arguments: Any, **keywords: Any) -> Any:
    """The function's result, in floats if it is itself an `np.vectorize` that chose integers."""
    if isinstance(function, functools.partial):
        return call(function.func, *function.args, *arguments, **function.keywords | keywords)
    if not isinstance(function, np.vectorize) or function.otypes is not None:
        return function(*arguments, **keywords)
    plain = [np.asarray(x) if isinstance(x, _Watched) else x for x in arguments]
    result = function(*plain, **keywords)
    outputs = result if isinstance(result, tuple) else (result,)
    if not any(np.asarray(output).dtype.kind in "biu" for output in outputs):
        return result
    in_floats = np.vectorize(
        function.pyfunc,
        "d" * len(outputs),
        excluded=function.excluded,
        signature=function.signature,
    )
    return in_floats(*plain, **keywords)


def watch(function: Callable[..., Any], arrays: Sequence[Floats], name: str) -> tuple[Any, bool]:
    """The function's result, and whether it called an `np.vectorize` of its own on the arrays.

    That one is out of reach, so if it cuts a number the call is refused.
    """
    cuts: list[bool] = []
    views = [array.view(_Watched) for array in arrays]
    for view in views:
        view.cuts = cuts
    result = call(function, *views)
    if any(cuts):
        raise ValueError(
            f"{name} calls an np.vectorize that took its type from its first result, and cut "
            "the others to integers; give it otypes=[float]"
        )
    return result, bool(cuts)


class _Watched(np.ndarray):
    """`np.vectorize` keeps this class when it casts its results, which are Python objects."""

    #: For each such cast of an array made from this one, whether it changed a number.
    cuts: list[bool]

    def __array_finalize__(self, source: Any) -> None:
        self.cuts = getattr(source, "cuts", [])
        if isinstance(source, _Watched) and source.dtype == object and self.dtype != object:
            to_integers = self.dtype.kind in "iu" and self.shape == source.shape
            self.cuts.append(to_integers and any(x != int(x) for x in source.flat))

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        """Reductions give numbers, as those of a plain array do."""
        return array[()] if array.ndim == 0 else super().__array_wrap__(array, context)
