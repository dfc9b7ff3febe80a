"""The built-in economies, from a cold start, against computed values and closed forms."""

import gc
import tracemalloc

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import fastmfg as mfg
from benchmarks import upwind_peer
from fastmfg import models
from fastmfg._command import main


def mean(solution, axis):
    data = solution.to_xarray()
    return (data.theta * data[axis]).sum([dim for dim in data.theta.dims if dim != "t"]).values


@pytest.mark.parametrize(
    ("make", "r"),
    [
        (models.huggett, 0.03393483),
        (lambda: models.huggett(10_000), 0.03587299),
        (lambda: models.huggett(200, 0.6, 0.5, richest=4), 0.01816012),
        (lambda: models.huggett(200, 0.6, 0.8, richest=4), 0.02423945),
        (models.aiyagari_borrowing, 0.04760301),
        (models.aiyagari_diffusion, 0.04848189),
    ],
)
def test_interest_rates(make, r):
    rest = mfg.solve_stationary(make())
    assert rest.prices["r"] == pytest.approx(r, abs=6e-9)
    assert rest.sweeps <= 10 and 0 <= rest.exploitability < 1e-9


def test_capital_with_borrowing():
    rest = mfg.solve_stationary(models.aiyagari_borrowing())
    assert mean(rest, "a") == pytest.approx(0.29937433, abs=2e-8)


def test_huggett_in_time():
    path = mfg.solve(models.huggett_transition())
    assert path.prices["r"][:3] == pytest.approx([-0.054584, -0.025363, -0.006619], abs=6e-7)
    assert mean(path, "a") == pytest.approx(0, abs=1e-8)


def test_the_prices_after_a_shock_clear_an_independent_pass():
    path = mfg.solve(models.productivity_shock(200), steps=50)
    r, level = path.prices["r"], 0.1 * (1 - 0.03 * np.exp(-0.2 * path.t[:-1]))
    wage, capital = upwind_peer.firms(r, level)
    model, v = upwind_peer.workers(200, 0.0), np.tile(-path.u[-1], (51, 1, 1))
    for _ in range(5):
        wealth = upwind_peer.transition(
            model, list(map(model.income, r, wage)), 4, path.theta[0], v
        )
    assert wealth == pytest.approx(capital, rel=1e-7)
    assert r[0] < r[-1] - 1e-3 and path.sweeps <= 8


def test_two_assets():
    rest = mfg.solve_stationary(models.two_assets())
    assert mean(rest, "a") == pytest.approx(24.866, abs=5e-4)
    assert mean(rest, "b") == pytest.approx(1.5074, abs=5e-5)
    small = mfg.solve_stationary(models.two_assets(22, 15))
    assert (mean(small, "a"), mean(small, "b")) == pytest.approx(upwind_peer.two_assets(22, 15))


def test_leland():
    rest = mfg.solve_stationary(models.leland())
    assert -rest.u[250] == pytest.approx(0.7549, abs=5e-5)
    assert not rest.theta.any() and rest.u.max() == 0
    power = 0.5 - np.sqrt(0.25 + 0.02 / 0.005)
    default = 0.04 * power / (power - 1)
    assert np.linspace(0, 0.2, 1001)[rest.u == 0].max() == pytest.approx(default, abs=2e-4)


def test_hopenhayn():
    prices = mfg.solve_stationary(models.hopenhayn()).prices
    assert (prices["p"], prices["w"]) == pytest.approx((0.74171, 0.87682), abs=5e-6)


def test_trade_crowding_tends_to_its_closed_form():
    coarse, fine = (
        mean(mfg.solve(models.trade_crowding(4 * steps), steps=steps), "q")[steps // 5]
        for steps in (50, 100)
    )
    assert 2 * fine - coarse == pytest.approx(2.549409, abs=3e-3)


def test_systemic_risk_follows_its_riccati_equation():
    eta = solve_ivp(lambda t, eta: 3 * eta + eta**2 - 0.75, (1, 0), [1.0], rtol=1e-9).y[0, -1]
    path, x = mfg.solve(models.systemic_risk()), np.linspace(-2, 3, 400)
    near = abs(x - 0.5) < 1
    assert path.prices["mean"] == pytest.approx(0.5, abs=1e-3)
    assert path.controls["v"][0, near] == pytest.approx((0.5 + eta) * (0.5 - x[near]), abs=0.01)


def test_the_kinetic_game_tends_to_its_riccati_equation():
    moves = np.array([[0, 1], [0, 0]])

    def riccati(t, flat):
        p = flat.reshape(2, 2)
        return -(np.eye(2) + moves.T @ p + p @ moves - np.outer(p[1], p[1])).ravel()

    gains = solve_ivp(riccati, (1, 0), np.zeros(4), rtol=1e-9).y[2:, -1]
    found = []
    for nodes, steps in ((31, 10), (61, 20)):
        path = mfg.solve(models.kinetic(nodes), steps=steps)
        at = path.to_xarray().a.isel(step=0).interp
        found.append([at(x=0, v=0) - at(x=1, v=0), at(x=0, v=-0.5) - at(x=0, v=0.5)])
    assert 2 * np.array(found[1]) - found[0] == pytest.approx(gains, rel=0.03)
    assert path.prices["speed"] == pytest.approx(mean(path, "v")[1:], abs=1e-8)


def test_the_command_solves_an_economy_at_rest(capsys):
    assert main(["run", "huggett", "--stationary"]) == 0
    assert "r=0.0339348" in capsys.readouterr().out


@pytest.mark.parametrize(
    "game", [models.huggett(50), models.hopenhayn(50), models.two_assets(9, 7)]
)
def test_by_default_an_economy_at_rest_stays_there(game):
    rest, path = mfg.solve_stationary(game), mfg.solve(game, steps=3)
    assert path.theta[-1] == pytest.approx(rest.theta, abs=1e-6)


def test_a_solve_leaves_no_arrays_for_the_garbage_collector():
    game = mfg.models.huggett(nodes=2000)
    mfg.solve_stationary(game)
    gc.disable()
    tracemalloc.start()
    try:
        mfg.solve_stationary(game)
        left, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
        gc.enable()
    assert left < 0.1 * peak
