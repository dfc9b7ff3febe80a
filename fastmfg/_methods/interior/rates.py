"""The central path with barriers on θ and on the chosen rates.

With a local increasing coupling, a game is a convex program in θ and the fluxes θa, and u is the
multiplier of its flow equation. The barrier keeps some players in every state and on every edge, so
a step sees the whole game, where Newton's method alone moves a front by one state. Games without
such a potential have the same equations, and take the same steps.

The path starts from an even crowd. What that lacks to satisfy the flow equation is kept as a
source, which falls with the barrier: so θ has room to be positive even where few can be.

Such a path is smooth only if the first barrier outweighs the costs of the solution. A plan does not
show those beforehand: its last few players may be very dear to move. Steps then become short, and
the barrier is raised while the source goes on falling, as if it had started higher.
"""

import math
from typing import Protocol

import numpy as np

from fastmfg._methods.interior.barrier import Barrier
from fastmfg._methods.interior.path import FALL, Path, Progress
from fastmfg.kernels.barrier import Aim
from fastmfg.kernels.jit import Floats

# The share of its residual that a step's linear solver may leave. After a step shorter than the
# second figure it is less, since the error of the direction may have been what cut that step short.
_RTOL, _SHORT = 0.01, 0.5
# After a step shorter than this, the barrier is too low, and aims to rise by the second factor.
_BLOCKED, _RISE = 0.2, 5.0
# A source of this share is as good as none. It waits there until the barrier has undone its rise,
# which would otherwise stay in the levels of u that the target leaves free.
_SLIGHT = 1e-10
# Newton's method gets the iterate at this relative gap, again after each further fall by the
# second factor, and not below the third, where the path is lost in rounding.
_FIRST_GAP, _FURTHER, _LAST_GAP = 3e-6, 1e-3, 1e-15
# Below this, products of θ underflow.
_LEAST_MU = 1e-120
# Down to this relative gap, the barrier is felt in every state. Costs below this share of the
# game's own, or of 1, are as good as none.
_SMOOTH_GAP = 1e-4
# A full step that brings a target nearer by less than this share has not approached it.
_APPROACH = 0.3


class Horizon(Protocol):
    """A problem's equations along the path."""

    pair: Floats
    barrier: Barrier
    #: The size of the game's costs per unit of time.
    cost: float
    #: The factor by which the barrier may rise against the source.
    headroom: float = 1.0

    def direction(self, aim: Aim, source: float, rtol: float) -> tuple[Floats, float]:
        """The change of the pair towards this barrier and this share of the first source, and the
        share of its residual that the linear solver left."""

    def advance(self, change: Floats, aim: Aim) -> float:
        """Take a share of that step, and return the share."""

    def shortfall(self) -> float:
        """What only the path can still remove, in units of what Newton's method can bear."""
        return 0.0

    def emptiness(self) -> float:
        """Falls while a queue fills, which is progress at a nearly constant barrier."""
        return math.inf

    def has_no_end(self) -> bool:
        """Whether the pair proves that the problem has no solution."""
        return False


def emphasis(theta: Floats, aim: Aim) -> Floats:
    """A state's equations must be solved the better, the lower its barrier is."""
    return np.sqrt(theta / (aim.mu + aim.floor * theta))


class RatePath(Path):
    def __init__(self, horizon: Horizon) -> None:
        self._horizon, self._barrier = horizon, horizon.barrier
        self._first_mu = self._mu = horizon.barrier.mu
        #: The share of the first source that is left, and `Aim.floor`.
        self._source, self._floor = 1.0, 0.0
        #: The source falls as if the first barrier had been this many times higher.
        self._rise = 1.0
        self._gap, self._wanted_gap, self._shortfall = math.inf, _FIRST_GAP, math.inf

    def step(self, fall: float, last_length: float) -> Progress | None:
        horizon, aim = self._horizon, Aim(fall * self._mu, self._floor)
        share = aim.mu / self._first_mu
        source = min(self._source, max(share / self._rise, min(share, _SLIGHT)))
        rise = _RISE * self._mu / (self._first_mu * source)
        if last_length < _BLOCKED and rise < horizon.headroom and not self._floor:
            aim, self._rise = Aim(_RISE * self._mu, 0.0), max(rise, self._rise)
        rtol = _RTOL * min(max(last_length / _SHORT, 0.1), 1.0) ** 2
        change, reduction = horizon.direction(aim, source, rtol)
        if not (reduction < 1 and (length := horizon.advance(change, aim))):
            return None
        self._source += length * (source - self._source)
        self._mu = self._mu + length * (aim.mu - self._mu) if self._floor else self._barrier.mu
        return self._progress(length)

    def _progress(self, length: float) -> Progress:
        horizon, barrier, earlier = self._horizon, self._barrier, self._shortfall
        typical = barrier.typical_cost(_SMOOTH_GAP * min(horizon.cost, 1.0))
        gap, shortfall = barrier.per_player() / typical, horizon.shortfall()
        self._gap, self._shortfall, is_ripe = gap, shortfall, False
        # A target is easier to approach while the barrier still smooths the game, unless it is
        # the source that stands in the way.
        is_approaching = shortfall > 1 and gap <= _SMOOTH_GAP
        waits = is_approaching and shortfall < (1 - _APPROACH * length) * earlier
        if gap <= self._wanted_gap:
            # From here on the barrier falls only in the emptier states.
            self._floor = self._floor or FALL * self._wanted_gap * typical
            if is_ripe := shortfall <= 1 and not barrier.props_up_costs(self._mu, typical):
                self._floor, self._wanted_gap = _FURTHER * self._floor, _FURTHER * self._wanted_gap
        way = (math.inf, shortfall) if is_approaching else (self._mu / self._rise, math.inf)
        return Progress(
            length,
            gap,
            fall=1.0 if waits else FALL,
            distances=(*way, horizon.emptiness()),
            is_ripe=is_ripe,
            is_last=horizon.has_no_end() or self._wanted_gap < _LAST_GAP or self._mu < _LEAST_MU,
        )

    def is_nearly_ripe(self) -> bool:
        return self._gap <= _SMOOTH_GAP
