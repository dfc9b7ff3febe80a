"""The paper's monotone flow for stationary problems: u_s = Qᵀθ, θ_s = k - h."""

import math

import numpy as np

from fastmfg._problems.deformation import Deformation
from fastmfg._problems.stationary import StationaryProblem
from fastmfg._problems.stationary_equations import StationaryEquations
from fastmfg._problems.verdict import StationaryJudge, Verdict
from fastmfg._support.threads import run
from fastmfg._support.vectors import Workspace
from fastmfg.kernels.jit import Floats
from fastmfg.kernels.simplex import project_rows


class StationaryFlow:
    """Without `projected`, θ keeps its mass but may turn negative."""

    def __init__(self, problem: StationaryProblem, projected: bool = True) -> None:
        self.problem, self._projected = problem, projected
        self.equations = StationaryEquations(problem, Workspace())
        self._judge = StationaryJudge(self.equations)

    def start(self, guess: Floats | None) -> Floats:
        return self.problem.cold_start() if guess is None else guess.copy()

    def iterate(self, state: Floats, step: float) -> None:
        change = np.empty(state.shape)
        self.direction(state, change)
        state += step * change
        self.project(state)

    def direction(self, state: Floats, out: Floats) -> None:
        self.equations.evaluate(state, Deformation(), derivatives=False)
        value, out[0, 0] = self.equations.defect
        populations = self.problem.populations
        out[1, 0] = populations.level(populations.means(value, np.ones(len(value)))) - value

    def project(self, state: Floats) -> None:
        if self._projected:
            populations, crowds = (
                self.problem.populations,
                self.problem.game.by_population(state[1, 0]),
            )
            for k in np.flatnonzero(populations.closed):
                run(project_rows, 0, crowds[k : k + 1], populations.masses[k : k + 1])
            np.maximum(crowds, 0.0, out=crowds)

    def coordinates(self, x: Floats) -> Floats:
        return x.ravel().copy()

    def finish(self, state: Floats, tol: float) -> tuple[Floats, Verdict]:
        answer = state.copy()
        self.problem.balance(answer)
        verdict = self._judge(answer, tol)
        if tol < verdict.residual < math.inf and not self.problem.weak and not answer[1].all():
            # Where nobody is, the projection hides the value equation: solve it there too.
            other = answer.copy()
            self.equations.respond_best(other)
            if (better := self._judge(other, tol)).converged:
                return other, better
        return answer, verdict
