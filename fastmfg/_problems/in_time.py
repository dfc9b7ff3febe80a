"""A game with its data in time."""

import functools
from dataclasses import dataclass, replace

import numpy as np

from fastmfg._games.costs import WholeCost
from fastmfg._games.protocol import CoarseLevel, Game, Mixing
from fastmfg._problems.schemes import TimeMesh
from fastmfg._states.links import reached_from
from fastmfg._support.threads import run
from fastmfg.kernels.equations import scale_rows
from fastmfg.kernels.jit import Flags, Floats


@dataclass(frozen=True)
class Problem:
    """A state is a (2, mesh.size + 1, d) array that holds u and θ."""

    game: Game
    mesh: TimeMesh
    initial: Floats
    terminal: Floats
    terminal_coupling: WholeCost | None = None
    #: The prescribed last θ of a planning problem, whose last u is then unknown.
    target: Floats | None = None
    #: The mass that may remain where the target is empty.
    slack: float = 0.0

    @property
    def shape(self) -> tuple[int, int, int]:
        return 2, self.mesh.size + 1, self.game._space.size

    @functools.cached_property
    def totals(self) -> Floats:
        """The mass after each step, counting those who have left."""
        arriving = 0.0 if self.game._inflow is None else self.game._inflow.sum()
        return round(self.initial.sum()) + arriving * np.cumsum(self.mesh.flow_step)

    def state(self, u: Floats, theta: Floats) -> Floats:
        """The state with these paths, but the problem's own boundary data."""
        state = np.empty(self.shape)
        own_u, own_theta = self.mesh.paths(state)
        own_u[:], own_theta[:] = u, theta
        state[0, -1] = own_u[-1]
        self.impose_data(state)
        return state

    def impose_data(self, state: Floats) -> None:
        own_u, own_theta = self.mesh.paths(state)
        state[1, 0] = own_theta[0] = self.initial
        if self.target is None and self.terminal_coupling is None:
            state[0, -1] = own_u[-1] = self.terminal
        if self.game._exits:
            state[0][:, self.game._exits.states] = self.game._exits.cost

    def restore_mass(self, state: Floats) -> None:
        run(scale_rows, state[1].size, self.totals, state[1, 1:])

    def cold_start(self) -> Floats:
        open_box = self.game.grid and self.game._links.lattice
        spread = np.ones(len(self.initial)) if open_box else self.reachable().astype(float)
        theta = spread / max(spread.sum(), 1.0)
        if self.target is not None:
            share = (self.mesh.t / self.mesh.horizon)[:, None]
            theta = 0.5 * (theta + (1 - share) * self.initial + share * self.target)
        return self.state(self.terminal, theta)

    def reachable(self) -> Flags:
        """Which states can ever hold players."""
        sources = self.initial > 0
        if self.game._inflow is not None:
            sources = sources | (self.game._inflow > 0)
        if sources.all():  # spares building the graph
            return sources
        return reached_from(self.game._links.matrix(self.game._edges()), sources)

    def mixing(self, state: Floats) -> Mixing | None:
        return self.game._mixing(state[0, :-1], state[1, 1:], self.mesh.times)

    def ladder(self) -> list[CoarseLevel]:
        return self.game._ladder()

    def coarsened(self, level: CoarseLevel) -> "Problem":
        space = level.game._space

        def distribution(theta: Floats) -> Floats:
            mass = level.average(theta) * space.volume
            return mass * (theta.sum() / (mass.sum() or 1.0))

        return replace(
            self,
            game=level.game,
            initial=distribution(self.initial),
            terminal=level.average(self.terminal),
            terminal_coupling=self.terminal_coupling
            and self.terminal_coupling.on(space, level.lift, level.average),
            target=None if self.target is None else distribution(self.target),
        )
