import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import brentq
from scipy.special import i0

import fastmfg as mfg
from benchmarks import problems
from benchmarks.reference import graph_reference
from tests.common import PAIR, TAU, random_graph


def log_case(nodes, **options):
    def potential(x):
        return TAU**2 / 2 * (np.sin(TAU * x) + np.cos(TAU * x) ** 2) + 2 * np.sin(TAU * x)

    return mfg.GridGame(mfg.Grid(nodes), 0.5, coupling=np.log, potential=potential, **options)


@pytest.mark.parametrize("nodes", [200, 20_000])
def test_gibbs(nodes):
    game = mfg.GridGame(mfg.Grid(nodes), coupling=np.log, potential=lambda x: -np.sin(TAU * x))
    rest = mfg.solve_stationary(game)
    assert rest.k == pytest.approx(-0.2359143585, abs=1e-8)
    np.testing.assert_allclose(
        rest.density, np.exp(np.sin(TAU * game.grid.axes[0])) / i0(1), rtol=1e-7
    )


@pytest.mark.parametrize(("flux", "order"), [("upwind", 1), ("exponential", 2)])
def test_log_converges_at_the_order_of_the_flux(flux, order):
    errors = []
    for nodes in (500, 1000, 2000):
        rest = mfg.solve_stationary(log_case(nodes, flux=flux), tol=1e-10)
        u = np.sin(TAU * np.arange(nodes) / nodes)
        errors.append([abs(rest.k + np.log(i0(2))), np.ptp(rest.u - u)])
    np.testing.assert_allclose(-np.diff(np.log2(errors), axis=0), order, atol=0.05)


@pytest.mark.parametrize("shape", [(2000,), (60, 40)])
def test_vacuum_is_a_weak_solution(shape):
    grid = mfg.Grid(shape)
    potential = -5 * np.sin(TAU * grid.coordinates[0])
    rest = mfg.solve_stationary(mfg.GridGame(grid, coupling=lambda m: m, potential=potential))
    k = brentq(lambda k: np.maximum(k - potential, 0).mean() - 1, -5, 5)
    assert rest.k == pytest.approx(k, abs=1e-7) and k == pytest.approx(
        -1.2895669, abs=5 / shape[0] ** 1.5
    )
    np.testing.assert_allclose(rest.density, np.maximum(k - potential, 0), atol=1e-6)
    assert not rest.theta[potential > k + 0.01].any()


def test_wells():
    game = mfg.GridGame(
        mfg.Grid(200),
        0.3,
        coupling=np.square,
        potential=lambda x: np.sin(TAU * x) + np.cos(2 * TAU * x),
    )
    rest = mfg.solve_stationary(game)
    assert rest.k == pytest.approx(0.97806635, abs=2e-8) and rest.exploitability < 1e-10
    assert rest.t is None and rest.u.shape == (200,) and abs(rest.theta @ rest.u) < 1e-12


@pytest.mark.parametrize(("viscosity", "k"), [(1, 0.97840656), (0.01, 1.18819784)])
def test_wells_2d(viscosity, k):
    game = problems.wells_2d(50, viscosity=viscosity, congestion=0.5)
    assert mfg.solve_stationary(game).k == pytest.approx(k, abs=2e-8)


@pytest.mark.parametrize("shape", [(130, 3), (130, 110), (130, 9, 8)])
def test_a_game_that_ignores_some_axes_has_the_answer_of_one(shape):
    def solved(shape):
        game = mfg.GridGame(
            mfg.Grid(shape), 0.05, coupling=np.sqrt, potential=lambda x, *_: np.sin(TAU * x)
        )
        return mfg.solve_stationary(game)

    box, line = solved(shape), solved(130)
    assert box.k == pytest.approx(line.k, abs=1e-7)
    np.testing.assert_allclose(box.density.T, np.broadcast_to(line.density, shape[::-1]), atol=1e-6)


@pytest.mark.parametrize("base", [0, 0.1])
def test_a_large_network(base):
    size, mobility = 3000, problems.network_edges(3000)
    potential = np.random.default_rng(0).normal(size=size)
    game = mfg.GraphGame(
        mobility, base * mobility, coupling=lambda t: size * t, potential=potential
    )
    rest = mfg.solve_stationary(game)
    reference = graph_reference(mobility, base * mobility, lambda t, _: size * t + potential)
    h, flow, _ = reference.terms(rest.u, rest.theta)
    assert np.abs(np.minimum(h - rest.k, size * rest.theta)).max() < 1e-5
    assert size * np.abs(flow).max() < 1e-5


@pytest.mark.parametrize("discount", [0, 0.3])
def test_it_is_the_middle_of_a_long_run(discount):
    game, _, initial = random_graph(12, 4, discount)
    rest, run = mfg.solve_stationary(game), mfg.solve(game, initial=initial, horizon=200, steps=400)
    np.testing.assert_allclose(run.theta[200], rest.theta, atol=1e-7)
    if discount:
        assert rest.k is None
        np.testing.assert_allclose(run.u[200], rest.u, atol=1e-6)
    else:
        assert 2 * (run.u[200, 0] - run.u[201, 0]) == pytest.approx(rest.k, abs=1e-6)


def test_components_share_k_or_stay_empty_and_the_user_is_told():
    mobility = sp.block_diag([PAIR] * 3)
    game = mfg.GraphGame(mobility, 1.0, coupling=lambda t: t, potential=[0, 0, 0.1, 0.1, 5, 5])
    with pytest.warns(UserWarning, match="3 separate components.*k is not the same.*state 4"):
        rest = mfg.solve_stationary(game)
    np.testing.assert_allclose([*rest.theta, rest.k], [0.3, 0.3, 0.2, 0.2, 0, 0, 0.3], atol=1e-7)


def test_a_huge_u_where_nobody_is_excuses_no_error():
    game = mfg.GraphGame([[0, 0, 0], [1, 0, 0], [0, 1, 0]], potential=[1, 2, 3])
    with pytest.raises(mfg.ConvergenceError):
        mfg.solve_stationary(game, guess=((1, 0, 0), (0, 1e9, 1e18)), max_iter=0)


def test_exploitability_is_positive_away_from_rest():
    game = random_graph(6, 0)[0]
    with pytest.warns(mfg.ConvergenceWarning):
        wrong = mfg.solve_stationary(game, guess=(1, np.arange(6)), max_iter=0, strict=False)
    assert wrong.exploitability > 0.1 > 1e-10 > mfg.solve_stationary(game).exploitability
