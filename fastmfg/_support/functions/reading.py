"""Noticing that a user's function no longer gives what it gave."""

from collections.abc import Callable
from typing import Any

import numpy as np

from fastmfg.kernels.jit import Floats

# Far above the rounding of another machine, and below the solvers' default tolerance.
_TOLERANCE = 1e-10


class ChangedError(ValueError):
    """A user's function has changed since its values were relied on."""


class Reading:
    """The values of `function(*arguments)` now. A function that fails now is never accused."""

    def __init__(
        self, function: Callable[..., Floats], *arguments: Any, values: Floats | None = None
    ) -> None:
        self._function, self._arguments = function, arguments
        self.values = self._take() if values is None else values

    def has_changed(self) -> bool:
        if self.values is None:
            return False
        now = self._take()
        if now is None:
            return True
        # A random function differs from itself, and so was never one function to begin with.
        return not _agree(self.values, now) and _agree(now, self._take())

    def _take(self) -> Floats | None:
        try:
            with np.errstate(all="ignore"):
                return self._function(*self._arguments)
        except Exception:
            return None
        except KeyboardInterrupt as interrupt:
            if isinstance(interrupt.__context__, KeyboardInterrupt):
                return None  # a second Ctrl-C must not cost the iterate that the first one keeps
            raise


def uneven_crowd(size: int) -> Floats:
    """A distribution without symmetries, at which few costs vanish."""
    weights = 1.5 + np.sin(np.arange(1.0, size + 1))
    return weights / weights.sum()


def _agree(old: Floats, new: Floats | None) -> bool:
    if new is None or new.shape != old.shape:
        return False
    if np.array_equal(old, new, equal_nan=True):
        return True
    # Values near 0 carry the rounding of the larger ones, but a few huge costs excuse nothing.
    sizes = np.abs(np.nan_to_num(old, posinf=0.0, neginf=0.0))
    scale = min(sizes.max(), max(np.median(sizes), 1.0))
    return bool(np.allclose(new, old, _TOLERANCE, _TOLERANCE * scale, equal_nan=True))
