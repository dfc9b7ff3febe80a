"""Solving the linear system of one Newton step.

Krylov methods preconditioned by the sweeps come first: for a monotone game with diffusion their
iteration count does not depend on the mesh. Where they are slow, a stronger and costlier method
takes over for the rest of the solve: coupled sweeps, then exact elimination.
"""

import math

import numpy as np

from .._easing import Easing
from .._linear import krylov
from .._linear.banded import banded_memory, solve_banded
from .._linear.choice import SPARE_MEMORY
from .._linear.coupled import CoupledSteps
from .._linear.pattern import Pattern, bare_pattern, full_pattern
from .._memory import available_memory
from .._sweeps import Sweeps
from .._vectors import assign, combine
from ..kernels.jit import Floats

SWEEPS, COUPLED, BANDED = range(3)

#: What to subtract from u and from θ, and the share of the linear residual that this leaves.
Direction = tuple[tuple[Floats, Floats], float]

# Sweeps tried before asking what a stronger method would cost, and the most ever spent on a step.
_PATIENCE, _MOST_ITERATIONS = 60, 1500


class Directions:
    """`strength` is the method in use; a coarser grid's is a good first choice."""

    def __init__(self, sweeps: Sweeps, strength: int = SWEEPS) -> None:
        self.sweeps, self.equations = sweeps, sweeps.equations
        self.workspace, self.strength = sweeps.equations.workspace, strength
        self._patience = _PATIENCE
        self._planning = self.equations.problem.target is not None

    def find(self, state: Floats, easing: Easing, rtol: float, residual: float) -> Direction:
        """The Newton step at a state whose residual `Sweeps.measure` has just found."""
        equations = self.equations
        self._fit_strength()
        while self.strength == SWEEPS:
            patience = self._patience
            # Far from the solution, a step does not deserve the last effort.
            limit = min(patience, 4 * _PATIENCE) if residual > 10 else patience
            step, reduction = self._by_sweeps(rtol, limit)
            if reduction <= rtol:
                return step, reduction
            self._escalate(limit * math.log(rtol) / math.log(min(0.99, reduction)))
            if reduction <= 0.2 or (self.strength == SWEEPS and self._patience <= patience):
                return step, reduction
            if self.strength == SWEEPS:
                equations.evaluate(state, easing)
                self.sweeps.measure(state)
        equations.evaluate(state, easing)  # sweeps have overwritten the residual
        if self.strength == COUPLED:
            limit = 150 if self._fits_banded() else _MOST_ITERATIONS // 3
            step, reduction = self._by_coupled_sweeps(rtol, limit)
            if reduction <= max(rtol, 0.2) or not self._fits_banded():
                return step, reduction
            self.strength = BANDED
        x = solve_banded(equations.jacobian, equations.residual)
        return (x[0], x[1]), 0.0

    def _fit_strength(self) -> None:
        far = self.equations.terms.far
        if self.equations.links.size <= 8 and (far or self._planning) and self._fits_banded():
            self.strength = BANDED
        elif self._planning:
            self.strength = max(self.strength, COUPLED)
        if self.strength == BANDED and not self._fits_banded():
            self.strength = COUPLED
        if self.strength == COUPLED and not self._planning and not self._coupled_pattern():
            self.strength = SWEEPS

    def _escalate(self, expected_sweeps: float) -> None:
        """Sweeps ran out of patience: change method, or give them more."""
        links, terms = self.equations.links, self.equations.terms
        pattern = self._coupled_pattern()
        again, self._patience = self._patience > _PATIENCE, _MOST_ITERATIONS
        # In pairs of sweeps, for some 20 iterations.
        graph = links.size + links.count
        cost = (
            20 * (2 + 2 * pattern.entries / graph) + pattern.work / graph / 4
            if pattern
            else math.inf
        )
        large = math.prod(self.equations.problem.shape) > SPARE_MEMORY / 32
        if terms.far and self._fits_banded():
            self.strength = BANDED
        elif pattern and (again or expected_sweeps > cost * (3 if large else 1)):
            self.strength = COUPLED
        elif pattern:
            self._patience = max(int(cost * (4 if large else 1.5)), _PATIENCE + 1)

    def _fits_banded(self) -> bool:
        _, nodes, size = self.equations.problem.shape
        return banded_memory(nodes, size) <= SPARE_MEMORY and nodes * size**3 <= 1e9

    def _coupled_pattern(self) -> Pattern | None:
        links, steps = self.equations.links, self.equations.mesh.size
        graph = links.size + links.count
        memory = available_memory() / 8 / 2 / steps - 24 * links.size
        return full_pattern(links, max(50 * graph, 3e8 / steps), min(memory / 4, 60 * graph))

    def _weights(self) -> Floats:
        """Krylov methods weigh u and θ as the convergence test does."""
        sweeps = self.sweeps
        return np.stack(np.broadcast_arrays(sweeps.u_size**-2, sweeps.theta_size**-2))

    def _by_sweeps(self, rtol: float, limit: int) -> Direction:
        equations, sweeps, workspace = self.equations, self.sweeps, self.workspace
        move = equations.residual
        if not (sweeps.backward.exact and sweeps.forward.exact):

            def apply(x: Floats, out: Floats) -> None:
                equations.jacobian(x, out)
                sweeps.apply(out[0], out[1])

            x = workspace.take("step", *move.shape)
            reduction = krylov.solve_general(
                apply, self._weights(), move, x, rtol, limit, workspace
            )
            return (x[0], x[1]), reduction

        # Exact sweeps eliminate u, which leaves (I + A⁻ᵀBA⁻¹C) δθ = the measured move of θ.
        x, response = (workspace.take(name, *move.shape[1:]) for name in ("step", "response"))

        def complement(theta: Floats, out: Floats) -> None:
            equations.respond(theta, response, out)
            sweeps.apply(response, out)

        def whole(theta: Floats, out: Floats) -> None:
            complement(theta, out)
            combine(1.0, theta, -1.0, out)

        if self._is_symmetric():
            reduction = krylov.conjugate_gradients(
                complement, equations.terms.slope, move[1], x, rtol, limit, workspace,
                lambda length: combine(length, response, 1.0, move[0]),
            )  # fmt: skip
        else:
            weights = self._weights()[1]
            reduction = krylov.solve_general(whole, weights, move[1], x, rtol, limit, workspace)
            equations.respond(x, response)
            sweeps.backward.sweep(response, False)
            combine(1.0, response, 1.0, move[0])
        return (move[0], x), reduction

    def _is_symmetric(self) -> bool:
        """Whether the reduced system is self-adjoint and positive in the metric C."""
        equations = self.equations
        problem, terms = equations.problem, equations.terms
        return (
            problem.mesh.scheme == "implicit"
            and not (problem.game.discount or problem.terminal_coupling)
            and not (terms.far or terms.crowding is not None)
            and terms.slope.min() >= 0
        )

    def _by_coupled_sweeps(self, rtol: float, limit: int) -> Direction:
        equations, workspace = self.equations, self.workspace
        precondition = self._coupled_preconditioner()
        shape = equations.problem.shape
        x, r, image = (workspace.take(name, *shape) for name in ("step", "right side", "image"))

        def apply(x: Floats, out: Floats) -> None:
            equations.jacobian(x, image)
            precondition(image, out)

        assign(image, equations.residual)
        precondition(image, r)
        weights, memory = self._weights(), SPARE_MEMORY // 4
        reduction = krylov.solve_general(apply, weights, r, x, rtol, limit, workspace, memory)
        return (x[0], x[1]), reduction

    def _coupled_preconditioner(self) -> krylov.Operator:
        """An operator that may overwrite its argument."""
        equations, sweeps = self.equations, self.sweeps
        mesh, links, terms, give = equations.mesh, equations.links, equations.terms, equations.give
        pattern = self._coupled_pattern()
        if pattern and give is not None and links.lattice and len(links.lattice) > 1:
            pattern = pattern if links.size <= 1024 else None
        steps = slice(None) if pattern else slice(-1, None)
        most_work = 2e10 if equations.problem.game.grid else 3e8
        last = pattern or full_pattern(links, most_work, available_memory() / 128)
        factors = CoupledSteps(links, last or bare_pattern(links), self.workspace)
        weight = mesh.weight.copy()
        if give is not None:
            weight[-1] = 1.0
        tau_u, tau_theta = (weight * mesh.value_step)[steps], (weight * mesh.flow_step)[steps]
        leak = 1 + tau_u * equations.problem.game.discount
        diagonal = self.workspace.take("diagonal", len(leak), 4, links.size)
        diagonal[:] = np.array([1.0, 0.0, 0.0, 1.0])[:, None]
        # Only the monotone part of the coupling is sure to give stable pivots.
        np.multiply(np.maximum(terms.slope[steps], 0.0), tau_u[:, None], out=diagonal[:, 1])
        if give is not None:
            # The unknown last u is (δθ - r) / give: eliminate it from the last value equation.
            diagonal[-1, 0], diagonal[-1, 1] = give, 1 + give * diagonal[-1, 1]
        factors.factor(terms, steps, diagonal, leak, tau_u, tau_theta)

        def last_u(u: Floats, theta: Floats) -> Floats:
            drift = links.generator(terms.rates[-1:], u[None])[0] + terms.slope[-1] * theta
            return leak[-1] * u - tau_u[-1] * drift

        def all_steps(r: Floats, out: Floats) -> None:
            sweeps.count += 1
            if give is None:
                factors.sweep(weight, r, out)
                return
            defect = r[0, -2].copy()
            r[0, -2] *= give
            r[0, -1] *= -1
            factors.sweep(weight, r, out)
            out[0, -1] = last_u(out[0, -2], out[1, -1]) - defect

        def last_step(r: Floats, out: Floats) -> None:
            assign(out, r)
            out[0, -1] = last_u(*factors.solve(np.stack((-r[0, -1], np.zeros(links.size)))))
            sweeps.apply(out[0], out[1])

        return all_steps if pattern else last_step
