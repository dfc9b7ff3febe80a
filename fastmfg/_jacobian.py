"""The public `jacobian`."""

from typing import Any

import numpy as np

from fastmfg._games.economy import Experiment
from fastmfg._methods.prices.responses import equilibrium_jacobian
from fastmfg._results.allocations import EconomyIterate
from fastmfg._results.solution import Solution
from fastmfg._support import validation
from fastmfg._support.memory import require_doubles
from fastmfg.kernels.jit import Floats


def jacobian(rest: Solution, of: Any, to: str, *, horizon: float, steps: int) -> Floats:
    """The first-order response of a stationary economy to a foreseen path of one param.

    Entry (n, s) of the (steps, steps) result is the derivative of the mean of `of` in step n by the
    param in step s. So `jacobian @ shock` is the impulse response to a path of changes `shock`.
    Prices adjust so that markets clear, and u returns to its stationary value at the horizon.

    Args:
        rest: a stationary solution of a `ControlGame`.
        of: the name of an axis, a control, a price or a param, or a function of the names that
            `clearing` may take. Its mean in step n is under θ at the end of that step.
        to: the name of a param. An array or a function is shifted as a whole.
        horizon: the final time T.
        steps: the number of time steps.
    """
    if not isinstance(rest, Solution):
        raise TypeError(f"rest must be a stationary solution, not {type(rest).__name__}")
    if rest.t is not None:
        raise ValueError("rest must be a stationary solution, and this one is in time")
    source = rest._with_game("jacobian")
    if not isinstance(source, EconomyIterate):
        raise TypeError("jacobian needs the solution of a ControlGame, whose params have names")
    if not rest.converged:
        raise ValueError("rest has not converged, so it is no stationary state to linearise around")
    horizon = validation.number(horizon, "horizon", above=0)
    steps, allocation = validation.count(steps, "steps"), source.allocation
    size, outputs = allocation.u.size, allocation.prices.size + 1
    require_doubles((outputs + 1) * steps * size + 3 * (outputs * steps) ** 2, size, steps)
    with np.errstate(all="ignore"):
        t = np.linspace(0.0, horizon, steps + 1)
        return equilibrium_jacobian(source.problem, allocation, Experiment(of, to), t)
