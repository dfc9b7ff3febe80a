import functools
import os
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import numpy as np
import pytest
from distributed import Client, Future, LocalCluster
from numba.extending import register_jitable
from threadpoolctl import threadpool_info

import fastmfg as mfg
from benchmarks.problems import line
from fastmfg._support.executors import workers_of
from fastmfg._support.threads import workers
from tests.common import PAIR, assert_same

OPTIONS = {"initial": (0.9, 0.1), "horizon": 1, "steps": 8}
LOOPBACK = {
    "threads_per_worker": 1,
    "host": "127.0.0.1",
    "dashboard_address": None,
    "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
}


def family():
    """Built at run time, so that only cloudpickle can send it to a worker."""

    @register_jitable
    def positive(x):
        return max(x, 0.0)

    def hamiltonian(i, du, theta, t, params, rates):
        rates[0] = positive(-du[0])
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
        games = [mfg.models.herding(), mfg.GraphGame(PAIR), family()(3)]
        solve = functools.partial(mfg.solve, **OPTIONS)
        for game, found in zip(games, pool.map(solve, games), strict=True):
            assert_same(found, solve(game))


@pytest.fixture(scope="module")
def client():
    with LocalCluster(n_workers=2, **LOOPBACK) as cluster, Client(cluster) as client:
        yield client


def test_on_a_dask_cluster(client):
    check_sweep(client)
    check_sweep(client.get_executor())


def test_dask_solves_each_random_replicate(client):
    def make(_):
        return mfg.GraphGame(PAIR, potential=np.random.default_rng().random(2))

    for executor in (client, client.get_executor()):
        found = mfg.sweep(make, [0] * 4, executor=executor, chains=4, **OPTIONS)
        assert len({solution.u[0, 0] for solution in found}) == 4


def test_warm_starts_stay_on_dask_workers(client, monkeypatch):
    starts, submit = [], client.submit

    def spy(*arguments, **options):
        starts.append(arguments[-1])
        return submit(*arguments, **options)

    monkeypatch.setattr(client, "submit", spy)
    found = mfg.sweep(family(), [1, 1, 1], executor=client, chains=1, **OPTIONS)
    assert [type(start) for start in starts] == [type(None), Future, Future]
    assert found[2].iterations < found[0].iterations


def test_an_adaptive_cluster_without_workers_gets_a_chain_for_each_to_come():
    in_process = LOOPBACK | {"processes": False, "protocol": "tcp://"}
    with LocalCluster(n_workers=0, **in_process) as cluster, Client(cluster) as idle:
        cluster.adapt(minimum=0, maximum=2, interval="50ms")
        assert workers_of(idle).capacity() == 2
        found = mfg.sweep(family(), [1, 1, 1, 1], executor=idle, **OPTIONS)
    cold = [solution.iterations == found[0].iterations for solution in found]
    assert cold == [True, False, True, False]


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
