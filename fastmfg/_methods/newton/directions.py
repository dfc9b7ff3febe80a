"""Solving the linear system of one Newton step.

Krylov methods preconditioned by the sweeps come first: for a monotone game with diffusion their
iteration count does not depend on the mesh. Where they are slow, a stronger and costlier method
takes over for the rest of the solve: coupled sweeps, and then exact elimination
of the whole system.
"""

import math

import numpy as np

from fastmfg._linear import krylov
from fastmfg._linear.banded import banded_memory, solve_banded
from fastmfg._linear.choice import SPARE_MEMORY
from fastmfg._linear.pattern import Pattern, full_pattern
from fastmfg._methods.newton.coupled_sweeps import coupled_sweeps, planning_sweeps
from fastmfg._problems.deformation import Deformation
from fastmfg._problems.sweeps import Sweeps
from fastmfg._problems.verdict import TimeJudge
from fastmfg._support.memory import available_memory
from fastmfg._support.vectors import assign, combine
from fastmfg.kernels.jit import Floats

SWEEPS, COUPLED, BANDED = range(3)

#: What to subtract from u and from θ, and the share of the linear residual that this leaves.
Direction = tuple[tuple[Floats, Floats], float]

# Sweeps tried before asking what a stronger method would cost, and the most ever spent on a step.
_PATIENCE, _MOST_ITERATIONS = 60, 1500
# A step that leaves no more of the residual than this is used, even if it was asked for less.
_USABLE = 0.2


class Directions:
    """`strength` is the method in use; a coarser grid's is a good first choice."""

    def __init__(self, sweeps: Sweeps, judge: TimeJudge, strength: int = SWEEPS) -> None:
        self.sweeps, self.equations = sweeps, sweeps.equations
        self.workspace, self.strength = sweeps.equations.workspace, strength
        self._judge, self._patience = judge, _PATIENCE
        self._planning = self.equations.problem.target is not None

    def find(
        self, state: Floats, deformation: Deformation, rtol: float, residual: float
    ) -> Direction:
        """The Newton step at a state whose residual the judge has just estimated."""
        self._fit_strength()
        measured = True
        while True:
            before = self.strength, self._patience
            if self.strength != SWEEPS:  # sweeps overwrite the residual
                self.equations.evaluate(state, deformation)
            elif not measured:
                self._judge.estimate(state, deformation)
            step, reduction = self._attempt(rtol, residual)
            if reduction <= _USABLE or before == (self.strength, self._patience):
                return step, reduction
            measured = False

    def _attempt(self, rtol: float, residual: float) -> Direction:
        """Use the current method, and move on to the next if it falls short."""
        if self.strength == BANDED:
            x = solve_banded(self.equations.jacobian, self.equations.residual)
            return (x[0], x[1]), 0.0
        if self.strength == SWEEPS:
            # Far from the solution, a step does not deserve the last effort.
            limit = min(self._patience, 4 * _PATIENCE) if residual > 10 else self._patience
            step, reduction = self._by_sweeps(rtol, limit)
            if not reduction <= rtol:
                self._escalate(limit * math.log(rtol) / np.log(min(0.99, reduction)))
        else:
            limit = 150 if self._fits_banded() else _MOST_ITERATIONS // 3
            step, reduction = self._by_coupled_sweeps(rtol, limit)
            if not reduction <= max(rtol, _USABLE) and self._fits_banded():
                self.strength = BANDED
        return step, reduction

    def _fit_strength(self) -> None:
        """Start with a method that suits this problem and that its size allows."""
        far = self.equations.terms.far
        if self.equations.links.size <= 8 and (far or self._planning) and self._fits_banded():
            self.strength = BANDED
        elif self.strength == BANDED and self._fits_banded():
            return
        elif self._planning:
            self.strength = COUPLED
        elif self.strength != SWEEPS:
            self.strength = COUPLED if self._pattern() else SWEEPS

    def _escalate(self, expected_sweeps: float) -> None:
        """Sweeps ran out of patience: change method, or give them more."""
        again, self._patience = self._patience > _PATIENCE, _MOST_ITERATIONS
        if self.equations.terms.far and self._fits_banded():
            self.strength = BANDED
            return
        if (pattern := self._pattern()) is None:
            return
        # The price in pairs of sweeps, for some 20 iterations. In a large problem on a line, whose
        # sweeps are lean, memory counts too.
        links = self.equations.links
        graph = links.size + links.count
        price = 20 * (5 + 0.3 * pattern.entries / graph) + pattern.work / graph / 8
        large = math.prod(self.equations.problem.shape) > SPARE_MEMORY / 128
        price *= 2 if large and links.count <= links.size else 1
        if again or expected_sweeps > price:
            self.strength = COUPLED
        else:
            self._patience = int(price)

    def _fits_banded(self) -> bool:
        _, nodes, size = self.equations.problem.shape
        return banded_memory(nodes, size) <= SPARE_MEMORY and nodes * size**3 <= 1e9

    def _pattern(self) -> Pattern | None:
        """The pattern of every step's coupled factors, if they are affordable."""
        links, steps = self.equations.links, self.equations.mesh.size
        graph = links.size + links.count
        entries = (0.5 * available_memory() / 8 / steps - 32 * links.size - 3 * links.count) / 4
        most_work = 3e9 if self.equations.problem.game.grid else 3e8
        return full_pattern(links, max(50 * graph, most_work / steps), min(entries, 60 * graph))

    def _weights(self) -> Floats:
        """Krylov methods weigh u and θ as the convergence test does."""
        return np.stack(np.broadcast_arrays(self._judge.u_size, self._judge.theta_size)) ** -2.0

    def _by_sweeps(self, rtol: float, limit: int) -> Direction:
        equations, sweeps, workspace = self.equations, self.sweeps, self.workspace
        move = equations.residual
        if not sweeps.exact:

            def apply(x: Floats, out: Floats) -> None:
                equations.jacobian(x, out)
                sweeps.apply(out[0], out[1])

            x = workspace.take("step", *move.shape)
            # On a grid, BiCGStab does as well as GMRES in less memory.
            memory = 0 if equations.problem.game.grid else krylov.BASIS_MEMORY
            weights = self._weights()
            reduction = krylov.solve_general(
                krylov.System(apply, weights, move),
                x,
                krylov.Stopping(rtol, limit),
                workspace,
                memory,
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
                krylov.SymmetricSystem(
                    complement,
                    equations.terms.slope,
                    move[1],
                    lambda length: combine(length, response, 1.0, move[0]),
                ),
                x,
                krylov.Stopping(rtol, limit),
                workspace,
            )
        else:
            weights = self._weights()[1]
            reduction = krylov.solve_general(
                krylov.System(whole, weights, move[1]), x, krylov.Stopping(rtol, limit), workspace
            )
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
        links = equations.links
        # In a plane, plain sweeps serve a planning problem better in all steps but the last.
        plane = equations.problem.game.grid and links.count > links.size > 1024
        pattern = None if self._planning and plane else self._pattern()
        precondition = (
            coupled_sweeps(self.sweeps, pattern) if pattern else planning_sweeps(self.sweeps)
        )
        shape = equations.problem.shape
        x, r, image = (workspace.take(name, *shape) for name in ("step", "right side", "image"))

        def apply(x: Floats, out: Floats) -> None:
            equations.jacobian(x, image)
            precondition(image, out)

        assign(image, equations.residual)
        precondition(image, r)
        weights, memory = self._weights(), SPARE_MEMORY // 4
        reduction = krylov.solve_general(
            krylov.System(apply, weights, r), x, krylov.Stopping(rtol, limit), workspace, memory
        )
        return (x[0], x[1]), reduction
