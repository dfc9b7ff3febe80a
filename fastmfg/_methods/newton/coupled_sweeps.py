"""Preconditioners that solve for u and θ together within a time step.

All may overwrite their argument. In planning, the unknown last u is (δθ - r) / give, and is
eliminated from the last value equation.
"""

import numpy as np

from fastmfg._linear.coupled import Coefficients, CoupledSteps
from fastmfg._linear.krylov import Operator
from fastmfg._linear.pattern import Pattern, bare_pattern, full_pattern
from fastmfg._problems.sweeps import Sweeps
from fastmfg._support.vectors import assign
from fastmfg.kernels.coupled_chain import ELIMINATED, Chain, sweep_coupled_chain
from fastmfg.kernels.jit import Floats

# Multiplications that the exact factors of the last step may cost. On a graph, whose factors are
# nearly dense, incomplete ones soon do as well.
_GRID_WORK, _GRAPH_WORK = 2e10, 3e8


class _Steps(CoupledSteps):
    """The factors of some steps of a Newton system."""

    def __init__(
        self, sweeps: Sweeps, pattern: Pattern, steps: slice, give: Floats | float | None = None
    ) -> None:
        equations = self._equations = sweeps.equations
        mesh, terms = equations.mesh, equations.terms
        super().__init__(equations.links, pattern, equations.workspace)
        self.weight = mesh.weight.copy()
        if give is not None:
            self.weight[-1] = 1.0
        self._tau = (self.weight * mesh.value_step)[steps]
        self._leak = 1 + self._tau * equations.problem.game.discount
        diagonal = equations.workspace.take("diagonal", len(self._tau), 4, equations.links.size)
        diagonal[:] = np.array([1.0, 0.0, 0.0, 1.0])[:, None]
        # Only the monotone part of the coupling is sure to give stable pivots.
        np.multiply(np.maximum(terms.slope[steps], 0.0), self._tau[:, None], out=diagonal[:, 1])
        if give is not None:
            diagonal[-1, 0], diagonal[-1, 1] = give, 1 + give * diagonal[-1, 1]
        tau_theta = (self.weight * mesh.flow_step)[steps]
        self.factor(terms, steps, Coefficients(diagonal, self._leak, self._tau, tau_theta))

    def last_u(self, u: Floats, theta: Floats) -> Floats:
        """The last δu that the last value equation asks for, given that step's δu and δθ."""
        terms, links = self._equations.terms, self._equations.links
        drift = links.generator(terms.rates[-1:], u[None])[0] + terms.slope[-1] * theta
        return self._leak[-1] * u - self._tau[-1] * drift


def coupled_sweeps(sweeps: Sweeps, pattern: Pattern) -> Operator:
    """Symmetric Gauss-Seidel over all steps."""
    factors = _Steps(sweeps, pattern, slice(None))

    def precondition(r: Floats, out: Floats) -> None:
        sweeps.count += 1
        factors.sweep(factors.weight, r, out)

    return precondition


def coupled_line_sweeps(sweeps: Sweeps) -> Operator:
    """The same on a line for each population, without stored factors."""
    equations = sweeps.equations
    mesh, terms, links = equations.mesh, equations.terms, equations.links
    tau = mesh.weight * mesh.value_step
    chain = Chain(
        terms.rates,
        np.empty((mesh.size, 0, 0)) if terms.crowding is None else terms.crowding,
        terms.curvature,
        terms.slope,
        leak_u=1 + tau * equations.problem.game.discount,
        tau_u=tau,
        tau_theta=mesh.weight * mesh.flow_step,
        weight=mesh.weight,
    )
    size = links.size // (len(links.parts) or 1)
    scratch = np.empty((2, size)), np.empty((size, ELIMINATED))

    def precondition(r: Floats, out: Floats) -> None:
        sweeps.count += 1
        out[0, -1], out[1, 0] = r[0, -1], r[1, 0]
        for first in range(0, links.size, size):
            sweep_coupled_chain(chain, first, r, *scratch, out)

    return precondition


def coupled_planning_sweeps(sweeps: Sweeps, pattern: Pattern, give: Floats | float) -> Operator:
    factors = _Steps(sweeps, pattern, slice(None), give)

    def precondition(r: Floats, out: Floats) -> None:
        sweeps.count += 1
        defect = r[0, -2].copy()
        r[0, -2] *= give
        r[0, -1] *= -1
        factors.sweep(factors.weight, r, out)
        out[0, -1] = factors.last_u(out[0, -2], out[1, -1]) - defect

    return precondition


def planning_sweeps(sweeps: Sweeps, give: Floats | float) -> Operator:
    """The last step alone finds the last u from the miss of the target; plain sweeps follow."""
    links, game = sweeps.equations.links, sweeps.equations.problem.game
    exact = full_pattern(links, _GRID_WORK if game.space.grid else _GRAPH_WORK)
    factors = _Steps(sweeps, exact or bare_pattern(links), slice(-1, None), give)

    def precondition(r: Floats, out: Floats) -> None:
        assign(out, r)
        out[0, -1] = factors.last_u(*factors.solve(np.stack((-r[0, -1], np.zeros(links.size)))))
        sweeps.apply(out[0], out[1])

    return precondition
