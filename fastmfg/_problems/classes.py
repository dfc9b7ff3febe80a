"""The classes of states that no edge leaves, with the masses that a stationary problem keeps."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from fastmfg._problems.stationary import StationaryProblem
from fastmfg._states.links import is_never_left, reached_from
from fastmfg.kernels.jit import Floats, Ints


class Classes(NamedTuple):
    #: Each state's class, or the one that it leads to. The last two hold the states that nobody
    #: reaches, and those of populations with exits.
    labels: Ints
    #: 0 for those two.
    masses: Floats

    def totals(self, theta: Floats) -> Floats:
        return np.maximum(np.bincount(self.labels, theta, len(self.masses)), 1e-100, dtype=float)

    def scales(self, theta: Floats) -> Floats:
        """The factor in each state that gives the classes their masses."""
        return np.append((self.masses / self.totals(theta))[:-1], 1.0)[self.labels]

    def growth(self, theta: Floats, change: Floats) -> Floats:
        """In each state, the relative change of its class's mass."""
        sums = np.bincount(self.labels, change, len(self.masses))
        return ((self.masses > 0) * sums / self.totals(theta))[self.labels]


@dataclass(frozen=True)
class InParts(StationaryProblem):
    """Each part of the graph keeps its own mass, and has its own k."""

    parts: Ints = field(kw_only=True)
    masses: Floats = field(kw_only=True)

    def impose_data(self, pair: Floats) -> None:
        if not self.game.loses_players:
            totals = np.bincount(self.parts, pair[1, 0], len(self.masses))
            pair[1, 0] *= (self.masses / np.maximum(totals, 1e-300))[self.parts]

    def level(self, values: Floats, theta: Floats) -> Floats:
        weights = theta + 1e-100
        sums = [np.bincount(self.parts, x) for x in (weights * values, weights)]
        return sums[0][self.parts] / sums[1][self.parts]


def in_parts(problem: StationaryProblem, classes: Classes) -> InParts:
    """A state that nobody reaches goes with a class that it is joined to, if there is one."""
    graph = problem.game.links.matrix(problem.game.edges())
    count, component = connected_components(graph, connection="weak")
    reached, joined = classes.masses[classes.labels] > 0, len(classes.masses) + np.arange(count)
    joined[component[reached]] = classes.labels[reached]
    parts, masses = (
        np.where(reached, classes.labels, joined[component]),
        np.pad(classes.masses, (0, count)),
    )
    return InParts(problem.game, initial=problem.initial, parts=parts, masses=masses)


def closed_classes(problem: StationaryProblem, initial: Floats) -> Classes | None:
    """None if `initial` says no more than each population's mass does, or that all of it leaves."""
    game, populations = problem.game, problem.populations
    graph = game.links.matrix(game.edges())
    reached = reached_from(graph, initial > 0)
    part = connected_components(graph, connection="strong")[1]
    closed = reached & is_never_left(graph, part)
    has_exits = ~populations.closed[populations.of(np.arange(len(part)))]
    trapped = closed & has_exits & (~problem.exits | np.isin(range(len(part)), problem.doomed))
    if trapped.any():
        raise ValueError(
            f"players from initial can stay in {game.space.describe(int(np.argmax(trapped)))} for "
            "ever, which a stationary game with exits cannot hold"
        )
    names, labels = np.unique(part[closed & ~has_exits]), np.full(len(part), -1)
    if len(names) == populations.closed.sum() and (reached | has_exits).all():
        return None
    labels[closed & ~has_exits] = np.searchsorted(names, part[closed & ~has_exits])
    for k in range(len(names) if (reached & ~closed).any() else 0):
        leading = reached_from(graph.T, labels == k) & reached & ~closed
        if (torn := leading & (labels >= 0)).any():
            raise ValueError(
                f"players from initial pass {game.space.describe(int(np.argmax(torn)))}, which "
                "leads to several classes of states that no edge leaves. Their masses depend on "
                "the way there: put initial in those classes, or solve the game in time"
            )
        labels[leading] = k
    labels[~reached], labels[has_exits] = len(names), len(names) + 1
    masses = np.bincount(labels, initial * ~has_exits, len(names) + 2)
    return Classes(labels, np.asarray(masses, float))
