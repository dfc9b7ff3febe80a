"""The stationary problem.

    h - ρu = k,   Qᵀθ + inflow = 0

A state is a (2, 1, d) array. Without exits θ has mass 1 and k follows from the state; with a
discount, the true value is then u + k/ρ. With exits k is 0. A weak solution has h ≥ k where θ = 0.
"""

import functools
from dataclasses import dataclass, field

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from fastmfg._games.protocol import CoarseLevel, DiscreteGame, Point, Terms
from fastmfg._states.links import reached_from
from fastmfg.kernels.jit import Flags, Floats, Ints

NO_TIME = np.array([np.nan])


def _leading_to(graph: sp.csr_array, goals: Flags) -> Flags:
    return reached_from(graph.T, goals)


@dataclass(frozen=True)
class StationaryProblem:
    game: DiscreteGame
    #: States whose cost is infinite. `game` has no way into them, and treats them as exits.
    doomed: Ints = field(default_factory=lambda: np.empty(0, np.int64))

    @property
    def ergodic(self) -> bool:
        """Whether players pay for ever and in full, so that only k and differences of u count."""
        return not (self.game.discount or self.game.exits)

    @property
    def shape(self) -> tuple[int, int, int]:
        return 2, 1, self.game.space.size

    def state(self, u: Floats, theta: Floats) -> Floats:
        state = np.empty(self.shape)
        state[0], state[1] = u, theta
        self.impose_data(state)
        return state

    def impose_data(self, state: Floats) -> None:
        if exits := self.game.exits:
            state[0, 0, exits.states], state[1, 0, exits.states] = exits.cost, 0.0
        else:
            state[1] /= state[1].sum()

    def centred(self, state: Floats) -> Floats:
        """u without the constant that k stands for, whose rounding could swallow the costs."""
        u, theta = state[:, 0]
        if self.game.exits:
            return u
        u = u - u[np.argmax(theta)]
        return u - theta @ u / theta.sum()

    def cold_start(self) -> Floats:
        size = self.shape[2]
        return self.state(np.zeros(size), np.full(size, 1 / size))

    @property
    def times(self) -> Floats:
        return NO_TIME

    def stages(self, state: Floats) -> tuple[Floats, Floats]:
        return state[0], state[1]

    def coarsened(self, level: CoarseLevel) -> "StationaryProblem":
        return StationaryProblem(level.game)

    @functools.cached_property
    def exits(self) -> Flags:
        flags = np.zeros(self.shape[2], bool)
        if self.game.exits:
            flags[self.game.exits.states] = True
        return flags

    @functools.cached_property
    def flat_terms(self) -> Terms:
        """The terms at a flat u and a uniform θ, which show the game's scales."""
        even = np.full(self.shape[1:], 1 / self.shape[2])
        return self.game.terms(Point(0 * even, even, even), NO_TIME, derivatives=True)

    @functools.cached_property
    def weak(self) -> bool:
        """Whether some states can stay empty at a cost above k; else h - ρu = k holds in all."""
        game, links = self.game, self.game.links
        if not self.ergodic:
            return False
        idle = self.flat_terms.rates[0]
        if game.space.grid and links.lattice and (idle[:, links.used] > 0).all():
            return False
        part = connected_components(links.matrix(idle), connection="strong")[1]
        return len(np.unique(part[~self.deserted])) > 1 or self._tempts(self.deserted)

    @functools.cached_property
    def deserted(self) -> Flags:
        """The exits, and the states that players are forced out of with no way back."""
        game, links, forced = self.game, self.game.links, self.game.forced_rates()
        if game.exits or forced is None or not forced.any() or game.space.grid:
            return self.exits
        part = connected_components(links.matrix(game.edges()), connection="strong")[1]
        leaking = np.zeros(links.size, bool)
        leaking[links.ends[(forced > 0) & (part[links.ends] != part[links.ends[::-1]])]] = True
        deserted = _leading_to(links.matrix(forced), leaking)
        # With a discount, nothing keeps players from choosing to pass through such states.
        return self.exits if game.discount and self._tempts(deserted) else deserted

    def _tempts(self, states: Flags) -> bool:
        """Whether some edge enters these states from outside."""
        ends = self.game.links.ends
        return bool(((self.game.edges() > 0) & ~states[ends] & states[ends[::-1]]).any())

    def slowest_rate(self, theta: Floats, pace: float) -> float:
        """The inverse of the time over which errors add up, as far as the game shows it."""
        game = self.game
        if game.inflow is not None:
            # By Little's law this is the mean stay; where nobody is, it may be far longer.
            return game.discount or 1e-4 * min(pace, game.inflow.sum() / max(theta.sum(), 1e-100))
        if game.discount or game.space.grid:
            return game.discount or pace
        idle = self.flat_terms.rates
        return max(idle[idle > 0].min(initial=pace), 1e-12 * pace)

    def balance(self, state: Floats) -> None:
        """Scale a nearly stationary θ, within its error, so that as many leave as enter."""
        game = self.game
        if game.exits is None or game.inflow is None:
            return
        for _ in range(50):  # rates may depend on θ
            flow = game.terms(Point(state[0], state[1], state[1]), NO_TIME).flow
            ratio = game.inflow.sum() / flow[0, self.exits].sum()
            if not 1e-14 < abs(ratio - 1) < 1e-6:
                break
            state[1] *= ratio


def stationary_problem(game: DiscreteGame) -> StationaryProblem:
    """Refuse a game in which not all who enter can leave, and set its dead ends apart."""
    game.inflow_at(NO_TIME)  # refuses one that varies
    if game.exits and game.inflow is None:
        raise ValueError("a stationary game with exits needs inflow, or it is empty")
    problem = StationaryProblem(game)
    if game.inflow is None:
        return problem
    if not game.exits:
        raise ValueError("a stationary game with inflow needs exits, or its mass grows for ever")
    trapped = _never_sure_to_reach(game, problem.exits)
    if (stuck := trapped & (game.inflow > 0)).any():
        raise ValueError(
            f"inflow enters {game.space.describe(int(np.argmax(stuck)))}, from which no path "
            "is sure to lead to one of the exits"
        )
    if game.discount or not trapped.any():
        return problem
    # Nobody can be in a dead end, so its costs are those of an empty state, and are paid for ever.
    dead = ~_leading_to(game.links.matrix(game.edges()), problem.exits)
    crowd = np.where(trapped, 0.0, 1 / len(dead))[None]
    costs = game.terms(Point(0 * crowd, crowd, crowd), NO_TIME).h[0]
    if (gaining := dead & (costs < 0)).any():
        raise ValueError(
            f"{game.space.describe(int(np.argmax(gaining)))} has a negative cost and no path to "
            "an exit, so players would stay for ever; give the game a discount"
        )
    free = dead & ~_leading_to(game.links.matrix(_forced(game)), costs > 0)
    doomed = np.flatnonzero(_never_sure_to_reach(game, problem.exits | free))
    return StationaryProblem(game.without(doomed, np.flatnonzero(free)), doomed)


def _forced(game: DiscreteGame) -> Floats | float:
    return 0.0 if (forced := game.forced_rates()) is None else forced


def _never_sure_to_reach(game: DiscreteGame, goals: Flags) -> Flags:
    """The states from which no choice of rates reaches the goals with probability 1."""
    links, edges, lost = game.links, game.edges(), np.zeros(len(goals), bool)
    while (cut_off := ~(_leading_to(links.matrix(edges * ~lost[links.ends]), goals) | lost)).any():
        lost = _leading_to(links.matrix(_forced(game)), lost | cut_off)
    return lost
