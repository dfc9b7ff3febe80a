"""What the driver and the fallbacks need of an iteration, time-dependent or stationary."""

import abc
import math
from typing import Any

import numpy as np

from fastmfg._methods.monitor import Monitor
from fastmfg._problems.deformation import Deformation
from fastmfg._problems.verdict import UNUSABLE, Judge
from fastmfg._support.validation import CostError
from fastmfg.kernels.jit import Floats


class Solver(abc.ABC):
    judge: Judge

    def __init__(self, problem: Any, monitor: Monitor) -> None:
        self.problem, self.monitor = problem, monitor
        self.residual = math.inf
        #: What the judge said when it last examined a state.
        self.verdict = UNUSABLE
        self.steps = 0
        #: The last refusal of a user's function to give a usable value.
        self.cost_error: CostError | None = None
        #: Whether only rounding errors keep the residual above the tolerance.
        self.at_rounding = False

    @property
    @abc.abstractmethod
    def sweep_count(self) -> int: ...

    @abc.abstractmethod
    def solve(
        self,
        state: Floats,
        deformation: Deformation,
        tol: float,
        *,
        patience: int = 8,
        gain: float = 0.0,
    ) -> bool:
        """Iterate in place; false once `patience` steps in a row bring no real progress.

        With `gain`, it is enough that the residual shrinks by that factor.
        """

    @abc.abstractmethod
    def play(self, state: Floats, share: float) -> None:
        """One round of fictitious play: a share of the crowd adopts the best response."""

    @abc.abstractmethod
    def complete_guess(self, state: Floats) -> None:
        """Make a user's guess fit to start from."""

    @property
    @abc.abstractmethod
    def rates(self) -> Floats:
        """The rates at the state that was last measured."""

    def cold_start(self) -> Floats:
        return self.problem.cold_start()

    def measure(self, state: Floats, deformation: Deformation) -> float:
        """Linearise at the state; its residual is infinite if that fails."""
        self.verdict = UNUSABLE
        try:
            self.residual = self.judge.estimate(state, deformation)
        except CostError as error:
            self._refused(state, error)
        return self.residual

    def examine(self, state: Floats, tol: float) -> float:
        """Ask for the verdict on the state that was last measured; return its residual."""
        try:
            self.verdict = self.judge.examine(state, tol)
            self.residual = self.verdict.residual
        except CostError as error:
            self._refused(state, error)
        return self.residual

    def _refused(self, state: Floats, error: CostError) -> None:
        self.residual = math.inf
        if np.abs(state).max() < 1e50:  # else the iterate is at fault, not the function
            self.cost_error = error
