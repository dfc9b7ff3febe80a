"""An economy without prices as a `DiscreteGame` with continuous rates, for Newton's method.

On a ridge of u a control jumps from one direction to the other. Without a `Mixture`, players there
move in both directions at once, which differs from the game as stated only on ridges. With one,
they pay for leaving its centre.
"""

from collections.abc import Callable

import numpy as np

from fastmfg._games.costs import WholeCost, directional_derivative
from fastmfg._games.economy import Conditions, Economy, Policy
from fastmfg._games.protocol import DiscreteGame, Far, Point, Terms
from fastmfg._problems.economy import EconomyProblem, Mixture
from fastmfg._problems.in_time import TerminalProblem
from fastmfg._problems.schemes import TimeMesh
from fastmfg._states.links import graph_links
from fastmfg._support.functions.reading import uneven_crowd
from fastmfg.kernels.jit import Floats
from fastmfg.kernels.stencil import steered_flows

# The relative step of differences, and the change of h below which they show only rounding.
_STEP, _ROUNDING = 1e-6, 2e-15
_NO_PRICES = np.empty(0)


class RelaxedGame(DiscreteGame):
    continuous = True

    def __init__(self, economy: Economy, times: Floats, discount: float) -> None:
        self._economy, self.stencil, self._times = economy, economy.stencil, times
        self.space, self.discount, size = economy.space, discount, economy.space.size
        self.pull: Mixture | None = None
        #: As in `Economy.spread`.
        self.power = 1.0
        sources, targets = np.broadcast_arrays(np.arange(size), self.stencil.targets)
        self._used = np.flatnonzero(sources != targets)
        edges, which = np.unique((sources * size + targets).flat[self._used], return_inverse=True)
        self.links, slots = graph_links(size, *np.divmod(edges, size))
        self._slots, self._is_local = slots[which], self._reads_own_state_only()

    def in_time(self, problem: EconomyProblem, t: Floats) -> TerminalProblem:
        space, mesh, initial = self.space, TimeMesh("implicit", t[-1], len(t) - 1), problem.initial

        def final_cost(density: Floats) -> Floats:
            theta = space.compress(density) * space.volume
            return space.expand(problem.final_cost(_NO_PRICES[None], theta[None]))

        if problem.ends_by_crowd:
            coupling = WholeCost(final_cost, "terminal", space)
            return TerminalProblem(self, mesh, initial, 0 * initial, coupling)
        return TerminalProblem(
            self, mesh, initial, problem.final_cost(_NO_PRICES[None], initial[None])
        )

    def edges(self) -> Floats:
        return self._on_links(np.ones(self.stencil.targets.shape))

    def _on_links(self, values: Floats) -> Floats:
        sums = np.bincount(self._slots, values.take(self._used), 2 * self.links.count)
        return np.asarray(sums, float).reshape(2, -1)

    def respond(self, n: int, du: Floats, conditions: Conditions) -> tuple[Policy, Floats]:
        """The policy in step n, and its mean drifts."""
        self._economy.respond(conditions, du)
        if self.pull is None:
            return self._economy.spread(du, self.power)
        return self._economy.mix(du, self.pull.width, self.pull.centres[n], charged=True)

    def conditions(self, n: int, theta: Floats) -> Conditions:
        return self._economy.conditions(self._times[n], _NO_PRICES, theta)

    def _reads_own_state_only(self) -> bool:
        """A wrong guess only slows Newton's method."""
        size, last = self.space.size, len(self._times) - 1
        theta, du = uneven_crowd(size), self.stencil.differences(uneven_crowd(size))
        before = self.respond(last, du, self.conditions(last, theta))[0]
        for moved in np.random.default_rng(0).random((2, size)) < 0.5:
            after = self.respond(last, du, self.conditions(last, theta * (1 + moved)))[0]
            if (after.h != before.h)[~moved].any():
                return False
        return True

    def evaluate(self, terms: Terms, at: Point, derivatives: bool = True) -> None:
        stencil, slots = self.stencil, self.stencil.steered
        bends = np.empty((len(at.u) * derivatives, slots, slots, stencil.size))
        crowding = np.zeros(terms.rates.shape) if derivatives else terms.rates
        for n, (u, theta, mass) in enumerate(zip(*at[:3], strict=True)):
            du, conditions = stencil.differences(u), self.conditions(n, theta)
            policy = self.respond(n, du, conditions)[0]
            terms.h[n], terms.rates[n] = policy.h, self._on_links(policy.rates)
            if not derivatives:
                continue
            bends[n], own = self._bends(n, du, conditions, policy) * mass, np.zeros(du.shape)
            own[:slots] = np.maximum(-np.einsum("eei->ei", bends[n]), 0.0)
            terms.curvature[n], terms.slope[n] = self._on_links(own).sum(axis=0), 0.0
            if self._is_local:
                step = _STEP * theta + 1e-200
                fuller = self.respond(n, du, self.conditions(n, theta + step))[0]
                rise = fuller.h - policy.h
                terms.slope[n] = np.where(
                    np.abs(rise) > _ROUNDING * np.abs(policy.h), rise / step, 0
                )
                crowding[n] = self._on_links((fuller.rates - policy.rates) * (mass / step))
        terms.flow[:] = self.links.transport(terms.rates, at.mass)
        if derivatives:
            terms.crowding = crowding if crowding.any() else None
            terms.far = None if self._is_local else self._far(at)
            is_separable = not (bends * (1 - np.eye(slots))[..., None]).any()
            terms.cross = None if is_separable else self._cross(bends, terms.curvature)

    def _bends(self, n: int, du: Floats, conditions: Conditions, policy: Policy) -> Floats:
        """∂rate/∂du between the steered slots. Steps lead away from the usual kink at 0."""
        slots = self.stencil.steered
        bends = np.empty((slots, slots, self.stencil.size))
        for e in range(slots):
            step = _STEP * (np.abs(du[e]) + (np.abs(du[e]).mean() or 1e-3))
            nudged = du.copy()
            nudged[e] += (step := np.where(du[e] > 0, step, -step))
            bends[:, e] = (self.respond(n, nudged, conditions)[0].rates - policy.rates)[
                :slots
            ] / step
        return bends

    def _cross(self, bends: Floats, curvature: Floats) -> Callable[[Floats], Floats]:
        def cross(change: Floats) -> Floats:
            flow = np.empty(change.shape)
            for n, bend in enumerate(bends):
                steered_flows(self.stencil.targets, bend, change[n : n + 1], flow[n : n + 1])
            return flow + self.links.laplacian(curvature, change)

        return cross

    def _far(self, at: Point) -> Far:
        stencil, mass = self.stencil, at.mass.copy()
        differences = [stencil.differences(u) for u in at.u]

        def both(theta: Floats) -> Floats:
            found = np.empty((len(theta), 2, stencil.size))
            for n, du in enumerate(differences):
                policy = self.respond(n, du, self.conditions(n, theta[n]))[0]
                found[n] = policy.h, stencil.transport(policy.rates, mass[n])
            return found.reshape(len(theta), -1)

        derivative = directional_derivative(both, at.theta.copy())

        def far(change: Floats) -> tuple[Floats, Floats]:
            found = derivative(change)
            return found[:, : stencil.size], found[:, stencil.size :]

        return far
