"""The data of a solution, without its game: all that files, plots and datasets need."""

import functools
from collections.abc import Hashable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fastmfg._states.grid import Grid
from fastmfg._states.space import Space
from fastmfg.kernels.jit import Floats


@dataclass
class Paths:
    """The results, flat in the state. θ counts only those who are still in the game."""

    t: Floats | None
    u: Floats
    theta: Floats
    k: float | None = None
    exit_mass: Floats | None = None


class Facts(NamedTuple):
    """How a solve went."""

    converged: bool
    residual: float
    iterations: int
    sweeps: float
    method: str
    scheme: str | None
    history: Floats


class Contents(NamedTuple):
    space: Space
    paths: Paths
    exits: tuple[Hashable, ...]
    facts: Facts
    exploitability: float | None = None


class Record:
    #: Whether something is still to be computed from `_paths`.
    _shares_paths = False

    def __init__(self, contents: Contents) -> None:
        self._space, self._paths, self.exits, facts, self._exploitability = contents
        self.t = None if self._paths.t is None else self._paths.t.copy()
        self.k, self.exit_mass = self._paths.k, self._paths.exit_mass
        self.converged, self.residual, self.iterations = (
            facts.converged,
            facts.residual,
            facts.iterations,
        )
        self.sweeps, self.history = facts.sweeps, facts.history
        self.method, self.scheme = facts.method, facts.scheme

    @functools.cached_property
    def u(self) -> Floats:
        return self._for_the_user(self._paths.u)

    @functools.cached_property
    def theta(self) -> Floats:
        return self._for_the_user(self._paths.theta)

    def _for_the_user(self, flat: Floats) -> Floats:
        """An array that may be written to without changing what is computed on demand."""
        shaped = self._space.expand(flat)
        return shaped.copy() if self._shares_paths and np.may_share_memory(shaped, flat) else shaped

    @property
    def grid(self) -> Grid | None:
        return self._space.grid

    @property
    def labels(self) -> tuple[Hashable, ...] | None:
        return self._space.labels

    @property
    def density(self) -> Floats:
        """θ per unit of volume on a grid; θ itself on a graph."""
        return self.theta / self._space.volume
