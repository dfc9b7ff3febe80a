import numpy as np
import pytest

import fastmfg as mfg
from benchmarks.problems import line
from tests.common import TAU, assert_distribution


def test_the_second_order_pair_against_hopf_and_cole():
    def error(nodes):
        game = mfg.GridGame(mfg.Grid(nodes), 0.05, flux="exponential")

        def exact(x, t):
            return -0.1 * np.log(1 + 0.5 * np.exp(-0.05 * TAU**2 * (1 - t)) * np.cos(TAU * x))

        options = {"horizon": 1, "steps": nodes // 2, "scheme": "midpoint", "tol": 1e-10}
        found = mfg.solve(game, initial=1, terminal=lambda x: exact(x, 1), **options)
        return np.abs(found.u - exact(game.grid.axes[0], found.t[:, None])).max()

    np.testing.assert_allclose(-np.diff(np.log2([error(n) for n in (40, 80, 160)])), 2, atol=0.05)


def test_the_exponential_flux_has_the_documented_rates():
    found = mfg.solve(line("base", 20, 5, flux="exponential"))
    p = found.u[2, 4] - found.u[2, 3]
    assert found.rates(2)[3, 4] == pytest.approx(0.05 * 400 * np.exp(-p / 0.1), rel=1e-12)


def test_a_cliff_does_not_overflow():
    game = line("base", 64, 16, flux="exponential", viscosity=0.01)
    found = mfg.solve(game, terminal=lambda x: 50.0 * (x > 0.5))
    assert_distribution(found.theta)
    assert found.theta[-1, 33:].sum() < 1e-2 and found.exploitability < 1e-8


@pytest.mark.parametrize(
    "option", [{"viscosity": 0}, {"congestion": 2}, {"exponent": 3}, {"drift": 1}]
)
def test_the_exponential_flux_refuses_what_it_cannot_serve(option):
    with pytest.raises(ValueError, match=f"exponential.*{next(iter(option))}"):
        line("base", 16, 4, flux="exponential", **option)


def test_a_rough_start_is_damped_and_stays_second_order():
    def final(steps):
        with pytest.warns(UserWarning, match="implicit"):
            found = mfg.solve(
                line("base", 256, steps), initial=lambda x: abs(x - 0.5) < 0.1, scheme="midpoint"
            )
        assert_distribution(found.theta)
        return found.density[-1]

    coarse, middle, fine = map(final, (80, 160, 320))
    assert np.abs(coarse - middle).max() > 3.3 * np.abs(middle - fine).max()


def test_a_negative_theta_is_never_returned():
    game = mfg.GraphGame(np.zeros((2, 2)), [[0, 30], [0, 0]])
    with pytest.raises(mfg.ConvergenceError, match=r"negative.*more steps") as caught:
        mfg.solve(game, initial=(1, 0), horizon=1, steps=6, scheme="midpoint")
    assert caught.value.solution.theta.min() >= 0
