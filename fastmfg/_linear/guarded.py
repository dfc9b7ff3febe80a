"""A multigrid sweeper with a way out.

Long steps of nearly pure transport can defeat a fixed cycle. Then each step is solved to a
tolerance instead: by sparse LU where that is affordable, else by a Krylov method around the cycle.
"""

import numpy as np

from fastmfg._linear import krylov
from fastmfg._linear.elimination import EliminationSweeper
from fastmfg._linear.pattern import full_pattern
from fastmfg._linear.sweeper import USEFUL_CONTRACTION, CyclingSweeper, Sweeper
from fastmfg._states.links import Links
from fastmfg._support.memory import available_memory
from fastmfg._support.vectors import Workspace
from fastmfg.kernels import operators
from fastmfg.kernels.jit import Floats

_STEP_TOL = 1e-7


class GuardedSweeper(Sweeper):
    def __init__(
        self, links: Links, workspace: Workspace, name: str, cycling: CyclingSweeper
    ) -> None:
        super().__init__(links, workspace, name)
        self._cycling = cycling
        self._active: Sweeper | None = cycling
        self._direct: Sweeper | None = None
        self._vectors = Workspace()

    def _factor(self) -> None:
        data = self.rates, self.tau, self.leak, self.weight
        self._active = self._cycling
        self._cycling.factor(*data)
        if self._cycling.rate > USEFUL_CONTRACTION:
            self._direct = self._active = self._direct or self._affordable_elimination()
            if self._direct:
                self._direct.factor(*data)
            else:
                self._cycling.repeat(1)
        self.exact = self._active is not self._cycling
        self.contraction = 0.0 if self.exact else self._cycling.contraction

    def _affordable_elimination(self) -> Sweeper | None:
        graph, memory = self.links.size + self.links.count, available_memory() / 64
        pattern = full_pattern(self.links, 2500 * graph, memory / len(self.rates))
        if pattern is None:
            return None
        return EliminationSweeper(self.links, self._workspace, self._name + " direct", pattern)

    def sweep(self, y: Floats, forward: bool) -> None:
        if self._active:
            self._active.sweep(y, forward)
            return
        steps = range(len(self.rates))
        for n in steps if forward else reversed(steps):
            new, old, w = (
                (y[n + 1], y[n], self.weight[n]) if forward else (y[n], y[n + 1], self.weight[n])
            )
            new[:] = (self._solve_step(n, forward, old + w * new, old) - (1 - w) * old) / w

    def _solve_step(self, n: int, forward: bool, right: Floats, start: Floats) -> Floats:
        pair, kernel = (
            np.empty((2, len(right))),
            operators.transport if forward else operators.generator,
        )

        def times_matrix(x: Floats) -> Floats:
            product = self.leak[n] * x
            self.links.apply(kernel, self.rates[n : n + 1], x, -self.tau[n], product)
            return product

        def cycle(r: Floats, out: Floats) -> None:
            pair[1 - forward], pair[int(forward)] = 0.0, r / self.weight[n]
            self._cycling.sweep_steps(slice(n, n + 1), pair, forward)
            out[:] = self.weight[n] * pair[int(forward)]

        r, x = np.empty((2, 1, len(right)))
        cycle(right - times_matrix(start[None]), r)
        reduction = krylov.solve_general(
            lambda v, out: cycle(times_matrix(v), out),
            np.ones(1),
            r,
            x,
            _STEP_TOL,
            300,
            self._vectors,
        )
        # A failed step must not pass for a small move.
        return start + x[0] if reduction < 1e-3 else np.full(len(right), np.nan)
