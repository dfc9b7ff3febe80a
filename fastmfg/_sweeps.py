"""One backward and one forward sweep of the linearised equations, and the convergence test.

The residual of a state is how far these sweeps would move u and θ, each relative to its own size
(θ at each time). Unlike the equations' raw defects, that does not grow with 1/δ².
"""

import math

import numpy as np

from ._equations import Equations
from ._linear.choice import choose_sweeper
from ._vectors import assign, combine, peaks
from .kernels.jit import Floats


class Sweeps:
    def __init__(self, equations: Equations) -> None:
        self.equations = equations
        mesh, discount = equations.mesh, equations.problem.game.discount
        arguments = equations.links, mesh.size, equations.workspace
        self.backward = self.forward = choose_sweeper(*arguments, "backward")
        if discount or mesh.shifted:
            self.forward = choose_sweeper(*arguments, "forward")
        #: Pairs of sweeps done so far.
        self.count = 0
        #: The sizes that the last `measure` took for u, and for θ at each node.
        self.u_size, self.theta_size = 1.0, np.ones(mesh.size + 1)

    def factor(self) -> None:
        mesh, rates = self.equations.mesh, self.equations.terms.rates
        tau = mesh.weight * mesh.value_step
        self.backward.factor(
            rates, tau, 1 + tau * self.equations.problem.game.discount, mesh.weight
        )
        if self.forward is not self.backward:
            self.forward.factor(
                rates, mesh.weight * mesh.flow_step, np.ones(mesh.size), mesh.weight
            )

    def apply(self, u: Floats, theta: Floats) -> None:
        """Solve [[A, 0], [B, Aᵀ]] in place."""
        self.count += 1
        self.backward.sweep(u, False)
        self.equations.react(u, theta)
        self.forward.sweep(theta, True)

    def measure(self, state: Floats) -> float:
        """The residual, once the equations are evaluated; turns theirs into the sweeps' move."""
        equations, move = self.equations, self.equations.residual
        if equations.problem.target is not None:
            move[0, -1] = 0.0
        self.factor()
        if not self.exact:
            assign(self._vector(2), move)
        self.apply(move[0], move[1])
        self._take_sizes(state)
        # An approximate sweep may fall short of the exact move by its contraction.
        reach = 1 - max(self.backward.contraction, self.forward.contraction)
        residual = float(np.maximum(self.size_of(*move), equations.missed)) / reach
        return residual if math.isfinite(residual) else math.inf

    @property
    def exact(self) -> bool:
        return self.backward.exact and self.forward.exact

    def confirm(self, residual: float, tol: float) -> float:
        """The measured residual, or more if it is within `tol` only for lack of a closer look."""
        if residual > tol:
            return residual
        move = self.equations.residual
        if not self.exact:
            move = self._refined(tol)
            residual = max(self.size_of(*move), self.equations.missed)
        return max(residual, 0.1 * self.aftereffect(move[1]))

    def _refined(self, tol: float) -> Floats:
        """The move of exact sweeps. A Krylov method leaves just what approximate ones overlook."""
        equations = self.equations
        change, coupling, right, move = (self._vector(k) for k in range(4))
        assign(move, equations.residual)
        for _ in range(30):
            equations.jacobian(move, change)
            equations.respond(move[1], *coupling)
            combine(-1.0, coupling, -1.0, change)
            combine(1.0, right, 1.0, change)
            change[0, -1] = 0.0
            self.apply(*change)
            combine(1.0, change, 1.0, move)
            if not self.size_of(*change) > 0.1 * max(tol, self.size_of(*move)):
                break
        return move

    def _vector(self, k: int) -> Floats:
        """The Krylov vectors are idle while we measure."""
        return self.equations.workspace.take(f"krylov {k}", *self.equations.problem.shape)

    def size_of(self, u: Floats, theta: Floats) -> float:
        """The size of a move, relative to the measured state."""
        return float(np.append(peaks(u) / self.u_size, self._inside(theta) / self.theta_size).max())

    def aftereffect(self, theta: Floats) -> float:
        """A bound on how far a move of θ would in turn move u.

        A cost such as ln θ makes u depend on entries of θ far too small for the residual to see.
        """
        equations = self.equations
        change = equations.workspace.take("response", *equations.problem.shape[1:])
        equations.respond(theta, change)
        return float(peaks(change).sum()) / self.u_size

    def _inside(self, theta: Floats) -> Floats:
        """The largest entry at each node, but for those who have left."""
        exits = self.equations.problem.game._exits
        if exits is None:
            return peaks(theta)
        left = theta[:, exits.states]
        theta[:, exits.states] = 0.0
        largest = peaks(theta)
        theta[:, exits.states] = left
        return largest

    def _take_sizes(self, state: Floats) -> None:
        equations, (u, theta) = self.equations, state
        self.theta_size = np.maximum(self._inside(theta), 1e-4 / theta.shape[1])
        self.u_size = float(peaks(u).max())
        if self.u_size < 1e-6 * equations.mesh.horizon:
            # Costs may cancel to nothing, and leave u as small as their rounding errors.
            response = np.empty(u.shape)
            equations.respond(theta * np.cos(np.arange(theta.shape[1]) ** 2), response)
            self.u_size = max(self.u_size, 1e-4 * float(peaks(response).sum()), 1e-100)
