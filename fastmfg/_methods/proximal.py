"""Equilibria in mixed actions, by the proximal point method on the players' rates.

Each round solves the game in which moving away from the last round's rates has a quadratic price.
That game has continuous rates, so Newton's method serves; and it is close to the last one while the
price is high. The rounds converge in a monotone game at any price, and the faster the lower it is.
At their limit nobody pays it, so the mixture is an exact equilibrium of the game as stated.
"""

import math
from dataclasses import replace

from fastmfg._games.protocol import Mixing, Point
from fastmfg._methods.newton.iteration import LINEAR, Iteration, P
from fastmfg._problems.deformation import Deformation
from fastmfg.kernels.jit import Floats

_MOST_ROUNDS = 300
# Widths relative to the differences of u: below the least, rounding decides the mixture.
_LEAST_WIDTH, _MOST_WIDTH = 1e-9, 1e6
# A round that took no more Newton steps than this was easier than it needed to be.
_EASY = 4
# The width changes by these factors after an easy round, a hard one, and one that failed.
_AFTER_EASY, _AFTER_HARD, _AFTER_FAILURE = 0.25, 0.8, 3.0
# A round is solved to this share of the last one's error in the game as stated.
_ACCURACY = 0.01
# The narrowest mixture turns a rounding error of u into about this error of the rates.
_ROUNDING = 1e-16 / _LEAST_WIDTH
# Below that error, this many rounds without a better mixture end the search.
_IDLE_ROUNDS = 30
# So do this many in which the error has not halved: they circle, as in a game that is not monotone.
_CIRCLING = 60


def mix_actions(solver: Iteration[P], pair: Floats, mixing: Mixing, tol: float) -> Mixing | None:
    """Iterate in place from a best response. Return the mixture that the pair belongs to.

    If only rounding keeps the rounds from `tol`, the solver is left `at_rounding` at the best one.
    """
    problem, scale, settled, error = solver.problem, mixing.scale, None, 1.0
    least, best, last_round = _ROUNDING, None, _CIRCLING
    halved = math.inf
    for current in range(_MOST_ROUNDS):
        if current > last_round:
            break
        start, before = pair.copy(), solver.steps
        wanted = min(max(_ACCURACY * error, 0.3 * tol), LINEAR)
        if solver.solve(pair, Deformation(mixing=mixing), wanted, patience=_EASY):
            u, theta = problem.stages(pair)
            centre = problem.game.mixture(Point(u, theta, theta, mixing=mixing), problem.times)
            settled = replace(mixing, charged=False)
            solver.measure(pair, Deformation(mixing=settled))
            error = solver.examine(pair, tol)
            if solver.verdict.converged:
                break
            if error < halved / 2:
                halved, last_round = error, current + _CIRCLING
            if error < least:
                least, best = error, (pair.copy(), settled)
                last_round = current + _IDLE_ROUNDS
            factor = _AFTER_EASY if solver.steps - before <= _EASY else _AFTER_HARD
            width = max(factor * mixing.width, _LEAST_WIDTH * scale)
            mixing = replace(mixing, centre=centre, width=width)
        elif mixing.width < _MOST_WIDTH * scale:
            pair[:], mixing = start, replace(mixing, width=_AFTER_FAILURE * mixing.width)
        else:
            pair[:] = start
            break
    solver.at_rounding = False
    if best and not solver.verdict.converged:
        pair[:], settled = best
        solver.at_rounding = True
    return settled
