"""Crowds split into P populations. The equilibrium stays the same, so costs can be compared."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.spatial import Delaunay

import fastmfg as mfg

from .measure import best_time
from .problems import TAU, network_edges

Solve = Callable[[], mfg.Solution]
#: Makes a game, with any further costs.
Make = Callable[..., Any]


def _on_grid(shape: tuple[int, ...]) -> Make:
    def make(**costs: Any) -> mfg.GridGame:
        grid = mfg.Grid(shape)
        hills = sum(np.sin(TAU * x) for x in grid.coordinates) / len(shape)
        game = mfg.GridGame(grid, 0.05, potential=hills, **costs)
        game.defaults["initial"] = np.exp(sum(np.cos(TAU * x) for x in grid.coordinates))
        return game

    return make


def _in_room(**costs: Any) -> mfg.GridGame:
    """The door is in the far wall, behind a pillar."""
    grid = mfg.Grid(
        (64, 64), boundary="reflecting", mask=lambda x, y: np.hypot(x - 0.5, y - 0.5) > 0.15
    )
    x, y = grid.coordinates
    door = (x > 0.95) & (np.abs(y - 0.4) < 0.1)
    game = mfg.GridGame(grid, 0.05, potential=1.0, exits=door, **costs)
    game.defaults["initial"] = np.exp(-8 * x)
    return game


def _on_network(**costs: Any) -> mfg.GraphGame:
    mobility = network_edges(2_000)
    potential = np.random.default_rng(0).normal(size=2_000)
    game = mfg.GraphGame(mobility, 0.1 * mobility, potential=potential, **costs)
    game.defaults["initial"] = np.full(2_000, 1 / 2_000)
    return game


def _blurred(density: Any) -> Any:
    spectrum = np.fft.rfft(density)
    return np.fft.irfft(spectrum * np.exp(-0.05 * np.arange(len(spectrum)) ** 2))


#: For each case: the games, the kind of cost, that cost of the total density, and the time steps.
CASES: dict[str, tuple[Make, str, Callable[[Any], Any], int | None]] = {
    "line 256x64": (_on_grid((256,)), "coupling", np.square, 64),
    "line 16384x64": (_on_grid((16_384,)), "coupling", np.square, 64),
    "FFT interaction 4096x32": (_on_grid((4_096,)), "interaction", _blurred, 32),
    "plane 96^2x16": (_on_grid((96, 96)), "coupling", np.square, 16),
    "congested room 64^2x16": (_in_room, "congestion", lambda m: 1 + m, 16),
    "stationary plane 128^2": (_on_grid((128, 128)), "coupling", np.square, None),
    "network 2000x10": (_on_network, "coupling", lambda m: np.log1p(2_000 * m), 10),
}


def prepare(case: str, count: int) -> Solve:
    """`count` populations of total mass 1 that pay for their total density; or the plain game."""
    make, kind, cost, steps = CASES[case]
    if count == 1:
        game = make(**{kind: cost})
    else:
        games = {f"crowd {k}": make() for k in range(count)}
        shared = {kind: lambda **densities: cost(functools.reduce(np.add, densities.values()))}
        game = mfg.Populations(games, masses=dict.fromkeys(games, 1 / count), **shared)
    if steps is None:
        return functools.partial(mfg.solve_stationary, game)
    return functools.partial(mfg.solve, game, horizon=1.0, steps=steps)


def town(junctions: int, seed: int = 0) -> "mfg.Populations":
    """Two-way roads between near junctions, and trips between all pairs, by their destination."""
    random = np.random.default_rng(seed)
    places, sizes = 10 * random.random((junctions, 2)), random.lognormal(size=junctions)
    starts, neighbours = Delaunay(places).vertex_neighbor_vertices
    lengths = np.hypot(*(np.repeat(places, np.diff(starts), axis=0) - places[neighbours]).T)
    mobility = sp.csr_array(((1 + lengths) ** -2, neighbours, starts))
    trips = 10 * np.outer(sizes, sizes) / sizes.sum() ** 2
    games = {
        f"to {goal}": mfg.GraphGame(mobility, potential=1.0, exits=[goal], inflow=trips[:, goal])
        for goal in range(junctions)
    }
    return mfg.Populations(games, coupling=lambda **cars: 0.15 * sum(cars.values()) ** 4)


def populations() -> None:
    """The time of P populations, in units of P times the time of one."""
    print("| case | one population | 2 populations | 4 populations |")
    for case in CASES:
        one, *several = (best_time(prepare(case, count), 2) / count for count in (1, 2, 4))
        cells = (f"{seconds / one:.2f}" for seconds in several)
        print(f"| {case} | {one:.3f} s |", " | ".join(cells), "|", flush=True)
    for junctions in (24, 100):
        seconds = best_time(functools.partial(mfg.solve_stationary, town(junctions)), 1)
        print(f"a stationary town of {junctions} junctions and destinations: {seconds:.2f} s")
