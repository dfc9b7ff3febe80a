"""Custom games whose equilibrium mixes actions that tie."""

from unittest.mock import Mock

import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize

import fastmfg as mfg
from fastmfg._games.protocol import Mixing
from fastmfg._methods.proximal import mix_actions
from fastmfg.kernels.jit import kernel
from fastmfg.kernels.mixing import reweigh
from tests.common import PAIR


def epidemic(i, du, theta, t, params, rates):
    """The healthy go out and risk infection, or stay in at a cost."""
    contagion, recovery, isolation = params
    if i == 1:
        rates[0] = recovery
        return 1 + recovery * du[0]
    if contagion * theta[1] * du[0] >= isolation:
        return isolation
    rates[0] = contagion * theta[1]
    return rates[0] * du[0]


@pytest.mark.parametrize("params", [(0.81, 0.3, 0.5), (2.0, 0.4, 0.3)])
def test_an_epidemic_at_rest(params):
    contagion, recovery, isolation = params
    rest = mfg.solve_stationary(mfg.CustomGame(PAIR, epidemic, params), guess=((0.5, 0.5), 0))
    # Indifference gives k, then the value of health, then the share of the infected.
    infected = isolation * recovery / (contagion * (1 - isolation))
    endemic = np.allclose([rest.k, rest.theta[1]], [isolation, infected], rtol=0, atol=1e-7)
    assert endemic or np.allclose([rest.k, rest.theta[1]], 0, atol=1e-7)
    assert abs(rest.exploitability) < 1e-7


def test_an_epidemic_in_time_passes_through_its_endemic_state():
    game = mfg.CustomGame(PAIR, epidemic, (0.81, 0.3, 0.5))
    found = mfg.solve(game, initial=[0.4, 0.6], horizon=50, steps=50)
    assert found.u[0] == pytest.approx([24.65680, 26.32346], abs=1e-5)
    assert found.theta[25, 1] == pytest.approx(10 / 27, abs=1e-3)
    assert 0.1 < found.rates(25)[0, 1] / (0.81 * found.theta[26, 1]) < 0.9


def driver(i, du, theta, t, params, rates):
    """Drive through a road, slowed by its load, and then take the best next one."""
    if len(du) == 0:
        return 0.0
    turn = np.argmin(du)
    rates[turn] = 1 / (params[i, 0] * (1 + params[i, 1] * max(theta[i], 0.0)))
    return 1 + rates[turn] * du[turn]


def assert_only_best_turns(found, roads):
    for n in range(len(found.t) - 1):
        rates, u = found.rates(n), found.u[n]
        for i, (time, jam) in enumerate(roads[:-1]):
            turns = rates[[i]].tocoo()
            assert turns.sum() == pytest.approx(1 / (time * (1 + jam * found.theta[n + 1, i])))
            assert turns.data @ (u[turns.col] - u[turns.col].min()) < 1e-6


def test_a_choice_among_three_roads_keeps_its_total_rate():
    roads = [[1, 0], [1, 5], [1.2, 3], [1.5, 2], [1, 0]]
    edges = np.zeros((5, 5))
    edges[0, 1:4] = edges[1:4, 4] = 1
    found = mfg.solve(mfg.CustomGame(edges, driver, roads), initial={0: 1}, horizon=10, steps=20)
    assert found.u[0, 0] == pytest.approx(2.588175, abs=1e-6)
    assert_only_best_turns(found, roads)


def test_a_shortcut_slows_everybody():
    roads = [[0.05, 0], [1, 5], [2, 0], [0.25, 0], [2, 0], [1, 5], [1, 0]]
    edges = nx.DiGraph([(0, 1), (0, 2), (1, 3), (1, 4), (2, 5), (3, 5), (4, 6), (5, 6)])
    options = {"initial": {0: 1}, "horizon": 10, "steps": 100}
    opened = mfg.solve(mfg.CustomGame(edges, driver, roads), **options)
    assert_only_best_turns(opened, roads)
    assert abs(opened.exploitability) < 1e-8
    edges.remove_edge(1, 3)
    closed = mfg.solve(mfg.CustomGame(edges, driver, roads), **options)
    assert closed.u[0, 0] < opened.u[0, 0] == pytest.approx(3.8, abs=0.05)


def mover(i, du, theta, t, params, rates):
    """Leaving state 0 has a quadratic cost and a fixed one. State 1 sends players back."""
    if i == 1:
        rates[0] = 0.2
        return 3 * theta[1] + 0.2 * du[0]
    speed = max(-du[0], 0.0)
    rates[0] = speed if speed**2 / 2 > 0.08 else 0.0
    return 3 * theta[0] + min(0.08 - speed**2 / 2, 0.0)


def test_a_fixed_cost_beside_a_smooth_one():
    game = mfg.CustomGame(PAIR, mover)
    rest, run = (
        mfg.solve_stationary(game),
        mfg.solve(game, initial=(0.9, 0.1), horizon=30, steps=60),
    )
    # Players are indifferent at u_0 - u_1 = 0.4, so 3 θ_0 = 3 θ_1 + 0.2 · 0.4.
    theta = 0.5 + np.array([1, -1]) * 0.04 / 3
    expected = [*theta, 0.4, 0.2 * theta[1] / theta[0]]
    assert [*rest.theta, np.ptp(rest.u), rest.rates()[0, 1]] == pytest.approx(expected, abs=1e-6)
    middle = [*run.theta[30], np.ptp(run.u[30]), run.rates(30)[0, 1]]
    assert middle == pytest.approx(expected, abs=1e-5)


@kernel
def _add(bundle, count, stiffness, centre, rates):
    return reweigh(bundle, count, stiffness, centre, rates)


@given(seed=st.integers(0, 999), edges=st.integers(1, 4), count=st.integers(2, 7))
def test_the_best_mixture_against_scipy(seed, edges, count):
    random = np.random.default_rng(seed)
    actions, values = random.integers(3, size=(count, edges)) * 1.0, random.random(count)
    stiffness, centre = random.uniform(0.5, 2, edges), 2 * random.random(edges)
    bundle = np.zeros((9, edges)), np.zeros(9), np.eye(9)[0], np.zeros(9), np.zeros((9, 9))
    rates, used = centre.copy(), 0
    for _ in range(20):
        best = np.argmin(values + actions @ (stiffness * (rates - centre)))
        if (bundle[1][:used] == values[best]).any():
            break
        bundle[0][used], bundle[1][used], bundle[2][used] = actions[best], values[best], not used
        used = _add(bundle, used + 1, stiffness, centre, rates)

    expected = minimize(
        lambda w: values @ w + stiffness @ (w @ actions - centre) ** 2 / 2,
        np.full(count, 1 / count),
        bounds=[(0, 1)] * count,
        constraints={"type": "eq", "fun": lambda w: w.sum() - 1},
        tol=1e-14,
    )
    np.testing.assert_allclose(rates, expected.x @ actions, atol=1e-5)


@pytest.mark.parametrize(("seed", "count"), [(0, 6), (0, 8), (3, 8)])
def test_many_roads_whose_speed_depends_on_their_load(seed, count):
    random, edges = np.random.default_rng(seed), np.zeros((count + 2, count + 2))
    edges[0, 1:-1] = edges[1:-1, -1] = 1
    roads = [[1, 0], *np.c_[random.uniform(1, 1.3, count), random.uniform(2, 9, count)], [1, 0]]
    found = mfg.solve(mfg.CustomGame(edges, driver, roads), initial={0: 1}, horizon=10, steps=20)
    assert_only_best_turns(found, roads)


def test_a_mixture_that_misses_a_tolerance_by_rounding_is_the_one_reported():
    game = mfg.CustomGame(PAIR, epidemic, (0.81, 0.3, 0.5))
    with pytest.raises(mfg.ConvergenceError, match="raise tol") as failure:
        mfg.solve(game, initial=[0.4, 0.6], horizon=50, steps=50, tol=1e-17)
    assert failure.value.solution.residual < 1e-7
    assert failure.value.solution.u[0] == pytest.approx([24.65680, 26.32346], abs=1e-5)


@pytest.mark.filterwarnings("ignore:the midpoint scheme rang")
def test_the_midpoint_scheme_mixes_too():
    game = mfg.CustomGame(PAIR, epidemic, (0.81, 0.3, 0.5))
    found = mfg.solve(game, initial=[0.4, 0.6], horizon=50, steps=50, scheme="midpoint")
    assert found.theta[24:26, 1].mean() == pytest.approx(10 / 27, abs=1e-2)
    assert (found.u[20, 0] - found.u[30, 0]) / 10 == pytest.approx(0.5, abs=1e-2)


@pytest.mark.parametrize(("shrinks", "rounds"), [(1.0, 61), (0.98, 300)])
def test_rounds_end_early_only_if_they_circle(shrinks, rounds):
    solver, pair = Mock(steps=0), np.zeros((2, 1))
    solver.verdict.converged, solver.problem.stages = False, tuple
    solver.examine.side_effect = shrinks ** np.arange(400)
    mix_actions(solver, pair, Mixing(1.0, pair, pair, 1.0), 1e-8)
    assert solver.solve.call_count == rounds
