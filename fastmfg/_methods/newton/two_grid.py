"""A coarse grid's help with Newton's linear system, after Atkinson and Brakhage.

Sweeps leave the coupling between u and θ, and diffusion confines that to smooth modes. So a grid
with a fraction of the states can solve for it, which about halves the sweeps on the fine one.
"""

import numpy as np

from fastmfg._games.protocol import CoarseLevel
from fastmfg._linear import krylov
from fastmfg._problems.deformation import Deformation
from fastmfg._problems.equations import TerminalEquations
from fastmfg._problems.in_time import TerminalProblem
from fastmfg._problems.sweeps import Sweeps
from fastmfg._support.vectors import Workspace, combine
from fastmfg.kernels.jit import Floats

# The coarse grid has at most this share of the states, so that solving on it costs little.
_SHARE = 1 / 8
# Its operator differs from the fine one by more than this anyway.
_STOPPING = krylov.Stopping(rtol=0.05, limit=40)


class CoarseCorrection:
    def __init__(self, problem: TerminalProblem, level: CoarseLevel) -> None:
        self._level, self._exits = level, problem.game.exits
        self._sweeps = Sweeps(TerminalEquations(problem.coarsened(level), Workspace()))
        self._cells = level.game.space.volume / problem.game.space.volume
        self._share = level.game.space.size / problem.shape[2]

    @classmethod
    def among(
        cls, problem: TerminalProblem, levels: list[CoarseLevel]
    ) -> "CoarseCorrection | None":
        small = (x for x in levels if x.spread and x.game.space.size <= _SHARE * problem.shape[2])
        return next((cls(problem, level) for level in small), None)

    @property
    def sweep_count(self) -> float:
        """Counted by their size."""
        return self._sweeps.count * self._share

    def linearise(self, state: Floats, deformation: Deformation, weights: Floats) -> None:
        coarse = np.stack((self._level.average(state[0]), self._gather(state[1])))
        self._sweeps.equations.evaluate(coarse, deformation)
        self._sweeps.factor()
        self._weights = weights * [[1.0], [self._cells**-2]]

    def _gather(self, theta: Floats) -> Floats:
        if self._exits:  # those who have left are no part of the density
            theta = theta.copy()
            theta[:, self._exits.states] = 0.0
        return self._level.average(theta) * self._cells

    def __call__(self, move: Floats, out: Floats) -> None:
        """out = the sweeps' `move`, and all that its change of θ sets off on the coarse grid."""
        equations, workspace = self._sweeps.equations, self._sweeps.equations.workspace
        right, further = (
            workspace.take(name, *equations.problem.shape) for name in ("right", "step")
        )
        equations.respond(self._gather(move[1]), right[0], right[1])
        self._sweeps.apply(right[0], right[1])
        system = krylov.System(self._sweeps.precondition_jacobian, self._weights, right)
        krylov.solve_general(system, further, _STOPPING, workspace, memory=0)
        further[1] /= self._cells
        if exits := self._level.game.exits:
            further[:, :, exits.states] = 0.0
        assert self._level.spread
        self._level.spread(further, out=out)
        if self._exits:
            out[:, :, self._exits.states] = 0.0
        combine(1.0, move, 1.0, out)
