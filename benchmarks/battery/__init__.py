"""Seeded random games, solved with default options and checked independently."""

import functools
from collections.abc import Callable

from . import controls, herding, households, mixed, plain, priced
from .trial import PROBLEMS, Task, Trial

#: These have no planning problems. They also take the largest factor by which units may change.
WITH_UNITS: dict[str, Callable[..., Task]] = {
    "controls": controls.draw,
    "stopping": functools.partial(controls.draw, may_stop=True),
    "priced": priced.draw,
}
#: Each family makes a trial from a seed and one of `PROBLEMS`.
FAMILIES: dict[str, Callable[..., Task]] = {
    "mixed": mixed.draw,
    "plain": plain.draw,
    "herding": herding.draw,
    "households": households.draw,
    **WITH_UNITS,
}

__all__ = ["FAMILIES", "PROBLEMS", "WITH_UNITS", "Task", "Trial"]
