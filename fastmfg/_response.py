"""One player against a given crowd: best responses, and exploitability."""

from dataclasses import replace

import numpy as np

from ._checks import CostError
from ._easing import Easing
from ._equations import Equations
from ._problem import Problem
from ._sweeps import Sweeps
from ._vectors import Workspace, combine, peaks
from .kernels.jit import Floats

_MOST_PASSES = 200


class _Settling:
    """Tells when corrections have reached rounding."""

    def __init__(self, tol: float) -> None:
        self._tol, self._best, self._idle = tol, np.inf, 0

    def done(self, change: Floats, whole: Floats) -> bool:
        size = peaks(change).max() / max(peaks(whole).max(), 1e-300)
        self._best, self._idle = (
            (size, 0) if size < 0.9 * self._best else (self._best, self._idle + 1)
        )
        return not size > self._tol or (size < 1e-7 and self._idle >= 2)


def respond_best(sweeps: Sweeps, state: Floats, easing: Easing, tol: float = 1e-13) -> None:
    """Replace u by the value of the best response to θ, by policy iteration."""
    equations, settling = sweeps.equations, _Settling(tol)
    for _ in range(_MOST_PASSES):
        equations.evaluate(state, easing, derivatives=False)
        change = equations.residual[0]
        if equations.problem.target is not None:
            change[-1] = 0.0
        sweeps.factor()
        sweeps.backward.sweep(change, False)
        combine(-1.0, change, 1.0, state[0])
        if settling.done(change, state[0]):
            return


def follow_rates(sweeps: Sweeps, state: Floats, easing: Easing, tol: float = 1e-13) -> None:
    """Replace θ by the distribution that the rates of u produce."""
    equations, settling, theta = sweeps.equations, _Settling(tol), state[1]
    for _ in range(_MOST_PASSES):
        equations.evaluate(state, easing, derivatives=False)
        change = equations.residual[1]
        sweeps.factor()
        sweeps.forward.sweep(change, True)
        # Cancellation must not empty a state whose cost is a logarithm.
        np.maximum(theta - change, 1e-6 * theta, out=theta)
        if settling.done(change, theta):
            return


def exploitability(problem: Problem, state: Floats, smoothing: float = 0.0) -> float:
    """The mean cost saved by a best response to the crowd that the state's own rates produce."""
    if problem.target is not None:
        problem = replace(problem, terminal=state[0, -1].copy(), target=None)
    sweeps = Sweeps(Equations(problem, Workspace()))
    state = state.copy()
    try:
        follow_rates(sweeps, state, Easing(smoothing=smoothing))
        paid = state[0] - _overestimate(sweeps, state, smoothing)
        state[0] = paid
        respond_best(sweeps, state, Easing())
    except CostError:  # this crowd leaves the domain of the costs
        return np.inf
    saved = paid - state[0]
    total, mass = problem.initial @ saved[0], problem.initial.sum()
    if (inflow := problem.game._inflow) is not None:
        total += problem.mesh.flow_step @ (problem.mesh.stage_u(saved) * inflow).sum(axis=1)
        mass += problem.mesh.horizon * inflow.sum()
    return float(np.maximum(total / mass, 0.0))


def _overestimate(sweeps: Sweeps, state: Floats, smoothing: float) -> Floats:
    """u less the cost of following u's rates. With the rates fixed, the equation is linear."""
    equations = sweeps.equations
    equations.evaluate(state, Easing(smoothing=smoothing, policy_cost=True), derivatives=False)
    sweeps.factor()
    defect, mesh, links = equations.residual[0], equations.mesh, equations.links
    total, change, settling = np.zeros(defect.shape), defect.copy(), _Settling(1e-13)
    for _ in range(_MOST_PASSES):
        sweeps.backward.sweep(change, False)
        total += change
        if sweeps.backward.exact or settling.done(change, state[0]):
            break
        stage = mesh.stage_u(total)
        gain = (
            links.generator(equations.terms.rates, stage) - equations.problem.game.discount * stage
        )
        change[:-1] = defect[:-1] + np.diff(total, axis=0) + mesh.value_step[:, None] * gain
        change[-1] = 0.0
    return total
