"""Stationary problems in which each class of states that no edge leaves keeps a given mass.

Such classes need not share k. So methods are handed a `ClassGame`, in which they may split the mass
as they like: players see each class rescaled to its own mass, and without a discount a class costs
more the fuller it is, until all share k.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from fastmfg._games.protocol import DiscreteGame, Mixing, Point, Terms
from fastmfg._problems.stationary import StationaryProblem
from fastmfg._states.links import reached_from
from fastmfg.kernels.jit import Floats, Ints


class Classes(NamedTuple):
    #: Each state's class, or the one that it leads to. The last holds those that nobody reaches.
    labels: Ints
    masses: Floats

    def totals(self, theta: Floats) -> Floats:
        return np.asarray(np.bincount(self.labels, theta, len(self.masses)), float)

    def scales(self, theta: Floats) -> Floats:
        """The factor in each state that gives the classes their masses."""
        return (self.masses / np.maximum(self.totals(theta), 1e-100))[self.labels]


def closed_classes(problem: StationaryProblem, initial: Floats) -> Classes | None:
    """None if `initial` says no more than that the mass is 1, or that it all leaves."""
    game, graph = problem.game, problem.game.links.matrix(problem.game.edges())
    reached = reached_from(graph, initial > 0)
    part, (sources, targets) = connected_components(graph, connection="strong")[1], graph.nonzero()
    is_open = np.isin(part, part[sources[part[sources] != part[targets]]])
    closed = reached & ~is_open & (~problem.exits | np.isin(range(len(part)), problem.doomed))
    if game.exits and closed.any():
        raise ValueError(
            f"players from initial can stay in {game.space.describe(int(np.argmax(closed)))} for "
            "ever, which a stationary game with exits cannot hold"
        )
    names, labels = np.unique(part[closed]), np.full(len(part), -1)
    if game.exits or (len(names) == 1 and reached.all()):
        return None
    labels[closed] = np.searchsorted(names, part[closed])
    for k in range(len(names) if (reached & ~closed).any() else 0):
        leading = reached_from(graph.T, labels == k) & reached & ~closed
        if (torn := leading & (labels >= 0)).any():
            raise ValueError(
                f"players from initial pass {game.space.describe(int(np.argmax(torn)))}, which "
                "leads to several classes of states that no edge leaves. Their masses depend on "
                "the way there: put initial in those classes, or solve the game in time"
            )
        labels[leading] = k
    labels[~reached] = len(names)
    return Classes(labels, np.asarray(np.bincount(labels, initial, len(names) + 1), float))


class _Wrapped(DiscreteGame):
    def __init__(self, game: DiscreteGame) -> None:
        self._game, self.space, self.links = game, game.space, game.links
        self.discount, self.continuous = game.discount, game.continuous

    def edges(self) -> Floats:
        return self._game.edges()

    def mobility(self) -> Floats:
        return self._game.mobility()

    def forced_rates(self) -> Floats | None:
        return self._game.forced_rates()


class Offset(_Wrapped):
    """The game as stated, but for a constant cost in each class, which changes no choice in it."""

    def __init__(self, game: DiscreteGame, costs: Floats) -> None:
        super().__init__(game)
        self._costs = costs

    def evaluate(self, terms: Terms, at: Point, derivatives: bool = True) -> None:
        self._game.evaluate(terms, at, derivatives)
        terms.h += self._costs


class ClassGame(_Wrapped):
    """A class costs `stiffness` times the logarithm of its mass per state."""

    def __init__(self, game: DiscreteGame, classes: Classes, stiffness: float) -> None:
        super().__init__(game)
        self._classes = classes
        self._even = np.maximum(classes.totals(np.ones(game.space.size)), 1) / game.space.size
        self._stiffness = stiffness * (classes.masses > 0)

    def seen(self, theta: Floats) -> Floats:
        """The θ of the game as stated, for one row."""
        return theta * self._classes.scales(theta[0])

    def offsets(self, theta: Floats) -> Floats:
        fullness = np.maximum(self._classes.totals(theta[0]), 1e-100) / self._even
        return (self._stiffness * np.log(fullness))[self._classes.labels]

    def first_mixing(self, u: Floats, theta: Floats, times: Floats) -> Mixing | None:
        return self._game.first_mixing(u, self.seen(theta), times)

    def evaluate(self, terms: Terms, at: Point, derivatives: bool = True) -> None:
        if "stated" not in terms.memo:
            terms.memo["stated"] = Terms.allocate(self.links, terms.times)
        stated, scales = terms.memo["stated"], self._classes.scales(at.theta[0])
        self._game.evaluate(stated, at._replace(theta=at.theta * scales), derivatives)
        terms.h[:], terms.flow[:] = stated.h + self.offsets(at.theta), stated.flow
        terms.rates[:] = stated.rates
        if derivatives:
            terms.curvature[:], terms.slope[:] = stated.curvature, stated.slope * scales
            terms.cross, terms.far = stated.cross, self._far(stated, at.theta.copy(), scales)
            crowding = stated.crowding
            terms.crowding = None if crowding is None else crowding * scales[self.links.ends]

    def _far(
        self, stated: Terms, theta: Floats, scales: Floats
    ) -> Callable[[Floats], tuple[Floats, Floats]]:
        labels, totals = self._classes.labels, np.maximum(self._classes.totals(theta[0]), 1e-100)

        def far(change: Floats) -> tuple[Floats, Floats]:
            growth = self._classes.totals(change[0]) / totals
            rescaling = -theta * scales * growth[labels]
            h, flow = stated.slope * rescaling + (self._stiffness * growth)[labels], 0 * change
            if stated.crowding is not None:
                flow += self.links.transport(stated.crowding, rescaling)
            if stated.far:
                far_h, far_flow = stated.far(change * scales + rescaling)
                h, flow = h + far_h, flow if far_flow is None else flow + far_flow
            return h, flow

        return far
