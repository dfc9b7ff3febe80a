"""Whether a cost passes through infinity between two crowds.

Beyond the pole of 0.1 / (3 - m) the formula gives a low cost again, so the equations have solutions
there. No crowd can get to them, and so no answer may be one.

1. Sample the costs on the line between the crowds. Only states that fill up are looked at.
2. If no cost turns round or changes the way it bends, there is taken to be no pole.
3. Otherwise sample again around the sharpest bend. The range of a smooth cost shrinks, and that
   of a pole grows.
"""

from collections.abc import Callable

import numpy as np

from fastmfg._games.protocol import DiscreteGame, Point, Terms
from fastmfg._problems.populations import PerPopulation
from fastmfg._problems.protocol import Problem
from fastmfg._support.validation import CostError
from fastmfg._support.vectors import peaks
from fastmfg.kernels.jit import Flags, Floats

# The first two give the slope at the start.
_SAMPLES = np.array([0.0, 1e-5, 0.25, 0.5, 0.75, 1.0])
# A change of slope below this share of the cost may be rounding.
_STRAIGHT = 1e-9
# A range that has grown by this factor shows a pole. It doubles with each look, on average.
_GROWN, _MOST_LOOKS = 1e6, 40
# Crowds with up to this many entries in all are evaluated in one call.
_FEW = 2**13


def find_pole(costs: Callable[[Floats], Floats], start: Floats, end: Floats) -> Floats | None:
    """Of the line from `start` to `end`, a crowd at which one of its `costs` has a pole.

    `costs` takes several crowds at once, along a first axis.
    """
    low, high, first = 1e-9, 1.0, None  # the start itself may have empty states
    for _ in range(_MOST_LOOKS):
        shares = low + (high - low) * _SAMPLES
        # Terms take several times the memory of their crowds.
        batches = shares.reshape(1 if len(shares) * end.size <= _FEW else len(shares), -1)
        crowds = (start + np.multiply.outer(batch, end - start) for batch in batches)
        values = np.concatenate([costs(batch)[:, end > start] for batch in crowds])
        slopes = np.diff(values, axis=0) / np.diff(_SAMPLES)[:, None]
        bends = np.diff(slopes, axis=0)
        bends[np.abs(bends) < _STRAIGHT * np.abs(values[1:-1])] = 0.0
        turning = _changes_sign(slopes) | _changes_sign(bends)
        size = np.ptp(values, axis=0)[turning].max(initial=0.0)
        first = first or size
        if not size > max(first / 8, _STRAIGHT * np.abs(values).max(initial=0.0)):
            return None
        k = int(np.argmax(np.abs(bends[:, turning]).max(axis=1)))
        if size > _GROWN * first:
            return start + shares[k + 1] * (end - start)
        low, high = shares[k], shares[k + 2]
    return None


def _changes_sign(rows: Floats) -> Flags:
    return (rows.min(axis=0) < 0) & (rows.max(axis=0) > 0)


def running_costs(game: DiscreteGame, times: Floats) -> Callable[[Floats], Floats]:
    """From (crowds, times, states) to h at a flat u."""

    def costs(crowds: Floats) -> Floats:
        theta = crowds.reshape(-1, crowds.shape[-1])
        terms = Terms.allocate(game.links, np.tile(times, len(crowds)))
        terms.wants_rates = False
        game.evaluate(terms, Point(np.zeros(theta.shape), theta, theta), derivatives=False)
        return terms.h.reshape(crowds.shape)

    return costs


def first_crowd(problem: Problem) -> Floats:
    """The one that is given, or else an even one."""
    initial = getattr(problem, "initial", None)
    return PerPopulation(problem.game).even() if initial is None else initial


def refuse_crossing(problem: Problem, pair: Floats, start: Floats) -> None:
    """Raise `CostError` if a pole lies between the crowd `start` and the pair's densest one."""
    theta, space = problem.stages(pair)[1], problem.game.space
    n = int(np.argmax(peaks(theta)))
    costs = running_costs(problem.game, problem.times[n : n + 1])
    try:
        if (crowd := find_pole(costs, start[None], theta[n : n + 1])) is None:
            return
        state = int(np.argmax(np.abs(costs(crowd[None]))))
    except CostError:  # the costs need not be defined for crowds that never form
        return
    raise CostError(
        f"the cost has a pole in {space.describe(state)} at the density "
        f"{crowd[0, state] / space.volume:.6g}, and the solver's crowd lies beyond it"
    )
