"""The solvers of one time step and the Krylov methods, against SciPy."""

from fractions import Fraction

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.linalg import spsolve

import fastmfg as mfg
from benchmarks import problems
from fastmfg._linear import krylov
from fastmfg._linear.aggregation import AggregationSweeper
from fastmfg._linear.choice import choose_sweeper
from fastmfg._linear.guarded import GuardedSweeper
from fastmfg._linear.multigrid import MultigridSweeper
from fastmfg._linear.pattern import full_pattern
from fastmfg._linear.relaxation import RelaxationSweeper
from fastmfg._support.threads import one_thread
from fastmfg._support.vectors import Workspace


def exact_sweep(links, rates, tau, leak, weight, y, forward):
    y = y.copy()
    for n in range(len(tau)) if forward else reversed(range(len(tau))):
        moves = tau[n] * links.matrix(rates[n])
        matrix = sp.csc_array(sp.diags_array(leak[n] + moves.sum(axis=1)) - moves)
        new, old = (n + 1, n) if forward else (n, n + 1)
        stage = spsolve(sp.csc_array(matrix.T) if forward else matrix, y[old] + weight[n] * y[new])
        y[new] = (stage - (1 - weight[n]) * y[old]) / weight[n]
    return y


def sweep_error(links, make, forward, stiffness=30.0, steps=5):
    random = np.random.default_rng(1)
    rates = stiffness * random.uniform(0.8, 1.2, (steps, 2, links.count)) * links.used
    tau, leak = random.uniform(0.5, 1, steps), random.uniform(1, 1.2, steps)
    tau[1], leak[1], weight = 0.0, 1.0, np.resize([1.0, 1.0, 0.5], steps)
    y = random.random((steps + 1, links.size))
    expected = exact_sweep(links, rates, tau, leak, weight, y, forward)
    sweeper = make(links)
    sweeper.factor(rates, tau, leak, weight)
    sweeper.sweep(y, forward)
    return np.abs(y - expected).max() / np.abs(expected).max(), sweeper


def grid_links(*arguments, **options):
    return mfg.GridGame(mfg.Grid(*arguments, **options))._discrete.links


@pytest.mark.parametrize("forward", [False, True])
@pytest.mark.parametrize(
    "links",
    [
        *(grid_links(size) for size in (1, 2, 3, 50, 20_011)),
        grid_links(7, boundary="reflecting"),
        mfg.GraphGame(np.ones((40, 40)))._discrete.links,
        mfg.GraphGame(problems.network_edges(60))._discrete.links,
        problems.maze(24, 1)._discrete.links,
    ],
    ids=lambda links: f"{links.size} states",
)
def test_exact_sweeps_match_scipy(links, forward):
    error, sweeper = sweep_error(links, lambda it: choose_sweeper(it, 5, ""), forward)
    assert sweeper.exact and error < 1e-11


def solved_in_fractions(moves, right, transposed):
    """(1 - Q) x = right, without any rounding."""
    matrix = -np.vectorize(Fraction)(moves)
    matrix[np.diag_indices(len(moves))] = 1 - matrix.sum(axis=1)
    rows = np.column_stack((matrix.T if transposed else matrix, [*map(Fraction, right)]))
    for k in range(len(rows)):
        for i in k + 1 + np.flatnonzero(rows[k + 1 :, k]):
            rows[i] -= rows[i, k] / rows[k, k] * rows[k]
    x = rows[:, -1].copy()
    for k in reversed(range(len(rows))):
        x[k] = (x[k] - (rows[k, k + 1 : -1] * x[k + 1 :]).sum()) / rows[k, k]
    return x.astype(float)


@given(st.integers(3, 28), st.sampled_from([1, 12, 40]), st.booleans(), st.integers(0, 999))
def test_a_chain_is_accurate_in_every_state_whatever_its_rates(size, digits, forward, seed):
    random, links = np.random.default_rng(seed), grid_links(size)
    rates = 10 ** random.uniform(-digits, digits, (1, 2, size)) * (random.random(size) < 0.95)
    y, sweeper = 10 ** random.uniform(-digits, 0, (2, size)), choose_sweeper(links, 1, "")
    expected = solved_in_fractions(links.matrix(rates[0]).toarray(), y.sum(axis=0), forward)
    sweeper.factor(rates, *np.ones((3, 1)))
    sweeper.sweep(y, forward)
    np.testing.assert_allclose(y[int(forward)], expected, rtol=1e-13)


@pytest.mark.parametrize("forward", [False, True])
@pytest.mark.parametrize(
    ("kind", "links"),
    [
        (MultigridSweeper, grid_links((32, 32))),
        (MultigridSweeper, grid_links((43, 29), boundary=("periodic", "reflecting"))),
        (MultigridSweeper, grid_links((101, 97))),
        (MultigridSweeper, grid_links((2, 50))),
        (MultigridSweeper, grid_links((9, 12, 7))),
        (MultigridSweeper, grid_links((141, 130), mask=lambda x, y: np.hypot(x - 0.1, y) > 0.2)),
        (MultigridSweeper, grid_links((9, 8, 7), mask=lambda x, y, z: x + y + z > 0.5)),
        (AggregationSweeper, problems.maze(64, 1)._discrete.links),
        (AggregationSweeper, mfg.GraphGame(problems.network_edges(800))._discrete.links),
    ],
)
def test_multigrid_cycles_converge_to_the_exact_sweep(kind, links, forward):
    class Thorough(kind):
        def _factor(self):
            super()._factor()
            self.repeat(45)

    error, sweeper = sweep_error(links, lambda it: Thorough(it, ""), forward)
    assert sweeper.rate < 0.65 and error < 1e-6


def network_links(states):
    return mfg.GraphGame(problems.network_edges(states))._discrete.links


@pytest.mark.parametrize("forward", [False, True])
@pytest.mark.parametrize(
    "links",
    [network_links(800), grid_links((2, 30)), grid_links((9, 8), boundary="reflecting")],
    ids=["hubs", "double links", "unused links"],
)
def test_relaxation_converges_to_the_exact_sweep(links, forward):
    class Thorough(RelaxationSweeper):
        def _factor(self):
            super()._factor()
            self.repeat(60)

    assert sweep_error(links, lambda it: Thorough(it, ""), forward, stiffness=1.0)[0] < 1e-6


@pytest.mark.parametrize("forward", [False, True])
def test_threads_do_not_change_a_sweep_by_colours(forward):
    links, random, ones = network_links(80_000), np.random.default_rng(0), np.ones(3)
    rates, y = random.random((3, 2, links.count)), random.random((4, links.size))

    def swept():
        sweeper, result = RelaxationSweeper(links, ""), y.copy()
        sweeper.factor(rates, ones, ones, ones)
        sweeper.sweep(result, forward)
        return result

    with one_thread():
        alone = swept()
    np.testing.assert_array_equal(swept(), alone)


def test_aggregates_take_over_where_relaxation_is_slow(caplog):
    caplog.set_level("DEBUG", "fastmfg")
    sweeper = choose_sweeper(network_links(3000), 5, "")
    for stiffness, slow in ((0.1, False), (30.0, True)):
        rates, ones = np.full((5, 2, sweeper.links.count), stiffness), np.ones(5)
        sweeper.factor(rates, ones, ones, ones)
        assert ("new aggregates" in caplog.text) == slow and sweeper.contraction < 0.5


@pytest.mark.parametrize("affordable", [True, False])
def test_a_useless_cycle_gives_way_to_an_accurate_solve(affordable, monkeypatch, caplog):
    caplog.set_level("INFO", "fastmfg")
    monkeypatch.setattr(MultigridSweeper, "_measure_contraction", lambda self: self.repeat(1) or 2)
    if not affordable:
        monkeypatch.setattr(GuardedSweeper, "_affordable_elimination", lambda self: None)
    links = grid_links((20, 21))
    error, sweeper = sweep_error(links, lambda it: choose_sweeper(it, 5, ""), True)
    assert sweeper.exact and error < 1e-6
    sweeper.factor(*sweeper.steps)
    (switch,) = caplog.messages  # once, however often it is factored
    assert f"switching to {'sparse LU' if affordable else 'a Krylov method'}" in switch


@pytest.mark.parametrize(
    ("links", "choice"),
    [
        (grid_links(50), "Thomas solves"),
        (grid_links((8, 8)), "geometric multigrid"),
        (mfg.GraphGame(np.ones((5, 5)))._discrete.links, "sparse LU"),
        (network_links(3000), "relaxation or aggregation multigrid"),
    ],
)
def test_the_choice_of_a_sweeper_is_logged_with_its_reason(links, choice, caplog):
    caplog.set_level("DEBUG", "fastmfg")
    choose_sweeper(links, 5, "backward")
    (message,) = caplog.messages
    assert message.startswith(f"backward sweeps on {links.size} states: {choice}, since")


@pytest.mark.parametrize("memory", [0, 31 * 120, 10**6])
def test_krylov_methods_match_a_dense_solve(memory):
    random = np.random.default_rng(2)
    matrix = np.diag(np.geomspace(1, 300, 120)) + random.normal(size=(120, 120)) / 20
    r, x = random.normal(size=(2, 60)), np.empty((2, 60))
    expected = np.linalg.solve(matrix, r.ravel())

    def apply(v, out):
        out[:] = (matrix @ v.ravel()).reshape(2, 60)

    system, stopping = krylov.System(apply, np.array([1.0, 2.0]), r), krylov.Stopping(1e-10, 900)
    assert krylov.solve_general(system, x, stopping, Workspace(), memory) <= 1e-10
    np.testing.assert_allclose(x.ravel(), expected, atol=1e-8)


@pytest.mark.parametrize(
    ("grid", "exits"),
    [
        (mfg.Grid((65, 50), boundary="absorbing"), None),
        (mfg.Grid((64, 64), boundary="reflecting"), lambda x, y: (x < 0.02) & (y < 0.2)),
        (mfg.Grid((64, 47)), lambda x, y: np.hypot(x, y - 0.5) < 0.1),
        (mfg.Grid((17, 16, 15), boundary=("absorbing", "periodic", "reflecting")), None),
    ],
)
def test_cycles_contract_well_beside_exits(grid, exits):
    game = mfg.GridGame(grid, 0.5, exits=exits)._discrete
    rates, ones = np.stack([game.forced_rates()] * 3), np.ones(3)
    sweeper = MultigridSweeper(game.links, "")
    sweeper.factor(rates, ones, ones, ones)
    assert sweeper.rate < 0.5
    sweeper.repeat(40)
    for forward in (False, True):
        y = np.random.default_rng(0).random((4, game.links.size))
        expected = exact_sweep(game.links, rates, ones, ones, ones, y, forward)
        sweeper.sweep(y, forward)
        np.testing.assert_allclose(y, expected, atol=1e-6 * expected.max())


def test_only_large_factors_are_held_against_the_memory(monkeypatch):
    links, reads = grid_links((20, 20)), []
    monkeypatch.setattr(
        "fastmfg._linear.pattern.available_memory", lambda: reads.append(1) or 2**30
    )
    entries = full_pattern(links, np.inf).entries
    assert not reads
    assert full_pattern(links, np.inf, steps=2**23 // entries)
    assert full_pattern(links, np.inf, steps=2**23 // entries + 1) is None


def test_exits_keep_what_is_known_of_the_graph():
    links = grid_links(40)
    assert full_pattern(links.with_exits(np.array([3])), np.inf) is full_pattern(links, np.inf)
