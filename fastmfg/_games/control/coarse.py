"""A game's functions on fewer nodes.

A function may hold arrays of the game's own shape, such as a potential. If it is elementwise, they
meet its arguments only in ufuncs, `np.where` and `np.clip`, and there they are averaged.
"""

from collections.abc import Collection
from typing import Any

import numpy as np

from fastmfg._games.control.statement import Field
from fastmfg._games.named import Values
from fastmfg._states.fewer_nodes import Between


class CoarseField(Field):
    """Of an elementwise function. All of its names but the `given` have an entry per state."""

    is_elementwise = True

    def __init__(self, field: Field, between: Between, given: Collection[str]) -> None:
        vars(self).update(vars(field))
        self._fine, self._between = field, between
        self._place_on(between.spaces[0])
        self._by_state = [name for name in self.names if name not in given]

    def __call__(self, values: Values) -> Any:
        own = {name: _OnFewerNodes.of(values[name], self._between) for name in self._by_state}
        result = self._fine({**values, **own})
        if isinstance(result, tuple | list):
            return tuple(_fitted(part, self._between) for part in result)
        return _fitted(result, self._between)


class _OnFewerNodes(np.ndarray):
    between: Between

    @classmethod
    def of(cls, array: Any, between: Between) -> "_OnFewerNodes":
        view = np.asarray(array).view(cls)
        view.between = between
        return view

    def __array_ufunc__(self, ufunc: Any, method: Any, *inputs: Any, **keywords: Any) -> Any:
        return self.__array_function__(ufunc, (), inputs, keywords)

    def __array_function__(self, function: Any, types: Any, inputs: Any, keywords: Any) -> Any:
        return self.of(function(*(_fitted(x, self.between) for x in inputs)), self.between)


def _fitted(value: Any, between: Between) -> Any:
    """A number or a plain array that fits the coarse states."""
    if not isinstance(value, np.ndarray):
        return value
    coarse, fine = between.spaces
    sides = zip(value.shape[::-1], coarse.shape[::-1], strict=False)
    if type(value) is _OnFewerNodes or all(side in (1, wanted) for side, wanted in sides):
        return np.asarray(value)
    whole = np.broadcast_to(value, np.broadcast_shapes(value.shape, fine.shape)).astype(float)
    means = coarse.expand(between.average(fine.compress(whole)))
    return means > 0.5 if value.dtype == bool else means
