"""Time-dependent solves, checked by the independent residual."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

import fastmfg as mfg
from benchmarks import problems
from benchmarks.measure import peak_arrays
from benchmarks.problems import CASES, line
from benchmarks.reference import graph_reference, grid_reference
from tests.common import PAIR, TAU, assert_distribution, assert_same, line_reference, random_graph

# Each count of sweeps below is the largest that was measured with the potential changed by 1e-13,
# in native code and with NUMBA_CPU_NAME=generic. A test allows a quarter more.
HEADROOM = 1.25
# At 256 × 64 and at 4,096 × 128; other cases have the first entry.
SWEEPS = {"": 29, "thin": 66, "steep": 238, "log-thin": 73, "strong": 66, "box": 65}
FINE_SWEEPS = {"": 17, "thin": 43, "steep": 131, "log-thin": 45, "strong": 44, "box": 42}
VISCOUS = [name for name in CASES if CASES[name]["viscosity"]]


def median_sweeps(name, nodes, steps):
    """Without viscosity, rounding can halve or double one count. A median over copies is steady."""
    potential = CASES[name]["potential"](np.arange(nodes) / nodes)
    copies = potential * np.random.default_rng(0).normal(1, 1e-13, (9, nodes))
    return np.median([mfg.solve(line(name, nodes, steps, potential=v)).sweeps for v in copies])


@pytest.mark.parametrize("name", CASES)
def test_the_twelve_cases(name):
    found = mfg.solve(line(name, 256, 64))
    assert_distribution(found.theta)
    assert line_reference(name, 256).residual(found.u, found.theta, found.t[1]) < 1.1e-8
    assert found.exploitability < 1e-10
    if name in VISCOUS:
        assert found.sweeps < HEADROOM * SWEEPS.get(name, SWEEPS[""])


@pytest.mark.parametrize(("name", "sweeps"), [("inviscid", 179), ("inviscid-steep", 308)])
def test_sweep_counts_without_viscosity(name, sweeps):
    assert median_sweeps(name, 256, 64) < HEADROOM * sweeps


@pytest.mark.parametrize("name", VISCOUS)
def test_the_viscous_cases_on_a_fine_grid_take_fewer_sweeps(name):
    found = mfg.solve(line(name, 4096, 128))
    assert_distribution(found.theta)
    assert line_reference(name, 4096).residual(found.u, found.theta, found.t[1]) < 1.1e-8
    assert found.sweeps < HEADROOM * FINE_SWEEPS.get(name, FINE_SWEEPS[""])


def test_the_mass_is_exact_when_coarse_grids_leave_no_step_to_take():
    found = mfg.solve(line("thick", 9001, 8, boundary="reflecting"), tol=1e-3)
    assert found.iterations == 0
    assert_distribution(found.theta)


def test_sweeps_do_not_grow_with_the_grid_without_viscosity():
    assert mfg.solve(line("inviscid", 2048, 32)).sweeps < median_sweeps("inviscid", 256, 32)


@pytest.mark.parametrize(
    ("game", "sweeps"),
    [
        (problems.base_box((64, 64), 32), 32),
        (problems.wells_2d(64, 16), 208),
        (problems.maze(160, 8), 40),
    ],
)
def test_sweep_counts_in_two_dimensions(game, sweeps):
    assert mfg.solve(game).sweeps < HEADROOM * sweeps


@pytest.mark.parametrize(
    ("game", "bound"),
    [
        (line("base", 4096, 64), 16),
        (line("thin", 4096, 64), 16),
        (line("base", 4096, 64, discount=0.5), 20),
        (line("base", 4096, 64, congestion=lambda m: 1 + m), 26),
        (problems.base_box((96, 96), 32), 32),
    ],
)
def test_allocated_arrays(game, bound):
    mfg.solve(game)
    assert peak_arrays(lambda: mfg.solve(game)) <= bound


@pytest.mark.parametrize(
    ("shape", "boundary"),
    [
        *((size, kind) for size in (1, 2, 3, 97) for kind in ("periodic", "reflecting")),
        ((23, 37), ("reflecting", "periodic")),
        ((1, 40), "periodic"),
        ((70, 3), "reflecting"),
        ((7, 1, 9), "reflecting"),
        ((7, 11, 5), ("periodic", "reflecting", "periodic")),
    ],
)
def test_grids_of_any_shape(shape, boundary):
    lengths = np.array([1.0, 3.0, 0.5])[: np.size(shape)]
    grid = mfg.Grid(shape, [(0, length) for length in lengths], boundary)
    potential = sum(
        np.cos(TAU * x / length + 1) for x, length in zip(grid.coordinates, lengths, strict=True)
    )
    game = mfg.GridGame(grid, 0.03, coupling=np.sqrt, potential=potential)
    found = mfg.solve(game, initial=lambda x, *_: np.exp(-9 * x), horizon=1, steps=9)
    reference = grid_reference(
        tuple(lengths / grid.shape),
        tuple(kind == "periodic" for kind in grid.boundary),
        np.ones(grid.shape, bool),
        0.03,
        lambda m, _: np.sqrt(m) + potential,
    )
    assert found.u.shape == found.density.shape == (10, *grid.shape)
    assert_distribution(found.theta)
    assert reference.residual(found.u, found.theta, 1 / 9) < 2e-8


def test_node_positions():
    expected = {"periodic": [1, 1.5, 2, 2.5], "reflecting": [1.25, 1.75, 2.25, 2.75]}
    for kind, nodes in (expected | {"absorbing": [1, 5 / 3, 7 / 3, 3]}).items():
        np.testing.assert_allclose(mfg.Grid(4, (1, 3), kind).axes[0], nodes)


def test_a_closed_wall_splits_the_game_in_two():
    free = np.ones((21, 12), bool)
    free[10] = False
    whole = mfg.Grid((21, 12), [(0, 2.1), (0, 1)], "reflecting", mask=free)
    half = mfg.Grid((10, 12), boundary="reflecting")
    options = {
        "initial": lambda x, y: (x < 0.5) * y,
        "terminal": lambda x, y: x,
        "horizon": 1,
        "steps": 8,
    }
    walled, alone = (
        mfg.solve(mfg.GridGame(grid, 0.1, coupling=lambda m: m), **options)
        for grid in (whole, half)
    )
    np.testing.assert_allclose(walled.theta[:, :10], alone.theta, atol=1e-9)
    assert walled.theta[:, 10:].max() < 1e-12 and not walled.u[:, 10].any()


@pytest.mark.parametrize("viscosity", [0, 1e-3])
@pytest.mark.parametrize(
    "coupling", [None, np.log, lambda m: 50 * (m - 1)], ids=["none", "log", "strong"]
)
@pytest.mark.parametrize("horizon", [1, 100])
def test_hard_regimes_from_a_point_mass(viscosity, coupling, horizon):
    """A constant of 50 in the cost would lift u to 5,000, where its rounding decides the rates."""
    grid, potential = mfg.Grid(100), np.cos(TAU * np.arange(100) / 100)
    game = mfg.GridGame(grid, viscosity, coupling=coupling, potential=potential)
    found = mfg.solve(game, initial=np.eye(100)[20], horizon=horizon, steps=25)
    reference = grid_reference(
        (0.01,), (True,), np.ones(100, bool), viscosity,
        lambda m, _: potential + (coupling(m) if coupling else 0),
    )  # fmt: skip
    value, moved = reference.defects(found.u, found.theta, horizon / 25)
    assert_distribution(found.theta)
    assert np.abs(value).max() < 1e-6 * np.abs(found.u).max() and np.abs(moved).max() < 1e-5


def test_a_network_with_hubs_components_and_unreachable_states():
    mobility = sp.block_diag([problems.network_edges(size, size) for size in (1500, 300, 40)])
    size, random = mobility.shape[0], np.random.default_rng(0)
    potential, initial = random.normal(size=size), np.zeros(size)
    initial[[700, 1600]] = 0.3, 0.7
    game = mfg.GraphGame(mobility, coupling=lambda theta: 10 * theta, potential=potential)
    found = mfg.solve(game, initial=initial, horizon=1, steps=15)
    reference = graph_reference(mobility, 0 * mobility, lambda theta, _: 10 * theta + potential)
    assert reference.residual(found.u, found.theta, 1 / 15) < 2e-8
    np.testing.assert_allclose(found.theta[:, :1500].sum(axis=1), 0.3, atol=1e-7)
    assert found.theta[:, 1800:].max() < 1e-30


@pytest.mark.parametrize("scheme", ["implicit", "gomes-saude", "midpoint"])
@given(seed=st.integers(0, 999), size=st.integers(2, 12), steps=st.integers(1, 9))
def test_every_scheme_solves_its_own_equations(scheme, seed, size, steps):
    game, reference, initial = random_graph(size, seed, discount=0.4 * (seed % 2))
    terminal = np.cos(np.arange(size)) / 3
    found = mfg.solve(
        game, initial=initial, terminal=terminal, horizon=steps / 20, steps=steps, scheme=scheme
    )
    assert np.abs(reference.defects(found.u, found.theta, 1 / 20, scheme)).max() < 1e-7
    np.testing.assert_allclose([found.theta[0], found.u[-1]], [initial, terminal], atol=1e-15)


@pytest.mark.parametrize("size", [2, 4, 30])
@pytest.mark.parametrize("max_iter", [1, 2])
def test_the_reported_residual_is_the_documented_one(size, max_iter):
    game, reference, initial = random_graph(size, 5)
    with pytest.raises(mfg.ConvergenceError, match="max_iter") as caught:
        mfg.solve(game, initial=initial, horizon=2, steps=10, max_iter=max_iter)
    last = caught.value.solution
    assert not last.converged and last.iterations == max_iter
    # The reference takes θ's size over all times, and the solver at each.
    expected = reference.residual(last.u, last.theta, 0.2)
    assert 0.999 * expected <= last.residual <= expected * last.theta.max() * size


def test_strict_false_warns_and_returns_the_iterate():
    with pytest.warns(mfg.ConvergenceWarning, match="residual"):
        last = mfg.solve(line("steep", 64, 16), max_iter=1, strict=False)
    assert not last.converged and last.residual > 1e-8
    assert_distribution(last.theta)


def test_an_impossible_tolerance_is_reported():
    with pytest.raises(mfg.ConvergenceError, match="rounding"):
        mfg.solve(line("base", 64, 16), tol=1e-20)


def test_costs_that_cancel_converge():
    game = mfg.GridGame(mfg.Grid(30), 0.1, coupling=np.log)
    assert np.abs(mfg.solve(game, initial=1, horizon=1, steps=10).u).max() < 1e-12


def test_exploitability_against_a_direct_computation():
    game, dt = mfg.GraphGame(PAIR, coupling=lambda theta: theta), 0.25
    u = np.array([[3, 1], [2, 1.5], [1, 1.8], [0.5, 0.1], [0, 1]])
    with pytest.warns(mfg.ConvergenceWarning):
        found = mfg.solve(
            game, initial=(0.9, 0.1), terminal=u[-1], horizon=1, steps=4, max_iter=0, strict=False,
            guess=((0.3, 0.7), u),
        )  # fmt: skip
    rates = np.maximum(u - u[:, ::-1], 0)
    steps = [np.eye(2) - dt * r[:, None] * [[-1, 1], [1, -1]] for r in rates[:-1]]
    theta = [np.array([0.9, 0.1])]
    for matrix in steps:
        theta.append(np.linalg.solve(matrix.T, theta[-1]))
    paid = best = u[-1]
    for n in reversed(range(4)):
        paid = np.linalg.solve(steps[n], paid + dt * (theta[n + 1] + rates[n] ** 2 / 2))
        later = best
        for _ in range(200):
            best = later + dt * (theta[n + 1] - np.maximum(best - best[::-1], 0) ** 2 / 2)
    assert found.exploitability == pytest.approx(theta[0] @ (paid - best), rel=1e-9)
    assert found.exploitability > 0.1


def test_exploitability_is_the_same_with_approximate_sweeps():
    def exploitability(game):
        guess = (1.0, np.cos(np.arange(144.0)).reshape(game.shape) / 10)
        with pytest.warns(mfg.ConvergenceWarning):
            options = {"horizon": 1, "steps": 5, "max_iter": 0, "strict": False, "guess": guess}
            return mfg.solve(game, initial=np.full(game.shape, 1 / 144), **options).exploitability

    grid = mfg.GridGame(mfg.Grid((12, 12)), 0.1, coupling=lambda m: m)
    edges = grid._discrete.links.matrix(144.0)
    graph = mfg.GraphGame(edges, 14.4, coupling=lambda theta: 144 * theta)
    assert exploitability(grid) == pytest.approx(exploitability(graph), rel=1e-8)


def test_the_callback_sees_each_iteration():
    seen = []
    found = mfg.solve(line("thin", 64, 16), callback=seen.append)
    assert [iterate.iterations for iterate in seen] == list(range(1, found.iterations + 1))
    np.testing.assert_array_equal([iterate.residual for iterate in seen], found.history[:, 1])
    assert not np.array_equal(seen[0].u, found.u)
    assert_same(seen[-1], found, 0)


def test_a_solution_is_a_guess_on_any_grid():
    first = mfg.solve(line("steep", 128, 32))
    assert mfg.solve(line("steep", 128, 32), guess=first).iterations == 0
    for game in (
        line("steep", 201, 45),
        line("steep", 90, 20),
        line("steep", 128, 32, boundary="reflecting"),
    ):
        assert_same(mfg.solve(game, guess=first), mfg.solve(game), 1e-6)
    room = mfg.models.crowd_in_room
    assert mfg.solve(room(30), steps=10, guess=mfg.solve(room(24), steps=8)).converged
