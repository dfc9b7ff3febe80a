import numpy as np
import pytest

import fastmfg as mfg
from benchmarks.problems import base_box, line
from tests.common import PAIR, TAU, assert_distribution, random_graph


def with_start(size):
    game, _, initial = random_graph(size, 1, discount=0.2)
    game.defaults = {"initial": initial, "horizon": 1, "steps": 15}
    return game


@pytest.mark.parametrize(
    ("game", "scheme"),
    [
        (line("base", 700, 20), "implicit"),
        (base_box((14, 17), 10), "implicit"),
        (base_box((40, 36), 10), "implicit"),
        *(
            (with_start(size), scheme)
            for size in (4, 20)
            for scheme in ("implicit", "gomes-saude", "midpoint")
        ),
    ],
    ids=str,
)
def test_a_round_trip_finds_the_terminal_cost(game, scheme):
    terminal = np.sin(TAU * game.grid.coordinates[0] if game.grid else np.arange(*game.shape)) / 2
    forward = mfg.solve(game, terminal=terminal, scheme=scheme, tol=1e-10)
    plan = mfg.solve_planning(game, target=forward.theta[-1], scheme=scheme)
    assert np.abs(plan.theta[-1] - forward.theta[-1]).max() <= 1e-8 * forward.theta[-1].max()
    np.testing.assert_allclose(plan.theta, forward.theta, atol=1e-6 * forward.theta.max())
    np.testing.assert_allclose(plan.u[-1], terminal - (terminal * plan.theta[-1]).sum(), atol=1e-4)
    assert plan.exploitability < 1e-9
    assert_distribution(plan.theta)


def test_it_approaches_displacement_interpolation():
    def distance(viscosity, nodes):
        grid = mfg.Grid(nodes, boundary="reflecting")
        game = mfg.GridGame(grid, viscosity, coupling=lambda m: viscosity * m)

        def gaussian(mean, deviation):
            weights = np.exp(-(((grid.axes[0] - mean) / deviation) ** 2) / 2)
            return weights / weights.sum()

        plan = mfg.solve_planning(
            game,
            initial=gaussian(0.3, 0.06),
            target=gaussian(0.6, 0.1),
            horizon=1,
            steps=nodes // 2,
        )
        # Optimal transport interpolates the mean and the standard deviation of a Gaussian.
        return np.abs(np.cumsum(plan.theta[nodes // 4] - gaussian(0.45, 0.08))).mean()

    distances = [distance(*pair) for pair in ((0.03, 100), (3e-3, 200), (3e-4, 400))]
    assert distances[0] > 3 * distances[1] > 9 * distances[2] and distances[2] < 1.5e-3


@pytest.mark.parametrize(
    ("mobility", "initial", "target"),
    [(PAIR, (1, 0), (0, 1)), (np.ones((5, 5)), (0.5, 0.5, 0, 0, 0), (0, 0, 0, 0.3, 0.7))],
)
def test_a_target_with_empty_states(mobility, initial, target):
    game = mfg.GraphGame(mobility, coupling=lambda theta: theta)
    plan = mfg.solve_planning(game, initial=initial, target=target, horizon=1, steps=30)
    np.testing.assert_allclose(plan.theta[-1], target, atol=1e-8)


@pytest.mark.parametrize(
    ("initial", "target", "message"),
    [
        ((0, 1, 0), (0.5, 0.5, 0), "no path.*state 0"),
        ((0.2, 0.8, 0), (0.5, 0.2, 0.3), "mass of 0.3"),
    ],
)
def test_a_target_against_the_edges_is_refused_at_once(initial, target, message):
    with pytest.raises(ValueError, match=f"unreachable.*{message}"):
        mfg.solve_planning(
            mfg.GraphGame(np.eye(3, k=1)), initial=initial, target=target, horizon=1, steps=5
        )


def test_a_target_beyond_the_rate_bounds_is_reported():
    game = mfg.GraphGame(PAIR, max_rates=0.1)
    with pytest.raises(mfg.ConvergenceError, match="unreachable"):
        mfg.solve_planning(game, initial=(0.9, 0.1), target=(0.1, 0.9), horizon=1, steps=10)


def test_planning_refuses_exits():
    with pytest.raises(ValueError, match="exits"):
        mfg.solve_planning(line("base", 9, 3, boundary="absorbing"), target=1)
