"""The central path of a problem in time, under the implicit scheme."""

import numpy as np

from fastmfg._linear.ladder import Ladder, Request
from fastmfg._methods.interior.barrier import Barrier
from fastmfg._methods.interior.rates import Horizon, emphasis
from fastmfg._methods.interior.start import Start
from fastmfg._problems.equations import Equations
from fastmfg._problems.linearised.in_time import InTime, Sizes
from fastmfg._problems.planning import HELD, PlanningEquations
from fastmfg._problems.reachability import proves_unreachable
from fastmfg._problems.sizes import value_sizes
from fastmfg._problems.sweeps import Sweeps
from fastmfg._support.vectors import combine
from fastmfg.kernels.barrier import Aim
from fastmfg.kernels.jit import Floats

# A mass that no cost notices.
_TRACE = 1e-40
# Newton's method can meet a target that is missed by this share of its peak.
_NEAR = 1e-4
# A proximal term, relative to θ / u, which keeps a constant in the last u from being free.
_SOFTNESS = 1e-7
# The share by which a full step lowers the give of the target.
_STIFFENING = 0.8
# The costs of empty states are held once they leave this share of the stragglers that may stay.
_MARGIN = 0.15
# At first, a cost of the barrier's size lets a state exceed its target by this much of its share.
_FIRST_GIVE = 1e-3
# A miss of this share of the tolerance is left. In a thin tail it could take any cost to remove it.
_LEFT = 0.05
# The target is suspected again whenever the terminal cost has grown by this factor.
_RISE = 10.0
# The terminal cost grows with the barrier, and with the discount. Together they may raise it by
# this factor, beyond which its rounding would decide the rates.
_HEADROOM = 1e6


class TimePath(Horizon):
    """`sweeps` count the cycles, and bring the equations, which this overwrites."""

    def __init__(self, sweeps: Sweeps, start: Start) -> None:
        self._equations: Equations = sweeps.equations
        self._sweeps, self._ladder = sweeps, Ladder(sweeps.equations.workspace)
        problem = sweeps.equations.problem
        game, mesh, self.cost = problem.game, problem.mesh, start.cost
        self.pair = problem.pair(*start.pair)
        # Without edges and with a mere trace of players, these states take no part.
        self._unreachable = ~problem.reachable()
        theta = self.pair[1, 1:]
        if self._unreachable.any():
            whole = theta.sum(axis=1, keepdims=True)
            theta[:, self._unreachable] = _TRACE
            theta *= whole / theta.sum(axis=1, keepdims=True)
        inside = ~self._unreachable
        if game.exits:
            inside[game.exits.states] = False
        self.barrier = Barrier(problem, self.pair, start.mu, inside)
        flow = self.barrier.first_flow() + self._equations.inflow
        self._source = np.diff(self.pair[1], axis=0) - mesh.flow_step[:, None] * flow
        if game.exits:
            self._source[:, game.exits.states] = 0.0

    def direction(self, aim: Aim, source: float, rtol: float) -> tuple[Floats, float]:
        equations, theta = self._equations, self.pair[1]
        self.barrier.linearise(equations.terms, aim)
        equations.assemble(self.pair)
        self.barrier.stakes[-1] += (
            np.abs(equations.terminal_slope * theta[-1]) / equations.mesh.horizon
        )
        combine(-source, self._source, 1.0, equations.residual[1, 1:])
        u_sizes = value_sizes(self.pair, equations.mesh.horizon)
        self._relax_end(u_sizes[-1], source)
        # The value equation of step n goes with the θ after it.
        theta_sizes = np.concatenate((theta[1:2], theta[1:]))
        system = InTime(equations, self.pair)
        scale = system.scale(Sizes(u_sizes, theta_sizes, emphasis(theta_sizes, aim)))
        if self.barrier.ceiling:
            self.barrier.ceiling.discount(scale[0, :-1], self.cost)
        step = self._ladder.solve(Request.scaled(system, equations.residual, rtol, scale))
        self._sweeps.count += step.sweeps
        return np.negative(step.x, out=step.x), step.reduction

    def _relax_end(self, u_sizes: Floats, source: float) -> None:
        """A terminal cost needs no barrier."""

    def advance(self, change: Floats, aim: Aim) -> float:
        problem = self._equations.problem
        length = self.barrier.advance(*problem.stages(change), aim)
        combine(length, change[0], 1.0, self.pair[0])
        if exits := problem.game.exits:
            left = self.pair[1, 1:, exits.states] + length * change[1, 1:, exits.states]
            self.pair[1, 1:, exits.states] = np.maximum(left, aim.mu / self.cost)
        problem.impose_data(self.pair)
        return length


class PlanningPath(TimePath):
    """The target moves from the first crowd to its place as the source falls, and the last θ may
    exceed it in proportion to its cost, by less at each step.

    So every problem on the way has a solution, whatever zeros the target has. The costs of empty
    states stop rising while the barrier still keeps them well above what would just suffice.
    """

    _equations: PlanningEquations

    def __init__(self, sweeps: Sweeps, start: Start) -> None:
        assert isinstance(sweeps.equations, PlanningEquations)
        super().__init__(sweeps, start)
        problem = self._problem = sweeps.equations.problem
        size = len(problem.target)
        self._give = np.full(size, _FIRST_GIVE / (start.mu * size**2 * problem.mesh.horizon))
        self._emptied, self._suspect = False, _RISE * start.cost * problem.mesh.horizon
        self.headroom = _HEADROOM * problem.mesh.fading(problem.game.discount)[0]
        self._surplus = self.pair[1, -1] - problem.target

    def _relax_end(self, u_sizes: Floats, source: float) -> None:
        (u, theta), equations, target = self.pair[:, -1], self._equations, self._problem.target
        held = self._unreachable | (self._emptied & (target == 0))
        miss = np.where(held, 0.0, theta - target - source * self._surplus - self._give * u)
        # The flow equation decides the total mass.
        miss -= target * (miss.sum() - equations.residual[1].sum())
        equations.residual[0, -1] = miss
        equations.give = np.where(held, HELD, self._give + _SOFTNESS * theta / u_sizes)

    def advance(self, change: Floats, aim: Aim) -> float:
        length = super().advance(change, aim)
        self._problem.recentre(self.pair)
        excess, target = np.abs(self._give * self.pair[0, -1]), self._problem.target
        left = _LEFT * self._problem.slack
        # The fullest state makes up for its share of all that is left in the others.
        left *= min(
            self._problem.most_stragglers / (np.minimum(excess, left).sum() * target.max()), 1
        )
        stiffening = np.where(target == 0, not self._emptied, excess > left)
        self._give[stiffening] *= 1 - _STIFFENING * length
        self._emptied = self._stragglers() <= (1.0 if self._emptied else _MARGIN)
        return length

    def _stragglers(self) -> float:
        """In units of those that Newton's method lets stay."""
        target = self._problem.target
        left = self.pair[1, -1, (target == 0) & ~self._unreachable]
        return max(left.max(initial=0.0), left.sum() * target.max()) / self._problem.most_stragglers

    def has_no_end(self) -> bool:
        """Towards a target beyond reach, the last u grows along a direction that proves it so."""
        cost = self.pair[0, -1]
        if np.ptp(cost) < self._suspect:
            return False
        self._suspect = _RISE * np.ptp(cost)
        return proves_unreachable(self._problem, cost)

    def shortfall(self) -> float:
        target = self._problem.target
        miss = np.abs(self.pair[1, -1] - target).max() / target.max()
        return max(miss / _NEAR, 0.0 if self._emptied else self._stragglers() / _MARGIN)
