"""Problems in time and stationary ones, both as equations over some time steps."""

from typing import Protocol

import numpy as np

from fastmfg._problems.deformation import Deformation
from fastmfg._problems.equations import TerminalEquations
from fastmfg._problems.in_time import TerminalProblem
from fastmfg._problems.schemes import TimeMesh
from fastmfg._problems.stationary import NO_TIME, StationaryProblem
from fastmfg._problems.sweeps import Sweeps
from fastmfg._support.vectors import Workspace
from fastmfg.kernels.jit import Floats

# The one step starts as long as the game's own time scale, so that the crowd follows its dynamics
# and shuns their unstable rest points. It grows with this power of the barrier's fall, up to a
# length beyond which the level of u and the mass would be lost in rounding.
_GROWTH, _LONGEST = 0.7, 1e7
# The first best response looks this far ahead. With exits, all steps are long enough to reach them.
_FORESIGHT = 10.0


class Horizon(Protocol):
    sweeps: Sweeps
    #: The unknowns, laid out for `sweeps`.
    path: Floats

    def evaluate(self, deformation: Deformation, fall: float) -> None:
        """Linearise the equations, once the barrier has fallen by this factor."""

    def trim(self, step: Floats) -> None:
        """Take out of a step what is no change of the solution."""

    def settle(self) -> None:
        """After `path` has moved: restore its data and its mass, and update the problem's state."""


class Finite:
    def __init__(self, sweeps: Sweeps, state: Floats) -> None:
        self.sweeps, self.path = sweeps, state

    def evaluate(self, deformation: Deformation, fall: float) -> None:
        self.sweeps.equations.evaluate(self.path, deformation)

    def trim(self, step: Floats) -> None:
        step[1, 0] = 0.0

    def settle(self) -> None:
        problem = self.sweeps.equations.problem
        problem.restore_mass(self.path)
        problem.impose_data(self.path)


class Endless:
    """One long implicit step that starts in θ and ends in u. It changes neither if they are
    stationary, and is otherwise a slightly damped Newton step."""

    def __init__(self, problem: StationaryProblem, state: Floats, pace: float) -> None:
        self._problem, self._state, self._pace = problem, state, pace
        self._mesh = TimeMesh(
            "implicit", (_LONGEST if problem.game.exits else _FORESIGHT) / pace, 1
        )
        self._mesh.times = NO_TIME
        step = TerminalProblem(problem.game, self._mesh, state[1, 0], np.zeros(state.shape[2]))
        self.sweeps = Sweeps(TerminalEquations(step, Workspace()))
        self.path = step.state(*state[:, 0])

    def evaluate(self, deformation: Deformation, fall: float) -> None:
        equations, game, (u, theta) = self.sweeps.equations, self._problem.game, self.path
        length = (_LONGEST if game.exits else min(fall**_GROWTH, _LONGEST)) / self._pace
        self._mesh.value_step[:] = self._mesh.flow_step[:] = length
        u[1], theta[0] = u[0], theta[1]
        equations.evaluate(self.path, deformation)
        value = equations.residual[0]
        value[1] = 0.0
        if game.exits:
            return
        mean = theta[1] @ value[0]
        value[0] -= mean
        if game.discount:  # markets may read the level of u
            u -= mean / (length * game.discount)

    def trim(self, step: Floats) -> None:
        step[1, 0] = step[0, 1] = 0.0
        if exits := self._problem.game.exits:
            step[..., exits.states] = 0.0

    def settle(self) -> None:
        (u, theta), problem = self.path, self._problem
        self._state[:] = problem.state(u[0], theta[1])
        theta[:] = self._state[1]
        if problem.ergodic:
            u[0] = self._state[0, 0] = problem.centred(self._state)
