"""Seeded random monotone games, solved with default options and checked by `reference`.

python -m benchmarks.battery [games] [--first SEED] [--stationary]
"""

import argparse
import sys
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

import fastmfg as mfg

from .reference import Floats, Reference, graph_reference, grid_reference

#: The independent residual that a solve at the default tolerance of 1e-8 must meet.
ACCEPTED = 2e-8

COUPLINGS: dict[str, Callable[[Floats], Floats] | None] = {
    "none": None,
    "linear": lambda m: m,
    "weak": lambda m: 0.1 * m,
    "strong": lambda m: 20 * m,
    "square": lambda m: m**2,
    "root": np.sqrt,
    "log": np.log,
}


@dataclass
class Trial:
    name: str
    game: Any
    options: dict[str, Any]
    reference: Reference

    def error(self, solution: mfg.Solution) -> float:
        """The independent residual, or infinity if θ is no distribution."""
        theta = solution.theta.reshape(-1, np.prod(self.game.shape))
        if theta.min() < 0 or np.abs(theta.sum(axis=1) - 1).max() > 1e-12:
            return np.inf
        if solution.t is not None:
            return self.reference.residual(solution.u, solution.theta, solution.t[1])
        u, theta = solution.u.ravel(), theta[0]
        h, flow, rates = self.reference.terms(u, theta)
        value = h - self.game.discount * u - (solution.k or 0.0)
        speed = 1 + np.bincount(self.reference.sources, rates, len(u))
        size = 1 + np.abs(u - theta @ u) + abs(theta @ h)
        free = (
            self.game.grid.mask.ravel()
            if self.game.grid and self.game.grid.mask is not None
            else True
        )
        value = np.minimum(value / size, theta / theta.max() * speed) * free
        return max(np.abs(value / speed).max(), np.abs(flow / speed).max() / theta.max()) / 10


def trial(seed: int, viscosity: float | None = None) -> Trial:
    random = np.random.default_rng(seed)
    coupling = str(random.choice(list(COUPLINGS)))
    options = {
        "horizon": float(random.choice([0.1, 1, 1, 3, 10, 100])),
        "steps": int(random.integers(8, 64)),
    }
    discount = float(random.choice([0, 0, 0, 0.1, 2]))
    start = str(random.choice(["smooth", "block", "point"]))
    viscosity = 10 ** random.uniform(-3, 0) if viscosity is None else viscosity
    build = _graph if seed % 3 == 2 else _grid
    made = build(random, seed % 3 + 1, COUPLINGS[coupling], start, viscosity, discount)
    made.options.update(options)
    made.name += f", {coupling} coupling, {start} start, ρ={discount:g}, T={options['horizon']:g}"
    return made


def _grid(
    random: np.random.Generator, axes: int, coupling: Any, start: str, viscosity: float,
    discount: float,
) -> Trial:  # fmt: skip
    shape = tuple(random.integers(*((20, 1500), (9, 56))[axes - 1], size=axes).tolist())
    periodic = tuple((random.random(axes) < 0.5).tolist())
    free = np.ones(shape, bool)
    if axes == 2 and random.random() < 0.3:
        free[shape[0] // 2, 2:] = free[2 : shape[0] // 2 - 2, shape[1] // 2] = False
    lengths = random.uniform(0.5, 2, axes)
    grid = mfg.Grid(
        shape,
        [(0, length) for length in lengths],
        ["periodic" if wraps else "reflecting" for wraps in periodic],
        mask=free,
    )
    unit = [x / length for x, length in zip(grid.coordinates, lengths, strict=True)]

    def waves() -> Floats:
        phases = (sum(random.integers(0, 4) * x for x in unit) + random.random() for _ in range(3))
        return sum(random.normal() * np.cos(2 * np.pi * phase) for phase in phases)

    potential = waves() * 10 ** random.uniform(-1, 0.5)
    distance = np.sqrt(sum((x - random.uniform(0.2, 0.8)) ** 2 for x in unit)) + 9 * ~free
    initial = {
        "smooth": np.exp(-40 * distance**2),
        "block": distance < 0.2,
        "point": distance == distance.min(),
    }[start]
    game = mfg.GridGame(grid, viscosity, coupling=coupling, potential=potential, discount=discount)
    reference = grid_reference(
        tuple(lengths / shape), periodic, free, viscosity,
        lambda m, _: potential + (coupling(m) if coupling else 0), discount,
    )  # fmt: skip
    options = {"initial": initial, "terminal": waves() * random.choice([0, 0.3, 1])}
    return Trial(
        f"{shape} grid{'' if free.all() else ' with walls'}, ν={viscosity:.2g}",
        game,
        options,
        reference,
    )


def _graph(
    random: np.random.Generator,
    _: int,
    coupling: Any,
    start: str,
    viscosity: float,
    discount: float,
) -> Trial:
    size = int(10 ** random.uniform(0.4, 3.3))
    count = size * int(random.integers(1, 6))
    sources = random.integers(size, size=count)
    hubs = random.random() < 0.5
    targets = (size * random.random(count) ** (3 if hubs else 1)).astype(int)
    if coupling is np.log:  # a state that nobody reaches would cost -∞
        sources = np.append(sources, np.arange(size))
        targets = np.append(targets, np.roll(np.arange(size), 1))
    apart = sources != targets
    decades = random.choice([0, 1, 2])
    weights = 10 ** random.uniform(-decades, decades, apart.sum())
    mobility = sp.csr_array((weights, (sources[apart], targets[apart])), shape=(size, size))
    base = mobility * (viscosity if coupling is np.log or random.random() < 0.6 else 0.0)
    potential = random.normal(size=size) * 10 ** random.uniform(-1, 0.5)
    scaled = coupling and (lambda theta: coupling(size * theta))
    initial = np.zeros(size)
    crowded = {"smooth": size, "block": max(size // 10, 1), "point": 1}[start]
    initial[random.choice(size, crowded, replace=False)] = random.uniform(0.1, 1, crowded)
    game = mfg.GraphGame(mobility, base, coupling=scaled, potential=potential, discount=discount)
    reference = graph_reference(
        mobility, base, lambda theta, _: potential + (scaled(theta) if scaled else 0), discount
    )
    options = {
        "initial": initial / initial.sum(),
        "terminal": random.normal(size=size) * random.integers(2),
    }
    name = f"{size}-state graph{' with hubs' * hubs}, {decades} decades"
    name += f", ν={viscosity * bool(base.sum()):.2g}"
    return Trial(name, game, options, reference)


def attempt(made: Trial, stationary: bool = False) -> tuple[mfg.Solution, float]:
    """The solution, converged or not, and the seconds it took."""
    began = time.perf_counter()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        if stationary:
            solution = mfg.solve_stationary(made.game, strict=False)
        else:
            solution = mfg.solve(made.game, **made.options, strict=False)
    return solution, time.perf_counter() - began


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("games", type=int, nargs="?", default=240)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--viscosity", type=float, help="one ν for all games")
    parser.add_argument("--stationary", action="store_true")
    arguments = parser.parse_args()
    passed, worst = 0, 0.0
    for seed in range(arguments.first, arguments.first + arguments.games):
        made = trial(seed, arguments.viscosity)
        solution, seconds = attempt(made, arguments.stationary)
        error = made.error(solution)
        good = solution.converged and error <= ACCEPTED
        passed, worst = passed + good, max(worst, error)
        verdict = "ok" if good else "WRONG" if solution.converged else "FAILED"
        effort = f"{solution.iterations:3} steps {solution.sweeps:5.0f} sweeps {seconds:6.2f} s"
        print(f"{seed:4} {verdict:6} {error:7.1e} {effort}  {made.name}", flush=True)
    print(f"{passed} of {arguments.games} converged; largest independent residual {worst:.1e}")
    return int(passed < arguments.games)


if __name__ == "__main__":
    sys.exit(main())
