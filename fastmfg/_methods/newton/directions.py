"""The ways to solve the linear system of one Newton step, and what each would cost."""

import contextlib
import functools
import logging
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fastmfg._games.protocol import CoarseLevel
from fastmfg._linear import krylov
from fastmfg._linear.banded import banded_memory, solve_banded
from fastmfg._linear.choice import SPARE_MEMORY
from fastmfg._linear.orthomin import orthomin
from fastmfg._linear.pattern import Pattern, full_pattern
from fastmfg._methods.newton.coupled_sweeps import coupled_line_sweeps, coupled_sweeps
from fastmfg._methods.newton.multigrid import MultigridSteps, Sizes, value_sizes
from fastmfg._methods.newton.two_grid import CoarseCorrection
from fastmfg._problems.deformation import Deformation
from fastmfg._problems.in_time import TerminalProblem
from fastmfg._problems.sweeps import Sweeps
from fastmfg._problems.verdict import TimeJudge
from fastmfg._support.memory import available_memory
from fastmfg._support.validation import CostError
from fastmfg._support.vectors import assign, combine
from fastmfg.kernels.jit import Floats

_log = logging.getLogger("fastmfg")

#: What to subtract from u and from θ.
Step = tuple[Floats, Floats]
#: A step, and the share of the linear residual that it leaves.
Direction = tuple[Step, float]

# Multiplications that one factorisation may cost, some seconds' worth. A graph's factors fill in
# so much more than a grid's that plain sweeps overtake them sooner.
_BANDED_WORK, _GRID_WORK, _GRAPH_WORK = 1e9, 3e9, 3e8
# Factors whose work and entries are within these multiples of the graph's size are linear in it.
_LINEAR_WORK, _LINEAR_ENTRIES = 50, 60
# Coupled sweeps take about this many iterations, and on a line each costs this many plain pairs.
_COUPLED_ITERATIONS, _LINE_PRICE = 20, 5.5
# Pairs of sweeps that cost as much as a step by multigrid.
_MULTIGRID_PRICE = 60
# A cost below this share of u does not show in the verdict.
_NO_STAKE = 1e-9
# Even an empty state counts as this share of a full one.
_LEAST_SHARE = 1e-9


class Request(NamedTuple):
    """For the Newton step at a state that the judge has just estimated."""

    state: Floats
    deformation: Deformation
    rtol: float
    residual: float
    #: Whether the game is known to be one that sweeps serve badly.
    hard: bool


class Directions:
    def __init__(self, sweeps: Sweeps, judge: TimeJudge) -> None:
        self.sweeps, self.equations, self._judge = sweeps, sweeps.equations, judge
        self.workspace = sweeps.equations.workspace
        self.coarse_levels: Callable[[], list[CoarseLevel]] = list
        self._coarse: CoarseCorrection | None = None

    def fits_banded(self) -> bool:
        _, nodes, size = self.equations.problem.shape
        return banded_memory(nodes, size) <= SPARE_MEMORY and nodes * size**3 <= _BANDED_WORK

    def suits_multigrid(self, hard: bool) -> bool:
        """It needs the implicit scheme. On a line, coupled sweeps are cheaper while they serve."""
        links = self.equations.links
        # Its cycles do not see the coupling between populations, and then do not repay their cost.
        if links.parts:
            return False
        return self.equations.mesh.scheme == "implicit" and (hard or len(links.lattice or ()) != 1)

    def pattern(self) -> Pattern | None:
        """The pattern of every step's coupled factors, if they are affordable."""
        links, steps = self.equations.links, self.equations.mesh.size
        graph = links.size + links.count
        # Half of the memory, less the solve's other arrays, in blocks of 2 × 2.
        entries = (0.5 * available_memory() / 8 / steps - 32 * links.size - 3 * links.count) / 4
        most_work = _GRID_WORK if self.equations.problem.game.space.grid else _GRAPH_WORK
        work = max(_LINEAR_WORK * graph, most_work / steps)
        return full_pattern(links, work, min(entries, _LINEAR_ENTRIES * graph))

    def fits_coupled(self) -> bool:
        return self.equations.links.on_line or self.pattern() is not None

    def price_of_stronger_solver(self) -> float:
        """What multigrid or coupled sweeps would cost for one step, in pairs of plain sweeps."""
        links = self.equations.links
        if self.suits_multigrid(hard=False):
            return _MULTIGRID_PRICE
        if links.on_line:
            return _COUPLED_ITERATIONS * _LINE_PRICE
        if (pattern := self.pattern()) is None:
            return _MULTIGRID_PRICE
        graph = links.size + links.count
        return _COUPLED_ITERATIONS * (5 + 0.3 * pattern.entries / graph) + pattern.work / graph / 8

    def restore(self, request: Request) -> None:
        """Make `by_sweeps` possible again after another attempt."""
        self._judge.estimate(request.state, request.deformation)

    def by_elimination(self, request: Request) -> Direction:
        """Exactly, with every non-local term, in O(N d³)."""
        self.equations.evaluate(request.state, request.deformation)
        x = solve_banded(self.equations.jacobian, self.equations.residual)
        return (x[0], x[1]), 0.0

    @functools.cached_property
    def multigrid(self) -> MultigridSteps:
        return MultigridSteps(self.sweeps)

    def by_multigrid(self, request: Request) -> Direction:
        """A Krylov method around a cycle that solves for u and θ together in all time steps."""
        equations, state = self.equations, request.state
        equations.evaluate(state, request.deformation)
        x, reduction = self.multigrid.solve(state, self._sizes(state), request.rtol)
        # The cycle heeds u as far as players are there. A backward sweep sees to the rest.
        left = self.workspace.take("image", *x.shape)
        equations.jacobian(x, left)
        combine(1.0, equations.residual[0], -1.0, left[0])
        equations.prepare_sweep(left[0])
        self.sweeps.backward.sweep(left[0], False)
        combine(1.0, left[0], 1.0, x[0])
        return (x[0], x[1]), reduction

    def _sizes(self, state: Floats) -> Sizes:
        """Errors of θ are relative, since a step that spoils a thin tail spoils the next system.

        A state counts fully at the peak of θ, or at less where a cost such as ln θ depends on it.
        """
        equations, theta, peak = self.equations, state[1], self._judge.theta_size[:, None]
        u_sizes, slopes = value_sizes(state, equations.mesh), np.zeros(theta.shape)
        np.multiply(np.abs(equations.terms.slope), equations.mesh.horizon, out=slopes[1:])
        slopes[-1] += np.abs(equations.terminal_slope)
        slopes /= u_sizes
        steepest = slopes.max(where=slopes * theta > _NO_STAKE, initial=_NO_STAKE)
        full = np.minimum(np.maximum(theta, 1 / steepest), peak)
        sizes = theta + _LEAST_SHARE * full
        return Sizes(u_sizes, sizes, np.sqrt(np.sqrt(sizes / full)))

    def _weights(self) -> Floats:
        """Krylov methods weigh u and θ as the convergence test does."""
        return np.stack(np.broadcast_arrays(self._judge.u_size, self._judge.theta_size)) ** -2.0

    def _by_cycles(self, request: Request, limit: int) -> Direction:
        """Approximate sweeps precondition the whole system, with a coarse grid while that gains."""
        equations, workspace, before = self.equations, self.workspace, self.sweeps.count
        system = krylov.System(
            self.sweeps.precondition_jacobian, self._weights(), equations.residual
        )
        x, gained = workspace.take("response", *system.r.shape), 1.0
        if coarse := self._coarse_correction(request):
            counted = coarse.sweep_count
            gained = orthomin(system, coarse, x, krylov.Stopping(request.rtol, limit), workspace)
            limit -= int(self.sweeps.count - before)
            self.sweeps.count += coarse.sweep_count - counted
            if gained <= request.rtol or limit <= 0:
                return (x[0], x[1]), gained
            _log.info("the coarse grid no longer helps with Newton's steps")
            self._coarse, self.coarse_levels, found = None, list, x.copy()
        # On a grid, BiCGStab does as well as GMRES in less memory.
        memory = 0 if equations.problem.game.space.grid else krylov.BASIS_MEMORY
        stopping = krylov.Stopping(request.rtol / gained, limit)
        gained *= krylov.solve_general(system, x, stopping, workspace, memory)
        if coarse:
            x += found
        return (x[0], x[1]), gained

    def _coarse_correction(self, request: Request) -> CoarseCorrection | None:
        problem = self.equations.problem
        if self._coarse is None and isinstance(problem, TerminalProblem):
            self._coarse = CoarseCorrection.among(problem, self.coarse_levels())
        with contextlib.suppress(CostError):
            if self._coarse:
                self._coarse.linearise(request.state, request.deformation, self._weights())
                return self._coarse
        return None

    def by_sweeps(self, request: Request, limit: int) -> Direction:
        """A Krylov method around plain sweeps, from the move that the judge's estimate left."""
        equations, sweeps, workspace = self.equations, self.sweeps, self.workspace
        move, rtol = equations.residual, request.rtol
        # Both ways borrow the judge's "response", which is idle until the step is taken.
        if not sweeps.exact:
            return self._by_cycles(request, limit)

        # Exact sweeps eliminate u, which leaves (I + A⁻ᵀBA⁻¹C) δθ = the measured move of θ.
        x, response = workspace.take("response", *move.shape)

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
            and bool(terms.slope.min() >= 0)
        )

    def _coupled_preconditioner(self) -> krylov.Operator:
        if self.equations.links.on_line:
            return coupled_line_sweeps(self.sweeps)
        pattern = self.pattern()
        assert pattern
        return coupled_sweeps(self.sweeps, pattern)

    def by_coupled_sweeps(self, request: Request, limit: int) -> Direction:
        """A Krylov method around sweeps that solve for u and θ together in each time step."""
        equations, workspace, rtol = self.equations, self.workspace, request.rtol
        equations.evaluate(request.state, request.deformation)
        precondition = self._coupled_preconditioner()
        shape = equations.problem.shape
        x, image = (workspace.take(name, *shape) for name in ("response", "image"))
        r = equations.residual

        def apply(x: Floats, out: Floats) -> None:
            equations.jacobian(x, image)
            precondition(image, out)

        assign(image, r)
        precondition(image, r)
        weights, memory = self._weights(), SPARE_MEMORY // 4
        reduction = krylov.solve_general(
            krylov.System(apply, weights, r), x, krylov.Stopping(rtol, limit), workspace, memory
        )
        return (x[0], x[1]), reduction


#: Finds the step by one of these ways.
Choose = Callable[[Directions, Request], Direction]
