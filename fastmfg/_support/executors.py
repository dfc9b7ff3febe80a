"""The executors that a sweep can run on."""

import contextlib
import math
import os
from collections.abc import Callable
from typing import Any


class Workers:
    """A `concurrent.futures` executor."""

    def __init__(self, executor: Any) -> None:
        self._executor = executor

    def capacity(self) -> float:
        """How many tasks can run at once; infinite if there is no telling."""
        return getattr(self._executor, "_max_workers", None) or os.cpu_count() or 1

    def submit(self, task: Callable[..., Any], *arguments: Any) -> Any:
        return self._executor.submit(task, *arguments)

    def as_argument(self, future: Any) -> Any:
        """What to submit so that a task receives this finished future's result."""
        return future.result()


class DaskWorkers(Workers):
    def __init__(self, client: Any, options: dict[str, Any]) -> None:
        super().__init__(client)
        self._options = options

    def capacity(self) -> float:
        threads, cluster = list(self._executor.nthreads().values()), self._executor.cluster
        adaptive = getattr(cluster, "_adaptive", None)
        if adaptive is None:
            return sum(threads) or math.inf
        each = max(threads, default=1)
        with contextlib.suppress(AttributeError, RuntimeError, ValueError):  # few clusters know
            each = cluster._threads_per_worker() or each
        return max(sum(threads), adaptive.maximum * each, 1)

    def submit(self, task: Callable[..., Any], *arguments: Any) -> Any:
        # Dask would run equal calls once, though each may draw its own random numbers.
        return self._executor.submit(task, *arguments, **self._options | {"pure": False})

    def as_argument(self, future: Any) -> Any:
        return future  # its result is on the workers already


def workers_of(executor: Any) -> Workers:
    client = getattr(executor, "_client", executor)  # Dask's executor, or its client
    if hasattr(client, "nthreads"):
        return DaskWorkers(client, getattr(executor, "_kwargs", {}))
    return Workers(executor)
