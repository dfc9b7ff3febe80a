"""The public `sweep`: a family of games, each started from its neighbour's solution."""

import contextlib
import inspect
import itertools
import os
import traceback
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from typing import Any

import cloudpickle
import numpy as np
from threadpoolctl import threadpool_limits

from . import _checks
from ._extras import require
from ._games.base import Game
from ._solution import ConvergenceError, Solution
from ._solve import solve
from ._threads import one_thread

Result = Solution | Exception


def sweep(
    make_game: Callable[[Any], Any],
    values: Iterable[Any],
    *,
    solver: Callable[..., Solution] = solve,
    executor: Executor | None = None,
    chains: int | None = None,
    warm_start: bool = True,
    progress: bool = False,
    **options: Any,
) -> list[Result]:
    """Solve `make_game(value)` for each value. Return, in order, each solution or its exception.

    Args:
        make_game: returns a game, or a game and a dict of options for that value alone.
        values: anything; put similar games next to each other.
        solver: `solve`, `solve_stationary` or `solve_planning`.
        executor: a `concurrent.futures` executor or a Dask client, where each solve uses one
            thread. By default the solves run here, one after another, on all threads.
        chains: how many runs of consecutive values go at once; by default one per worker.
        warm_start: whether a solve starts from the last solution in its chain.
        progress: whether to show a progress bar.
        options: passed to `solver`.
    """
    for name, function in (("make_game", make_game), ("solver", solver)):
        if not callable(function):
            raise TypeError(f"{name} must be a function, not {type(function).__name__}")
    if not np.iterable(values):
        raise TypeError(f"values must be iterable, not {type(values).__name__}")
    if executor is not None and not hasattr(executor, "submit"):
        raise TypeError(f"executor must have a submit method; got {type(executor).__name__}")
    inspect.signature(solver).bind_partial(None, **options)
    values = list(values)
    chains = _worker_count(executor) if chains is None else _checks.count(chains, "chains")
    job = (make_game, solver, options, _checks.flag(warm_start, "warm_start"))
    results: dict[int, Result] = {}
    outcomes = (
        enumerate(_chain(*job, values))
        if executor is None
        else _spread(executor, job, values, chains)
    )
    if _checks.flag(progress, "progress"):
        outcomes = require("tqdm.auto", "progress").tqdm(outcomes, total=len(values), desc="sweep")
    try:
        # Workers that are threads share this process's BLAS, whose limit only one may set.
        with contextlib.nullcontext() if executor is None else threadpool_limits(1, "blas"):
            for index, result in outcomes:
                results[index] = result
    except KeyboardInterrupt as interrupt:
        interrupt.results = [results.get(k) for k in range(len(values))]  # type: ignore[attr-defined]
        interrupt.add_note("The finished solves are in this exception's .results.")
        raise
    return [results[index] for index in range(len(values))]


def _chain(
    make_game: Callable[[Any], Any], solver: Callable[..., Solution], options: dict[str, Any],
    warm_start: bool, values: list[Any], last: Solution | None = None,
) -> Iterator[Result]:  # fmt: skip
    for value in values:
        try:
            made = make_game(value)
            game, own = made if isinstance(made, tuple) else (made, {})
            result = _solve_warm(solver, game, options | own, None if "guess" in own else last)
        except Exception as error:
            frames = "".join(traceback.format_tb(error.__traceback__, -3))
            error.add_note(f"in the sweep at {value!r}:\n{frames}")
            traceback.clear_frames(error.__traceback__)  # they would keep the solve's arrays alive
            yield error
        else:
            last = result if warm_start and result.converged else last
            yield result


def _solve_warm(
    solver: Callable[..., Solution], game: Game, options: dict[str, Any], last: Solution | None
) -> Solution:
    if last is not None and isinstance(game, Game) and _fits(last, game):
        with contextlib.suppress(ConvergenceError):
            return solver(game, **options | {"guess": last})
    return solver(game, **options)


def _fits(solution: Solution, game: Game) -> bool:
    if solution.grid and game.grid:
        return solution.grid.ndim == game.grid.ndim
    same_labels = set(solution.labels or ()) == set(game.labels or ())
    return same_labels and solution._space.shape == game.shape


def _worker_count(executor: Any) -> int:
    client = getattr(executor, "_client", executor)  # Dask's executor, or its client
    if hasattr(client, "nthreads"):
        return sum(client.nthreads().values()) or 1
    return getattr(executor, "_max_workers", None) or os.cpu_count() or 1


def _spread(
    executor: Executor, job: tuple[Any, ...], values: list[Any], chains: int
) -> Iterator[tuple[int, Result]]:
    """One task per point, so that a worker that dies takes no finished solve with it."""
    executor = executor.get_executor() if hasattr(executor, "get_executor") else executor
    # Plain pickle, which process pools use, refuses lambdas.
    packed = cloudpickle.dumps(job)
    running: dict[Future[bytes], tuple[int, int, bytes | None]] = {}

    def submit(index: int, end: int, last: bytes | None) -> None:
        if index < end:
            try:
                future = executor.submit(
                    _solve_point, packed, cloudpickle.dumps(values[index]), last
                )
            except Exception as error:
                future = Future()
                future.set_exception(error)
            running[future] = index, end, last

    ends = np.linspace(0, len(values), min(chains, len(values)) + 1).round().astype(int).tolist()
    try:
        for first, end in itertools.pairwise(ends):
            submit(first, end, None)
        while running:
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                index, end, last = running.pop(future)
                try:
                    result = cloudpickle.loads(future.result())
                except Exception as error:
                    result = error
                solved = isinstance(result, Solution) and result.converged and job[-1]
                submit(index + 1, end, future.result() if solved else last)
                yield index, result
    finally:
        for future in running:
            future.cancel()


def _solve_point(job: bytes, value: bytes, last: bytes | None) -> bytes:
    """Runs on a worker, whose neighbours use the other cores."""
    make_game, solver, options, warm_start = cloudpickle.loads(job)
    start = None if last is None else cloudpickle.loads(last)
    with one_thread():
        (result,) = _chain(
            make_game, solver, options, warm_start, [cloudpickle.loads(value)], start
        )
    return cloudpickle.dumps(result)
