"""The states' own part of a primal-dual interior-point step.

Players in a state choose a rate a on each edge out of it, at the cost

    L = c^(r-1) (Σ a² / mobility)^(r/2) / r        with 1/r + 1/exponent = 1, and congestion c,
    L = Σ (a ln(a / mobility) - a + mobility) / sharpness        under the exponential flux.

The bounds θ ≥ 0, a ≥ 0 and a ≤ cap have the multipliers s, z and y. With p = u_j - u_i, the central
path is

    ∂L/∂a + p = z - y,        s = a z = (cap - a) y = μ / θ,

and the players' Hamiltonian is lowered by those three products. Linearised, these equations give

    M δa = -(e + δp + v δθ / θ),        M = ∂²L/∂a² + z / a + y / (cap - a),

where M is diagonal, plus a matrix of rank one unless the exponent is 2. Eliminating δa leaves a
Newton system in u and θ of the usual form.
"""

from typing import NamedTuple

import numpy as np
from numba import prange

from .jit import Flags, Floats, Ints, leaf, parallel_kernel

# A rate stays this far below its cap, relatively, so that the difference has a digit or two.
_ROUNDING = 1e-14


class Choices(NamedTuple):
    """The edges on which players choose a rate, in CSR form."""

    starts: Ints
    targets: Ints
    sides: Ints
    links: Ints
    mobility: Floats
    #: Infinite where there is none.
    cap: Floats
    #: r, the exponent of the rates in L.
    power: float
    sharpness: float
    #: The states that players can reach, other than exits.
    inside: Flags


class Iterate(NamedTuple):
    """Arrays have one row per time. Those of congestion have no columns if there is none."""

    u: Floats
    theta: Floats
    a: Floats
    z: Floats
    #: Without columns if no rate has a cap.
    y: Floats
    s: Floats
    congestion: Floats
    #: ∂ ln c / ∂θ.
    growth: Floats


class Condensed(NamedTuple):
    """`h`, `flow`, `slope` and `rates` are added to. The last three may have no columns."""

    h: Floats
    flow: Floats
    slope: Floats
    rates: Floats
    curvature: Floats
    #: L.
    effort: Floats
    crowding: Floats
    #: The rank-one part of θ M⁻¹ is `cross_weight` g gᵀ, with g in `cross_rates`.
    cross_rates: Floats
    cross_weight: Floats


class Aim(NamedTuple):
    """The barrier per player is mu / θ + floor."""

    mu: float
    floor: float


class Change(NamedTuple):
    u: Floats
    theta: Floats
    a: Floats


class _State(NamedTuple):
    #: ∂L/∂a = scale · a / mobility, and ∂²L/∂a² has the rank-one part bend · (a / mobility)².
    scale: float
    bend: float
    #: The relative change of L with that of θ.
    crowding: float
    barrier: float


class _Edge(NamedTuple):
    marginal: float
    #: The inverse of M's diagonal part.
    ease: float
    e: float
    #: z - y.
    bound: float
    #: M a - z + y, without cancellation.
    pull: float
    #: cap · y.
    toll: float
    barriers: int


@leaf
def _barrier(at: Iterate, n: int, i: int, aim: Aim) -> float:
    return aim.mu / at.theta[n, i] + aim.floor


@leaf
def _state(choices: Choices, at: Iterate, n: int, i: int, aim: Aim) -> _State:
    r, scale, bend, crowding = choices.power, 1.0, 0.0, 0.0
    if at.congestion.shape[1]:
        scale = at.congestion[n, i] ** (r - 1.0)
        crowding = (r - 1.0) * at.growth[n, i] * at.theta[n, i]
    if r != 2.0 and choices.starts[i] < choices.starts[i + 1]:
        square = 0.0
        for k in range(choices.starts[i], choices.starts[i + 1]):
            square += at.a[n, k] ** 2 / choices.mobility[k]
        scale *= square ** (0.5 * r - 1.0)
        bend = (r - 2.0) * scale / square
    return _State(scale, bend, crowding, _barrier(at, n, i, aim))


@leaf
def _edge(choices: Choices, at: Iterate, n: int, i: int, k: int, state: _State) -> _Edge:
    a, z, stiffness = at.a[n, k], at.z[n, k], state.scale / choices.mobility[k]
    marginal, inverse = stiffness * a, 1.0 / a
    pull = (choices.power - 1.0) * marginal
    if choices.sharpness > 0.0:
        pull = 1.0 / choices.sharpness
        marginal, stiffness = pull * np.log(a / choices.mobility[k]), pull * inverse
    e = marginal + (at.u[n, choices.targets[k]] - at.u[n, i]) - state.barrier * inverse
    stiffness += z * inverse
    if at.y.shape[1] == 0 or choices.cap[k] == np.inf:
        return _Edge(marginal, 1.0 / stiffness, e, z, pull, 0.0, 1)
    y, cap = at.y[n, k], choices.cap[k]
    near = 1.0 / (cap - a)
    e, pull = e + state.barrier * near, pull + cap * y * near
    return _Edge(marginal, 1.0 / (stiffness + y * near), e, z - y, pull, cap * y, 2)


@leaf
def _condense_state(
    choices: Choices, at: Iterate, n: int, i: int, aim: Aim, out: Condensed
) -> None:
    state, theta = _state(choices, at, n, i, aim), at.theta[n, i]
    first, last = choices.starts[i], choices.starts[i + 1]
    # By Sherman and Morrison, M⁻¹x = ease · (x - weight · t Σ t ease x), with t = a / mobility.
    weight = along_e = along_pull = along_marginal = 0.0
    if state.bend != 0.0:
        for k in range(first, last):
            edge, t = _edge(choices, at, n, i, k, state), at.a[n, k] / choices.mobility[k]
            weight += t * edge.ease * t
            along_e += t * edge.ease * edge.e
            along_pull += t * edge.ease * edge.pull
            along_marginal += t * edge.ease * edge.marginal
        weight = state.bend / (1.0 + state.bend * weight)
    effort, h, stake = 0.0, -state.barrier, at.s[n, i]
    for k in range(first, last):
        edge, a, j = _edge(choices, at, n, i, k, state), at.a[n, k], choices.targets[k]
        side, link = choices.sides[k], choices.links[k]
        lag, rate, crowding = edge.e, edge.pull, edge.marginal
        if out.cross_weight.shape[1]:
            t = a / choices.mobility[k]
            lag, rate = lag - weight * t * along_e, rate - weight * t * along_pull
            crowding -= weight * t * along_marginal
            out.cross_rates[n, side, link] = t * edge.ease
        lag, rate, crowding = (
            edge.ease * lag,
            edge.ease * rate,
            -state.crowding * edge.ease * crowding,
        )
        if choices.sharpness > 0.0:
            effort += edge.marginal * a - (a - choices.mobility[k]) / choices.sharpness
        else:
            effort += edge.marginal * a / choices.power
        h += a * (at.u[n, j] - at.u[n, i]) - edge.barriers * state.barrier - edge.bound * lag
        stake += edge.toll + edge.bound * (rate + crowding)
        out.flow[n, i] -= theta * (a - lag)
        out.flow[n, j] += theta * (a - lag)
        out.rates[n, side, link] += rate
        out.curvature[n, link] += theta * edge.ease
        if out.crowding.shape[2]:
            out.crowding[n, side, link] = crowding
    out.h[n, i] += h + effort
    out.slope[n, i] += (stake + state.crowding * effort) / theta
    out.effort[n, i] = effort
    if out.cross_weight.shape[1]:
        out.cross_weight[n, i] = -theta * weight


@leaf
def _condense_row(
    choices: Choices, at: Iterate, n: int, aim: Aim, base: Floats, out: Condensed
) -> None:
    for link in range(base.shape[1]):
        out.rates[n, 0, link], out.rates[n, 1, link] = base[0, link], base[1, link]
        out.curvature[n, link] = 0.0
    for i in range(len(choices.inside)):
        if choices.inside[i]:
            _condense_state(choices, at, n, i, aim, out)


@parallel_kernel
def condense(choices: Choices, at: Iterate, aim: Aim, base: Floats, out: Condensed) -> None:
    """The terms of the Newton system in u and θ, for a step towards the barrier `aim`.

    `base` holds the rates that nobody chooses, for one time or for all.
    """
    stride = 1 if len(base) > 1 else 0
    for n in prange(len(at.u)):
        _condense_row(choices, at, n, aim, base[n * stride], out)


@leaf
def _falls(value: float, fall: float, multiplier: float, barrier: float, phi: float) -> float:
    """The relative fall of a multiplier, if its bound's slack `value` falls by the share `fall`."""
    return 1.0 - barrier / (value * multiplier) - fall + phi


@leaf
def _count_overshoot(fall: float, lengths: Floats, overshoot: Floats) -> None:
    if not fall <= 1.0:
        for k in range(len(lengths)):
            if lengths[k] * fall <= 1.0:
                break
            overshoot[k] += (lengths[k] * fall - 1.0) ** 2


@leaf
def _expand_state(choices: Choices, at: Iterate, n: int, i: int, aim: Aim, change: Change) -> None:
    state, phi = _state(choices, at, n, i, aim), change.theta[n, i] / at.theta[n, i]
    first, last, weight, along = choices.starts[i], choices.starts[i + 1], 0.0, 0.0
    for k in range(first, last):
        edge = _edge(choices, at, n, i, k, state)
        slope = change.u[n, choices.targets[k]] - change.u[n, i]
        push = edge.e + slope + (edge.bound + state.crowding * edge.marginal) * phi
        change.a[n, k] = -edge.ease * push
        if state.bend != 0.0:
            t = at.a[n, k] / choices.mobility[k]
            weight += t * edge.ease * t
            along += t * edge.ease * push
    if state.bend != 0.0:
        along *= state.bend / (1.0 + state.bend * weight)
        for k in range(first, last):
            ease = _edge(choices, at, n, i, k, state).ease
            change.a[n, k] += ease * along * at.a[n, k] / choices.mobility[k]


@leaf
def _expand_row(
    choices: Choices, at: Iterate, n: int, aim: Aim, change: Change, lengths: Floats, out: Floats
) -> None:
    for i in range(len(choices.inside)):
        if not choices.inside[i]:
            continue
        _expand_state(choices, at, n, i, aim, change)
        barrier, phi = _barrier(at, n, i, aim), change.theta[n, i] / at.theta[n, i]
        _count_overshoot(-phi, lengths, out)
        _count_overshoot(_falls(1.0, 0.0, at.s[n, i], barrier, phi), lengths, out)
        for k in range(choices.starts[i], choices.starts[i + 1]):
            a, fall = at.a[n, k], -change.a[n, k] / at.a[n, k]
            _count_overshoot(fall, lengths, out)
            _count_overshoot(_falls(a, fall, at.z[n, k], barrier, phi), lengths, out)
            if at.y.shape[1] and choices.cap[k] < np.inf:
                room = choices.cap[k] - a
                fall = change.a[n, k] / room
                _count_overshoot(fall, lengths, out)
                _count_overshoot(_falls(room, fall, at.y[n, k], barrier, phi), lengths, out)


@parallel_kernel
def expand(
    choices: Choices, at: Iterate, aim: Aim, change: Change, lengths: Floats, overshoot: Floats
) -> None:
    """Fill `change.a`. Add to `overshoot` (times, lengths) the squares of how far steps of those
    descending lengths would take variables past their bounds, in units of their distances."""
    for n in prange(len(at.u)):
        _expand_row(choices, at, n, aim, change, lengths, overshoot[n])


class Stride(NamedTuple):
    length: float
    #: Each variable keeps at least this share of its distance from its bound.
    kept: float


@leaf
def _move_row(
    choices: Choices, at: Iterate, n: int, aim: Aim, change: Change, stride: Stride
) -> float:
    length, kept, gap = stride.length, stride.kept, 0.0
    for i in range(len(choices.inside)):
        if not choices.inside[i]:
            continue
        barrier, phi = _barrier(at, n, i, aim), change.theta[n, i] / at.theta[n, i]
        at.theta[n, i] *= max(1.0 + length * phi, kept)
        at.s[n, i] *= max(1.0 - length * _falls(1.0, 0.0, at.s[n, i], barrier, phi), kept)
        products = at.s[n, i]
        for k in range(choices.starts[i], choices.starts[i + 1]):
            a, rise = at.a[n, k], change.a[n, k]
            at.z[n, k] *= max(1.0 - length * _falls(a, -rise / a, at.z[n, k], barrier, phi), kept)
            at.a[n, k] = max(a + length * rise, kept * a)
            if at.y.shape[1] and choices.cap[k] < np.inf:
                cap, room = choices.cap[k], choices.cap[k] - a
                fall = _falls(room, rise / room, at.y[n, k], barrier, phi)
                at.y[n, k] *= max(1.0 - length * fall, kept)
                at.a[n, k] = min(at.a[n, k], cap - max(kept * room, _ROUNDING * cap))
                products += (cap - at.a[n, k]) * at.y[n, k]
            products += at.a[n, k] * at.z[n, k]
        gap += at.theta[n, i] * products
    return gap


@parallel_kernel
def move(
    choices: Choices, at: Iterate, aim: Aim, change: Change, stride: Stride, gaps: Floats
) -> None:
    """Move all but u in place, and give each time's duality gap."""
    for n in prange(len(at.u)):
        gaps[n] = _move_row(choices, at, n, aim, change, stride)
