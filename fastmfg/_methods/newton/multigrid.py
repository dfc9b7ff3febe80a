"""Solving a Newton system of the implicit scheme by GMRES around the space-time multigrid."""

import logging
from typing import NamedTuple

import numpy as np

from fastmfg._linear import krylov
from fastmfg._linear.space_time import Diagonal, SpaceTimeMultigrid
from fastmfg._problems.schemes import TimeMesh
from fastmfg._problems.sweeps import Sweeps
from fastmfg.kernels.jit import Floats

_log = logging.getLogger("fastmfg")

# Cycles after which a finer level is solved exactly, and the most that a step may take.
_PATIENCE, _MOST_CYCLES = 60, 240
# Differences of u count as no less than this share of u itself, or of a cost of 1.
_LEAST_SPREAD = 1e-4


class Sizes(NamedTuple):
    """What the residuals of the two equations count against, and the weight of each state."""

    u: Floats
    theta: Floats
    emphasis: Floats | float


def value_sizes(state: Floats, mesh: TimeMesh) -> Floats:
    """How far u is from its mean at each time, plus how far it usually is."""
    u, theta = state
    some = slice(None, None, 1 + len(u) // 4)
    centre = u[np.arange(len(u)), theta.argmax(axis=1)]
    sizes = np.abs(u - centre[:, None])
    least = _LEAST_SPREAD * min(mesh.horizon, 1.0)
    # A geometric mean, which a few very costly states do not raise.
    logarithms = np.log(sizes[some] + _LEAST_SPREAD * np.abs(centre[some, None]) + least)
    sizes += np.exp((theta[some] * logarithms).sum() / theta[some].sum())
    return sizes


class MultigridSteps:
    def __init__(self, sweeps: Sweeps) -> None:
        self._sweeps, self._equations = sweeps, sweeps.equations
        game = self._equations.problem.game
        exits = np.zeros(game.space.size, bool)
        if game.exits:
            exits[game.exits.states] = True
        self._cycle = SpaceTimeMultigrid(game.links, exits, self._equations.workspace)

    def solve(self, state: Floats, sizes: Sizes, rtol: float) -> tuple[Floats, float]:
        """The step to subtract, for equations that are linearised at the state; and the share of
        their residual that it leaves."""
        equations, steps = self._equations, self._equations.mesh.size
        on_u, on_theta = self._on_u, self._on_theta = equations.end_diagonal()
        scale = equations.workspace.take("scale", *state.shape)
        np.divide(sizes.emphasis, sizes.u, out=scale[0])
        np.divide(sizes.emphasis, sizes.theta, out=scale[1])
        #: The states in which the end condition says more about θ than about u.
        self._pinned = np.abs(on_theta) * scale[0, -1] > np.abs(on_u) * scale[1, -1]
        scale[0, -1] /= np.where(
            self._pinned, np.abs(on_theta) * scale[0, -1] / scale[1, -1], np.abs(on_u)
        )
        x = equations.workspace.take("step", *state.shape)
        system = krylov.PreconditionedSystem(
            equations.jacobian, self._precondition, scale, equations.residual
        )
        while True:
            self._factor(state)
            limit = _PATIENCE if self._cycle.can_strengthen(steps) else _MOST_CYCLES
            stopping = krylov.Stopping(rtol, limit)
            reduction = krylov.solve_preconditioned(system, x, stopping, equations.workspace)
            if reduction <= rtol or limit == _MOST_CYCLES:
                return x, reduction
            _log.debug(
                "multigrid left %.1e of the residual: solving a finer level exactly", reduction
            )
            self._cycle.strengthen()

    def _factor(self, state: Floats) -> None:
        """The end condition gives the last δu from δθ, and so adds to the last step's slope."""
        equations, step = self._equations, self._equations.mesh.value_step[0]
        slope = equations.terms.slope.copy()
        slope[-1] -= self._on_theta / (self._on_u * step)
        diagonal = Diagonal(step, 1.0, equations.problem.game.discount, slope)
        self._cycle.factor(equations.terms, diagonal, state[1, 1:])

    def _precondition(self, r: Floats, out: Floats) -> None:
        self._sweeps.count += 1
        last_value, (u, theta) = r[0, -2].copy(), out
        r[0, -2] += r[0, -1] / self._on_u
        self._cycle.solve(r[0, :-1], r[1, 1:], u[:-1], theta[1:])
        theta[0], u[-1] = 0.0, (r[0, -1] - self._on_theta * theta[-1]) / self._on_u
        if self._pinned.any():
            # There that quotient would magnify the cycle's error, and the value equation does not.
            equations = self._equations
            terms, step = equations.terms, equations.mesh.value_step[0]
            gain = equations.links.generator(terms.rates[-1:], u[-2:-1])[0]
            gain += terms.slope[-1] * theta[-1] - equations.problem.game.discount * u[-2]
            u[-1, self._pinned] = (u[-2] - step * gain - last_value)[self._pinned]
