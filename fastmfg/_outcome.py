"""What a method hands back."""

from dataclasses import dataclass
from typing import Any

from .kernels.jit import Floats


@dataclass
class Outcome:
    state: Floats
    residual: float
    converged: bool
    #: Why it did not converge, and what may help.
    reason: str = ""
    #: The width over which the state's rates smooth the game's jumps.
    smoothing: float = 0.0
    #: What to warn the user of, even after convergence.
    remark: str = ""
    #: The problem that was solved, if the method had to change it.
    problem: Any = None
