"""Small or convex games with ties, dead ends and several equilibria."""

import numpy as np
import pytest

import fastmfg as mfg
from benchmarks.battery import FAMILIES
from benchmarks.battery.__main__ import attempt
from benchmarks.battery.trial import read_answer
from fastmfg._linear import ladder
from fastmfg._linear.coupled import CoupledSweeps

INF = np.inf


def test_bang_bang_controls_in_a_crowd_agree_with_a_table_of_the_two_speeds():
    walk = mfg.Control(drift={"x": lambda v: v}, bounds=(-1, 1), best=lambda u_x: -np.sign(u_x))
    grid = mfg.Grid(20, boundary="reflecting")
    stated = {"cost": lambda x, m: m + 4 * (x - 0.7) ** 2, "viscosity": {"x": 0.1}}
    found = mfg.solve_stationary(mfg.ControlGame(grid, controls={"v": walk}, **stated))
    rows = [
        (i, v, i + j) for i in range(20) for v in (-1, 0, 1) for j in (-1, 1) if 0 <= i + j < 20
    ]
    i, v, j = np.transpose(rows)
    shares = np.where((i == 0) | (i == 19), 1.0, 0.5)  # an action's cost is that of its rows

    def costs(theta):
        return shares * (20 * theta + 4 * (grid.axes[0] - 0.7) ** 2)[i]

    table = mfg.ActionGame(rows, 0.1 * 400 + 20 * (v == j - i), costs, states=range(20))
    assert found.k == pytest.approx(mfg.solve_stationary(table).k, rel=1e-7)


@pytest.mark.parametrize(
    ("nodes", "steps", "best"),
    [(11, 6, None), (41, 16, lambda u_x, p: np.where(u_x + p > 0, 0, 0.3))],
    ids=["searched", "with near ties"],
)
def test_linear_costs_of_charging_clear_their_market(nodes, steps, best, caplog):
    caplog.set_level("INFO", "fastmfg")
    charge = mfg.Control(lambda v, p: p * v, {"x": lambda v: v}, (0, 0.3), best)
    game = mfg.ControlGame(
        mfg.States(x=np.linspace(0, 1, nodes)),
        controls={"v": charge},
        prices={"p": 1.0},
        clearing=lambda theta, v, t, p: 1 + np.cos(t / 2) / 3 + 3 * (theta * v).sum() - p,
    )
    ends = {"initial": np.eye(nodes)[0], "terminal": lambda x: 5 * (1 - x)}
    found = mfg.solve(game, horizon=12, steps=steps, **ends)
    charged = np.diff(found.theta @ np.linspace(0, 1, nodes)) * steps / 12
    surplus = found.prices["p"] - 3 * charged - 1
    misses = [np.abs(surplus - np.cos(t / 2) / 3).max() for t in (found.t[1:], found.t[:-1])]
    assert min(misses) < 1e-6 < charged.max()
    assert "a control jumps" in caplog.text


def test_no_control_is_demanded_where_all_have_stopped():
    eat = mfg.Control(
        lambda c: 1 / c, {"a": lambda a, c: 1 + 0.03 * a - c}, (0, INF), lambda u_a: (-u_a) ** -0.5
    )
    game = mfg.ControlGame(
        mfg.States(age=np.arange(6.0), a=np.linspace(0, 5, 20)),
        drift={"age": 1.0},
        discount=0.02,
        controls={"c": eat},
        stop=lambda age: np.where(age == 5, 0, INF),
    )
    u = mfg.solve_stationary(game).u
    assert np.abs(u[-1]).max() < 1e-9 and (np.diff(u[:-1], axis=1) < 0).all()


def test_two_params_are_calibrated_from_a_distant_start():
    def economy(**unknown):
        eat = mfg.Control(
            lambda c, g: c ** (1 - g) / (g - 1),
            {"a": lambda a, y, c: np.exp(y) + 0.03 * a - c},
            (0, INF),
            lambda u_a, g: (-u_a) ** (-1 / g),
        )
        states = mfg.States(y=np.linspace(-1.5, 1.5, 7), a=wealth)
        income = {"drift": {"y": lambda y: -0.1 * y}, "viscosity": {"y": 0.02}}
        stated = {"controls": {"c": eat}, "discount": lambda rho: rho} | income | unknown
        return mfg.solve_stationary(mfg.ControlGame(states, **stated))

    def moments(theta):
        return np.array([(theta * wealth).sum(), theta[:, 0].sum()])

    wealth, true = 150 * np.linspace(0, 1, 80) ** 3, {"rho": 0.05, "g": 2.0}
    wanted = moments(economy(params=true).theta)
    found = economy(prices={"rho": 0.04, "g": 3.5}, clearing=lambda theta: moments(theta) - wanted)
    assert found.prices == pytest.approx(true, rel=1e-5)


def test_a_path_of_prices_starts_from_the_users_where_the_long_run_is_exhausted():
    pump = mfg.Control(
        lambda q, p: (0.1 - p) * q + q * q / 2,
        {"x": lambda q: -q},
        (0, INF),
        lambda u_x, p: p - 0.1 + u_x,
    )
    game = mfg.ControlGame(
        mfg.States(x=np.linspace(0, 1, 50)),
        controls={"q": pump},
        discount=0.05,
        prices={"p": 1.0},
        clearing=lambda theta, q, p, t: (theta * q).sum() - 0.02 * np.exp(0.02 * t) * p**-1.2,
    )
    found = mfg.solve(game, initial=lambda x: x * (1 - x) ** 3, horizon=20, steps=20)
    assert found.prices["p"][[0, 10, 19]] == pytest.approx([0.912347, 1.404677, 2.406755], abs=1e-6)


def test_an_epidemic_keeps_to_the_state_that_the_crowd_reaches():
    rows = [("well", "meet", "ill"), ("ill", "rest", "well")]
    game = mfg.ActionGame(rows, lambda theta: [0.8 * theta[1], 0.2], [0.0, 2.0])
    assert mfg.solve_stationary(game, initial=[0.9, 0.1]).theta[1] == pytest.approx(1 - 0.2 / 0.8)


def test_a_guess_keeps_an_unstable_soliton():
    grid = mfg.Grid(400, bounds=[(-5, 5)])
    m = np.cosh(2 * grid.axes[0]) ** -2.0
    game = mfg.GridGame(grid, 0.25, coupling=lambda m: -m, flux="exponential")
    found = mfg.solve_stationary(game, guess=(m / m.sum(), -0.25 * np.log(m)))
    assert (found.k, found.density.max()) == pytest.approx((-0.5, 1.0), abs=2e-3)


def test_two_assets_are_solved_on_a_grid_where_an_iterate_has_no_best_control():
    found = mfg.solve_stationary(mfg.models.two_assets(80, 80))
    assert (found.theta * np.linspace(0, 70, 80)).sum() == pytest.approx(25.168995, abs=1e-5)


def test_an_exponent_near_one_converges_as_far_as_the_rounding_of_u_lets():
    stated = {"coupling": lambda m: m, "potential": lambda x: 4 * (x - 0.7) ** 2}
    game = mfg.GridGame(mfg.Grid(200, boundary="reflecting"), 0.01, exponent=1.05, **stated)
    ends = {"initial": lambda x: np.exp(-50 * (x - 0.3) ** 2), "horizon": 1, "steps": 20}
    with pytest.raises(mfg.ConvergenceError, match="rounding errors; raise tol to about") as caught:
        mfg.solve(game, tol=1e-10, **ends)
    # In plain NumPy, the rounded rates take the crowd 2e-5 from θ. A fifth of that counts.
    advised = float(str(caught.value).split()[-1])
    assert 1e-6 < advised < 1e-4
    assert abs(mfg.solve(game, tol=1e-4, **ends).exploitability) < 1e-4


@pytest.mark.parametrize(
    ("seed", "problem"),
    [
        *((seed, "stationary") for seed in (548, 954, 1896, 2062, 700128)),
        *((seed, "planning") for seed in (371, 2259, 70096, 700034)),
    ],
)
def test_walls_of_huge_costs_before_an_exit_and_long_plans(seed, problem):
    assert attempt(FAMILIES["mixed"](seed, problem)).verdict == "ok"


@pytest.mark.parametrize("seed", [1176, 2876])
def test_a_queue_before_a_wall_fills_until_all_who_enter_leave(seed):
    """It holds 1e9 times the inflow. The rounding of u leaves errors of up to 1e-5 in it."""
    trial = FAMILIES["mixed"](seed, "stationary")
    found = mfg.solve_stationary(trial.game, tol=1e-4)
    assert max(trial.errors(read_answer(found))) < 1e-3


def test_a_huge_u_does_not_excuse_unequal_costs_on_the_two_sides_of_a_wall():
    line = np.eye(3, k=1) + np.eye(3, k=-1)
    game = mfg.GraphGame(line, coupling=lambda theta: theta, potential=[0, 1e20, 0])
    found = mfg.solve_stationary(game, guess=([0.5 + 1e-6, 0, 0.5 - 1e-6], [0, 2e9, 1e9]))
    np.testing.assert_allclose(found.theta, [0.5, 0, 0.5], atol=1e-8)


def test_one_breakdown_of_exact_factors_does_not_leave_all_steps_to_elimination(monkeypatch):
    solve, eliminate, eliminated = CoupledSweeps.solve, ladder.solve_banded, []

    def break_down(self, value, flow, u, theta):
        solve(self, value if eliminated else np.nan * value, flow, u, theta)

    monkeypatch.setattr(CoupledSweeps, "solve", break_down)
    monkeypatch.setattr(ladder, "solve_banded", lambda *x: eliminated.append(1) or eliminate(*x))
    trial = FAMILIES["mixed"](4, "stationary")
    assert attempt(trial).verdict == "ok" and len(eliminated) == 1


@pytest.mark.parametrize(("seed", "cause"), [(184, "rounding errors"), (295, "discount shrinks")])
def test_a_plan_beyond_double_precision_says_why(seed, cause):
    plan = FAMILIES["mixed"](seed, "planning")
    with pytest.raises(mfg.ConvergenceError, match=cause):
        mfg.solve_planning(plan.game, **plan.options)


@pytest.mark.parametrize("unit", [1e-4, 365, 1e6])
@pytest.mark.parametrize("r", [-0.025, 0.02])
def test_saving_is_the_same_in_any_unit_of_time(unit, r):
    def household(k):
        drift = {"a": lambda a, z, c: k * (z + r * a) - c}
        eat = mfg.Control(lambda c: k * k / c, drift, (0, INF), lambda u_a: k * (-u_a) ** -0.5)
        income = mfg.Chain([0.1, 0.2], k * np.array([[0, 1.2], [1.2, 0]]))
        states = mfg.States(z=income, a=np.linspace(-0.15, 5, 60))
        return mfg.solve_stationary(mfg.ControlGame(states, controls={"c": eat}, discount=0.05 * k))

    np.testing.assert_allclose(household(unit).u, household(1).u, rtol=1e-7)
