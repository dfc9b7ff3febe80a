import numpy as np
import pytest

import fastmfg as mfg
from benchmarks import problems
from tests.common import random_graph


def signs(i, du, theta, t, params, rates):
    """A sound game with params (1, 1, 1, 1); each entry can bring in one mistake."""
    chosen = np.maximum(-params[0] * du, 0.0)
    rates[:] = params[1] * chosen
    return params[2] * theta[i] - params[3] * (chosen**2).sum() / 2


@pytest.mark.parametrize(
    "game",
    [
        random_graph(7, 0, max_rates=0.5)[0],
        problems.line("log", 2000, 1),
        problems.line("base", 50, 1, exponent=3, drift=1.0),
        problems.line("base", 50, 1, flux="exponential"),
        problems.smoothed_line(100, 1),
        mfg.models.crowd_in_room(20),
        mfg.models.congestion(50),
        mfg.models.paradigm_shift(),
        mfg.CustomGame(np.ones((3, 3)), signs, [1, 1, 1, 1]),
    ],
    ids=repr,
)
def test_sound_games_pass(game):
    report = mfg.check(game)
    assert report and report.ok, report


@pytest.mark.parametrize(
    ("params", "assumptions"),
    [
        ([-1, 1, 1, 1], {"gradient"}),
        ([1, -1, 1, 1], {"rates"}),
        ([1, 2, 1, 1], {"gradient"}),
        ([1, 1, -1, 1], {"monotone"}),
        ([1, 1, 1, -1], {"gradient", "concave"}),
    ],
)
def test_mistakes_are_named(params, assumptions):
    report = mfg.check(mfg.CustomGame(np.ones((3, 3)), signs, params))
    assert not report and "state" in str(report)
    assert {found.assumption for found in report.counterexamples} == assumptions


def test_the_counterexample_is_one():
    (found,) = mfg.check(problems.line("base", 40, 1, coupling=lambda m: -m)).counterexamples
    assert found.theta.shape == (2, 40) and (found.u[0] == found.u[1]).all()
    assert f"{-40 * (np.diff(found.theta, axis=0) ** 2).sum():.3g}" in found.message


def test_a_smooth_attraction_is_found_beside_a_local_repulsion():
    wave = np.cos(2 * np.pi * np.arange(500) / 500)
    game = problems.line("base", 500, 1, interaction=lambda m: -6 * wave * (wave * m).mean())
    assert [found.assumption for found in mfg.check(game).counterexamples] == ["monotone"]


def test_kinks_are_not_wrong_gradients():
    report = mfg.check(mfg.models.cybersecurity())
    assert {found.assumption for found in report.counterexamples} <= {"monotone"}
