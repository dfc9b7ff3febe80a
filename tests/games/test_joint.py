"""Joint controls, a chosen viscosity and jumps, against closed forms and plain searches."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import brentq, minimize_scalar

import fastmfg as mfg
from benchmarks import upwind_peer
from benchmarks.battery import households
from benchmarks.battery.trial import read_answer

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

INF, WEALTH = np.inf, np.linspace(0, 4, 30)
JOBS = mfg.Chain([0, 1], [[0, 0], [0.1, 0]])
STATES = mfg.States(z=mfg.Chain([1, 2], [[0, 0.5], [0.2, 0]]), a=WEALTH)


def workers(names=("c", "h"), **changes):
    stated = {
        "cost": lambda c, h: h**2 / 2 - np.log(c),
        "drift": {"a": lambda a, z, c, h: 0.1 + 0.01 * a + z * h - c},
        "bounds": {"c": (0, INF), "h": (0, 1)},
        "best": lambda u_a, z: (-1 / u_a, -u_a * z),
    }
    return mfg.ControlGame(STATES, controls={names: mfg.Control(**stated | changes)}, discount=0.05)


def test_wages_pay_for_consumption_at_the_limit():
    found, (v, theta) = mfg.solve_stationary(mfg.models.hours()), upwind_peer.hours(400)
    assert found.controls["c"][0, 0] == pytest.approx(0.4447, abs=5e-5)
    assert (found.theta * np.linspace(0, 40, 400)).sum() == pytest.approx(0.2412, abs=5e-5)
    assert found.u == pytest.approx(-v, abs=1e-7) and found.theta == pytest.approx(theta, abs=1e-6)


def test_separate_controls_warn_only_where_players_lose():
    def separate(most, income):
        eat = mfg.Control(lambda c: -np.log(c), {"a": lambda c: income - c}, (0, most))
        work = mfg.Control(lambda h: h**2 / 2, {"a": lambda z, h: z * h}, (0, 0.1))
        return mfg.ControlGame(STATES, controls={"c": eat, "h": work}, discount=2)

    with pytest.warns(UserWarning, match=r"c and h both move a.*controls=\{\('c', 'h'\)"):
        held = mfg.solve_stationary(separate(INF, 0.1))
    assert held.controls["c"][:, 0] == pytest.approx(0.1)
    with pytest.warns(UserWarning, match="joint control"):
        mfg.solve(separate(INF, 0.1), initial=held, terminal=held, horizon=1, steps=2)
    assert mfg.solve_stationary(separate(0.1, 0.1)).converged


@pytest.mark.parametrize(
    ("problem", "seed"),
    [(problem, seed) for problem in ("stationary", "time") for seed in range(9)],
)
def test_a_plain_search_over_both_controls_finds_nothing_better(problem, seed):
    trial = households.draw(seed, problem)
    found = trial.solve()
    errors = trial.errors(read_answer(found))
    assert found.converged and errors.accepted, f"{trial.description}: {errors}"


def test_a_cost_that_happens_to_vanish_does_not_make_rounding_a_better_control():
    trial = households.draw(20029, "stationary")  # one who has nothing consumes 1, and ln 1 = 0
    assert trial.errors(read_answer(trial.solve())).accepted


@pytest.mark.parametrize("seed", range(3))
def test_that_search_rejects_the_answer_to_a_smaller_choice(seed):
    trial = households.draw(seed, "stationary")
    model = trial.household = replace(trial.household, crowding=0, timing="behind", most=1)
    poorer = mfg.solve_stationary(replace(model, most=0.01).stated(True))
    assert trial.errors(read_answer(poorer)).value > 1e-5
    answer = read_answer(mfg.solve_stationary(model.stated(True)))
    assert trial.errors(answer).accepted
    assert trial.errors(replace(answer, theta=np.roll(answer.theta, 1))).crowd > 1e-5
    assert trial.errors(replace(answer, prices={"q": 1.001 * answer.prices["q"]})).markets > 1e-5
    assert trial.errors(replace(answer, rates=[1.001 * answer.rates[0]])).rates > 1e-5


@pytest.mark.parametrize("has_best", [True, False])
@pytest.mark.parametrize("shares", [(0, 3), (-INF, INF)])
def test_merton(has_best, shares):
    """With γ = 2, the share is 0.04 / (2 · 0.2²), and c/a = (ρ + r + 0.04 k / 2) / 2."""
    a = np.geomspace(1e-3, 1e3, 120)
    invest = mfg.Control(
        cost=lambda c: 1 / c,
        drift={"a": lambda a, c, k: (0.02 + 0.04 * k) * a - c},
        viscosity={"a": lambda a, k: (0.2 * k * a) ** 2 / 2},
        bounds={"c": (0, INF), "k": shares},
        best=(lambda u_a, u_aa, a: ((-u_a) ** -0.5, -u_a / (a * u_aa))) if has_best else None,
    )
    game = mfg.ControlGame(mfg.States(a=a), controls={("c", "k"): invest}, discount=0.05)
    c, k = mfg.solve_stationary(game).controls.values()
    assert k[50:90] == pytest.approx(0.5, rel=5e-3) and k[0] == k[-1] == 0
    assert (c / a)[50:90] == pytest.approx(0.04, rel=5e-3)


def test_the_rich_hold_mertons_share():
    a = np.geomspace(0.05, 1e4, 300) - 0.05
    k = mfg.solve_stationary(mfg.models.risky_asset()).controls["k"]
    assert (k / a.clip(1e-9))[:, 250:280] == pytest.approx(0.5, rel=0.06)
    assert k[:, 20] == pytest.approx(a[20])


def test_a_viscosity_alone_vanishes_at_the_ends_wherever_its_zero_is():
    x = np.linspace(0, 1, 11)
    hedge = mfg.Control(lambda k: k**2, viscosity={"x": lambda k: (k - 0.37) ** 2}, bounds=(-1, 1))
    game = mfg.ControlGame(mfg.States(x=x), controls={"k": hedge}, cost=x**2, discount=1)
    found = mfg.solve_stationary(game)
    bend, k = np.diff(found.u, 2) / 0.01, found.controls["k"]
    assert k[[0, -1]] == pytest.approx(0.37) and found.u[0] == pytest.approx(0.37**2)
    assert k[1:-1] == pytest.approx(0.37 * bend / (1 + bend), abs=1e-7)
    assert found.u[1:-1] == pytest.approx((x**2 + k**2)[1:-1] + (k[1:-1] - 0.37) ** 2 * bend)


@settings(max_examples=6, deadline=None, derandomize=True)
@given(st.floats(0.1, 10), st.floats(0.01, 1), st.booleans())
def test_search_effort_solves_its_two_equations(wage, discount, has_best):
    best = (lambda u_z: -u_z / 2) if has_best else None
    search = mfg.Control(lambda s: s**2, None, (0, INF), best, jumps={"z": {1: lambda s: s}})
    stated = {"controls": {"s": search}, "cost": lambda z: -wage * z, "discount": discount}
    found = mfg.solve_stationary(mfg.ControlGame(mfg.States(z=JOBS), **stated))
    s = brentq(lambda s: 2 * s * (discount + 0.1) + s**2 - wage, 0, 10)
    assert found.u == pytest.approx([-(s**2) / discount, -(s**2) / discount - 2 * s])
    assert found.theta == pytest.approx(np.array([0.1, s]) / (0.1 + s))
    assert found.controls["s"] == pytest.approx([s, 0], abs=1e-7)


def test_best_gets_a_row_for_each_jump_along_a_chain():
    jumps = {"z": {2: lambda s: s, 1: lambda r: r}}
    move = mfg.Control(lambda s, r: s**2 + r**2, None, (0, INF), lambda u_z: -u_z / 2, jumps=jumps)
    states = mfg.States(z=mfg.Chain([0, 1, 2], np.zeros((3, 3))))
    game = mfg.ControlGame(states, controls={("s", "r"): move}, cost=[3, 1, 0], discount=1)
    found = mfg.solve_stationary(game)
    u = found.u
    assert u == pytest.approx([3 - (u[0] ** 2 + (u[0] - u[1]) ** 2) / 4, 1 - u[1] ** 2 / 4, 0])


def test_a_priced_rate_adds_to_the_chains_own():
    game = mfg.ControlGame(
        mfg.States(z=JOBS),
        jumps={"z": {1: lambda f: f, 0: 0.2}},
        prices={"f": 1.0},
        clearing=lambda theta, f: theta[0] - 0.25,
        discount=1,
    )
    assert mfg.solve_stationary(game).prices["f"] == pytest.approx(0.9)


def test_a_control_need_not_move_anything():
    hire = mfg.Control(lambda n, z: n - z * np.sqrt(n), bounds=(0, INF))
    found = mfg.solve_stationary(mfg.ControlGame(STATES, controls={"n": hire}, discount=1))
    assert found.controls["n"][:, 3] == pytest.approx([0.25, 1])


@pytest.mark.parametrize("has_best", [True, False])
def test_a_number_at_its_bound_changes_the_best_of_the_other(has_best):
    """Clipping the first-order conditions would be wrong where nobody works."""

    def cost(c, h):
        return 1 / (c**0.4 * (1 - h) ** 0.6)

    def best(u_a, z):
        c = (0.4 / -u_a * (15 / z) ** -0.6) ** 0.5
        return c, 1 - 15 * c / z

    saving = {"a": lambda a, z, c, h: 0.02 + 0.02 * a + z * h / 10 - c}
    found = mfg.solve_stationary(workers(cost=cost, drift=saving, best=best if has_best else None))
    c, h = (x[0] for x in found.controls.values())
    at_limit = minimize_scalar(lambda h: cost(0.02 + h / 10, h), bounds=(0, 0.9))
    assert h[0] == pytest.approx(at_limit.x, abs=1e-4) and h[-1] == 0
    assert 0.4 * c[-1] ** -1.4 == pytest.approx((found.u[0, -2] - found.u[0, -1]) / WEALTH[1])


def test_two_axes_at_once_are_two_separate_controls_if_nothing_joins_them():
    x = np.linspace(-1, 1, 7)
    stated = {"cost": lambda x, y: (x - 0.4) ** 2 + x * y, "discount": 0.5}
    along_x = mfg.Control(lambda v: v**2 / 2, {"x": lambda v: v + 0.3}, best=lambda u_x: -u_x)
    along_y = mfg.Control(lambda w: w**2 / 2, {"y": lambda w: w - 0.1}, best=lambda u_y: -u_y)
    both = mfg.Control(
        lambda v, w: (v**2 + w**2) / 2,
        {"x": lambda v: v + 0.3, "y": lambda w: w - 0.1},
        best=lambda u_x, u_y: (-u_x, -u_y),
    )
    joint, separate = (
        mfg.solve_stationary(mfg.ControlGame(mfg.States(x=x, y=x), controls=controls, **stated))
        for controls in ({("v", "w"): both}, {"v": along_x, "w": along_y})
    )
    assert joint.u == pytest.approx(separate.u, abs=1e-9)
    assert joint.controls["w"] == pytest.approx(separate.controls["w"], abs=1e-7)


def test_a_linear_number_takes_what_balances_the_drift():
    """Hours cost 2 each. At the limit, c = z/2 and wages make up the rest."""
    found = mfg.solve_stationary(workers(cost=lambda c, h: 2 * h - np.log(c), best=None))
    assert [x[0, 0] for x in found.controls.values()] == pytest.approx([0.5, 0.4], rel=1e-5)


@pytest.mark.parametrize("has_best", [True, False])
def test_hours_without_a_limit_on_a_fine_grid(has_best):
    """The middle of the range of h costs 1e6, whose rounding would hide the best c."""
    best = (lambda u_a, z: ((-u_a) ** -0.5, np.sqrt(-u_a * z))) if has_best else None
    drift = {"a": lambda a, z, c, h: z * h + 0.02 * a - c}
    work = mfg.Control(lambda c, h: 1 / c + h**3 / 3, drift, (0, INF), best)
    a, z = 30 * np.linspace(0, 1, 300) ** 2, np.array([0.5, 1.5])
    states = mfg.States(z=mfg.Chain(z, [[0, 0.3], [0.2, 0]]), a=a)
    game = mfg.ControlGame(states, controls={("c", "h"): work}, discount=0.04)
    found = mfg.solve_stationary(game)
    slopes, (c, h) = np.diff(found.u[0]) / np.diff(a), found.controls.values()
    assert c[0, 1:] == pytest.approx((-slopes) ** -0.5, rel=1e-7)
    assert h[0, 0] == pytest.approx(z[0] ** -0.25)


def test_hank_has_a_steady_state_on_a_fine_grid():
    """Its iterates have slopes at which `best` is NaN. The error is of first order."""
    rates = [mfg.models.hank(n).defaults["initial"].prices["r"] for n in (250, 500, 1000)]
    assert rates[0] - rates[1] == pytest.approx(2 * (rates[1] - rates[2]), rel=0.05)


def test_a_joint_game_can_be_pickled():
    game = mfg.models.hours(20)
    twin = pickle.loads(pickle.dumps(game))
    assert mfg.solve_stationary(twin).u == pytest.approx(mfg.solve_stationary(game).u)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"bounds": {"c": (0, INF), "n": (0, 1)}}, r"bounds of \(c, h\).*'n'"),
        ({"best": lambda u_a: -1 / u_a}, "tuple of 2 values.*returned 1"),
        ({"best": lambda u_a: (1, 1, 1)}, "tuple of 2 values.*returned 3"),
        ({"best": lambda u_a, z: (-1 / u_a, -u_a * z / 2)}, "does not minimise"),
        ({"viscosity": {"a": lambda h: h * (h - 0.5)}}, "viscosity.*must be non-negative"),
        ({"viscosity": {"a": lambda h: 1 + h}}, "must vanish at the ends"),
        ({"viscosity": {"z": lambda h: h}}, "'z', which is a Chain"),
        ({"jumps": {"z": {2: lambda h: -h}}}, "to z = 2 must be non-negative"),
        ({"jumps": {"z": {3: 1.0}}}, r"value 3, which z lacks; its values are \[1., 2.\]"),
        ({"jumps": {"z": {"two": 1.0}}}, "which z lacks"),
        ({"jumps": {"a": {0: 1.0}}}, "'a', which is not a Chain"),
        ({"jumps": {"z": 1.0}}, "dict of rates"),
        ({"names": ("c", "c")}, "'c', which is already a control"),
    ],
)
def test_mistakes_are_named(changes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        workers(**changes)


def test_a_negative_rate_that_nobody_chooses_is_refused():
    with pytest.raises(ValueError, match="to z = 1 must be finite and non-negative"):
        mfg.ControlGame(mfg.States(z=JOBS), jumps={"z": {1: -0.1}})
