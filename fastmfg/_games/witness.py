"""What the user's functions gave when a solve ended, to compare with when they are next needed."""

import functools
from collections.abc import Callable, Collection

import numpy as np

from fastmfg._games.costs import LocalCost
from fastmfg._games.custom.game import CustomGame
from fastmfg._games.quadratic import BuiltinGame
from fastmfg._problems.in_time import Problem
from fastmfg._problems.stationary import NO_TIME, StationaryProblem
from fastmfg._results.iterates import Paths
from fastmfg._support.functions.reading import ChangedError, Reading, uneven_crowd
from fastmfg.kernels.jit import Floats

#: The functions that the rates depend on.
STEERING = ("congestion", "aggregates")
#: Those that h depends on.
RUNNING = (*STEERING, "coupling", "interaction", "potential")

# Reading costs at a few of the times takes a part of one step of a solver.
_FEWEST_TIMES, _MOST_TIMES, _STEPS_PER_TIME = 3, 16, 8
#: Shares of the highest density, at which a cost that is the same in all states is read.
_LEVELS = np.array([np.linspace(1, 0, 128, endpoint=False), np.geomspace(1e-2, 1e-16, 128)])


class Witness:
    def __init__(self, problem: Problem | StationaryProblem, paths: Paths) -> None:
        game, theta = problem.game, np.atleast_2d(paths.theta)
        self._readings: dict[str, Reading] = {}
        if isinstance(game, CustomGame) and game._aggregates:
            crowds = _crowds(theta)
            times = problem.mesh.times if isinstance(problem, Problem) else NO_TIME
            chosen = [*_spread(0, len(times) - 1, len(crowds) - 1), 0]
            self._read("aggregates", game._aggregate, crowds, times[chosen])
        if isinstance(game, BuiltinGame):
            for cost in filter(None, (game._coupling, getattr(game, "_congestion", None))):
                self._read_local(cost, theta)
            if game._interaction:
                self._read("interaction", game._interaction, _crowds(theta))
        if isinstance(problem, Problem):
            self._read_data_in_time(problem, theta)

    def _read(self, name: str, function: Callable[..., Floats], *arguments: Floats) -> None:
        reading = Reading(function, *arguments)
        if reading.values is None:  # the last crowd is not the solution's, and may be inadmissible
            reading = Reading(function, *(rows[:-1] for rows in arguments))
        self._readings[name] = reading

    def _read_local(self, cost: LocalCost, theta: Floats) -> None:
        if cost.uniform:
            crowds = theta.max() * _LEVELS
        else:  # a threshold may matter only where each state is at its fullest
            crowds = np.concatenate((theta.max(axis=0, keepdims=True), _crowds(theta)))
        self._read(cost.name, functools.partial(_local_values, cost), crowds)

    def _read_data_in_time(self, problem: Problem, theta: Floats) -> None:
        if problem.terminal_coupling:
            self._read("terminal_coupling", problem.terminal_coupling, _crowds(theta[-1:]))
        if isinstance(problem.game, BuiltinGame) and problem.game._potential.varies:
            potential, times = problem.game._potential, problem.mesh.times
            sampled_at, rows = potential.latest
            known = rows if np.array_equal(sampled_at, times) else None
            self._readings["potential"] = Reading(potential.at, times, values=known)

    def refuse_if_changed(self, wanted: str, names: Collection[str] | None = None) -> None:
        """Raise if one of the named functions has changed; by default, if any has."""
        for name, reading in self._readings.items():
            if (names is None or name in names) and reading.has_changed():
                raise ChangedError(
                    f"{wanted} needs the game as it was solved, but the function {name} has "
                    "changed since: a variable or array that it reads has other values now. "
                    f"Read {wanted} before changing them, or give the function its own, "
                    "as in `lambda m, c=c: c * m`"
                )


def _spread(first: int, last: int, count: int) -> list[int]:
    return [last - k * (last - first) // max(count - 1, 1) for k in range(count)]


def _crowds(theta: Floats) -> Floats:
    """θ at a few times, and then an uneven crowd."""
    last = len(theta) - 1
    count = min(max(last, 1), _FEWEST_TIMES + last // _STEPS_PER_TIME, _MOST_TIMES)
    crowds = theta[[*_spread(min(1, last), last, count), last]]  # costs need not admit θ(0)
    # A cost may vanish at the equilibrium whatever its coefficient.
    crowds[-1] = uneven_crowd(theta.shape[1])
    return crowds


def _local_values(cost: LocalCost, theta: Floats) -> Floats:
    values = np.empty(theta.shape)
    cost.fill(theta, values)
    return values
