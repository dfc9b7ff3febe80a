"""A game's states as users see them, and the flat arrays that solvers see."""

import math
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from . import _checks
from ._grid import Grid
from .kernels.jit import Floats

# Float32 rounding passes; a forgotten normalisation does not.
_MASS_TOLERANCE = 1e-4


class Space:
    """The nodes of a graph, or the free cells of a grid."""

    def __init__(self, states: int | Grid, labels: Sequence[Hashable] | None = None) -> None:
        self.grid = states if isinstance(states, Grid) else None
        self.shape = states.shape if isinstance(states, Grid) else (states,)
        self.labels = None if labels is None else tuple(labels)
        self.volume = self.grid.cell_volume if self.grid else 1.0
        mask = self.grid.mask if self.grid else None
        self.free = None if mask is None or mask.all() else np.flatnonzero(mask)
        self.size = math.prod(self.shape) if self.free is None else len(self.free)

    def expand(self, flat: Floats) -> Floats:
        """From (..., size) to (..., *shape), with zeros on walls."""
        if self.free is not None:
            whole = np.zeros((*flat.shape[:-1], math.prod(self.shape)))
            whole[..., self.free] = flat
            flat = whole
        return flat.reshape(*flat.shape[:-1], *self.shape)

    def compress(self, shaped: Any) -> Any:
        """The inverse of `expand`."""
        flat = shaped.reshape(*shaped.shape[: shaped.ndim - len(self.shape)], -1)
        return flat if self.free is None else np.take(flat, self.free, axis=-1)

    def describe(self, state: int) -> str:
        if self.grid is None:
            return f"state {self.labels[state]!r}" if self.labels else f"state {state}"
        node = np.unravel_index(state if self.free is None else self.free[state], self.shape)
        place = ", ".join(f"{axis[i]:.4g}" for axis, i in zip(self.grid.axes, node, strict=True))
        return f"state {', '.join(map(str, node))} (at {place})"

    def require(self, good: Any, values: Floats, name: str, wanted: str) -> None:
        if not good.all():
            state = int(np.argmin(good))
            raise ValueError(
                f"{name} must be {wanted}, but is {values[state]:g} in {self.describe(state)}"
            )

    def field(self, value: Any, name: str, *, signed: bool = True) -> Floats:
        """One finite number per state, in a new array."""
        if callable(value):
            if self.grid is None:
                raise TypeError(f"{name} must be a number or an array: a graph has no coordinates")
            value = self.sample(value, name)
        array = _checks.real_array(self._by_label(value, name), name)
        if array.ndim and array.shape != self.shape:
            raise ValueError(
                f"{name} must be a scalar or have shape {self.shape}, not {array.shape}"
            )
        flat = np.array(self.compress(np.broadcast_to(array, self.shape)), order="C")
        self.require(np.isfinite(flat), flat, name, "finite")
        if not signed:
            self.require(flat >= 0, flat, name, "non-negative")
        return flat

    def distribution(self, value: Any, name: str, *, may_be_empty: bool = False) -> Floats:
        """A probability vector: a density up to scale on a grid, masses on a graph."""
        mass = self.field(value, name)
        self.require(mass >= -1e-14 * mass.max(), mass, name, "non-negative")
        np.maximum(mass, 0.0, out=mass)  # a formula's rounding
        total = mass.sum()
        if total == 0 and may_be_empty:
            return mass
        if total == 0 or not math.isfinite(total):
            raise ValueError(f"{name} must have a positive, finite mass, not {total:g}")
        if self.grid is None and abs(total - 1) > _MASS_TOLERANCE:
            raise ValueError(f"{name} must sum to 1, not {total:.6g}")
        return mass / total

    def sample(self, function: Any, name: str) -> Any:
        coordinates = self.grid.coordinates if self.grid else ()
        try:
            with np.errstate(all="ignore"):
                return function(*coordinates)
        except (TypeError, ValueError) as error:
            raise type(error)(
                f"{name} failed when called with {len(coordinates)} coordinate arrays: {error}"
            ) from error

    def _by_label(self, value: Any, name: str) -> Any:
        """Order a dict, or a pandas Series indexed by the labels, as the states are."""
        if self.grid is not None:
            return value
        if self.labels is not None and hasattr(value, "index") and hasattr(value, "to_dict"):
            named = value.to_dict()
            positional = list(named) == list(range(self.size)) and set(named) != set(self.labels)
            value = value if positional else named
        if not isinstance(value, Mapping):
            return value
        labels = self.labels or range(self.size)
        if unknown := set(value) - set(labels):
            raise ValueError(f"{name} names {unknown.pop()!r}, which is not a state of this game")
        return [value.get(label, 0.0) for label in labels]
