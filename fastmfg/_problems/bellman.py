"""One player's problem in an `Economy`, over one implicit step or for ever.

With `inertia` 1/δt, or 0 for ever, the value and the distribution solve

    min(stop - u,  h(Δu) - leak · u + inertia · (u_later - u)) = 0
    (inertia + death + stopping - Qᵀ) θ = inertia · θ_earlier + inflow

Policy iteration (Howard, 1960) solves the first from any start: each policy's value is below the
last one's. Stopping is kept as the *share* of a state's visitors who leave at once.
"""

import functools
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from fastmfg._games.economy import AT_ONCE, Conditions, Economy, Policy
from fastmfg._linear.direct import Factors
from fastmfg._states.links import is_never_left
from fastmfg._support.validation import CostError
from fastmfg.kernels.jit import Flags, Floats, Ints
from fastmfg.kernels.stencil import relative_peak, value_defect

#: With this inertia one step reaches the stationary distribution, to far below rounding.
FOR_EVER = 1e-40
# Without a discount a policy may have no value. Steps then cover a time that grows by this factor,
# up to so many times the game's own; beyond that, constants in u would drown its differences.
_LENGTHENING, _LONGEST = 4.0, 1e8
# Steps below this that no longer shrink are rounding.
_NOISE = 1e-7
# Against a u that rises by this much to every neighbour, nobody moves who need not.
_UPHILL = 1e6
# A region of stopping that has not settled after this many steps is creeping.
_CREEPING = 24
# A crowd has about its final shape after the inverse of this share of the game's pace.
_FORMING = 1e-2
# A front may need a step for each state that it crosses, and this many more are allowed.
_SPARE_STEPS = 200


class EndlessMass(CostError):
    """Players enter a stationary game, and some never leave."""


class Future(NamedTuple):
    inertia: float
    u: Floats


class Response(NamedTuple):
    u: Floats
    policy: Policy
    shares: Floats | None


class Equation(NamedTuple):
    """The value of a policy is u + (leak - Q)⁻¹ defect."""

    defect: Floats
    leak: Floats
    shares: Floats | None


class Bellman:
    def __init__(self, economy: Economy) -> None:
        self.economy, self.stencil = economy, economy.stencil
        self.factors = Factors(economy.stencil)

    @functools.cached_property
    def parts(self) -> Ints:
        """Each state's part of the graph, counted from 0. No edge joins two parts."""
        return connected_components(self.stencil.matrix(1.0), directed=False)[1]

    def classes(self, policy: Policy, *, by_choice: bool) -> Ints:
        """Each state's class: those that it can reach and return from, at these rates or any."""
        possible = policy.rates.copy()
        possible[: self.stencil.steered * by_choice] = 1.0
        return connected_components(self.stencil.matrix(possible), connection="strong")[1]

    def wells(self, policy: Policy, *, by_choice: bool) -> Ints:
        """The first state of each class that these rates never leave. There are none unless some
        part has several such classes."""
        classes = self.classes(policy, by_choice=by_choice)
        firsts = np.unique(classes, return_index=True)[1]
        sinks = np.sort(firsts[is_never_left(self.stencil.matrix(policy.rates), classes)[firsts]])
        return sinks if len(sinks) > len(np.unique(self.parts[sinks])) else sinks[:0]

    def own_pace(self, conditions: Conditions, policy: Policy) -> float:
        """The inverse of a time in which players can get somewhere.

        A crowd may level its costs until nobody has a reason to move. The rates are then rounding
        errors, and the pace is that at which players would move for a gain of the costs' size.
        """
        if not self.economy.reads_crowd:
            return pace(policy)
        tempting = np.full(policy.rates.shape, -np.abs(policy.h).mean())
        return max(pace(policy), pace(self.economy.respond(conditions, tempting)))

    def centred(self, values: Floats, weights: Floats | None = None) -> Floats:
        """Less their mean in each of the `parts`."""
        weights = np.ones(len(values)) if weights is None else weights + 1e-100
        means = np.bincount(self.parts, weights * values) / np.bincount(self.parts, weights)
        return values - means[self.parts]

    def equation(self, conditions: Conditions, response: Response, future: Future) -> Equation:
        """For the response's policy and shares; if it has none, for the best shares."""
        u, policy, shares = response
        defect, leak = value_defect(policy.h, conditions.leak, u, future.inertia, future.u)
        if conditions.stop is None:
            return Equation(defect, leak, None)
        if shares is None:
            gain = self.gain_of_stopping(conditions, response, future)
            # Where waiting is free, one who never stopped at a tie would never get the reward.
            shares = ((gain > 0) | ((gain == 0) & (leak == 0))).astype(float)
        stopping = _stopping_rate(shares, leak + policy.rates.sum(axis=0) + FOR_EVER)
        defect += np.where(shares > 0, stopping * (conditions.stop - u), 0.0)
        return Equation(defect, leak + stopping, shares)

    def gain_of_stopping(
        self, conditions: Conditions, response: Response, future: Future
    ) -> Floats:
        """Per unit of time, over staying until the next jump."""
        assert conditions.stop is not None
        u, policy, _ = response
        defect, leak = value_defect(policy.h, conditions.leak, u, future.inertia, future.u)
        return defect + (leak + policy.rates.sum(axis=0) + FOR_EVER) * (u - conditions.stop)

    def best_response(
        self,
        conditions: Conditions,
        u: Floats,
        future: Future | None,
        tol: float,
        slack: float = 0.0,
    ) -> Response:
        """From the start u, until a step would change it by less than `tol`, relatively.

        After a step below `slack` the policy is not computed again, and so lags behind u.
        """
        ergodic = future is None and is_ergodic(conditions)
        future = future or Future(0.0, u)
        least_leak, floor, last, idle = conditions.least_leak + future.inertia, 0.0, np.inf, 0
        for count in range(_SPARE_STEPS + self.stencil.size):
            if count == _CREEPING and conditions.stop is not None:
                u = self._penalised(conditions, u, future)
            policy = self.economy.respond(conditions, self.stencil.differences(u))
            defect, leak, shares = self.equation(conditions, Response(u, policy, None), future)
            floor = floor if count and future.inertia else typical_size(u)
            # The share of the whole way that a step covers: less than 1 while steps are short.
            reach, shift = 1.0, 0.0
            if not least_leak:
                reach = min(_LENGTHENING ** min(count, 100) / _LONGEST, 1.0)
                shift = pace(policy) / (reach * _LONGEST)
                defect = self.centred(defect) if ergodic else defect
            elif relative_peak(defect, u, floor) <= tol * least_leak:
                break  # by the maximum principle, the step is as small
            step = self.factors.step(policy.rates, leak + shift if shift else leak, defect)
            size = relative_peak(step := self.centred(step) if ergodic else step, u, floor)
            if not size < np.inf:
                raise CostError("the value overflows")
            if reach == 1 and last / 2 < size < _NOISE:  # a tiny step that is no smaller
                idle += 1
            if size <= tol * reach or idle > 2:
                if not (pinned := _pinned(defect, leak, policy, np.abs(u) + floor)).any():
                    break
                step, idle = np.where(pinned, -10 * _NOISE * (np.abs(u) + floor), step), 0
            u, last = u + step, size
            if conditions.stop is not None:
                np.copyto(u, conditions.stop, where=shares == 1)
            if size <= slack:
                break
        return Response(u, policy, shares)

    def resting_value(self, conditions: Conditions) -> Floats:
        """A start for a stationary u: the value of keeping still wherever that is allowed."""
        du = np.zeros(self.stencil.targets.shape)
        if not (conditions.least_leak and self.economy.controls):
            return np.zeros(self.stencil.size)
        du[: self.stencil.steered] = _UPHILL
        _, rates, _ = policy = self.economy.respond(conditions, du)
        costs = policy.h - np.einsum("ei,ei->i", rates, du)
        return self.factors.step(rates, conditions.leak, costs)

    def _penalised(self, conditions: Conditions, u: Floats, future: Future) -> Floats:
        """u where players can stop only at a rate, which doubles until it outruns all others.

        Policy iteration shrinks the region of stopping by one state a step. At a finite rate the
        region is felt far beyond its edge, and so shrinks as fast on any grid.
        """
        assert conditions.stop is not None
        rate, fastest = 0.0, np.inf
        while rate < fastest:
            policy = self.economy.respond(conditions, self.stencil.differences(u))
            rate = 2 * rate or conditions.least_leak + future.inertia or pace(policy) / _LONGEST
            defect, leak = value_defect(policy.h, conditions.leak, u, future.inertia, future.u)
            saving = np.maximum(u - conditions.stop, 0.0)
            self.factors.factor(policy.rates, leak + rate * (saving > 0) + pace(policy) / _LONGEST)
            u = u + self.factors.solve(defect - rate * saving)
            fastest = min(fastest, policy.rates.sum(axis=0).max())
        return u

    def losses(
        self, conditions: Conditions, rates: Floats, shares: Floats | None, inertia: float
    ) -> Floats:
        """The rate at which players leave each state for good."""
        if shares is None:
            return conditions.death
        total = conditions.leak + inertia + rates.sum(axis=0) + FOR_EVER
        return conditions.death + _stopping_rate(shares, total)

    def distribution(
        self,
        conditions: Conditions,
        rates: Floats,
        shares: Floats | None,
        earlier: Floats,
        inertia: float,
    ) -> Floats:
        """θ after one step, or in the end if `inertia` is 0."""
        if not (inertia or self.economy.is_open):
            forming = _FORMING * min(1.0, rates.sum() / len(earlier)) + FOR_EVER
            if (theta := self.factors.settled(rates, earlier, forming)) is not None:
                return theta
        losses, inertia = self.losses(conditions, rates, shares, inertia), inertia or FOR_EVER
        if self.economy.is_open:  # or a trace of those who leave at once would move on
            rates = np.where(losses < AT_ONCE, rates, 0.0)
        self.factors.factor(rates, losses + inertia)
        arriving = inertia * earlier
        if conditions.inflow is not None:
            arriving += conditions.inflow
        theta = self.factors.solve(arriving, transposed=True)
        if self.economy.is_open:
            theta[losses >= AT_ONCE] = 0.0
            theta *= arriving.any()
            if theta.sum() > FOR_EVER**-0.5 * arriving.sum() + 2 * earlier.sum():
                where = self.economy.space.describe(int(np.argmax(theta)))
                raise EndlessMass(
                    f"players enter and never leave {where}, so their mass grows for ever"
                )
        return theta


def _pinned(defect: Floats, leak: Floats, policy: Policy, sizes: Floats) -> Flags:
    """The states where a step is tiny although u is far too high.

    Against a slope near 0 the best control may be huge. Its rate then ties u to that of a
    neighbour, and each step only doubles their difference, from the size of rounding errors on.
    """
    terms = np.abs(policy.h) + typical_size(policy.h) + leak * sizes
    rounding = np.finfo(float).eps * policy.rates.sum(axis=0) * sizes
    return -defect > np.maximum(1e-3 * terms, 100 * rounding)


def _stopping_rate(shares: Floats, total: Floats) -> Floats:
    """The rate that comes first with these probabilities, against others that sum to `total`."""
    return np.where(shares < 1, total * shares / (1 - shares), AT_ONCE)


def is_ergodic(conditions: Conditions) -> bool:
    """Whether players pay for ever and in full, so that only k and differences of u count."""
    return not conditions.least_leak and conditions.stop is None and not conditions.leak.any()


def pace(policy: Policy) -> float:
    """The inverse of a time in which players get somewhere."""
    return min(1.0, policy.rates.sum() / len(policy.h)) or 1.0


def typical_size(u: Floats) -> float:
    """A size of u that neither a few huge entries nor many zeros set."""
    sample = np.sort(np.abs(u[:: 1 + len(u) // 31]))
    return sample[len(sample) // 2] + 1e-3 * min(sample[-1], 1.0) + 1e-100
