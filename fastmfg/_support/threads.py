"""Choosing between a parallel kernel and its one-thread twin.

Small problems skip the threads, and the slower compilation of parallel loops. So do calls that
could abort the process: Numba's workqueue layer dies when two Python threads enter it, and GNU
OpenMP dies in the child of a fork.
"""

import contextlib
import multiprocessing
import os
import threading
from collections.abc import Iterator
from typing import Any

import numba
from threadpoolctl import threadpool_limits

from fastmfg.kernels.jit import serial_twin

#: Array elements below which starting threads costs more than it saves.
PARALLEL_WORK = 60_000

#: Unknowns from which a solve does not notice a few more microseconds for each small job.
_LARGE_SOLVE = 4_000_000


def _layer() -> str | None:
    try:
        return numba.threading_layer()
    except ValueError:
        return None


class _Local(threading.local):
    #: Defaults, since `getattr` is slow to find that an attribute is missing.
    serial = large = False


_local = _Local()
_busy = threading.Lock()
# A forked worker may import us only after its parent has started Numba's threads.
_inherited = multiprocessing.parent_process() is not None and _layer() is not None


def _after_fork() -> None:
    global _busy, _inherited
    _busy = threading.Lock()
    _inherited = _inherited or _layer() is not None


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


@contextlib.contextmanager
def one_thread() -> Iterator[None]:
    """Keep this Python thread's kernels, and the process's BLAS, on one thread."""
    previous, _local.serial = _local.serial, True
    try:
        with threadpool_limits(1, "blas"):
            yield
    finally:
        _local.serial = previous


@contextlib.contextmanager
def solving(unknowns: int) -> Iterator[None]:
    """A large solve needs the parallel kernels anyway, so its coarse levels compile no twins."""
    previous, _local.large = _local.large, unknowns >= _LARGE_SOLVE
    try:
        yield
    finally:
        _local.large = previous


def workers(work: float) -> int:
    """How many threads share a job of `work` elements."""
    if work < PARALLEL_WORK or _inherited or _local.serial:
        return 1
    return numba.get_num_threads()


def run(kernel: Any, work: float, *arguments: Any) -> None:
    """Call a `parallel_kernel`, on threads if the job is large and they are free.

    A kernel that enters its parallel loops many times, for little work each, is given `work` = 0.
    """
    lock, large = _busy, work and _local.large
    threads = workers(PARALLEL_WORK) if large or work >= PARALLEL_WORK else 1
    if threads == 1 or lock.locked():
        serial_twin(kernel)(*arguments)
    elif work >= PARALLEL_WORK:
        with lock:
            kernel(*arguments)
    else:
        with lock:
            try:
                numba.set_num_threads(1)
                kernel(*arguments)
            finally:
                numba.set_num_threads(threads)
