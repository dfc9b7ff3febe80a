"""What the monotone iteration needs of a flow, time-dependent or stationary."""

from typing import Protocol

from fastmfg._problems.verdict import Verdict
from fastmfg.kernels.jit import Floats


class Flow(Protocol):
    def start(self, guess: Floats | None) -> Floats: ...

    def iterate(self, state: Floats, step: float) -> None:
        """One iteration of the paper, in place."""

    def direction(self, state: Floats, out: Floats) -> None: ...

    def project(self, state: Floats) -> None: ...

    def coordinates(self, x: Floats) -> Floats:
        """A vector whose Euclidean norm is the flow's own norm of a change of the state."""

    def finish(self, state: Floats, tol: float) -> tuple[Floats, Verdict]:
        """The iterate as an answer, and its verdict."""
