"""The one ladder of linear solvers, for every Newton system, in time or at rest.

Each rung is a Krylov method around an `Inverse` of the system's blocks, and costs more than the
one below. A solve starts on the lowest rung that applies. That gets as many iterations as the next
one would cost, so the work is at most about twice that of the right choice. Once a rung has fallen
short, later systems start above it, unless exact factors merely broke down.

| rung | serves well |
|---|---|
| plain sweeps | monotone games with diffusion, in a number of sweeps that no mesh changes |
| incomplete factors | graphs on which players mix fast, and whose exact factors are nearly dense |
| space-time multigrid | any coupling, little diffusion and targets, under the implicit scheme |
| exact factors | ties among actions, lines, and any system at rest |
| elimination | everything, at the cost of steps × states³ |
"""

import enum
import logging
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from fastmfg._linear import krylov
from fastmfg._linear.banded import banded_memory, solve_banded
from fastmfg._linear.choice import SPARE_MEMORY
from fastmfg._linear.coupled import CoupledSweeps
from fastmfg._linear.explicit import ExplicitSweeps
from fastmfg._linear.pattern import Pattern, bare_pattern, full_pattern
from fastmfg._linear.plain_sweeps import PlainSweeps
from fastmfg._linear.space_time import SpaceTimeMultigrid
from fastmfg._linear.system import Blocks, Inverse, System
from fastmfg._states.links import Links
from fastmfg._support.vectors import Buffer, Workspace
from fastmfg.kernels.jit import Floats

_log = logging.getLogger("fastmfg")

# Multiplications that the factors of all steps may cost: some seconds' worth. Elimination is far
# slower for each of its own, since it first has to read off the matrix.
_FACTOR_WORK = 2e10
_ELIMINATION_WORK = _FACTOR_WORK / 20
# At rest, exact factors solve the system outright. They go first if they cost no more
# multiplications than a few dozen sweeps do: in all, or for each state and link.
_CHEAP_WORK, _CHEAP_PER_ENTRY = 2e7, 300
# Up to this many unknowns in a step, elimination is cheaper than iterating on what is not local.
_FEW_UNKNOWNS = 12
# Iterations before asking what the next rung would cost, which is also what multigrid costs in
# plain sweeps; and the most that any rung takes.
_PATIENCE, _MOST_ITERATIONS = 60, 500
# An iteration with factors costs about as much as this many multiplications for each state and
# link, or this many plain sweeps. It takes about a third of `_PATIENCE` such iterations.
_ITERATION_PRICE = 6
# Incomplete factors understate the slow modes' share of the error, so they solve at least this far.
_INCOMPLETE_RTOL = 1e-5
# While they are stable, their first estimate of x is at most about this many times too large.
_OVERSHOOT = 10.0


class Rung(enum.IntEnum):
    PLAIN_SWEEPS = enum.auto()
    INCOMPLETE_FACTORS = enum.auto()
    MULTIGRID = enum.auto()
    EXACT_FACTORS = enum.auto()
    ELIMINATION = enum.auto()

    def __str__(self) -> str:
        return self.name.lower().replace("_", " ")


class Step(NamedTuple):
    #: δu and δθ, as one array or as two.
    x: Any
    #: The share of the residual that it leaves; NaN if the solver broke down.
    reduction: float
    #: The applications of an `Inverse` that it took.
    sweeps: float = 0.0
    rung: Rung = Rung.PLAIN_SWEEPS


class Request(NamedTuple):
    """What is costly to provide is given as a function, and called only by rungs that need it."""

    links: Links
    #: Of the vectors.
    shape: tuple[int, ...]
    #: Gives the system and its right side.
    equations: Callable[[], tuple[System, Floats]]
    rtol: float
    #: What the errors of x count against. It broadcasts to `shape`.
    sizes: Floats
    #: Plain sweeps, where they may serve: or a faster way to use them, given a limit.
    sweeps: PlainSweeps | Callable[[int], Step] | None = None
    #: Gives factors that make the entries of a residual comparable, where multigrid may serve.
    scale: Callable[[], Floats] | None = None
    #: As in `System`.
    is_regular: bool = True
    is_local: bool = False

    @classmethod
    def of(
        cls, system: System, right: Floats, rtol: float, sizes: Floats, **more: Any
    ) -> "Request":
        more |= {"is_regular": system.is_regular, "is_local": system.is_local}
        return cls(system.blocks.links, right.shape, lambda: (system, right), rtol, sizes, **more)

    @classmethod
    def scaled(cls, system: System, right: Floats, rtol: float, scale: Floats) -> "Request":
        """For multigrid. Errors count against the inverse of the `scale`."""
        return cls.of(system, right, rtol, 1 / scale, scale=lambda: scale)


class Ladder:
    """It may serve all the grids of one solve, since what is hard on one is so on the next."""

    def __init__(self, workspace: Workspace | None = None) -> None:
        self._workspace, self._image = workspace or Workspace(), Buffer()
        self._lowest: int = Rung.PLAIN_SWEEPS
        self._links: Links | None = None
        #: The last preconditioner, for further right sides of the same system.
        self._prepared: tuple[System, Inverse, krylov.Operator] | None = None

    def solve(self, request: Request) -> Step:
        """The step is only valid until the next solve, and the right side may be overwritten."""
        if request.links is not self._links:
            self._links, self._inverses = request.links, dict[Rung, _Counted]()
            self._is_patient, self._prepared = False, None
        self._request = request
        try:
            return self._climb(request)
        finally:
            del self._request  # its functions hold the caller's arrays

    def _climb(self, request: Request) -> Step:
        sweeps, broke_down = 0.0, False
        while True:
            rung = self._rung_from(self._lowest) or self._highest_rung()
            before = self._lowest, self._is_patient
            step = self._attempt(rung)
            sweeps += step.sweeps
            broke_down |= rung is Rung.EXACT_FACTORS and math.isnan(step.reduction)
            # Half the digits that were asked for still make a good Newton step.
            is_usable = step.reduction <= math.sqrt(request.rtol)
            if not step.reduction <= request.rtol:
                self._reconsider(rung, step, is_usable)
            if is_usable or before == (self._lowest, self._is_patient):
                if broke_down:  # a pivot cancelled, which says nothing of the next matrix
                    self._lowest = Rung.EXACT_FACTORS
                return step._replace(sweeps=sweeps, rung=rung)

    def _rung_from(self, lowest: int) -> Rung | None:
        request = self._request
        easy = request.is_local and (request.sweeps or request.scale)
        if request.shape[2] <= _FEW_UNKNOWNS and not easy and self._applies(Rung.ELIMINATION):
            return Rung.ELIMINATION if lowest <= Rung.ELIMINATION else None
        return next((rung for rung in Rung if rung >= lowest and self._applies(rung)), None)

    def _highest_rung(self) -> Rung:
        return next(filter(self._applies, reversed(Rung)))

    def _applies(self, rung: Rung) -> bool:
        request, (_, rows, size) = self._request, self._request.shape
        if rung is Rung.ELIMINATION:
            fits = banded_memory(rows, size) <= SPARE_MEMORY
            return request.is_regular and fits and rows * size**3 <= _ELIMINATION_WORK
        cheap = max(_CHEAP_WORK, _CHEAP_PER_ENTRY * self._graph_size)
        if rows == 1 and full_pattern(request.links, cheap):
            return rung is Rung.EXACT_FACTORS
        if rung is Rung.PLAIN_SWEEPS:
            return request.sweeps is not None
        if rung is Rung.MULTIGRID or request.scale:
            return rung is Rung.MULTIGRID and request.scale is not None
        if rung is Rung.EXACT_FACTORS:
            return self._exact_pattern() is not None
        return self._price_of_exact_factors() >= _PATIENCE / 2

    @property
    def _graph_size(self) -> int:
        return self._request.links.size + self._request.links.count

    def _exact_pattern(self) -> Pattern | None:
        rows = self._request.shape[1]
        return full_pattern(self._request.links, _FACTOR_WORK / rows, steps=rows)

    def _price_of_exact_factors(self) -> float:
        """In iterations with incomplete ones."""
        pattern = self._exact_pattern()
        return pattern.work / self._graph_size / _ITERATION_PRICE if pattern else math.inf

    def _limit(self, rung: Rung) -> int:
        """The iterations that a rung gets."""
        if rung is Rung.INCOMPLETE_FACTORS:
            return int(min(self._price_of_exact_factors(), _MOST_ITERATIONS))
        if rung is not Rung.PLAIN_SWEEPS:
            return _MOST_ITERATIONS
        return self._price_above_sweeps() if self._is_patient else _PATIENCE

    def _price_above_sweeps(self) -> int:
        return _PATIENCE if self._request.scale else _PATIENCE // 3 * _ITERATION_PRICE

    def _reconsider(self, rung: Rung, step: Step, is_usable: bool) -> None:
        """After a rung has fallen short: climb, or give it more iterations."""
        if rung is Rung.PLAIN_SWEEPS and not self._is_patient:
            digits = math.log(self._request.rtol) / np.log(min(0.99, step.reduction))
            if _PATIENCE * digits <= self._price_above_sweeps():
                self._is_patient = True
                return
        elif is_usable and rung >= Rung.MULTIGRID:
            return
        if higher := self._rung_from(rung + 1):
            _log.info("%s left %.1e of the residual: turning to %s", rung, step.reduction, higher)
            self._lowest = rung + 1

    def _attempt(self, rung: Rung) -> Step:
        request, limit = self._request, self._limit(rung)
        if rung is Rung.PLAIN_SWEEPS and callable(request.sweeps):
            return request.sweeps(limit)
        system, right = request.equations()
        if rung is Rung.ELIMINATION:
            x = solve_banded(system.apply, right)
            return Step(x, 0.0 if np.isfinite(x).all() else math.nan)
        inverse = self._inverse(rung, system.blocks)
        inverse.count = 0
        if rung is Rung.MULTIGRID:
            return self._by_multigrid(system, right, inverse)
        is_incomplete = rung is Rung.INCOMPLETE_FACTORS
        rtol = min(request.rtol, _INCOMPLETE_RTOL if is_incomplete else 1.0)
        stopping = krylov.Stopping(rtol, limit)
        return self._from_the_left(system, right, inverse, stopping, is_incomplete)

    def _inverse(self, rung: Rung, blocks: Blocks) -> "_Counted":
        links, sweeps = self._request.links, self._request.sweeps
        if rung not in self._inverses:
            inverse: Inverse
            if rung is Rung.PLAIN_SWEEPS and isinstance(sweeps, PlainSweeps):
                inverse = sweeps
            elif rung is Rung.MULTIGRID:
                inverse = SpaceTimeMultigrid(links)
            else:
                exact = self._exact_pattern() if rung is Rung.EXACT_FACTORS else None
                kind = CoupledSweeps if blocks.weight.any() else ExplicitSweeps
                inverse = kind(exact or bare_pattern(links))
            # The factors of the rung below are let go.
            self._inverses, self._prepared = {rung: _Counted(inverse)}, None
        return self._inverses[rung]

    def _from_the_left(
        self,
        system: System,
        right: Floats,
        inverse: "_Counted",
        stopping: krylov.Stopping,
        is_incomplete: bool,
    ) -> Step:
        """A preconditioned residual is about the error of x, which is what `sizes` measure."""
        if self._prepared is None or self._prepared[:2] != (system, inverse):
            inverse.factor(system.blocks)
            self._prepared = system, inverse, system.preconditioner(inverse)
        precondition, sizes = self._prepared[2], self._request.sizes
        x, (image, r) = self._workspace.step.take(*right.shape), self._image.take(2, *right.shape)

        def apply(scaled: Floats, out: Floats) -> None:
            system.apply(np.multiply(scaled, sizes, out=out), image)
            precondition(image, out)
            out /= sizes

        image[:] = right
        precondition(image, r)
        r /= sizes
        first = np.linalg.norm(r)
        scaled = krylov.System(apply, np.ones(r.shape[:2]), r)
        reduction = krylov.solve_general(scaled, x, stopping, self._workspace, SPARE_MEMORY // 4)
        if is_incomplete and first:
            # Unstable factors inflate the first residual, and a share of that says nothing.
            reduction *= max(first / (_OVERSHOOT * np.linalg.norm(x)), 1.0)
        x *= sizes
        return Step(x, reduction, inverse.count)

    def _by_multigrid(self, system: System, right: Floats, inverse: "_Counted") -> Step:
        """Where cycles are slow, ever finer levels are solved exactly, while that is affordable."""
        request, cycle = self._request, inverse.counted
        assert request.scale and isinstance(cycle, SpaceTimeMultigrid)
        x, scale = self._workspace.step.take(*right.shape), request.scale()
        while True:
            inverse.factor(system.blocks)
            scaled = krylov.PreconditionedSystem(
                system.apply, system.preconditioner(inverse), scale, right
            )
            is_last = not cycle.can_strengthen(len(system.blocks.weight))
            stopping = krylov.Stopping(
                request.rtol, _MOST_ITERATIONS // 2 if is_last else _PATIENCE
            )
            reduction = krylov.solve_preconditioned(scaled, x, stopping, self._workspace)
            if reduction <= request.rtol or is_last:
                return Step(x, reduction, inverse.count)
            _log.debug("multigrid left %.1e of the residual: solving a finer level", reduction)
            cycle.strengthen()


class _Counted(Inverse):
    def __init__(self, counted: Inverse) -> None:
        self.counted, self.is_coupled, self.count = counted, counted.is_coupled, 0

    def factor(self, blocks: Blocks) -> None:
        self.counted.factor(blocks)

    def solve(self, value: Floats, flow: Floats, u: Floats, theta: Floats) -> None:
        self.count += 1
        self.counted.solve(value, flow, u, theta)
