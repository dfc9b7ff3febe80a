"""Deformations that make any game easier, for continuation."""

from dataclasses import dataclass

from fastmfg._games.protocol import DiscreteGame, Mixing, Point, Terms
from fastmfg._support.vectors import clear
from fastmfg.kernels import operators
from fastmfg.kernels.jit import Floats


@dataclass(frozen=True)
class Deformation:
    """The default is the game itself."""

    #: Players react to this share of θ, mixed with the uniform distribution.
    reaction: float = 1.0
    #: Every edge gets this multiple of its typical rate as a base rate: viscosity, on a grid.
    stirring: float = 0.0
    #: How players mix actions, in a game whose rates jump.
    mixing: Mixing | None = None

    @property
    def as_stated(self) -> bool:
        """Whether this is the game itself, perhaps with players who mix at no extra price."""
        return self == Deformation(mixing=self.mixing) and not (self.mixing and self.mixing.charged)

    def seen(self, theta: Floats) -> Floats:
        if self.reaction == 1:
            return theta
        return self.reaction * theta + (1 - self.reaction) / theta.shape[-1]

    def evaluate(
        self, game: DiscreteGame, terms: Terms, u: Floats, theta: Floats, derivatives: bool = True
    ) -> None:
        """Fill `terms` for the deformed game."""
        game.evaluate(terms, Point(u, self.seen(theta), theta, self.mixing), derivatives)
        if self.mixing and not self.mixing.charged:  # the mixture is given, and does not follow u
            clear(terms.curvature)
            terms.cross = None
        if self.stirring:
            extra = self.stirring * game.mobility()[None]
            terms.rates += extra
            game.links.apply(operators.generator, extra, u, 1.0, terms.h)
            game.links.apply(operators.transport, extra, theta, 1.0, terms.flow)
        if self.reaction != 1 and derivatives:
            terms.slope *= self.reaction
            if terms.crowding is not None:
                terms.crowding *= self.reaction
            if far := terms.far:
                terms.far = lambda direction: far(self.reaction * direction)
