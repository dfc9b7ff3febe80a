"""The steps for short lines give the general iteration's answer, or leave the game to it."""

import numpy as np
import pytest

import fastmfg as mfg
from benchmarks.problems import base_box, line, ring, smoothed_line
from fastmfg._methods import strategy
from fastmfg._methods.monitor import Monitor
from fastmfg._methods.short_line.iteration import is_short_line, solve_short_line
from tests.common import TAU


def problem_of(game, monkeypatch, **options):
    """The problem that `solve` states."""

    def stop(problem, *_):
        raise LookupError(problem)

    with monkeypatch.context() as patch, pytest.raises(LookupError) as stopped:
        patch.setattr(strategy, "solve_in_time", stop)
        mfg.solve(game, **options)
    return stopped.value.args[0]


def attempt(game, monkeypatch, monitor=None, tol=1e-8):
    problem = problem_of(game, monkeypatch)
    form = problem.game.quadratic()
    assert is_short_line(problem, form)
    with np.errstate(all="ignore"):
        return solve_short_line(problem, form, tol, monitor or Monitor())


SERVED = {
    **{name: line(name, 100, 20) for name in ("base", "thin", "log", "long", "strong", "box")},
    "one step": line("base", 16, 1),
    "walls": line("square", 61, 10, boundary="reflecting", drift=1.0),
    "exits": line("base", 61, 10, boundary="absorbing", exit_cost=0.3),
    "in time": line("base", 40, 10, potential=lambda x, t: np.cos(TAU * (x - t))),
    "by state": line("base", 40, 10, coupling=lambda m: np.linspace(0, 1, 40) * m),
    "no coupling": line("base", 40, 10, coupling=None),
    "no cost at all": line("base", 40, 10, coupling=None, potential=0.0),
    "graph": ring("graph", 50, 10),
}


@pytest.mark.parametrize("name", SERVED)
def test_the_answer_is_that_of_the_general_iteration(name, monkeypatch):
    game = SERVED[name]
    outcome = attempt(game, monkeypatch)
    assert outcome.converged
    flat = np.ones((game.defaults["steps"] + 1, *game.shape)) / game.shape[0]
    general = mfg.solve(game, guess=(flat, 0 * flat))
    inside = slice(1, -1) if general.exits else slice(None)
    np.testing.assert_allclose(outcome.state[0], general.u, atol=1e-7)
    np.testing.assert_allclose(outcome.state[1, :, inside], general.theta[:, inside], atol=1e-8)


@pytest.mark.parametrize(
    ("game", "options"),
    [
        (line("base", 15, 4), {}),
        (line("base", 2000, 4), {}),
        (line("inviscid", 40, 4), {}),
        (line("base", 40, 4, discount=0.1), {}),
        (line("base", 40, 4, boundary="absorbing", inflow=1.0), {}),
        (line("base", 40, 4), {"scheme": "midpoint"}),
        (line("base", 40, 4), {"terminal_coupling": lambda m: m}),
        (smoothed_line(40, 4), {}),
        (base_box((6, 6), 4), {}),
    ],
)
def test_other_games_are_not_tried(game, options, monkeypatch):
    problem = problem_of(game, monkeypatch, **options)
    assert not is_short_line(problem, problem.game.quadratic())


@pytest.mark.parametrize(
    "change", [{"coupling": np.negative}, {"viscosity": 1e-5}, {"coupling": lambda m: m * np.nan}]
)
def test_a_game_that_does_not_suit_is_given_up_at_once(change, monkeypatch):
    monitor = Monitor()
    assert attempt(line("base", 256, 64, **change), monkeypatch, monitor) is None
    assert monitor.iterations == 0 and monitor.sweeps < 30


def test_a_tolerance_below_rounding_is_given_up(monkeypatch):
    assert attempt(line("base", 64, 8), monkeypatch, tol=1e-20) is None


def test_the_work_is_bounded_and_a_callback_changes_nothing(monkeypatch):
    game, seen = line("base", 256, 64), []
    quiet, watched = Monitor(), Monitor(report=lambda: seen.append(watched.verdict.residual))
    states = [attempt(game, monkeypatch, monitor).state for monitor in (quiet, watched)]
    assert quiet.iterations <= 5 and quiet.sweeps < 32
    assert np.array_equal(*states) and len(seen) == quiet.iterations


def test_a_max_iter_that_suits_the_general_steps_is_kept():
    game = line("steep", 256, 64)
    assert mfg.solve(game, max_iter=10).converged and mfg.solve(game).iterations > 10
