"""The discrete equations of a time-dependent problem, linearised at a state.

With a state's layout, a residual holds the value equations F_n and then the terminal condition,
and a zero followed by the distribution equations G_n. The Jacobian is [[A, -C], [B - D, Aᵀ]] and is
never assembled: A and Aᵀ are what sweeps invert, `respond` applies C and D, and `react` applies B.
"""

import numpy as np

from fastmfg._games.costs import Map, directional_derivative, refuse_values
from fastmfg._games.protocol import Terms
from fastmfg._games.quadratic import inside_only
from fastmfg._problems.deformation import Deformation
from fastmfg._problems.in_time import Problem
from fastmfg._support.threads import run
from fastmfg._support.vectors import Workspace, clear
from fastmfg.kernels import equations, operators, vectors
from fastmfg.kernels.jit import Floats


class Equations:
    def __init__(self, problem: Problem, workspace: Workspace) -> None:
        self.problem, self.workspace = problem, workspace
        self.mesh, self.links = problem.mesh, problem.game._links
        self.residual = workspace.take("residual", *problem.shape)
        self.terms = Terms.allocate(
            self.links, self.mesh.times, workspace, self.residual[0, :-1], self.residual[1, 1:]
        )
        inflow = problem.game._inflow
        self.inflow = np.zeros(self.links.size) if inflow is None else inflow
        self._terminal_response: Map | None = None
        #: In planning, the last row of the Jacobian is δθ - give * δu.
        self.give: Floats | None = None
        #: In planning, the largest miss of the target, relative to its size.
        self.missed = self.penalty = 0.0

    def evaluate(self, state: Floats, deformation: Deformation, derivatives: bool = True) -> None:
        """Fill `residual`, and `terms` but for h and the flow."""
        problem, mesh, (u, theta) = self.problem, self.mesh, state
        stage_u = mesh.stage_u(u)
        deformation.evaluate(
            problem.game, self.terms, stage_u, mesh.stage_theta(theta), derivatives
        )
        run(
            equations.residuals, u.size, mesh.value_step, mesh.flow_step, problem.game.discount,
            self.inflow, u, theta, stage_u, self.terms.h, self.terms.flow,
        )  # fmt: skip
        self.residual[1, 0] = 0.0
        if problem.target is not None:
            self._miss_target(u[-1], theta[-1], deformation)
        else:
            self.residual[0, -1] = u[-1] - self.terminal_cost(theta[-1], deformation)

    def _miss_target(self, cost: Floats, last: Floats, deformation: Deformation) -> None:
        """No finite cost empties a state. So the states that the target leaves empty share one
        terminal cost, which is raised until only a few stragglers remain in them."""
        problem, miss = self.problem, self.residual[0, -1]
        assert problem.target is not None
        empty = problem.target == 0
        stragglers = min(last[empty].sum(), problem.slack + deformation.stragglers)
        self.penalty = deformation.lenience / len(last)
        wanted = (1 - stragglers) * problem.target + self.penalty * cost
        miss[:] = np.where(empty, 0.0, last - wanted)
        excess = last[empty].max(initial=0.0) / problem.target.max()
        if deformation.lenience:
            excess = 0.0
        elif deformation.stragglers:  # on the way, they are counted against their own small number
            excess = (last[empty].sum() - stragglers) / (1000 * deformation.stragglers)
        self.missed = float(max(np.abs(miss).max() / problem.target.max(), excess))

    def terminal_cost(self, last_theta: Floats, deformation: Deformation) -> Floats:
        problem = self.problem
        if problem.terminal_coupling is None:
            return problem.terminal
        coupling = inside_only(problem.terminal_coupling, problem.game._exits)
        cost = coupling(deformation.seen(last_theta[None]))
        end = self.mesh.t[-1:]
        refuse_values(np.isfinite(cost), cost, "terminal_coupling", problem.game._space, end)
        self._terminal_response = directional_derivative(
            lambda theta: coupling(deformation.seen(theta)), last_theta[None]
        )
        return problem.terminal + cost[0]

    def respond(self, theta: Floats, out_u: Floats, out_theta: Floats | None = None) -> None:
        """out_u = C theta and, if it is given, out_theta = D theta."""
        terms, mesh = self.terms, self.mesh
        stage = mesh.stage_theta(theta)
        run(vectors.product, stage.size, mesh.value_step, terms.slope, stage, out_u[:-1])
        out_u[-1] = self._terminal_response(theta[-1:])[0] if self._terminal_response else 0.0
        if out_theta is not None:
            clear(out_theta)
            if terms.crowding is not None:
                flow = out_theta[1:]
                self.links.apply(operators.transport, terms.crowding, stage, mesh.flow_step, flow)
        if terms.far:
            h, far_flow = terms.far(stage)
            out_u[:-1] += mesh.value_step[:, None] * h
            if far_flow is not None and out_theta is not None:
                out_theta[1:] += mesh.flow_step[:, None] * far_flow

    def react(self, u: Floats, out_theta: Floats) -> None:
        """out_theta -= B u."""
        stage, step = self.mesh.stage_u(u), self.mesh.flow_step
        self.links.apply(operators.laplacian, self.terms.curvature, stage, -step, out_theta[1:])
        if self.terms.cross:
            out_theta[1:] += step[:, None] * self.terms.cross(stage)

    def jacobian(self, x: Floats, out: Floats) -> None:
        terms, mesh, links, (u, theta) = self.terms, self.mesh, self.links, x
        stage_u = mesh.stage_u(u)
        self.respond(theta, out[0], out[1])
        if terms.cross:
            out[1, 1:] += mesh.flow_step[:, None] * terms.cross(stage_u)
        run(
            equations.jacobian, u.size, links.blocks, links.ends, terms.rates, terms.curvature,
            mesh.value_step, mesh.flow_step, self.problem.game.discount, u, theta, stage_u,
            mesh.stage_theta(theta), out[0, :-1], out[1, 1:],
        )  # fmt: skip
        out[0, -1] = u[-1] - out[0, -1] if self.give is None else theta[-1] - self.give * u[-1]
        out[1, 0] = theta[0]
