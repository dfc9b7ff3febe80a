"""Three ways to solve the linear system of one Newton step, and what each would cost."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fastmfg._linear import krylov
from fastmfg._linear.banded import banded_memory, solve_banded
from fastmfg._linear.choice import SPARE_MEMORY
from fastmfg._linear.pattern import Pattern, full_pattern
from fastmfg._methods.newton.coupled_sweeps import coupled_sweeps
from fastmfg._problems.deformation import Deformation
from fastmfg._problems.sweeps import Sweeps
from fastmfg._problems.verdict import TimeJudge
from fastmfg._support.memory import available_memory
from fastmfg._support.vectors import assign, combine
from fastmfg.kernels.jit import Floats

#: What to subtract from u and from θ.
Step = tuple[Floats, Floats]
#: A step, and the share of the linear residual that it leaves.
Direction = tuple[Step, float]

# Multiplications that one factorisation may cost, some seconds' worth. A graph's factors fill in
# so much more than a grid's that plain sweeps overtake them sooner.
_BANDED_WORK, _GRID_WORK, _GRAPH_WORK = 1e9, 3e9, 3e8
# Factors whose work and entries are within these multiples of the graph's size are linear in it.
_LINEAR_WORK, _LINEAR_ENTRIES = 50, 60
# Coupled sweeps take about this many iterations.
_COUPLED_ITERATIONS = 20


class Request(NamedTuple):
    """For the Newton step at a state that the judge has just estimated."""

    state: Floats
    deformation: Deformation
    rtol: float
    residual: float


class Directions:
    def __init__(self, sweeps: Sweeps, judge: TimeJudge) -> None:
        self.sweeps, self.equations, self._judge = sweeps, sweeps.equations, judge
        self.workspace = sweeps.equations.workspace

    def fits_banded(self) -> bool:
        _, nodes, size = self.equations.problem.shape
        return banded_memory(nodes, size) <= SPARE_MEMORY and nodes * size**3 <= _BANDED_WORK

    def pattern(self) -> Pattern | None:
        """The pattern of every step's coupled factors, if they are affordable."""
        links, steps = self.equations.links, self.equations.mesh.size
        graph = links.size + links.count
        # Half of the memory, less the solve's other arrays, in blocks of 2 × 2.
        entries = (0.5 * available_memory() / 8 / steps - 32 * links.size - 3 * links.count) / 4
        most_work = _GRID_WORK if self.equations.problem.game.space.grid else _GRAPH_WORK
        work = max(_LINEAR_WORK * graph, most_work / steps)
        return full_pattern(links, work, min(entries, _LINEAR_ENTRIES * graph))

    def price_of_coupled_sweeps(self) -> float | None:
        """What they would cost for one step, in pairs of plain sweeps; None if they do not fit."""
        if (pattern := self.pattern()) is None:
            return None
        links = self.equations.links
        graph = links.size + links.count
        price = _COUPLED_ITERATIONS * (5 + 0.3 * pattern.entries / graph) + pattern.work / graph / 8
        # In a large problem on a line, whose plain sweeps are lean, memory counts too.
        large = math.prod(self.equations.problem.shape) > SPARE_MEMORY / 128
        return price * (2 if large and links.count <= links.size else 1)

    def restore(self, request: Request) -> None:
        """Make `by_sweeps` possible again after another attempt."""
        self._judge.estimate(request.state, request.deformation)

    def by_elimination(self, request: Request) -> Direction:
        """Exactly, with every non-local term, in O(N d³)."""
        self.equations.evaluate(request.state, request.deformation)
        x = solve_banded(self.equations.jacobian, self.equations.residual)
        return (x[0], x[1]), 0.0

    def _weights(self) -> Floats:
        """Krylov methods weigh u and θ as the convergence test does."""
        return np.stack(np.broadcast_arrays(self._judge.u_size, self._judge.theta_size)) ** -2.0

    def by_sweeps(self, rtol: float, limit: int) -> Direction:
        """A Krylov method around plain sweeps, from the move that the judge's estimate left."""
        equations, sweeps, workspace = self.equations, self.sweeps, self.workspace
        move = equations.residual
        if not sweeps.exact:

            def apply(x: Floats, out: Floats) -> None:
                equations.jacobian(x, out)
                sweeps.apply(out[0], out[1])

            x = workspace.take("step", *move.shape)
            # On a grid, BiCGStab does as well as GMRES in less memory.
            memory = 0 if equations.problem.game.space.grid else krylov.BASIS_MEMORY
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
            and equations.fixed_end
            and not problem.game.discount
            and not (terms.far or terms.crowding is not None)
            and terms.slope.min() >= 0
        )

    def _coupled_preconditioner(self) -> krylov.Operator:
        pattern = self.pattern()
        assert pattern
        return coupled_sweeps(self.sweeps, pattern)

    def by_coupled_sweeps(self, request: Request, limit: int) -> Direction:
        """A Krylov method around sweeps that solve for u and θ together in each time step."""
        equations, workspace, rtol = self.equations, self.workspace, request.rtol
        equations.evaluate(request.state, request.deformation)
        precondition = self._coupled_preconditioner()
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


#: Finds the step by one of these ways.
Choose = Callable[[Directions, Request], Direction]
