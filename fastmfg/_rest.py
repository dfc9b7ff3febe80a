"""The stationary problem.

    h - ρu = k,   Qᵀθ + inflow = 0

A state is a (2, 1, d) array. Without exits θ has mass 1 and k follows from the state; with a
discount, the true value is then u + k/ρ. With exits k is 0. A weak solution has h ≥ k where θ = 0.
"""

import functools
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from ._games.base import Coarsening, Game, Terms
from ._links import reached_from
from .kernels.jit import Flags, Floats

NO_TIME = np.array([np.nan])


def _leading_to(graph: sp.csr_array, goals: Flags) -> Flags:
    return reached_from(graph.T, goals)


@dataclass(frozen=True)
class RestProblem:
    game: Game

    @property
    def shape(self) -> tuple[int, int, int]:
        return 2, 1, self.game._space.size

    def state(self, u: Floats, theta: Floats) -> Floats:
        state = np.empty(self.shape)
        state[0], state[1] = u, theta
        self.impose_data(state)
        return state

    def impose_data(self, state: Floats) -> None:
        if exits := self.game._exits:
            state[0, 0, exits.states], state[1, 0, exits.states] = exits.cost, 0.0
        else:
            state[1] /= state[1].sum()

    def cold_start(self) -> Floats:
        size = self.shape[2]
        return self.state(np.zeros(size), np.full(size, 1 / size))

    def has_jumps(self, state: Floats) -> bool:
        return self.game._has_jumps(state[0], state[1], NO_TIME)

    def ladder(self) -> list[Coarsening]:
        return self.game._ladder()

    def coarsened(self, level: Coarsening) -> "RestProblem":
        return RestProblem(level.game)

    @functools.cached_property
    def exits(self) -> Flags:
        flags = np.zeros(self.shape[2], bool)
        if self.game._exits:
            flags[self.game._exits.states] = True
        return flags

    @functools.cached_property
    def flat_terms(self) -> Terms:
        """The terms at a flat u and a uniform θ, which show the game's scales."""
        size = self.shape[2]
        return self.game._terms(np.zeros((1, size)), np.full((1, size), 1 / size), NO_TIME)

    @functools.cached_property
    def weak(self) -> bool:
        """Whether some states can stay empty at a cost above k; else h - ρu = k holds in all."""
        game, links = self.game, self.game._links
        if game.discount:
            return False
        if game._exits:
            return not _leading_to(links.matrix(game._edges()), self.exits).all()
        idle = self.flat_terms.rates[0]
        if game.grid and links.lattice and (idle[:, links.used] > 0).all():
            return False
        part = connected_components(links.matrix(idle), connection="strong")[1]
        return len(np.unique(part[~self.deserted])) > 1 or self._tempts(self.deserted)

    @functools.cached_property
    def deserted(self) -> Flags:
        """The exits, and the states that players are forced out of with no way back."""
        game, links, forced = self.game, self.game._links, self.game._forced_rates()
        if game._exits or forced is None or not forced.any() or game.grid:
            return self.exits
        part = connected_components(links.matrix(game._edges()), connection="strong")[1]
        leaking = np.zeros(links.size, bool)
        leaking[links.ends[(forced > 0) & (part[links.ends] != part[links.ends[::-1]])]] = True
        deserted = _leading_to(links.matrix(forced), leaking)
        # With a discount, nothing keeps players from choosing to pass through such states.
        return self.exits if game.discount and self._tempts(deserted) else deserted

    def _tempts(self, states: Flags) -> bool:
        """Whether some edge enters these states from outside."""
        ends = self.game._links.ends
        return bool(((self.game._edges() > 0) & ~states[ends] & states[ends[::-1]]).any())

    def refuse_if_unbalanced(self) -> None:
        """A stationary state needs all who enter to leave."""
        game = self.game
        if game._exits and game._inflow is None:
            raise ValueError("a stationary game with exits needs inflow, or it is empty")
        if game._inflow is None:
            return
        if not game._exits:
            raise ValueError(
                "a stationary game with inflow needs exits, or its mass grows for ever"
            )
        trapped = (game._inflow > 0) & ~_leading_to(game._links.matrix(game._edges()), self.exits)
        if trapped.any():
            state = game._space.describe(int(np.argmax(trapped)))
            raise ValueError(f"inflow enters {state}, from which no path leads to one of the exits")

    def balance(self, state: Floats) -> None:
        """Scale a converged θ, by no more than its error, so that as many leave as enter."""
        game = self.game
        assert game._inflow is not None
        for _ in range(50):  # rates may depend on θ
            flow = game._terms(state[0], state[1], NO_TIME, derivatives=False).flow
            ratio = game._inflow.sum() / flow[0, self.exits].sum()
            if not 1e-14 < abs(ratio - 1) < 1e-3:
                break
            state[1] *= ratio
