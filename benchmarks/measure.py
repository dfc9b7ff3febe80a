"""Measuring time, memory and growth."""

import time
import tracemalloc
from collections.abc import Callable, Sequence

import numpy as np

import fastmfg as mfg


def one_time(work: Callable[[], object]) -> float:
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def best_time(work: Callable[[], object], repeats: int = 3) -> float:
    """The least of several warm runs, which noise can only lengthen."""
    work()
    return min(one_time(work) for _ in range(repeats))


def copy_time(solution: mfg.Solution) -> float:
    """The unit "one copy": `np.copyto` of the solution's u and θ."""
    u, theta = solution.u.copy(), solution.theta.copy()
    return best_time(lambda: (np.copyto(u, solution.u), np.copyto(theta, solution.theta)), 7)


def traced(work: Callable[[], mfg.Solution]) -> tuple[mfg.Solution, int]:
    """The solution, and the peak of the bytes that its solve allocated."""
    tracemalloc.start()
    try:
        return work(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def peak_arrays(work: Callable[[], mfg.Solution]) -> float:
    """That peak in arrays the size of θ."""
    solution, peak = traced(work)
    return peak / solution.theta.nbytes


def exponent(sizes: Sequence[float], costs: Sequence[float]) -> float:
    """The slope of the least-squares line on a log-log plot."""
    return float(np.polyfit(np.log(sizes), np.log(costs), 1)[0])
