"""Reading which states of a graph are exits."""

from collections.abc import Container, Hashable, Mapping, Set
from typing import Any

import numpy as np

from fastmfg._games.exits import Exits, read_exits
from fastmfg._states import labelled
from fastmfg._states.space import Space
from fastmfg.kernels.jit import Ints


def read_graph_exits(space: Space, exits: Any, exit_cost: Any) -> Exits | None:
    """Each state is an exit of its own."""
    states = _exit_states(exits, space)
    names = [space.labels[i] if space.labels else int(i) for i in states]
    return read_exits(space, list(states[:, None]), names, exit_cost)


def _exit_states(exits: Any, space: Space) -> Ints:
    if exits is None:
        return np.empty(0, np.int64)
    if isinstance(exits, Set) and isinstance(exits, Mapping):  # the nodes of a NetworkX graph
        exits = list(exits)
    position = {label: i for i, label in enumerate(space.axes[0].entries)}
    listed = _listed_exits(exits, position)
    if listed and all(isinstance(flag, bool | np.bool_) for flag in listed):
        return np.flatnonzero(space.field(exits, "exits"))
    if len(listed) == space.size > 1 and all(np.isscalar(x) and x in (0, 1) for x in listed):
        raise ValueError("exits is ambiguous: 0 and 1 may be flags or states; give flags as bool")
    index = labelled.index_of(exits) if labelled.is_labelled(exits) else None
    keyed = index and index != listed and all(label in position for label in index)
    if keyed or (listed and isinstance(exits, Mapping)):
        raise ValueError(
            "exits gives a value for each state that it names; list only the states, "
            "and give their costs as exit_cost"
        )
    # A number is an index only if no number that could be one is a label.
    if position.keys().isdisjoint(range(space.size)):
        position |= {i: i for i in range(space.size)}
    for state in listed:
        if not isinstance(state, Hashable) or state not in position:
            ambiguous = isinstance(state, int | np.integer) and 0 <= state < space.size
            hint = "; its labels are numbers, so an index would be ambiguous" * bool(ambiguous)
            raise ValueError(f"exits names {state!r}, which is not a state of this game{hint}")
    return np.array(list(dict.fromkeys(position[state] for state in listed)), np.int64)


def _listed_exits(exits: Any, states: Container[Hashable]) -> list[Any]:
    if isinstance(exits, Mapping):
        return list(exits.values())
    if labelled.is_labelled(exits):
        return np.asarray(exits).tolist()
    is_label = isinstance(exits, tuple | frozenset) and exits in states
    return [exits] if is_label or isinstance(exits, str) or not np.iterable(exits) else list(exits)
