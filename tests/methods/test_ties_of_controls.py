"""`ControlGame`s in which players are indifferent, each checked against the plain equations."""

from dataclasses import replace

import numpy as np
import pytest

import fastmfg as mfg
from benchmarks.battery import controls
from benchmarks.battery.trial import read_answer

CASES = {
    "a linear cost whose rest point is 0": (1087, "stationary"),
    "a crowd that levels its costs, at the kink of rest": (1414, "stationary"),
    "a loss that damping cannot remove": (1203, "stationary"),
    "whole steps that cycle over the kink of rest": (2032, "time"),
    "many plans that cost the same at the prices": (1253, "time"),
    "a rest point whose cost has rounding errors": (3599, "stationary"),
    "speeds that are only the errors of a search": (700011, "stationary"),
    "speeds that are only the rounding of u": (4096, "stationary"),
    "a crowd that creeps from well to well": (20039, "stationary"),
    "optima that gain next to nothing over rest": (2074, "time"),
    "a price that splits players between two deep wells": (2036, "stationary"),
    "such a split of a control that is searched for": (20309, "stationary"),
}
STOPPING = {
    "a region of stopping that shrinks late": (70, "stationary"),
    "controls where all have stopped": (20014, "stationary"),
    "an inflow of 0, with the steps stacked": (6, "time"),
}


@pytest.mark.parametrize("case", CASES)
def test_the_path_reaches_its_end(case):
    trial = controls.draw(*CASES[case])
    found = trial.solve()
    assert found.converged and trial.errors(read_answer(found)).accepted


@pytest.mark.parametrize("case", STOPPING)
def test_players_stop_in_a_crowd(case):
    trial = controls.draw(*STOPPING[case], may_stop=True)
    found = trial.solve()
    answer = read_answer(found)
    assert found.converged and trial.errors(answer).accepted
    assert not trial.errors(replace(answer, u=answer.u * (1 - 1e-5))).accepted
    assert not trial.errors(replace(answer, theta=answer.theta * (1 + 1e-4))).accepted


def test_a_jam_is_named_and_solved_by_looking_ahead():
    """Drivers like the speed 1 - ρ, and so pay nothing while ρ stays below 1."""
    grid = mfg.Grid(20)
    cars = 0.05 + 0.9 * np.exp(-50 * (grid.axes[0] - 0.5) ** 2)

    def solved(ahead):
        def free(m):
            return 1 - cars.mean() * np.roll(m, -ahead)

        drive = mfg.Control(
            lambda v, m: (free(m) - v) ** 2 / 2,
            {"x": lambda v: v},
            (0, 1),
            lambda u_x, m: free(m) - u_x,
        )
        game = mfg.ControlGame(grid, controls={"v": drive})
        return mfg.solve(game, initial=cars, horizon=1, steps=12)

    with pytest.raises(mfg.ConvergenceError, match=r"not monotone.*state ahead"):
        solved(0)
    assert solved(1).u == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize("stop", [lambda x: 1 + x, lambda x: np.where(x < 0.5, 1 + x, np.inf)])
def test_a_whole_crowd_stops_at_once(stop):
    stated = {"cost": lambda m: 9 + m, "stop": stop, "discount": 1, "viscosity": {"x": 0.1}}
    game = mfg.ControlGame(mfg.States(x=np.linspace(0, 1, 4)), **stated)
    found = mfg.solve(game, initial=[0.5, 0.5, 0, 0], terminal=5, horizon=1, steps=4)
    assert found.theta[1:] == pytest.approx(0) and found.u[0, :2] == pytest.approx([1, 4 / 3])


def test_entrants_stop_once_the_crowd_costs_as_much_and_nobody_is_elsewhere():
    x = np.linspace(0, 1, 5)
    stated = {"cost": lambda x, m: x + m, "stop": 2, "inflow": 1.0 * (x < 0.3), "discount": 1}
    found = mfg.solve_stationary(mfg.ControlGame(mfg.States(x=x), **stated))
    assert found.density == pytest.approx([2, 1.75, 0, 0, 0], abs=1e-7)
    assert found.u == pytest.approx([2, 2, 0.5, 0.75, 1])


def test_a_tolerance_below_rounding_is_named():
    walk = mfg.Control(drift={"x": lambda v: v}, bounds=(-1, 1), best=lambda u_x: -np.sign(u_x))
    stated = {"cost": lambda x, m: m + 4 * (x - 0.7) ** 2, "viscosity": {"x": 0.1}}
    game = mfg.ControlGame(mfg.Grid(50, boundary="reflecting"), controls={"v": walk}, **stated)
    assert mfg.solve_stationary(game).k == pytest.approx(1.46589213)  # as an ActionGame gives
    with pytest.raises(mfg.ConvergenceError, match="rounding errors; raise tol"):
        mfg.solve_stationary(game, tol=1e-14)
