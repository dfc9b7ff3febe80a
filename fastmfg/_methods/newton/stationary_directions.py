"""Solving the linear system of one stationary Newton step.

    [ ρ + s - Q      -(C + c) ] [δu]   [ h - ρu - k ]
    [ B + b       s - (Q + D)ᵀ] [δθ] = [ net flow   ]

The damping is s forward in time, or b and c along the monotone flow. The row of a state that is
to be empty reads -δθ = θ. Without exits, δk and the total mass border the system.
"""

import functools
import logging
from collections.abc import Callable

import numpy as np

from fastmfg._linear import krylov
from fastmfg._linear.choice import SPARE_MEMORY
from fastmfg._linear.coupled import Coefficients, CoupledSteps
from fastmfg._linear.pattern import Pattern, bare_pattern, full_pattern
from fastmfg._problems.stationary_equations import StationaryEquations
from fastmfg._support.vectors import Workspace
from fastmfg.kernels.jit import Floats

Preconditioner = Callable[[Floats], Floats]

_log = logging.getLogger("fastmfg")

# Krylov iterations before a cheap preconditioner is given up, and with the last one.
_PATIENCE, _MOST_ITERATIONS = 400, 1000
# Exact factors are used from the start if they cost no more than this many multiplications, in all
# or per state and link; and in the end, if they cost no more than the last figure.
_CHEAP_WORK, _CHEAP_PER_ENTRY, _MOST_WORK = 2e7, 100, 2e10


class StationaryDirections:
    def __init__(self, equations: StationaryEquations, workspace: Workspace) -> None:
        self.equations, self.workspace = equations, workspace
        graph = equations.links.size + equations.links.count
        self._exact = full_pattern(equations.links, max(_CHEAP_PER_ENTRY * graph, _CHEAP_WORK))
        self._sweeps_work = self._exact is None
        # It does where players mix fast, which is also where exact factors are dense.
        self._incomplete_works = equations.game.space.grid is None

    def find(self, state: Floats, damping: float, rtol: float) -> Floats:
        """What to add to the state, as (2, d), once the equations are measured."""
        right = self._set_up(state, damping)
        if self._sweeps_work and not self._monotone:
            step, reduction = self._solve(self._sweeps(), right, rtol, _PATIENCE)
            if reduction <= max(rtol, 0.1):
                return step
            _log.info("sweeps are slow on this stationary game: factoring u and θ together")
            self._sweeps_work = False
        links = self.equations.links
        # An incomplete factorisation understates the slow modes' share of the error.
        incomplete = functools.partial(self._solve, right=right, rtol=1e-3 * rtol)
        if self._exact is None and self._incomplete_works:
            step, reduction = incomplete(self._factors(bare_pattern(links)), limit=_PATIENCE)
            if reduction <= 0.1 * rtol:
                return step
            _log.info("incomplete factors are slow on this stationary game: trying exact ones")
            self._incomplete_works = False
        self._exact = self._exact or full_pattern(links, _MOST_WORK)
        if self._exact:
            return self._solve(self._factors(self._exact), right, rtol, _MOST_ITERATIONS)[0]
        return incomplete(self._factors(bare_pattern(links)), limit=_MOST_ITERATIONS)[0]

    def _set_up(self, state: Floats, damping: float) -> Floats:
        equations, theta = self.equations, state[1, 0]
        problem, pace = equations.problem, equations.pace
        populations = self._populations = problem.populations
        self._shares = theta / populations.spread(populations.masses)
        typical = populations.spread(np.maximum(populations.means(theta, theta), 1e-100))
        self._weights = np.array([equations.u_size, max(theta.max(), 1e-100)]) ** -2
        right = equations.defect.copy()
        self._shift, self._anchor, self._keep = damping * pace, 0.0, np.ones(len(theta))
        self._slope = equations.terms.slope[0].copy()
        self._monotone = problem.weak
        if self._monotone or not equations.game.discount:
            # Without it, fluxes too small to matter would set the level of u in each well.
            self._anchor = damping * pace * typical / equations.u_size
        if self._monotone:
            self._shift *= 1e-6
            self._slope += damping * equations.cost_size / typical
            scale = np.abs(self._slope) + equations.cost_size / typical
            right[0], self._keep = equations.complementarity(theta, scale)
            self._slope = self._keep * self._slope + (1 - self._keep) * scale
        # A deserted state has no θ to solve for, so its u is set by h = k.
        self._deserted = np.flatnonzero(problem.deserted)
        self._keep[self._deserted], self._slope[self._deserted] = 1.0, 0.0
        right[0, self._deserted], right[1, self._deserted] = (
            equations.defect[0, self._deserted],
            0.0,
        )
        # Forward in time, rank-one terms give a constant u and the total mass a restoring force.
        self._ties = None
        if populations.closed.any() and not self._monotone:
            self._ties = np.stack((self._keep, self._shares)) * populations.spread(
                pace * populations.closed
            )
        return right

    def _apply(self, x: Floats) -> Floats:
        equations = self.equations
        out = equations.jacobian(x)
        out += x * np.array([[self._shift + equations.game.discount], [self._shift]])
        (u, theta), (value, flow) = x, out
        if self._monotone:
            value *= self._keep
        flow += self._anchor * u
        value -= self._slope * theta
        if self._ties is not None:
            out += self._ties * self._populations.spread(self._tied(x))
        return self._confine(out)

    def _confine(self, x: Floats) -> Floats:
        x[1, self._deserted] = 0.0
        if exits := self.equations.game.exits:
            x[0, exits.states] = 0.0
        return x

    def _tied(self, x: Floats) -> Floats:
        return np.stack((self._populations.dots(self._shares, x[0]), self._populations.sums(x[1])))

    def _solve(
        self, precondition: Preconditioner, right: Floats, rtol: float, limit: int
    ) -> tuple[Floats, float]:
        def apply(x: Floats, out: Floats) -> None:
            self.equations.sweep_count += 1
            out[:] = precondition(self._apply(x))

        x, r = np.empty(right.shape), precondition(right)
        memory = max(SPARE_MEMORY // 2, 41 * r.size)
        return x, krylov.solve_general(
            krylov.System(apply, self._weights, r),
            x,
            krylov.Stopping(rtol, limit),
            self.workspace,
            memory,
        )

    def _sweeps(self) -> Preconditioner:
        equations = self.equations
        equations.factor(max(self._shift + equations.game.discount, equations.pace))

        def precondition(r: Floats) -> Floats:
            u = equations.sweep(r[0], False)
            flow = r[1] - equations.links.laplacian(equations.terms.curvature, u[None])[0]
            flow[self._deserted] = 0.0
            return self._confine(np.stack((u, equations.sweep(flow, True))))

        return precondition

    def _factors(self, pattern: Pattern) -> Preconditioner:
        equations, one = self.equations, np.ones(1)
        shift = self._shift if self._monotone else max(self._shift, 1e-9 * equations.pace)
        diagonal = np.array([np.broadcast_arrays(self._keep, self._slope, self._anchor, shift)])
        diagonal[0, 3, self._deserted] = 1e100
        factors = CoupledSteps(equations.links, pattern, self.workspace)
        leak = one * (shift + equations.game.discount)
        factors.factor(equations.terms, slice(None), Coefficients(diagonal, leak, one, one))

        def plain(r: Floats) -> Floats:
            return self._confine(factors.solve(r))

        populations = self._populations
        if not populations.closed.any():
            return plain
        if self._ties is None:
            from_k = plain(np.stack((self._keep, 0 * self._keep)))

            def keeping_mass(r: Floats) -> Floats:
                x = plain(r)
                return (
                    x
                    - populations.level(populations.sums(x[1]) / populations.sums(from_k[1]))
                    * from_k
                )

            return keeping_mass
        # Woodbury's formula brings in the two rank-one terms. The factors keep populations apart.
        columns = np.stack([plain(self._ties * row[:, None]) for row in np.eye(2)])
        (a, c), (b, d) = np.eye(2)[..., None] + [self._tied(column) for column in columns]
        inverse = np.array([[d, -b], [-c, a]]) / (a * d - b * c)

        def with_ties(r: Floats) -> Floats:
            x = plain(r)
            shares = populations.spread((inverse * self._tied(x)).sum(axis=1))
            return x - shares[0] * columns[0] - shares[1] * columns[1]

        return with_ties
