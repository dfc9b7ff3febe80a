"""The equations that the path of policies solves, in time and at rest."""

import functools
from typing import Protocol

import numpy as np

from fastmfg._games.protocol import Mixing, Point, Terms
from fastmfg._problems.equations import Equations
from fastmfg._problems.linearised.at_rest import AtRest, outruns_growth
from fastmfg._problems.linearised.core import Linearisation
from fastmfg._problems.linearised.in_time import InTime
from fastmfg._problems.protocol import Problem
from fastmfg._problems.stationary import NO_TIME, StationaryProblem
from fastmfg.kernels.jit import Floats

# At rest, a step starts as long as the game's own time scale, so that the crowd follows its
# dynamics and shuns their unstable rest points. It grows with this power of the barrier's fall.
_GROWTH = 0.7
#: Beyond this many times that time scale, the level of u and the mass would be lost in rounding.
LONGEST = 1e7
# If the path has not ended long after that, the crowd is creeping between wells. Steps then grow on
# to this length, although they have fewer right digits.
_UTMOST = 1e10
# The factor by which a step that was too long is shortened, and by which the next may grow again.
_SHORTENING = 3.0
# Rates that differ by less than this share are the same, but for the errors of a search.
_SAME = 1e-6


class Horizon(Protocol):
    problem: Problem
    #: The unknowns, which the path changes in place.
    pair: Floats
    terms: Terms

    def linearised(self, fall: float) -> tuple[Linearisation, Floats]:
        """The Jacobian and the residual from `terms`, once μ has fallen by this factor."""

    def slope(self) -> Floats:
        """That of the costs in each θ that is an unknown."""
        return self.terms.slope

    def accepts(self, step: Floats) -> bool:
        """If not, `linearised` gives a shorter step the next time."""
        return True

    def settle(self) -> None:
        """After `pair` has moved: restore its data and its mass."""


class Finite(Horizon):
    def __init__(self, equations: Equations, pair: Floats) -> None:
        self._equations, self.pair = equations, pair
        self.problem, self.terms = equations.problem, equations.terms

    def linearised(self, fall: float) -> tuple[Linearisation, Floats]:
        self._equations.assemble(self.pair)
        return InTime(self._equations, self.pair), self._equations.residual

    def slope(self) -> Floats:
        slope = self.terms.slope
        # In discrete time a step pays for the θ that it starts from, and none for the last.
        return np.vstack((slope[1:], 0 * slope[0])) if self._equations.mesh.is_explicit else slope

    def settle(self) -> None:
        problem = self._equations.problem
        if not problem.game.loses_players:
            problem.restore_mass(self.pair)
        problem.impose_data(self.pair)


class Endless(Horizon):
    """Each Newton step is one long implicit step in time. u is the true value, with its level."""

    problem: StationaryProblem

    def __init__(self, problem: StationaryProblem, pair: Floats, pace: float) -> None:
        self.problem, self.pair, self._pace = problem, pair, pace
        self.terms = Terms.allocate(problem.game.links, NO_TIME)
        #: The length of the last step, and the most that the next may have.
        self._length = self._longest = _UTMOST

    def linearised(self, fall: float) -> tuple[Linearisation, Floats]:
        problem, game, terms, (u, theta) = self.problem, self.problem.game, self.terms, self.pair
        residual = np.stack((game.discount * u - terms.h, -terms.flow))
        residual[1] -= 0.0 if game.inflow is None else game.inflow
        residual[..., problem.exits] = 0.0
        if problem.has_free_level(terms):
            k = problem.level(residual[0, 0], theta[0])
            residual[0] -= k
            u -= k / game.discount if game.discount else 0.0  # markets may read the level of u
        # With exits, all steps are long enough to reach them.
        usual = LONGEST if game.exits else min(fall**_GROWTH, LONGEST)
        length = self._length = min(max(usual, fall / LONGEST), self._longest)
        ties = problem.ties(terms)
        return AtRest(game, terms, theta[0], self._pace, self._pace / length, ties), residual

    def accepts(self, step: Floats) -> bool:
        theta, flow = self.pair[1, 0], self.terms.flow[0]
        is_fast = self._length > 1 and outruns_growth(self.terms, theta, flow, step[1, 0])
        if is_fast and self._rates_read_crowd:
            self._longest = self._length / _SHORTENING
            return False
        self._longest = min(_SHORTENING * self._longest, _UTMOST)
        return True

    @functools.cached_property
    def _rates_read_crowd(self) -> bool:
        """At a fixed policy. Otherwise no mass grows by itself, however players react to costs."""
        game, (u, theta) = self.problem.game, self.pair
        choices = game.choices()
        assert choices
        counts = np.diff(choices.first_action)
        even = Mixing.given(1 / np.repeat(counts, counts)[None])
        crowds = theta, theta * (1 - np.cos(np.arange(theta.size) ** 2) / 10)
        one, other = (game.terms(Point(u, x, x, even), self.problem.times).rates for x in crowds)
        return not np.allclose(one, other, rtol=_SAME, atol=0.0)

    def settle(self) -> None:
        self.problem.impose_data(self.pair)
        if self.problem.ergodic and not self.terms.leaving:
            self.pair[0, 0] = self.problem.centred(self.pair)
