"""What the methods that serve every kind of problem may know of one."""

from typing import Protocol, Self

from fastmfg._games.protocol import CoarseLevel, DiscreteGame
from fastmfg.kernels.jit import Floats


class Problem(Protocol):
    """A game with its data. A *state* is an array of `shape` that holds u and then θ."""

    @property
    def game(self) -> DiscreteGame: ...

    @property
    def shape(self) -> tuple[int, int, int]:
        """(2, nodes in time, states)."""

    @property
    def times(self) -> Floats:
        """The times at which the game is evaluated; NaN if stationary."""

    def stages(self, state: Floats) -> tuple[Floats, Floats]:
        """u and θ at those times."""

    def state(self, u: Floats, theta: Floats) -> Floats:
        """The state with these paths, but the problem's own boundary data."""

    def impose_data(self, state: Floats) -> None: ...

    def cold_start(self) -> Floats: ...

    def coarsened(self, level: CoarseLevel) -> Self: ...
