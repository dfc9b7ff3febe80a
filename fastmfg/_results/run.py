"""What every solve shares: its options, its progress, and how it ends."""

import contextlib
import math
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from fastmfg._methods.monitor import Monitor
from fastmfg._methods.outcome import Outcome
from fastmfg._problems.in_time import Problem
from fastmfg._problems.stationary import StationaryProblem
from fastmfg._results.iterates import StationaryIterate, TimeIterate
from fastmfg._results.solution import ConvergenceError, ConvergenceWarning, Solution
from fastmfg._support import validation
from fastmfg._support.extras import require

METHODS = ("auto", "newton", "monotone")


class OutOfDomain(ConvergenceError, ValueError):
    """A user's function gave no usable value. Either it or the solver's iterate may be at fault."""


class Run:
    def __init__(
        self, method: str, tol: float, max_iter: int | None, step: float | None, strict: bool,
        callback: Any, progress: bool,
    ) -> None:  # fmt: skip
        self.method = validation.choice(method, "method", METHODS)
        self.step = None if step is None else validation.number(step, "step", above=0)
        if method == "auto":
            self.method = "newton" if step is None else "monotone"
        elif method == "newton" and step is not None:
            raise ValueError('step belongs to method="monotone"; did you mean steps?')
        self.tol = validation.number(tol, "tol", above=0)
        self._limit = (
            math.inf if max_iter is None else validation.count(max_iter, "max_iter", least=0)
        )
        self._callback = validation.optional_function(callback, "callback")
        self._strict, self._progress = (
            validation.flag(strict, "strict"),
            validation.flag(progress, "progress"),
        )

    def __call__(
        self, problem: Problem | StationaryProblem, work: Callable[[Monitor], Outcome]
    ) -> Solution:
        """Do the work, and return its solution or raise."""
        monitor = Monitor(self._limit)

        def snapshot() -> Solution:
            assert monitor.latest
            return self._solution(
                problem, Outcome(monitor.latest().copy(), monitor.verdict), monitor
            )

        if callback := self._callback:
            monitor.report = lambda: callback(snapshot())
        try:
            with self._bar() as monitor.bar, np.errstate(all="ignore"):
                outcome = work(monitor)
                monitor.record(outcome.verdict)
                solution = self._solution(outcome.problem or problem, outcome, monitor)
        except KeyboardInterrupt as interrupt:
            if monitor.latest:
                # It may have been stopped halfway through a step.
                monitor.verdict = replace(monitor.verdict, converged=False)
                interrupt.solution = snapshot()  # type: ignore[attr-defined]
                interrupt.add_note(
                    "The last iterate is this exception's .solution; "
                    "at a prompt, sys.last_value.solution."
                )
            raise
        finally:
            monitor.latest = monitor.report = None  # these cycles would keep the arrays alive
        if outcome.remark:
            warnings.warn(outcome.remark, stacklevel=3)
        if not outcome.converged:
            message = (
                f"no convergence: the residual is {solution.residual:.2e} after "
                f"{monitor.iterations} iterations, and tol is {self.tol:g}; {outcome.reason}"
            )
            if outcome.refusal and (self._strict or solution.residual == math.inf):
                message = f"{outcome.refusal}, at an iterate of the solver; {message}"
                raise OutOfDomain(message, solution) from outcome.refusal
            if self._strict:
                raise ConvergenceError(message, solution)
            warnings.warn(message, ConvergenceWarning, stacklevel=3)
        return solution

    @contextlib.contextmanager
    def _bar(self) -> Iterator[Any]:
        if not self._progress:
            yield None
            return
        total = None if self._limit == math.inf else self._limit
        with require("tqdm.auto", "progress").tqdm(desc=self.method, total=total) as bar:
            yield bar

    def _solution(
        self, problem: Problem | StationaryProblem, outcome: Outcome, monitor: Monitor
    ) -> Solution:
        source: TimeIterate | StationaryIterate
        if isinstance(problem, Problem):
            source, scheme = (
                TimeIterate(problem, outcome.state, outcome.mixing),
                problem.mesh.scheme,
            )
        else:
            source, scheme = StationaryIterate(problem, outcome.state, outcome.mixing), None
        game = problem.game
        return Solution(
            game._space, source.paths(), game._exits.names if game._exits else (),
            converged=bool(outcome.converged), residual=float(outcome.verdict.residual),
            iterations=monitor.iterations, sweeps=monitor.sweeps,
            history=monitor.history(), method=self.method, scheme=scheme, source=source,
        )  # fmt: skip
