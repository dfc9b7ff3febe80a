"""Fictitious play, which finds stable equilibria also of games that are not monotone."""

import contextlib

import numpy as np

from fastmfg._methods.monitor import StepKind
from fastmfg._methods.newton.iteration import Iteration, P
from fastmfg._problems.deformation import Deformation
from fastmfg._support.validation import CostError
from fastmfg.kernels.jit import Floats

# A round goes straight on if the cosine of its angle with the last is above this.
_STRAIGHT = 0.9
# After so many other rounds, the shares are too small to get anywhere.
_MOST_TURNS = 100


def play(solver: Iteration[P], pair: Floats, tol: float, stops: tuple[int, ...]) -> bool:
    """Play in place. Newton's method tries to finish after each number of rounds in `stops`.

    In the k-th round, the share 2 / (k + 1) of the crowd adopts the best response. As in Kesten's
    rule, a round that goes straight on from the one before is not counted. Otherwise a herd that
    drifts towards its place would slow to a crawl.
    """
    turns, last = 0, np.zeros(pair[1].shape)
    with contextlib.suppress(CostError):
        for played in range(1, stops[-1] + 1):
            reached = pair.copy()
            solver.play(pair, 2 / (turns + 2))
            change = pair[1] - reached[1]
            overlap = (change * last).sum() / np.sqrt((change**2).sum() * (last**2).sum())
            turns, last = turns + (not overlap > _STRAIGHT), change
            solver.monitor.note(StepKind.PLAY)
            if not np.isfinite(pair).all():
                pair[:] = reached
                break
            if played in stops or turns == _MOST_TURNS:
                reached = pair.copy()
                if solver.solve(pair, Deformation(), tol) or solver.at_rounding:
                    return not solver.at_rounding
                pair[:] = reached
            if turns == _MOST_TURNS:
                break
    return False
