import copy

import numba
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import fsolve

import fastmfg as mfg
from benchmarks.problems import line, ring
from fastmfg._games.custom import compiler
from tests.common import PAIR, assert_distribution, assert_same

SHORT = {"initial": (0.8, 0.2), "terminal": (1, 0), "horizon": 1, "steps": 10}


def quadratic(i, du, theta, t, params, rates):
    rates[:] = np.maximum(-du, 0.0)
    return params[0] * theta[i] - (rates**2).sum() / 2


@pytest.mark.parametrize("states", [50, 3000])
def test_it_matches_the_built_in_game(states):
    assert_same(mfg.solve(ring("custom", states, 30)), mfg.solve(line("base", states, 30)), 1e-6)


@pytest.mark.parametrize("method", ["newton", "monotone"])
@pytest.mark.parametrize("wrap", [lambda f: f, numba.njit], ids=["plain", "njit"])
def test_both_methods_in_time_and_at_rest(method, wrap):
    edges = np.ones((3, 3))
    custom = mfg.CustomGame(edges, wrap(quadratic), [2.0], discount=0.1)
    built_in = mfg.GraphGame(edges, coupling=lambda theta: 2 * theta, discount=0.1)
    options = SHORT | {"initial": (0.6, 0.3, 0.1), "terminal": (0, 0.3, 0.1)}
    assert_same(mfg.solve(custom, method=method, **options), mfg.solve(built_in, **options), 1e-6)
    rest = mfg.solve_stationary(custom, method=method, guess=((0.6, 0.3, 0.1), 0))
    np.testing.assert_allclose([rest.theta, rest.u], [[1 / 3] * 3, [20 / 3] * 3], atol=1e-6)


def test_new_params_never_recompile_or_change_an_old_solution(monkeypatch):
    game = mfg.CustomGame(PAIR, quadratic, [1.0])
    first = mfg.solve(game, **SHORT)
    monkeypatch.setattr(compiler, "_compile", None)
    game.params[0] = 7.0
    changed = mfg.solve(game, **SHORT)
    game.params = (3, 0, 0)
    assert_same(mfg.solve(mfg.CustomGame(PAIR, quadratic, 7), **SHORT), changed, 0)
    assert_same(mfg.solve(copy.deepcopy(game), **SHORT), mfg.solve(game, **SHORT), 0)
    assert first.u[0, 0] < changed.u[0, 0] and first.exploitability < 1e-12


def test_a_changed_closure_is_not_served_stale():
    costs = np.array([1.0, 1.0])

    def hamiltonian(i, du, theta, t, params, rates):
        return costs[i] * params[1, 0]

    for level in (1.0, 2.0):
        costs[:] = level
        found = mfg.solve(mfg.CustomGame(PAIR, hamiltonian, [[0, 0], [3, 0]]), **SHORT)
        assert found.u[0, 1] == pytest.approx(3 * level)


def test_du_is_listed_by_ascending_target_and_rates_may_depend_on_time():
    def hamiltonian(i, du, theta, t, params, rates):
        for e in range(len(du)):
            rates[e] = (e + 1) * t
        return (rates * du).sum()

    adjacency = sp.coo_array(([1, 1, 1], ([1, 1, 1], [3, 0, 2])), shape=(4, 4))
    options = {"initial": (0, 1, 0, 0), "horizon": 1, "steps": 400, "scheme": "midpoint"}
    found = mfg.solve(mfg.CustomGame(adjacency, hamiltonian), **options)
    gone = 1 - np.exp(-3)
    np.testing.assert_allclose(found.theta[-1], [gone / 6, 1 - gone, gone / 3, gone / 2], atol=1e-5)


def logit(i, du, theta, t, params, rates):
    """Not separable over edges, and slowed by the crowd ahead."""
    weights, pace = np.exp(-du / params[0]), 1 / (1 + 3 * theta[(i + 1) % len(theta)])
    rates[:] = pace * weights / (1 + weights.sum())
    return 2 * theta[i] + np.sin(i) - pace * params[0] * np.log(1 + weights.sum())


@pytest.mark.parametrize("size", [4, 25])
def test_a_hamiltonian_that_mixes_edges_and_states(size):
    def terms(u, theta):
        h, flow = np.empty(size), np.zeros(size)
        for i in range(size):
            others, rates = np.delete(np.arange(size), i), np.empty(size - 1)
            h[i] = logit(i, u[others] - u[i], theta, 0, [0.2], rates)
            flow[others] += theta[i] * rates
            flow[i] -= theta[i] * rates.sum()
        return h, flow

    game = mfg.CustomGame(np.ones((size, size)), logit, [0.2])
    found = mfg.solve(game, initial=np.eye(size)[0], horizon=2, steps=10)
    assert found.iterations < 12
    for n in range(10):
        change = found.u[n] - found.u[n + 1], found.theta[n + 1] - found.theta[n]
        np.testing.assert_allclose(
            change, 0.2 * np.array(terms(found.u[n], found.theta[n + 1])), atol=1e-7
        )
    rest = mfg.solve_stationary(game)
    np.testing.assert_allclose(terms(rest.u, rest.theta), [[rest.k] * size, [0] * size], atol=1e-7)


def test_aggregates_match_an_interaction():
    potential = np.cos(2 * np.pi * np.arange(300) / 300) / 2
    built_in = line("base", 300, 20, interaction=lambda m: potential * (potential * m).mean())
    assert_same(mfg.solve(ring("aggregates", 300, 20)), mfg.solve(built_in), 1e-6)


def bang_bang(i, du, theta, t, params, rates):
    rates[0] = 3.0 if du[0] + 0.05 < 0 else 0.0
    return theta[i] + rates[0] * (du[0] + 0.05)


def test_a_bang_bang_game_that_needs_mixed_strategies():
    game = mfg.CustomGame(PAIR, bang_bang)
    found = mfg.solve(game, initial=(0.95, 0.05), horizon=2, steps=40)
    assert abs(found.exploitability) < 1e-8
    assert_distribution(found.theta)
    rates = np.array([found.rates(n)[0, 1] for n in range(40)])
    assert ((rates > 1e-3) & (rates < 3 - 1e-3)).any()
    # Against this crowd, the best of all pure policies gains nothing.
    best = np.zeros(2)
    for theta in found.theta[:0:-1]:
        options = [np.array([a, b]) for a in (0, 3) for b in (0, 3)]
        matrices = [np.eye(2) + 0.05 * r[:, None] * [[1, -1], [-1, 1]] for r in options]
        costs = [best + 0.05 * (theta + 0.05 * r) for r in options]
        best = np.min(list(map(np.linalg.solve, matrices, costs)), axis=0)
    paid = 0.05 * ((found.theta[1:] ** 2).sum() + 0.05 * rates @ found.theta[1:, 0])
    assert paid - found.theta[0] @ best == pytest.approx(0, abs=1e-6)


def test_a_bang_bang_game_at_rest_with_mixed_strategies():
    def leaky(i, du, theta, t, params, rates):
        chosen = 3.0 if i == 0 and du[0] + 0.05 < 0 else 0.0
        rates[0] = chosen + (1.0 if i == 1 else 0.0)
        return theta[i] + rates[0] * du[0] + 0.05 * chosen

    rest = mfg.solve_stationary(mfg.CustomGame(PAIR, leaky))
    # Indifference: u_0 - u_1 = 0.05, so θ_0 = θ_1 + 0.05.
    np.testing.assert_allclose([*rest.theta, rest.k], [0.525, 0.475, 0.525], atol=1e-5)
    assert rest.rates()[0, 1] == pytest.approx(0.475 / 0.525, abs=1e-4)


def household(i, du, theta, t, params, rates, prices):
    """Written as a user might: CRRA utility, interleaved states and a bare upwind choice."""
    k, nodes, step = i // 2, len(theta) // 2, params[0]
    income = prices[1] * (0.5 + i % 2) + prices[0] * step * k
    switch, consumption = int(k > 0), income
    rates[switch] = 0.3
    if k < nodes - 1 and du[-1] < 0 and (-du[-1] / step) ** -0.5 < income:
        consumption = (-du[-1] / step) ** -0.5
        rates[-1] = (income - consumption) / step
    elif k > 0 and max(du[0] / step, 1e-8) ** -0.5 > income:
        consumption = max(du[0] / step, 1e-8) ** -0.5
        rates[0] = (consumption - income) / step
    return 1 / consumption + (rates * du).sum()


def test_a_users_household_model_clears_its_market_from_a_cold_start():
    wealth = np.repeat(np.linspace(0, 30, 300), 2)
    neighbours = sp.diags_array([1.0, 1.0], offsets=[-1, 1], shape=(300, 300))
    adjacency = sp.kron(neighbours, np.eye(2)) + sp.kron(sp.eye_array(300), PAIR)

    def prices(capital):
        return 0.33 * capital**-0.67 - 0.05, 0.67 * capital**0.33

    def solved(aggregates):
        game = mfg.CustomGame(
            adjacency, household, [wealth[2]], aggregates=aggregates, discount=0.05
        )
        return mfg.solve_stationary(game).theta @ wealth

    capital = solved(lambda theta, *_: prices(theta @ wealth))
    (expected,) = fsolve(
        lambda k: solved(lambda *_: prices(k[0])) - k, 1.02 * capital, epsfcn=1e-10
    )
    assert capital == pytest.approx(expected, rel=1e-6) and 0 < prices(capital)[0] < 0.05


def test_a_function_that_does_not_compile_is_pointed_at():
    def hamiltonian(i, du, theta, t, params, rates):
        rates[0] = 1.0
        return sp.issparse(du)

    with pytest.raises(
        TypeError, match=r"(?s)cannot compile.*test_custom.py.*sp.issparse\(du\)"
    ) as caught:
        mfg.CustomGame(PAIR, hamiltonian)
    assert len(str(caught.value)) < 500 and caught.value.__cause__ is None


@pytest.mark.parametrize(
    ("hamiltonian", "error", "message"),
    [
        (lambda i, du: 0.0, TypeError, r"must take \(i, du"),
        (lambda i, du, theta, t, params, rates: None, TypeError, "must return h"),
        (lambda i, du, theta, t, params, rates: params[3], ValueError, "state 0.*IndexError"),
        (
            lambda i, du, theta, t, p, r: np.sqrt(0.55 - i * t),
            ValueError,
            "nan in state 1 at time t = 0.6",
        ),
        (
            lambda i, du, theta, t, p, rates: np.subtract(rates, i, rates)[0],
            ValueError,
            "-1 in state 1.*rates",
        ),
        ("h", TypeError, "hamiltonian"),
    ],
)
def test_faulty_hamiltonians(hamiltonian, error, message):
    with pytest.raises(error, match=message):
        mfg.solve(mfg.CustomGame(PAIR, hamiltonian), **SHORT)


def test_exploitability_is_nil_where_prices_overreact():
    """Fed back round after round, this market's prices run away from their equilibrium."""
    game = mfg.models.aiyagari(100)
    rest = mfg.solve_stationary(game)
    assert abs(rest.exploitability) < 1e-8
    run = mfg.solve(game, initial=rest.theta, terminal=rest.u, horizon=2000, steps=2)
    assert abs(run.exploitability) < 1e-8
