"""Users' NumPy cost functions, called on the solvers' arrays and differenced there."""

import copy
import inspect
from collections.abc import Callable
from typing import Any, Self

import numpy as np

from . import _checks
from ._checks import CostError
from ._space import Space
from ._vectors import peaks
from .kernels.equations import nudge, secant
from .kernels.jit import Floats

# Elements per call of an elementwise function: its temporaries then stay in cache.
_CHUNK = 32_768

_BY_NAME = -1

Map = Callable[[Floats], Floats]


def refuse_values(
    good: Any, values: Floats, name: str, space: Space, times: Floats | None, hint: str = ""
) -> None:
    """Raise a CostError at the first bad entry of a (time, state) array."""
    if not good.all():
        n, state = np.unravel_index(np.argmin(good), good.shape)
        when = "" if times is None or np.isnan(times[n]) else f" at time t = {times[n]:.6g}"
        place = space.describe(int(state))
        raise CostError(f"{name} gave {values[n, state]:g} in {place}{when}{hint}")


def _call(function: Callable[..., Any], name: str, density: Floats) -> Floats:
    result = _checks.real_array(function(density), f"the result of {name}")
    if result.shape == density.shape:
        return result
    if result.ndim and result.shape != density.shape[density.ndim - result.ndim :]:
        hint = "; a cost that is not elementwise is an interaction" * (name == "coupling")
        raise ValueError(f"{name} must return shape {density.shape}, not {result.shape}{hint}")
    return np.broadcast_to(result, density.shape)


def _try_once(function: Callable[..., Any], name: str, space: Space) -> tuple[Floats, Floats]:
    """An uneven density, and the function's value there."""
    uneven = 0.5 + np.arange(1, space.size + 1) * 0.6180339887 % 1
    density = space.expand(uneven / (uneven.sum() * space.volume))
    try:
        return density, _call(function, name, density.copy())
    except (TypeError, ValueError, IndexError) as error:
        kind = TypeError if isinstance(error, TypeError) else ValueError
        raise kind(f"{name} failed on a NumPy array of shape {space.shape}: {error}") from error


def _same(a: Floats, b: Floats) -> bool:
    return bool(((np.abs(a - b) <= 1e-12 * np.abs(b)) | (a == b) | np.isnan(a + b)).all())


class _Cost:
    def __init__(self, function: Callable[..., Any], name: str, space: Space) -> None:
        self.function, self.name, self.space = function, name, space
        self._lift: tuple[Map, Map] | None = None
        self._home = space

    def on(self, space: Space, there: Map, back: Map) -> Self:
        """The same cost on a coarser space, with maps to the user's own states and back."""
        coarse = copy.copy(self)
        coarse.space, coarse._lift = space, (there, back)
        return coarse


class LocalCost(_Cost):
    """An elementwise function of the density, which may differ from state to state."""

    def __init__(self, function: Callable[..., Any], name: str, space: Space) -> None:
        super().__init__(function, name, space)
        with np.errstate(all="ignore"):
            density, value = _try_once(function, name, space)
            some = slice(None, None, -(1 + space.size // 64))
            part, expected = (space.compress(x)[some] for x in (density, value))
            #: Whether the function is the same in every state, and so takes any array.
            self.uniform = self._gives(np.append(part, 3 * part.max()), expected, slice(-1))
            self.uniform = self.uniform and self._gives(part[-1:].copy(), expected[-1:])
            if not self.uniform:
                self._refuse_if_not_elementwise(density, value)
            self._batched = self.uniform or all(
                self._gives(np.stack([density] * rows), value) for rows in (2, 3)
            )

    def _gives(self, density: Floats, expected: Floats, part: slice = slice(None)) -> bool:
        try:
            return _same(_call(self.function, self.name, density)[part], expected)
        except Exception:  # any failure means that the function is tied to its own shape
            return False

    def _refuse_if_not_elementwise(self, density: Floats, value: Floats) -> None:
        index = np.arange(density.size).reshape(density.shape)
        # Any two states differ in some bit of their index.
        for bit in range(max(density.size - 1, 1).bit_length()):
            for side in (0, 1):
                kept = (index >> bit & 1) == side
                moved = density * np.where(kept, 1.0, 1.25 + 0.5 * np.cos(index) ** 2)
                if not _same(_call(self.function, self.name, moved)[kept], value[kept]):
                    raise ValueError(
                        f"{self.name} must be elementwise, but its value in one state depends on "
                        "other states; pass a cost of the whole distribution as interaction"
                    )

    def _values(self, density: Floats) -> Floats:
        if self.uniform:
            return _call(self.function, self.name, density)
        if self._lift:
            spread, pick = self._lift
            return np.stack([pick(self._at_home(spread(row)[None])[0]) for row in density])
        return self._at_home(density)

    def _at_home(self, density: Floats) -> Floats:
        shaped = self._home.expand(density)
        if self._batched:
            return self._home.compress(_call(self.function, self.name, shaped))
        return self._home.compress(np.stack([_call(self.function, self.name, m) for m in shaped]))

    def fill(self, theta: Floats, value: Floats, slope: Floats | None = None) -> None:
        """The cost at each entry of θ (time, state), and its derivative in θ."""
        scale = 1.0 / self.space.volume
        if self.uniform:
            length, width = _CHUNK, 1
        else:
            length, width = max(_CHUNK // theta.shape[1], 1) * theta.shape[1], theta.shape[1]
        shape = (-1, width) if width > 1 or not self.uniform else (-1,)
        theta, value = theta.reshape(-1), value.reshape(-1)
        scratch = np.empty(min(length, len(theta)))
        with np.errstate(all="ignore"):
            for first in range(0, len(theta), length):
                part = slice(first, first + length)
                density = np.multiply(theta[part], scale, out=value[part])
                value[part] = self._values(density.reshape(shape)).reshape(-1)
                if slope is not None:
                    density = scratch[: len(density)]
                    nudge(theta[part], scale, density)
                    beside = np.require(
                        self._values(density.reshape(shape)), requirements=("C", "W")
                    )
                    secant(
                        theta[part], value[part], beside.reshape(-1), scale, slope.reshape(-1)[part]
                    )


class WholeCost(_Cost):
    """A function from one whole distribution to a cost per state."""

    def __init__(self, function: Callable[..., Any], name: str, space: Space) -> None:
        super().__init__(function, name, space)
        with np.errstate(all="ignore"):
            _try_once(function, name, space)

    def __call__(self, theta: Floats) -> Floats:
        """The cost for each row of θ."""
        out, home = np.empty(theta.shape), self._home
        with np.errstate(all="ignore"):
            for n, row in enumerate(theta):
                density = row / self.space.volume
                density = self._lift[0](density) if self._lift else density
                cost = home.compress(_call(self.function, self.name, home.expand(density)))
                out[n] = self._lift[1](cost) if self._lift else cost
        return out


def directional_derivative(function: Map, theta: Floats) -> Map:
    """The derivative of a row-wise function of θ, by differences that never leave θ ≥ 0."""
    step = 1e-7 * np.maximum(peaks(theta), 1e-30)[:, None]
    base: list[Floats] = []

    def derivative(direction: Floats) -> Floats:
        if not base:
            base.append(function(theta + step))
        size = np.maximum(peaks(direction), 1e-200)[:, None]
        trial = direction / size
        trial += 1.0
        trial *= step
        trial += theta
        change = function(trial)
        change -= base[0]
        change *= size / step
        return change

    return derivative


class Potential:
    """A cost per state. A function with a parameter named `t` also varies in time."""

    def __init__(self, value: Any, space: Space) -> None:
        self._place = _place_of_time(value, space.grid.ndim if space.grid else 0)
        self.varies = self._place is not None
        self._space = space
        self._function: Any = value if self.varies else None
        self._average: Map | None = None
        self._rows = (self._sample(0.0) if self.varies else space.field(value, "potential"))[None]

    def _sample(self, t: float) -> Floats:
        def at_time(*coordinates: Floats) -> Any:
            if self._place == _BY_NAME:
                return self._function(*coordinates, t=t)
            return self._function(*coordinates[: self._place], t, *coordinates[self._place :])

        row = self._space.field(self._space.sample(at_time, "potential"), "potential")
        return self._average(row) if self._average else row

    def averaged(self, average: Map) -> "Potential":
        coarse = copy.copy(self)
        coarse._average, coarse._rows = average, average(self._rows[0])[None]
        return coarse

    def at(self, times: Floats) -> Floats:
        """One row, or one for each time. Stationary problems have the time NaN."""
        if not self.varies:
            return self._rows
        if np.isnan(times).any():
            raise ValueError("potential depends on t, so the game has no stationary solution")
        out = np.empty((len(times), self._rows.shape[1]))
        for n, t in enumerate(times):
            try:
                out[n] = self._sample(float(t))
            except ValueError as error:
                raise ValueError(f"{error} at time t = {t:.6g}") from error
        return out


def _place_of_time(function: Any, axes: int) -> int | None:
    """Where a function of the coordinates also takes `t`, if it does."""
    try:
        parameters = inspect.signature(function).parameters
    except (TypeError, ValueError):
        return None
    time = parameters.get("t")
    if time is None or time.default is not time.empty or (len(parameters) == axes == 1):
        return None
    place = list(parameters).index("t")
    return place if place < axes else _BY_NAME
