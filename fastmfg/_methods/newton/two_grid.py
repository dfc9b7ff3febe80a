"""A coarse grid's help with Newton's linear system, after Atkinson and Brakhage.

Sweeps leave the coupling between u and θ, and diffusion confines that to smooth modes. So a grid
with a fraction of the states can solve for it, which about halves the sweeps on the fine one.
"""

import math

import numpy as np

from fastmfg._games.protocol import CoarseLevel
from fastmfg._linear import krylov
from fastmfg._problems.deformation import Deformation
from fastmfg._problems.equations import TerminalEquations
from fastmfg._problems.in_time import TerminalProblem
from fastmfg._problems.sweeps import Sweeps
from fastmfg._support.vectors import Buffer, Workspace, combine, rows
from fastmfg.kernels.jit import Floats

# The coarse grid has at least this many times fewer states. One with an eighth, as halving three
# axes gives, costs about as much as it saves, and its arrays show beside the fine ones.
# Up to the second figure, a coarser one helps about as much, in less time and memory.
_SHRINKING, _MOST_SHRINKING = 9, 70
# Its operator differs from the fine one by more than this anyway.
_STOPPING = krylov.Stopping(rtol=0.05, limit=40)
# Moving data needs temporaries as large as the fine data, so each field goes in this many pieces.
_PIECES = 3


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
        size = problem.shape[2]
        small = [x for x in levels if x.spread and _SHRINKING * x.game.space.size <= size]
        useful = [x for x in small if _MOST_SHRINKING * x.game.space.size >= size] or small[:1]
        return cls(problem, useful[-1]) if useful else None

    @property
    def sweep_count(self) -> float:
        """Counted by their size."""
        return self._sweeps.count * self._share

    def linearise(self, pair: Floats, deformation: Deformation, weights: Floats) -> None:
        coarse = np.stack((self._level.average(pair[0]), self._gather(pair[1])))
        self._sweeps.equations.evaluate(coarse, deformation)
        self._sweeps.factor()
        self._weights = weights * [[1.0], [self._cells**-2]]

    def _gather(self, theta: Floats) -> Floats:
        means = []
        for piece in np.array_split(theta, _PIECES):
            if self._exits:  # those who have left are no part of the density
                piece = piece.copy()
                piece[:, self._exits.states] = 0.0
            means.append(self._level.average(piece))
        return np.concatenate(means) * self._cells

    def __call__(self, move: Floats, out: Floats, scratch: Floats) -> None:
        """out = the sweeps' `move`, and all that its change of θ sets off on the coarse grid."""
        equations, workspace = self._sweeps.equations, Workspace()
        # A fine vector holds nine coarse ones, and six are needed.
        shape = equations.problem.shape
        vectors = scratch.reshape(-1)[: 6 * math.prod(shape)].reshape(6, -1)
        right, further = vectors[:2].reshape(2, *shape)
        workspace.krylov = tuple(map(Buffer, vectors[2:]))
        equations.respond(self._gather(move[1]), right[0], right[1])
        self._sweeps.apply(right[0], right[1])
        system = krylov.System(self._sweeps.precondition_jacobian, self._weights, right)
        krylov.solve_general(system, further, _STOPPING, workspace, memory=0)
        further[1] /= self._cells
        if exits := self._level.game.exits:
            further[:, :, exits.states] = 0.0
        assert self._level.spread
        pieces = (np.array_split(rows(x), 2 * _PIECES) for x in (further, out))
        for piece, target in zip(*pieces, strict=True):
            self._level.spread(piece, out=target)
        if self._exits:
            out[:, :, self._exits.states] = 0.0
        combine(1.0, move, 1.0, out)
