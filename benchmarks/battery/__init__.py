"""Seeded random monotone games, solved with default options and checked independently."""

from . import mixed, plain
from .trial import PROBLEMS, Trial

#: Each family makes a trial from a seed and one of `PROBLEMS`.
FAMILIES = {"mixed": mixed.draw, "plain": plain.draw}

__all__ = ["FAMILIES", "PROBLEMS", "Trial"]
