"""Several time steps as one game, whose states are those of all the steps side by side.

Given u, the steps' choices are independent. Made together, they cost Python's time only once.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from fastmfg._games.control.statement import Field
from fastmfg._games.named import Values
from fastmfg._states.space import Space
from fastmfg.kernels.jit import Floats

#: Among stacked values, the list of each step's own. No function can take this name.
STEPS = "each step"


def stacked_values(steps: list[dict[str, Any]], timed: Sequence[str], space: Space) -> Any:
    """The `timed` names get a first axis of steps, or are None if they have too many axes."""
    values = {**steps[0], STEPS: steps}
    for name in timed:
        shapes = {np.shape(step[name]) for step in steps}
        spare = len(space.shape) - 1 - len(shape := shapes.pop())
        values[name] = None
        if spare >= 0 and not shapes:
            values[name] = np.array([step[name] for step in steps]).reshape(
                -1, *[1] * spare, *shape
            )
    return values


class StackedField(Field):
    """It calls the function once if that is elementwise, and otherwise once for each step.

    Args:
        space: as `Space.repeated` gives it.
        fixed: the names that are the same in all steps.
        timed: the other params and prices, and the time. All the rest have an entry per state.
    """

    def __init__(
        self, field: Field, space: Space, fixed: Sequence[str], timed: Sequence[str]
    ) -> None:
        vars(self).update(vars(field))
        self._single, self.is_elementwise = field, field.is_elementwise
        self._place_on(space)
        self._timed = [name for name in self.names if name in timed]
        self._by_state = [name for name in self.names if name not in (*fixed, *timed)]

    def __call__(self, values: Values) -> Any:
        return self._single(values)

    def store(self, values: Values, out: Floats) -> None:
        if self._in_one_call(values):
            return super().store(values, out)
        for n, row in enumerate(out.reshape(self._space.shape[0], -1)):
            self._single.store(self._in_step(values, n), row)

    def store_parts(
        self, values: Values, split: Callable[[Any, int], Any], outs: Sequence[Floats] | Floats
    ) -> None:
        if self._in_one_call(values):
            return super().store_parts(values, split, outs)
        rows = (out.reshape(self._space.shape[0], -1) for out in outs)
        for n, own in enumerate(zip(*rows, strict=True)):
            self._single.store_parts(self._in_step(values, n), split, own)

    def _in_one_call(self, values: Values) -> bool:
        if self.is_elementwise is None:
            names = *self._timed, *self._by_state
            self.is_elementwise = self._single.treats_each_entry(values, names)
        return self.is_elementwise and all(values[name] is not None for name in self._timed)

    def _in_step(self, values: Values, n: int) -> Values:
        place = (..., n, *[slice(None)] * (len(self._space.shape) - 1))
        own = {name: values[name][place] for name in self._by_state}
        return {**values, **own, **{name: values[STEPS][n][name] for name in self._timed}}
