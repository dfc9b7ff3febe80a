"""Coarse grids change how soon an answer comes, and never the answer."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fastmfg as mfg
from benchmarks.measure import peak_arrays
from benchmarks.problems import base_box, line, maze, smoothed_line, wells_2d
from fastmfg._games import modes
from fastmfg._games.grid_scheme import GridScheme
from fastmfg._games.protocol import RoughFar
from fastmfg._methods.newton.two_grid import CoarseCorrection
from fastmfg._states.resample import Resampler
from tests.common import TAU, assert_same


def pillar(x, y):
    return np.hypot(x - 0.7, y - 0.3) > 0.1


def hall():
    doors = {"west": lambda x, y: (x < 0.02) & (y < 0.3), "east": lambda x, y: x + y > 1.85}
    grid = mfg.Grid((61, 50), boundary="reflecting", mask=pillar)
    game = mfg.GridGame(
        grid,
        0.05,
        coupling=lambda m: (1 + grid.coordinates[0]) * m,
        potential=1.0,
        exits=doors,
        exit_cost=lambda x, y: x / 4,
        inflow=lambda x, y: y,
    )
    game.defaults = {"initial": 1.0, "horizon": 0.5, "steps": 6}
    return game


GAMES = {
    "absorbing ends": lambda: line("base", 3000, 10, boundary="absorbing", inflow=1.0),
    "one open end": lambda: line("base", 3000, 10, boundary=("reflecting", "absorbing"), inflow=1),
    "pillar": lambda: base_box((64, 57), 6, mask=pillar),
    "doors": hall,
    "blur": lambda: smoothed_line(3000, 10),
}


@pytest.mark.parametrize("solver", [mfg.solve, mfg.solve_stationary])
@pytest.mark.parametrize("name", GAMES)
def test_the_answer_is_the_same_in_fewer_steps(name, solver, monkeypatch):
    helped = solver(GAMES[name]())
    monkeypatch.setattr(GridScheme, "coarse_levels", lambda _: [])
    alone = solver(GAMES[name]())
    assert_same(helped, alone)
    assert helped.iterations < alone.iterations
    if helped.exits:
        np.testing.assert_allclose(helped.exit_mass, alone.exit_mass, atol=1e-7)


def test_extrapolation_leaves_next_to_nothing_to_do_on_a_fine_line():
    found = mfg.solve(line("base", 65_536, 4))
    assert found.iterations <= 1 and found.history[0, 1] < 1e-8 and found.sweeps < 6


@pytest.mark.parametrize("name", ["base", "thick"], ids=["first order", "second order"])
def test_extrapolation_removes_the_error_whichever_order_leads(name):
    assert mfg.solve(line(name, 16_384, 32)).history[0, 1] < 2e-8


def test_thin_walls_get_no_coarse_levels():
    assert maze(64, 1)._discrete.coarse_levels() == []


@pytest.mark.parametrize(
    ("response", "calls_per_step"),
    [(np.positive, 5), (np.negative, 5), (np.tanh, 48), (lambda z: -np.tanh(z), 48)],
)
def test_the_calls_of_a_kuramoto_interaction(response, calls_per_step):
    calls, x = [], np.arange(4096) / 4096
    waves = np.array([np.cos(TAU * x), np.sin(TAU * x)])

    def synchronise(m):
        calls.append(None)
        return response(waves @ m / len(m)) @ waves

    mfg.solve(line("base", 4096, 64, coupling=None, interaction=synchronise))
    assert len(calls) < calls_per_step * 64


@pytest.mark.parametrize("scheme", ["implicit", "midpoint", "gomes-saude"])
def test_a_start_with_fewer_steps_leads_to_the_same_answer(scheme, monkeypatch):
    game = line("base", 600, 35, interaction=lambda m, t: t * np.roll(m, 9) ** 0.5 / 4)
    helped = mfg.solve(game, scheme=scheme)
    monkeypatch.setattr(GridScheme, "coarse_levels", lambda _: [])
    assert_same(helped, mfg.solve(game, scheme=scheme))


def test_a_rough_derivative_knows_its_error():
    smooth = smoothed_line(4096, 1)._discrete
    sharp = line("base", 4096, 1, interaction=lambda m: np.roll(m, 1))._discrete
    rough = smooth.coarse_levels()[1].rough_far()
    assert rough.error < 5e-3 and sharp.coarse_levels()[1].rough_far().error > 0.05
    change = 1e-30 * np.sin(TAU * np.arange(4096) / 4096)[None]
    exact = smooth.costs.interaction(change)
    np.testing.assert_allclose(rough.far(change)[0], exact, atol=rough.error * exact.max())


def test_a_wrong_rough_derivative_cannot_change_the_answer(monkeypatch):
    right = mfg.solve(game := smoothed_line(1024, 8))
    monkeypatch.setattr(modes, "rough_far", lambda *_: RoughFar(lambda x: (0 * x, None), 0.0))
    assert_same(mfg.solve(game), right)


@pytest.mark.parametrize("boundary", ["periodic", "reflecting", ("periodic", "reflecting")])
def test_modes_stand_in_for_a_smooth_kernel_and_refuse_a_nonlinear_one(boundary):
    grid, coarse = (mfg.Grid(shape, boundary=boundary) for shape in ((48, 40), (24, 20)))
    average = Resampler(coarse, grid).average

    def wave(on):
        x, y = on.coordinates
        return (np.cos(TAU * x) * np.cos(2 * TAU * y)).ravel()

    def cost(theta):
        return 2 + np.outer(theta @ wave(grid), wave(grid))

    (stand_in,) = modes.expand(cost, grid, [coarse], [average])
    crowd = (1 + wave(coarse)[None]) / 480
    np.testing.assert_allclose(stand_in(crowd)[0], average(2 + wave(grid) / 4), atol=1e-10)
    assert modes.expand(lambda theta: theta**2, grid, [coarse], [average]) is None


@given(st.integers(4, 40), st.integers(40, 200), st.tuples(*[st.floats(-1, 1)] * 4))
def test_interpolation_up_to_absorbing_ends_is_exact_for_cubics(few, many, coefficients):
    coarse, fine = (mfg.Grid(nodes, boundary="absorbing") for nodes in (few, many))
    found = Resampler(coarse, fine).refine(np.polyval(coefficients, coarse.axes[0]))
    np.testing.assert_allclose(found, np.polyval(coefficients, fine.axes[0]), atol=1e-12)


@pytest.mark.parametrize(
    "game", [base_box((96, 96), 8), wells_2d(96, 8), base_box((96, 96), 8, mask=pillar)], ids=repr
)
def test_a_coarse_grid_saves_sweeps_within_newtons_steps(game, monkeypatch):
    helped = mfg.solve(game)
    monkeypatch.setattr(CoarseCorrection, "among", lambda *_: None)
    alone = mfg.solve(game)
    assert_same(helped, alone)
    assert helped.sweeps < 0.85 * alone.sweeps


def test_a_coarse_grid_that_does_harm_is_dropped(monkeypatch, caplog):
    game = base_box((64, 64), 4)
    right = mfg.solve(game)
    monkeypatch.setattr(
        CoarseCorrection, "__call__", lambda _, r, out, scratch: np.copyto(out, r[..., ::-1])
    )
    with caplog.at_level("INFO", "fastmfg"):
        assert_same(mfg.solve(game), right)
    assert "no longer helps" in caplog.text


@pytest.mark.parametrize(
    ("game", "most"),
    [(base_box((64, 64), 32, mask=pillar), 30), (base_box((16, 16, 16), 16), 35)],
    ids=["walls", "three axes"],
)
def test_the_fill_in_and_halos_of_coarse_grids_reserve_nothing_for_the_fine_one(game, most):
    mfg.solve(game)
    assert peak_arrays(lambda: mfg.solve(game)) < most
