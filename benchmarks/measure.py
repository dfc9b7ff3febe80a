"""Measuring time, memory and growth."""

import time
import tracemalloc
from collections.abc import Callable, Sequence

import numpy as np

import fastmfg as mfg


def best_time(work: Callable[[], object], repeats: int = 3) -> float:
    """The least of several warm runs, which noise can only lengthen."""
    work()
    seconds = []
    for _ in range(repeats):
        began = time.perf_counter()
        work()
        seconds.append(time.perf_counter() - began)
    return min(seconds)


def copy_time(solution: mfg.Solution) -> float:
    """The unit "one copy": `np.copyto` of the solution's u and θ."""
    u, theta = solution.u.copy(), solution.theta.copy()
    return best_time(lambda: (np.copyto(u, solution.u), np.copyto(theta, solution.theta)), 7)


def peak_arrays(work: Callable[[], mfg.Solution]) -> float:
    """The peak of the memory that a solve allocates, in arrays the size of its θ."""
    tracemalloc.start()
    try:
        size = work().theta.nbytes
        return tracemalloc.get_traced_memory()[1] / size
    finally:
        tracemalloc.stop()


def exponent(sizes: Sequence[float], costs: Sequence[float]) -> float:
    """The slope of the least-squares line on a log-log plot."""
    return float(np.polyfit(np.log(sizes), np.log(costs), 1)[0])
