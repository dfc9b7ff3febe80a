"""The public `Control`, and a `ControlGame`'s functions once their names are checked."""

import functools
import numbers
from collections.abc import Callable, Collection, Mapping, Sequence, Sized
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fastmfg._games.named import Named, Values, read_names
from fastmfg._states import labelled
from fastmfg._states.lattice import Jump, axis_nodes, chain_rates
from fastmfg._states.named_space import NamedSpace
from fastmfg._states.space import Space
from fastmfg._states.spelling import spelled_as_in
from fastmfg._support import validation
from fastmfg._support.aliases import ByName, Data, Function
from fastmfg._support.functions.bytecode import usage
from fastmfg._support.functions.elementwise import is_elementwise
from fastmfg.kernels.jit import Floats

_FLOAT = np.dtype(float)

Bounds = Sequence[Data | None] | ArrayLike | Function
Jumps = Mapping[str, Mapping[float, Data]]


class Control:
    """What a player chooses at every moment, such as consumption.

    Under a tuple of names, as in `controls={("c", "h"): ...}`, it is several numbers that are
    chosen together. Functions take by name what they need: axes, those numbers, params, prices,
    `t` and `m`.

    Args:
        cost: what the choice costs per unit of time; minus the utility.
        drift: for each axis that the control moves, the whole velocity that is upwinded with it.
        bounds: the lowest and the highest value; numbers, arrays or functions. For several
            numbers, a dict of those by name.
        best: the first-order condition, solved for the control; for several numbers it returns a
            tuple. It also takes the derivatives of u: `u_a` for a drift along a, `u_aa` for a
            viscosity, and `u_z`, the change of u by a jump along z. Without it, the control is
            searched for within `bounds`.
        viscosity: for each axis, the ν = σ²/2 that is chosen. It must vanish at the ends.
        jumps: for each `Chain`, the rates of jumping to some of its values, as `{"z": {1: rate}}`.
    """

    def __init__(
        self,
        cost: Data = 0.0,
        drift: ByName | None = None,
        bounds: Bounds | Mapping[str, Bounds] = (-np.inf, np.inf),
        best: Data | None = None,
        *,
        viscosity: ByName | None = None,
        jumps: Jumps | None = None,
    ) -> None:
        moves = {"drift": drift, "viscosity": viscosity, "jumps": jumps}
        for kind, given in moves.items():
            if not isinstance(given, Mapping | None):
                example = '{"z": {1: lambda s: s}}' if kind == "jumps" else '{"a": lambda c: c}'
                raise TypeError(f"{kind} must be a dict by axis, as in {kind}={example}")
        for pair in bounds.values() if isinstance(bounds, Mapping) else [bounds]:
            if not callable(pair) and not (isinstance(pair, Sized) and len(pair) == 2):
                raise TypeError(f"bounds must be a pair (lowest, highest), not {pair!r:.60}")
        self._cost, self._bounds, self._best = cost, bounds, best
        self._drift, self._viscosity, self._jumps = (dict(x or {}) for x in moves.values())

    def __repr__(self) -> str:
        axes = dict.fromkeys((*self._drift, *self._viscosity, *self._jumps))
        return f"<Control: moves {', '.join(map(str, axes)) or 'nothing'}>"


class Field(Named):
    """A `Named` with one number per state. States that labelled data leave out get `absent`."""

    #: In all that may differ between time steps; None if that is not known.
    is_elementwise: bool | None = None

    def __init__(
        self, source: Any, label: str, known: Collection[str], space: Space, absent: float = 0.0
    ) -> None:
        self._absent = absent
        self._place_on(space)
        if not callable(source):
            source = np.array(self._checked(source, label))[()]
        super().__init__(source, label, known)

    def _place_on(self, space: Space) -> None:
        #: The shape of a result that needs no conversion.
        self._space, self._plain = space, space.shape if space.free is None else None

    def treats_each_entry(self, values: Values, names: Collection[str]) -> bool:
        """Whether it is elementwise in these names."""
        return is_elementwise(
            lambda entry: self({**values, **dict.fromkeys(names, entry)}), len(self._space.shape)
        )

    def store(self, values: Values, out: Floats) -> None:
        """Write its values into a flat array."""
        self._store_result(self(values), values, out)

    def store_parts(
        self, values: Values, split: Callable[[Any, int], Any], outs: Sequence[Floats] | Floats
    ) -> None:
        """Of a function with several results. `split` gets them, and how many axes each has."""
        for part, out in zip(split(self(values), len(self._space.shape)), outs, strict=True):
            self._store_result(part, values, out)

    def _store_result(self, result: Any, values: Values, out: Floats) -> None:
        if type(result) is np.ndarray and result.shape == self._plain and result.dtype is _FLOAT:
            out[:] = result.ravel()
            return
        if isinstance(result, float):
            out[:] = result
            return
        space, label = self._space, f"the result of {self.label}"
        if labelled.is_labelled(result):
            blindly = functools.partial(self, {name: np.nan * values[name] for name in self.names})
            labelled.refuse_mispairing(result, space.axes, blindly, label)
        out[:] = space.compress(np.broadcast_to(self._checked(result, label), space.shape))

    def flat(self, values: Values) -> Floats:
        out = np.empty(self._space.size)
        self.store(values, out)
        return out

    def warn_if_density(self, masses: Floats) -> None:
        """A function of the axes gives a mass per state, though it is often meant as a density."""
        space = self._space
        if not isinstance(space, NamedSpace) or set(self.names).isdisjoint(axis_nodes(space)):
            return
        code = getattr(self._source, "__code__", None)
        volumes = space.volume[masses > 0]
        if not np.allclose(volumes, volumes[:1], atol=0) and not (
            code and "cell_volume" in usage(code).attributes
        ):
            validation.warn(
                f"{self.label} gives the mass of each node, and the nodes are uneven, so players "
                "gather where those are close. For a density, multiply it by states.cell_volume; "
                "for masses, pass an array"
            )

    def _checked(self, value: Any, label: str) -> Floats:
        shape = self._space.shape
        if not isinstance(value, float | int | np.ndarray):
            value = labelled.align(value, self._space.axes, label, self._absent)
        array = validation.real_array(value, label)
        sides = zip(array.shape[::-1], shape[::-1], strict=False)
        if array.ndim > len(shape) or any(side not in (1, whole) for side, whole in sides):
            raise ValueError(
                f"{label} must be a number or fit the shape {shape}, not {array.shape}"
            )
        return array


class Choice(NamedTuple):
    """A `Control` in a game. Its *moves* are its drifts, then its viscosities, then its jumps."""

    names: tuple[str, ...]
    cost: Field
    drift: dict[str, Field]
    viscosity: dict[str, Field]
    jumps: dict[Jump, Field]
    #: For each name.
    bounds: tuple[tuple[Field, Field] | Field, ...]
    best: Field | None

    @property
    def label(self) -> str:
        return _label(self.names)

    @property
    def moves(self) -> list[Field]:
        return [*self.drift.values(), *self.viscosity.values(), *self.jumps.values()]

    @property
    def slopes(self) -> list[str]:
        """For each move, what `best` calls the derivative of u that it is charged."""
        return [
            *(f"u_{axis}" for axis in self.drift),
            *(f"u_{axis}{axis}" for axis in self.viscosity),
            *(f"u_{axis}" for axis, _ in self.jumps),
        ]

    @property
    def limits(self) -> list[Field]:
        return [x for each in self.bounds for x in (each if isinstance(each, tuple) else [each])]

    @property
    def functions(self) -> list[Field]:
        return [self.cost, *self.moves, *self.limits, *filter(None, [self.best])]


def with_fields(stated: Any, change: Callable[[Field], Field]) -> Any:
    """A copy of nested tuples and dicts, in which each field is changed."""
    if isinstance(stated, Field):
        return change(stated)
    if isinstance(stated, dict):
        return {key: with_fields(part, change) for key, part in stated.items()}
    if isinstance(stated, tuple):
        return getattr(stated, "_make", tuple)(with_fields(part, change) for part in stated)
    return stated


def _label(names: tuple[str, ...]) -> str:
    return names[0] if len(names) == 1 else f"({', '.join(names)})"


def read_choices(
    controls: Any, taken: Mapping[str, str]
) -> tuple[dict[tuple[str, ...], Any], dict[str, str]]:
    """Each control by its tuple of names, and the names that are then taken."""
    if controls is not None and not hasattr(controls, "items"):
        raise TypeError(f"controls must be a dict by name, not {type(controls).__name__}")
    found, taken = {}, dict(taken)
    for key, control in () if controls is None else controls.items():
        names = key if isinstance(key, tuple) and key else (key,)
        for name in names:
            taken |= read_names({name: "a control"}, "controls", taken)
        if not isinstance(control, Control):
            raise TypeError(f"controls[{key!r}] must be a Control, not {type(control).__name__}")
        found[names] = control
    return found, taken


def read_choice(
    names: tuple[str, ...], control: Control, known: tuple[str, ...], space: Space
) -> Choice:
    label, own = _label(names), (*known, *names)
    given: Any = control._bounds
    if isinstance(given, Mapping):
        given = {spelled_as_in(names, name): pair for name, pair in given.items()}
        for name in given:
            validation.choice(name, f"a name in the bounds of {label}", names)
    else:
        given = dict.fromkeys(names, given)
    choice = Choice(
        names,
        Field(control._cost, f"the cost of {label}", own, space),
        read_by_axis(control._drift, f"the drift of {label}", own, space),
        read_by_axis(control._viscosity, f"the viscosity of {label}", own, space),
        read_jumps(control._jumps, f"the jumps of {label}", own, space),
        tuple(_read_bounds(given.get(name, (None, None)), name, known, space) for name in names),
        None,
    )
    if control._best is None:
        return choice
    if len(names) > 1 and not callable(control._best):
        raise TypeError(f"best of {label} must be a function that returns {len(names)} values")
    slopes = choice.slopes
    for name in slopes[: len(choice.drift) + len(choice.viscosity)]:
        if name in own or slopes.count(name) > 1:
            raise ValueError(f"best of {label} takes {name} as a derivative of u; rename the other")
    best = Field(control._best, f"best of {label}", (*known, *dict.fromkeys(slopes)), space)
    return choice._replace(best=best)


def _read_bounds(
    given: Any, name: str, known: tuple[str, ...], space: Space
) -> tuple[Field, Field] | Field:
    if callable(given):
        return Field(given, f"the bounds of {name}", known, space)
    low, high = given
    return (
        Field(-np.inf if low is None else low, f"the lower bound of {name}", known, space),
        Field(np.inf if high is None else high, f"the upper bound of {name}", known, space),
    )


def read_jumps(given: Any, label: str, known: tuple[str, ...], space: Space) -> dict[Jump, Field]:
    chains, found = chain_rates(space), {}
    given = {} if given is None else given
    if not (isinstance(given, Mapping) and all(isinstance(x, Mapping) for x in given.values())):
        raise TypeError(f'{label} must be a dict of rates for each Chain, as {{"z": {{1: rate}}}}')
    for key, rates in given.items():
        if (axis := spelled_as_in(chains, key)) not in chains:
            raise ValueError(
                f"{label} names {axis!r}, which is not a Chain; "
                f"it may name {', '.join(chains) or 'none'}"
            )
        values = axis_nodes(space)[axis]
        for value, rate in rates.items():
            is_number = isinstance(value, numbers.Real)
            places = np.flatnonzero(is_number and np.isclose(values, float(value), 1e-9, 0))
            if len(places) != 1:
                raise ValueError(
                    f"{label} names the value {value!r}, which {axis} "
                    f"{'has more than once' if len(places) else 'lacks'}; its values are "
                    f"{np.array2string(values, threshold=12, precision=10, separator=', ')}"
                )
            name = f"the rate of {label} to {axis} = {value:g}"
            found[axis, int(places[0])] = Field(rate, name, known, space)
    return found


def read_by_axis(given: Any, label: str, known: tuple[str, ...], space: Space) -> dict[str, Field]:
    chains = chain_rates(space)
    axes = [name for name in axis_nodes(space) if name not in chains]
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise TypeError(f"{label} must be a dict by axis, with keys among {', '.join(axes)}")
    given = {spelled_as_in(axis_nodes(space), axis): value for axis, value in given.items()}
    for axis in given:
        if axis not in axes:
            reason = "a Chain, where players only jump" if axis in chains else "not an axis"
            raise ValueError(
                f"{label} names {axis!r}, which is {reason}; "
                f"it may name {', '.join(axes) or 'none'}"
            )
    return {axis: Field(x, f"{label} along {axis}", known, space) for axis, x in given.items()}
