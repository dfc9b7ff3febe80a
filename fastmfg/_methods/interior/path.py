"""Following the central path.

With a local increasing coupling, a game is a convex program in θ and the fluxes θa, and u is the
multiplier of its flow equation. The barrier keeps some players in every state and on every edge, so
a step sees the whole game, where Newton's method alone moves a front by one state. Games without
such a potential have the same equations, and take the same steps.

The path starts from an even crowd. What that lacks to satisfy the flow equation is kept as a
source, which falls with the barrier: so θ has room to be positive even where few can be.
"""

import itertools
import logging
import math
from collections.abc import Iterator
from typing import Protocol

import numpy as np

from fastmfg._methods.interior.barrier import Barrier
from fastmfg._methods.monitor import Monitor
from fastmfg._problems.verdict import Verdict
from fastmfg.kernels.barrier import Aim
from fastmfg.kernels.jit import Floats

_log = logging.getLogger("fastmfg")

# The share of its residual that a step's linear solver may leave. After a step shorter than the
# second figure it is less, since the error of the direction may have been what cut that step short.
_RTOL, _SHORT = 0.01, 0.5
# A step aims at this share of the barrier after a full one, and at up to the second after none.
_BOLDEST, _WARIEST = 0.2, 0.8
# Newton's method gets the iterate at this relative gap, again after each further fall by the
# second factor, and not below the third, where the path is lost in rounding.
_FIRST_GAP, _FURTHER, _LAST_GAP = 3e-6, 1e-3, 1e-15
# Below this, products of θ underflow.
_LEAST_MU = 1e-120
# Down to this relative gap, the barrier is felt in every state.
_SMOOTH_GAP = 1e-4
# A full step that brings a target nearer by less than this share has not approached it.
_APPROACH = 0.3
# Costs below this share of the game's own, or of 1, are as good as none.
_LEAST_COST = 1e-4
# The path is given up after this many steps in which the distance has not halved.
_PATIENCE = 30


class System(Protocol):
    """A problem's equations along the path."""

    state: Floats
    barrier: Barrier
    #: The size of the game's costs per unit of time.
    cost: float

    def direction(self, aim: Aim, source: float, rtol: float) -> tuple[Floats, float]:
        """The change of the state towards this barrier and this share of the first source, and the
        share of its residual that the linear solver left."""

    def advance(self, change: Floats, aim: Aim) -> float:
        """Take a share of that step, and return the share."""

    def shortfall(self) -> float:
        """What only the path can still remove, in units of what Newton's method can bear."""
        return 0.0

    def has_no_end(self) -> bool:
        """Whether the state proves that the problem has no solution."""
        return False


def emphasis(theta: Floats, aim: Aim) -> Floats:
    """A state's equations must be solved the better, the lower its barrier is."""
    return np.sqrt(theta / (aim.mu + aim.floor * theta))


def follow(system: System, monitor: Monitor) -> Iterator[int]:
    """Yield the number of steps whenever Newton's method may be able to finish."""
    barrier, least_cost = system.barrier, _LEAST_COST * min(system.cost, 1.0)
    first_mu = mu = barrier.mu
    source, length, floor, wanted = 1.0, 1.0, 0.0, _FIRST_GAP
    waiting, earlier = False, math.inf
    falling, nearing = _Progress(), _Progress()
    for steps in itertools.count(1):
        monitor.before_step()
        aim = Aim(mu if waiting else mu * max(_WARIEST * (1 - length) ** 2, _BOLDEST), floor)
        next_source = min(source, aim.mu / first_mu)
        change, reduction = system.direction(
            aim, next_source, _RTOL * min(max(length / _SHORT, 0.1), 1.0) ** 2
        )
        if not (reduction < 1 and (length := system.advance(change, aim))):
            _log.info("the interior-point method found no direction")
            return
        source += length * (next_source - source)
        mu = mu + length * (aim.mu - mu) if floor else barrier.mu
        typical, shortfall = barrier.typical_cost(least_cost), system.shortfall()
        gap = barrier.per_player() / typical
        _log.debug("an interior-point step of length %.2g left the gap %.1e", length, gap)
        monitor.after_step(Verdict.pending(gap))
        # A target is easier to approach while the barrier still smooths the game, unless it is
        # the source that stands in the way.
        approaching = shortfall > 1 and gap <= _SMOOTH_GAP
        waiting, earlier = approaching and shortfall < (1 - _APPROACH * length) * earlier, shortfall
        if gap <= wanted:
            # From here on the barrier falls only in the emptier states.
            floor = floor or _BOLDEST * wanted * typical
            if shortfall <= 1 and not barrier.props_up_costs(mu, typical):
                yield steps
                floor, wanted, nearing = _FURTHER * floor, _FURTHER * wanted, _Progress()
        stalled = nearing.stalls(shortfall) if approaching else falling.stalls(mu)
        if stalled or system.has_no_end() or wanted < _LAST_GAP or mu < _LEAST_MU:
            _log.info("the interior-point method ends at the gap %.1e", gap)
            if stalled and gap <= _SMOOTH_GAP:
                yield steps
            return


class _Progress:
    def __init__(self) -> None:
        self._best, self._idle = math.inf, 0

    def stalls(self, distance: float) -> bool:
        halved = distance < self._best / 2
        self._best, self._idle = (distance, 0) if halved else (self._best, self._idle + 1)
        return self._idle >= _PATIENCE
