"""Solving the linear system of one stationary Newton step.

    [ ρ + s - Q      -(C + c) ] [δu]   [ h - ρu - k ]
    [ B + b       s - (Q + D)ᵀ] [δθ] = [ net flow   ]

The damping is s forward in time, or b and c along the monotone flow. The row of a state that is
to be empty reads -δθ = θ. Without exits, two rank-one terms stand for k and for the total mass.
"""

import numpy as np

from .._linear import krylov
from .._linear.choice import SPARE_MEMORY
from .._linear.coupled import CoupledSteps
from .._linear.pattern import Pattern, bare_pattern, full_pattern
from .._memory import available_memory
from .._rest import RestEquations
from .._vectors import Workspace
from ..kernels import operators
from ..kernels.jit import Floats

_PATIENCE, _MOST_ITERATIONS = 400, 1000


class RestDirections:
    def __init__(self, equations: RestEquations, workspace: Workspace) -> None:
        self.equations, self.workspace = equations, workspace
        links = equations.links
        graph = links.size + links.count
        self._exact = self._pattern(max(100 * graph, 2e7))
        self._by_sweeps = not equations.weak and self._exact is None

    def _pattern(self, most_work: float) -> Pattern | None:
        return full_pattern(self.equations.links, most_work, available_memory() / 128)

    def find(self, state: Floats, damping: float, rtol: float) -> Floats:
        """What to add to the state, as (2, d), once the equations are measured."""
        right = self._set_up(state, damping)
        if self._by_sweeps:
            step, reduction = self._solve(self._sweeps(), right, rtol, _PATIENCE)
            self.last = "sweeps", reduction
            if reduction <= max(rtol, 0.1):
                return step
            self._by_sweeps = False
        self._exact = self._exact or self._pattern(2e10)
        pattern = self._exact or bare_pattern(self.equations.links)
        step, reduction = self._solve(self._factors(pattern), right, rtol, _MOST_ITERATIONS)
        self.last = "lu" if self._exact else "ilu", reduction
        return step

    def _set_up(self, state: Floats, damping: float) -> Floats:
        equations, theta = self.equations, state[1, 0]
        game, size, pace = equations.game, len(theta), equations.pace
        self._theta, typical = theta, max((theta**2).sum() / max(theta.sum(), 1e-100), 1e-100)
        self._weights = np.array([equations.u_size, max(theta.max(), 1e-100)]) ** -2
        right = equations.defect.copy()
        self._shift, self._anchor, self._keep = damping * pace, 0.0, np.ones(size)
        self._slope = equations.terms.slope[0].copy()
        if equations.weak:
            self._shift *= 1e-6
            self._anchor = damping * pace * typical / equations.u_size
            self._slope += damping * equations.cost_size / typical
            empty = right[0] > np.abs(self._slope) * theta
            self._keep[empty], self._slope[empty], right[0, empty] = 0.0, 1.0, theta[empty]
        if game._exits:
            self._keep[game._exits.states], self._slope[game._exits.states] = 1.0, 0.0
        self._ties = np.stack((self._keep, theta)) * (0.0 if game._exits else pace)
        return right

    def _apply(self, x: Floats) -> Floats:
        equations = self.equations
        terms, links, u, theta = equations.terms, equations.links, x[:1], x[1:]
        out = x * np.array([[self._shift + equations.game.discount], [self._shift]])
        value, flow = out[:1], out[1:]
        links.apply(operators.generator, terms.rates, u, -1.0, value)
        links.apply(operators.transport, terms.rates, theta, -1.0, flow)
        links.apply(operators.laplacian, terms.curvature, u, 1.0, flow)
        if terms.crowding is not None:
            links.apply(operators.transport, terms.crowding, theta, -1.0, flow)
        if terms.cross:
            flow -= terms.cross(u)
        if terms.far:
            h, far_flow = terms.far(theta)
            value -= h
            flow -= 0.0 if far_flow is None else far_flow
        if equations.weak:
            value *= self._keep
            flow += self._anchor * u
        value -= self._slope * theta
        out += self._ties * self._tied(x)[:, None]
        if equations.game._exits:
            out[:, equations.game._exits.states] = 0.0
        return out

    def _tied(self, x: Floats) -> Floats:
        return np.array([np.einsum("i,i", self._theta, x[0]), x[1].sum()])

    def _solve(self, precondition, right: Floats, rtol: float, limit: int) -> tuple[Floats, float]:
        def apply(x: Floats, out: Floats) -> None:
            self.equations.sweep_count += 1
            out[:] = precondition(self._apply(x))

        x = np.empty(right.shape)
        reduction = krylov.solve_general(
            apply, self._weights, precondition(right), x, rtol, limit, self.workspace, SPARE_MEMORY
        )
        return x, reduction

    def _sweeps(self):
        equations = self.equations
        equations.factor(max(self._shift + equations.game.discount, equations.pace))

        def precondition(r: Floats) -> Floats:
            u = equations.sweep(r[0], False)
            flow = r[1] - equations.links.laplacian(equations.terms.curvature, u[None])[0]
            return np.stack((u, equations.sweep(flow, True)))

        return precondition

    def _factors(self, pattern: Pattern):
        equations, size = self.equations, len(self._keep)
        exits, one = equations.game._exits, np.ones(1)
        shift = self._shift if equations.weak else max(self._shift, 1e-9 * equations.pace)
        diagonal = np.empty((1, 4, size))
        diagonal[0] = np.broadcast_arrays(self._keep, self._slope, self._anchor, shift)
        factors = CoupledSteps(equations.links, pattern, self.workspace)
        factors.factor(equations.terms, slice(None), diagonal, one * (shift + equations.game.discount), one, one)

        def plain(r: Floats) -> Floats:
            x = factors.solve(r)
            if exits:
                x[:, exits.states] = 0.0
            return x

        if exits:
            return plain
        # Woodbury's formula brings in the two rank-one terms.
        columns = np.stack([plain(self._ties * row[:, None]) for row in np.eye(2)])
        (a, c), (b, d) = np.eye(2) + [self._tied(column) for column in columns]
        inverse = np.array([[d, -b], [-c, a]]) / (a * d - b * c)

        def precondition(r: Floats) -> Floats:
            x = plain(r)
            return x - np.einsum("k,kji->ji", inverse @ self._tied(x), columns)

        return precondition
