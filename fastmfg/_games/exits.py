"""Where players leave a game, and where they enter."""

import functools
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fastmfg._games.schedule import Schedule
from fastmfg._states.space import Space
from fastmfg.kernels.jit import Floats, Ints


@dataclass(frozen=True)
class Exits:
    """States that players never leave. Their θ is the mass that has left through them."""

    states: Ints
    cost: Floats
    #: The exit that each of these states belongs to; a door has several cells.
    door: Ints
    names: tuple[Hashable, ...]

    def totals(self, mass: Floats) -> Floats:
        """Sum the last axis, which runs over `states`, door by door."""
        rows = mass.reshape(-1, len(self.states))
        sums = [np.bincount(self.door, row, len(self.names))[: len(self.names)] for row in rows]
        return np.reshape(sums, (*mass.shape[:-1], -1))

    def extended(self, states: Ints) -> "Exits":
        """With further states that cost nothing, and that belong to no door."""
        return Exits(
            np.append(self.states, states),
            np.append(self.cost, np.zeros(len(states))),
            np.append(self.door, np.full(len(states), len(self.names))),
            self.names,
        )


def read_exits(
    space: Space, doors: Sequence[Ints], names: Sequence[Hashable], exit_cost: Any
) -> Exits | None:
    """Each door is a set of states."""
    if not doors:
        if exit_cost is not None:
            raise ValueError("exit_cost needs exits, or an absorbing boundary")
        return None
    door = np.repeat(np.arange(len(doors)), [len(states) for states in doors])
    states, first = np.unique(np.concatenate(doors), return_index=True)
    if len(states) == space.size:
        raise ValueError("exits must leave some state that is not an exit")
    cost = space.field(0.0 if exit_cost is None else exit_cost, "exit_cost")
    return Exits(states, cost[states], door[first], tuple(names))


def read_inflow(space: Space, inflow: Any, exits: Exits | None) -> Floats | Schedule | None:
    """The mass that enters each state per unit of time; None if there is none."""
    if inflow is None:
        return None
    schedule = Schedule(inflow, "inflow", space, functools.partial(_arriving, space, exits))
    if schedule.varies:
        return schedule
    return schedule.first if schedule.first.any() else None


def _arriving(space: Space, exits: Exits | None, inflow: Any) -> Floats:
    arriving = space.field(inflow, "inflow", signed=False) * space.volume
    if exits:
        arriving[exits.states] = 0.0
    return arriving


def inside_only(
    cost: Callable[[Floats], Floats], exits: Exits | None
) -> Callable[[Floats], Floats]:
    """`cost`, blind to the players who have left, and zero for them."""
    if exits is None:
        return cost

    def restricted(theta: Floats) -> Floats:
        inside = theta.copy()
        inside[:, exits.states] = 0.0
        values = cost(inside)
        values[:, exits.states] = 0.0
        return values

    return restricted
