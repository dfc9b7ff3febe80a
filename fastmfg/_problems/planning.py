"""Planning: the last θ is prescribed, and the terminal cost that brings it about is unknown."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from fastmfg._games.protocol import CoarseLevel
from fastmfg._problems.deformation import Deformation
from fastmfg._problems.equations import Equations
from fastmfg._problems.in_time import TerminalProblem, TimeProblem
from fastmfg.kernels.jit import Floats

# The share of the tolerance that may be spent on mass where the target is empty, and the share of
# that which lifts its thinnest tails.
_SLACK, _LIFT = 0.5, 0.2
# On the way, stragglers count against this many times the number that is allowed.
_STRAGGLER_SIZE = 1000


@dataclass(frozen=True)
class PlanningProblem(TimeProblem):
    target: Floats
    #: The mass that may remain where the target is empty.
    slack: float = 0.0

    def loosened(self, tol: float) -> Self:
        """Tails far below the tolerance would only make the terminal cost steep."""
        slack = _SLACK * tol * self.target.max()
        least = _LIFT * slack / len(self.target)
        target = np.where(self.target > 0, np.maximum(self.target, least), 0.0)
        return replace(self, target=target / target.sum(), slack=slack)

    def cold_start(self) -> Floats:
        share = (self.mesh.t / self.mesh.horizon)[:, None]
        theta = 0.5 * (self.even_crowd() + (1 - share) * self.initial + share * self.target)
        return self.state(np.zeros(len(self.target)), theta)

    def coarsened(self, level: CoarseLevel) -> Self:
        initial, target = level.gather(self.initial), level.gather(self.target)
        return replace(self, game=level.game, initial=initial, target=target)

    def as_players_see_it(self, state: Floats) -> TerminalProblem:
        return TerminalProblem(self.game, self.mesh, self.initial, state[0, -1].copy())


class PlanningEquations(Equations):
    """The last row is the miss of the target."""

    problem: PlanningProblem
    #: The last row of the Jacobian is δθ - give · δu. A method may set it, to hold u back.
    give: Floats | float = 0.0
    #: How far the deformed game lets θ exceed the target, per unit of terminal cost.
    penalty = 0.0

    def _end_defect(self, u: Floats, theta: Floats, deformation: Deformation) -> Floats:
        """No finite cost empties a state. So the states that the target leaves empty share one
        terminal cost, which is raised until only a few stragglers remain in them."""
        target, empty = self.problem.target, self.problem.target == 0
        stragglers = min(theta[empty].sum(), self.problem.slack + deformation.stragglers)
        self.penalty = deformation.lenience / len(theta)
        miss = np.where(empty, 0.0, theta - ((1 - stragglers) * target + self.penalty * u))
        excess = theta[empty].max(initial=0.0) / target.max()
        if deformation.lenience:
            excess = 0.0
        elif deformation.stragglers:
            excess = (theta[empty].sum() - stragglers) / (_STRAGGLER_SIZE * deformation.stragglers)
        self.missed = float(max(np.abs(miss).max() / target.max(), excess))
        return miss

    def _end_response(self, theta: Floats) -> float:
        return 0.0

    def _end_change(self, u: Floats, theta: Floats) -> Floats:
        return theta - self.give * u

    def prepare_sweep(self, value_rows: Floats) -> None:
        """Sweeps hold the last u as it is."""
        value_rows[-1] = 0.0
