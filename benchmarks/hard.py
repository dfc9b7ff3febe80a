"""Games on which Newton's method alone stalls: transport, vacuum, speed limits and roads.

Each function returns a call that solves its problem, and that takes further options.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.spatial import Delaunay

import fastmfg as mfg

from .chambolle_pock import transport_cost
from .measure import exponent, one_time
from .problems import base_box
from .reference import Floats

Solve = Callable[..., mfg.Solution]

# The report gives up on a game after this many steps.
_MOST_STEPS = 120


def bumps(grid: mfg.Grid, compact: bool = False) -> list[Floats]:
    """Around 0.3 and 0.7 on every axis: Gaussians above a floor, or exactly 0 beyond 0.15."""
    squares = [sum((x - centre) ** 2 for x in grid.coordinates) for centre in (0.3, 0.7)]
    if compact:
        return [np.maximum(1 - square / 0.15**2, 0.0) ** 2 for square in squares]
    return [1e-6 + np.exp(-square / (2 * 0.07**2)) for square in squares]


def translation(
    side: int, steps: int, viscosity: float = 0.0, compact: bool = False, walls: bool = False
) -> Solve:
    """Optimal transport on the unit square; with viscosity, a Schrödinger bridge."""
    free = np.ones((side, side), bool)
    free[15 * side // 32, : 3 * side // 4] = free[17 * side // 32 + 1, side // 4 :] = False
    grid = mfg.Grid((side, side), boundary="reflecting", mask=free if walls else None)
    (initial, target), game = bumps(grid, compact), mfg.GridGame(grid, viscosity)
    return functools.partial(
        mfg.solve_planning, game, initial=initial, target=target, horizon=1.0, steps=steps
    )


def _normal(grid: mfg.Grid, mean: tuple[float, ...], variances: tuple[float, ...]) -> Floats:
    factors = [
        np.exp(-((x - centre) ** 2) / (2 * variance)) / np.sqrt(2 * np.pi * variance)
        for x, centre, variance in zip(grid.coordinates, mean, variances, strict=True)
    ]
    return np.prod(factors, axis=0)


def _towards(game: mfg.GridGame, start: Floats, goal: Floats, steps: int) -> Solve:
    """With a relative entropy as the terminal cost."""
    return functools.partial(
        mfg.solve,
        game,
        initial=start,
        terminal_coupling=lambda m: 4 * (np.log(m / goal) + 1),
        horizon=1.0,
        steps=steps,
    )


def entropy_at_the_end(nodes: int, steps: int) -> Solve:
    """No viscosity, and a cost that depends on densities down to 1e-30."""
    grid = mfg.Grid(nodes, (-5, 5), "reflecting")
    start, goal = (_normal(grid, (centre,), (0.3,)) for centre in (3, -3))
    return _towards(mfg.GridGame(grid), start, goal, steps)


def obstacle(side: int, steps: int) -> Solve:
    """A crowd passes a hill, after Ruthotto, Osher, Li, Nurbekyan and Fung, with ν = 0.1."""
    grid = mfg.Grid((side, side), [(-5, 5)] * 2, "reflecting")
    start, goal = (_normal(grid, (0, centre), (0.3, 0.3)) for centre in (3, -3))
    hill = 100 * _normal(grid, (0, 0), (1, 0.5))
    game = mfg.GridGame(grid, 0.1, coupling=lambda m: 0.02 * (np.log(m) + 1), potential=hill)
    return _towards(game, start, goal, steps)


def building(floors: int = 5, side: int = 10, steps: int = 50) -> Solve:
    """Players under a speed limit make for the ground floor, by stairs in two corners."""
    room = np.arange(floors * side**2).reshape(floors, side, side)
    doors = [(room[:, 1:], room[:, :-1]), (room[:, :, 1:], room[:, :, :-1])]
    stairs = [(room[1:, 0, 0], room[:-1, 0, 0]), (room[:-1, -1, -1], room[1:, -1, -1])]
    ways = [*doors, *(pair[::-1] for pair in doors), *stairs]
    ends = tuple(np.concatenate([way[end].ravel() for way in ways]) for end in range(2))
    game = mfg.GraphGame(
        sp.csr_array((np.full(len(ends[0]), 10.0), ends)),
        max_rates=1,
        coupling=lambda theta: np.log(theta + 1e-20),
        potential=-10.0 * (room.ravel() < side**2),
    )
    even = np.full(room.size, 1 / room.size)
    return functools.partial(mfg.solve, game, initial=even, horizon=50.0, steps=steps)


def road_times(junctions: int, seed: int = 0) -> sp.csr_array:
    """Minutes along the roads of a town that thins out from its centre, junction 0.

    A junction has three roads on average, and a tenth of those that can be are one-way. The last
    four junctions are dead ends that no road leaves.
    """
    random, inner = np.random.default_rng(seed), junctions - 4
    radii = np.sort(random.exponential(10.0, inner))
    places = radii * np.exp(2j * np.pi * random.random(inner))
    corners = Delaunay(np.column_stack((places.real, places.imag))).simplices
    pairs = np.stack((corners.ravel(), np.roll(corners, 1, axis=1).ravel()))
    first, second = np.unique(np.sort(pairs, axis=0), axis=1)
    minutes = np.abs(places[first] - places[second]) * random.uniform(0.7, 2.0, len(first))
    tree = minimum_spanning_tree(sp.csr_array((minutes, (first, second)), shape=(inner, inner)))
    needed = sp.csr_array(tree + tree.T)[first, second] > 0
    built = needed | (random.random(len(first)) < 0.25)
    back = needed | (built & (random.random(len(first)) < 0.9))
    sources = np.concatenate((first[built], second[back], random.integers(1, inner, size=4)))
    targets = np.concatenate((second[built], first[back], np.arange(inner, junctions)))
    times = np.maximum(np.concatenate((minutes[built], minutes[back], np.ones(4))), 0.05)
    return sp.csr_array((times, (sources, targets)), shape=(junctions, junctions))


def commuters(junctions: int) -> Floats:
    """Every eighth junction has an equal share."""
    homes = np.zeros(junctions)
    homes[1:-4:8] = 1.0
    return homes / homes.sum()


def road_game(junctions: int, seed: int = 0, **options: Any) -> mfg.GraphGame:
    """Each minute costs 1 until the centre is reached. Alone, a player takes a road in its time."""
    mobility = 2 * road_times(junctions, seed).power(-2.0)
    return mfg.GraphGame(mobility, potential=1.0, exits=[0], **options)


def steady_traffic(junctions: int) -> Solve:
    return functools.partial(
        mfg.solve_stationary, road_game(junctions, inflow=commuters(junctions))
    )


def rush_hour(junctions: int, steps: int) -> Solve:
    game = road_game(junctions, coupling=lambda theta: 20 * theta)
    return functools.partial(
        mfg.solve, game, initial=commuters(junctions), horizon=120.0, steps=steps
    )


def without_viscosity(side: int, steps: int) -> Solve:
    return functools.partial(mfg.solve, base_box((side, side), steps, viscosity=0.0))


def hard() -> None:
    """The table of hard regimes, from single runs."""

    def row(name: str, solve: Solve) -> float:
        found: list[mfg.Solution] = []
        seconds = one_time(lambda: found.append(solve(strict=False, max_iter=_MOST_STEPS)))
        name += "" if found[0].converged else " (not converged)"
        print(f"| {name} | {seconds:.1f} s | {found[0].iterations} | {found[0].sweeps:.0f} |")
        return seconds

    for warm_up in (
        translation(64, 32),
        without_viscosity(64, 32),
        rush_hour(1000, 32),
        obstacle(16, 8),
        steady_traffic(200),
    ):
        warm_up(strict=False, max_iter=_MOST_STEPS)
    print("| case | time | steps | sweeps and cycles |")
    for side in (64, 128, 256):
        row(f"`translation`, {side}² × 32", translation(side, 32))
    ends = bumps(mfg.Grid((128, 128), boundary="reflecting"))
    peer = one_time(lambda: transport_cost(ends[0], ends[1], 32, iterations=200))
    print(f"| 200 Chambolle-Pock iterations, 128² × 32 | {peer:.1f} s | | |")
    row("`translation` between compact bumps, 64² × 32", translation(64, 32, compact=True))
    row("the same through a maze, 32² × 16", translation(32, 16, compact=True, walls=True))
    row("`translation` at ν = 0.05, 64² × 32", translation(64, 32, viscosity=0.05))
    row("`entropy_at_the_end`, 128 × 32", entropy_at_the_end(128, 32))
    row("`entropy_at_the_end`, 512 × 64", entropy_at_the_end(512, 64))
    row("`obstacle`, 64² × 32", obstacle(64, 32))
    row("`building`, 500 × 50", building())
    row("`steady_traffic`, 7,000 junctions", steady_traffic(7000))
    row("`rush_hour`, 13,000 × 60", rush_hour(13_000, 60))
    sides = 40, 64, 128
    times = [row(f"`base-2d` at ν = 0, {n}² × 32", without_viscosity(n, 32)) for n in sides]
    print(f"exponent of the last three in states: {exponent([n * n for n in sides], times):.2f}")
