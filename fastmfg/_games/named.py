"""Users' functions that take what they need by name."""

import difflib
import inspect
import keyword
from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np

from fastmfg._states.sampling import free_parameters
from fastmfg._support import validation
from fastmfg._support.functions.frozen import freeze
from fastmfg._support.functions.truncation import call

Values = Mapping[str, Any]


class Named:
    """A function of some of the `known` names, or a constant in its place.

    A parameter with another name is left to its default. The function keeps the values that it
    reads now.
    """

    def __init__(self, source: Any, label: str, known: Collection[str]) -> None:
        #: What errors call it.
        self.label = label
        self.is_constant = not callable(source)
        self.names = () if self.is_constant else arguments(source, label, known)
        self._source = source if self.is_constant else freeze(source)
        # Calling by position is faster, and these functions are called thousands of times.
        self._is_positional = (
            inspect.isfunction(self._source)
            and self.names
            == (
                self._source.__code__.co_varnames[: self._source.__code__.co_argcount][
                    : len(self.names)
                ]
            )
        )

    def __call__(self, values: Values) -> Any:
        try:
            if self._is_positional:
                return self._source(*map(values.__getitem__, self.names))
            if self.is_constant:
                return self._source
            return call(self._source, **{name: values[name] for name in self.names})
        except Exception as error:
            error.add_note(f"in the function given as {self.label}")
            raise


def arguments(function: Callable[..., Any], label: str, known: Collection[str]) -> tuple[str, ...]:
    """The known names that the function takes."""
    parameters = free_parameters(function)
    listed = ", ".join(known) or "none"
    unnamed = (inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.POSITIONAL_ONLY)
    if isinstance(function, np.ufunc):
        raise TypeError(f"{label} must name its arguments, as a lambda does; known: {listed}")
    for name, parameter in parameters.items():
        if parameter.kind in unnamed or parameter.kind is parameter.VAR_KEYWORD:
            raise TypeError(f"{label} must take each argument by its own name; known: {listed}")
        if name not in known and parameter.default is parameter.empty:
            close = difflib.get_close_matches(name, list(known), 1)
            raise TypeError(
                f"{label} takes the unknown name {name!r}"
                + (f" (did you mean {close[0]!r}?)" if close else "")
                + f"; the names that it may take are {listed}"
            )
    return tuple(name for name in parameters if name in known)


def lacks_names(function: Callable[..., Any], known: Collection[str]) -> bool:
    """Whether the function can only be meant to take its arguments by position."""
    try:
        arguments(function, "", known)
    except TypeError:
        return True
    return False


class _Lookup(Named):
    def __init__(self, name: str) -> None:
        self.label, self.is_constant, self.names = "of", False, (name,)

    def __call__(self, values: Values) -> Any:
        return values[self.names[0]]


def read_observed(of: Any, known: Collection[str]) -> Named:
    """A function of the known names, or one of them."""
    return Named(of, "of", known) if callable(of) else _Lookup(validation.choice(of, "of", known))


def read_names(given: Any, label: str, taken: Mapping[str, str]) -> dict[str, Any]:
    """A dict whose keys can be arguments. `taken` says what other names already stand for."""
    if given is None:
        return {}
    if not hasattr(given, "items"):
        raise TypeError(f"{label} must be a dict by name, not {type(given).__name__}")
    for name, _ in given.items():
        if not isinstance(name, str) or not name.isidentifier() or keyword.iskeyword(name):
            raise ValueError(f"{label} has the name {name!r}, which no function could take")
        if name in taken:
            raise ValueError(f"{label} has the name {name!r}, which is already {taken[name]}")
    return dict(given.items())
