import os
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import numpy as np
import pytest
from distributed import Client, LocalCluster
from threadpoolctl import threadpool_info

import fastmfg as mfg
from benchmarks.problems import line
from fastmfg._threads import workers

from .support import PAIR, assert_same

OPTIONS = {"initial": (0.9, 0.1), "horizon": 1, "steps": 8}


def family():
    """Built at run time, so that only cloudpickle can send it to a worker."""

    def hamiltonian(i, du, theta, t, params, rates):
        rates[0] = max(-du[0], 0.0)
        return params[0] * theta[i] - rates[0] ** 2 / 2

    def make(value):
        if value > 2:
            return mfg.CustomGame(PAIR, hamiltonian, value)
        game = mfg.GraphGame(PAIR, coupling=lambda theta: value * theta, discount=value)
        return (game, {"max_iter": 0, "horizon": 5}) if value == 0.5 else game

    return make


def check_sweep(executor):
    values, make = [1, 1.1, -1, 1.2, 0.5, 3, 3.1], family()
    results = mfg.sweep(make, values, executor=executor, **OPTIONS)
    assert isinstance(results[2], ValueError) and "discount" in str(results[2])
    assert isinstance(results[4], mfg.ConvergenceError) and results[4].solution.t[-1] == 5
    for k in (0, 1, 3, 5, 6):
        assert_same(results[k], mfg.solve(make(values[k]), **OPTIONS))
        assert results[k].exploitability < 1e-10


def test_in_process():
    check_sweep(None)


def test_on_threads():
    before = threadpool_info()
    with ThreadPoolExecutor(3) as pool:
        check_sweep(pool)
    assert all(library in threadpool_info() for library in before)


def test_on_a_process_pool():
    with ProcessPoolExecutor(2, mp_context=get_context("spawn")) as pool:
        check_sweep(pool)


def test_on_a_dask_cluster():
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        check_sweep(client)
        check_sweep(client.get_executor())


def test_workers_use_one_thread():
    def make(_):
        blas = [pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"]
        raise RuntimeError(max(workers(1e9), *blas))

    with ThreadPoolExecutor(2) as pool:
        assert [error.args for error in mfg.sweep(make, range(4), executor=pool)] == [(1,)] * 4


def test_a_worker_that_dies_takes_no_finished_point():
    make = family()
    with ProcessPoolExecutor(1, mp_context=get_context("spawn")) as pool:
        results = mfg.sweep(
            lambda v: make(v) if v else os._exit(1), [1, 0, 2], executor=pool, **OPTIONS
        )
    assert results[0].converged and all(isinstance(result, Exception) for result in results[1:])


def test_warm_starts_save_steps():
    def steps(warm_start):
        values = np.linspace(0.01, 0.0105, 4)
        found = mfg.sweep(
            lambda v: line("steep", 48, 16, viscosity=v), values, warm_start=warm_start
        )
        return sum(solution.iterations for solution in found[1:])

    assert 2 * steps(True) < steps(False)


def test_other_solvers_and_changing_sizes():
    def make(size):
        return mfg.GraphGame(np.ones((size, size)), coupling=lambda theta: theta)

    found = mfg.sweep(make, [2, 4, 5], solver=mfg.solve_stationary)
    assert [solution.k for solution in found] == pytest.approx([0.5, 0.25, 0.2])
    assert mfg.sweep(make, []) == []


def test_a_mistyped_option_fails_at_once():
    with pytest.raises(TypeError, match="horizen"):
        mfg.sweep(family(), [1], horizen=1)


def test_an_interrupt_keeps_the_finished_points():
    def make(value):
        if value == 2:
            raise KeyboardInterrupt
        return family()(value)

    with pytest.raises(KeyboardInterrupt) as caught:
        mfg.sweep(make, [1, 2], **OPTIONS)
    assert caught.value.results[0].converged and caught.value.results[1] is None
