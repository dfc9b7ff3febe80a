"""Larger games with only a viscosity, a coupling, a potential and a discount."""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

import fastmfg as mfg

from ..reference import Floats, graph_reference, grid_reference
from .checks import Ends
from .ingredients import COUPLINGS, STARTS, Box, network, scattered
from .targets import stirred_target
from .trial import Trial


class Recipe(NamedTuple):
    coupling: str
    horizon: float
    steps: int
    discount: float
    start: str
    viscosity: float


def draw(seed: int, problem: str) -> Trial:
    """Seeds take turns at a line, a plane and a graph."""
    random = np.random.default_rng(seed)
    recipe = Recipe(
        coupling=str(random.choice(list(COUPLINGS))),
        horizon=float(random.choice([0.1, 1, 1, 3, 10, 100])),
        steps=int(random.integers(8, 64)),
        discount=float(random.choice([0, 0, 0, 0.1, 2])),
        start=str(random.choice(STARTS)),
        viscosity=10 ** random.uniform(-3, 0),
    )
    trial, initial, terminal = (
        _graph(random, recipe) if seed % 3 == 2 else _grid(random, recipe, seed % 3 + 1)
    )
    trial.description += f", {recipe.coupling} coupling, ρ={recipe.discount:g}"
    if problem == "stationary":
        return trial
    ends = Ends(initial.ravel() / initial.sum(), recipe.horizon, lambda _: terminal.ravel())
    if problem == "planning":
        ends.target = stirred_target(trial.reference, ends, recipe.steps, terminal.ravel() / 10)
    else:
        trial.options["terminal"] = terminal
    trial.description += f", {recipe.start} start"
    return trial.in_time(ends, recipe.steps)


def _grid(random: Generator, recipe: Recipe, axes: int) -> tuple[Trial, Floats, Floats]:
    box = Box(random, tuple(random.integers(*((20, 1500), (9, 56))[axes - 1], size=axes).tolist()))
    coupling, viscosity = COUPLINGS[recipe.coupling], recipe.viscosity
    potential = box.waves() * 10 ** random.uniform(-1, 0.5)
    game = mfg.GridGame(
        box.grid, viscosity, coupling=coupling, potential=potential, discount=recipe.discount
    )

    def cost(m: Floats, t: float) -> Floats:
        return potential + (coupling(m) if coupling else 0)

    reference = grid_reference(box.spacing, box.periodic, box.free, viscosity, cost, game.discount)
    trial = Trial(f"{box}, ν={viscosity:.2g}", game, reference)
    return trial, box.patch(recipe.start), box.waves() * random.choice([0, 0.3, 1])


def _graph(random: Generator, recipe: Recipe) -> tuple[Trial, Floats, Floats]:
    size, coupling = int(10 ** random.uniform(0.4, 3.3)), COUPLINGS[recipe.coupling]
    # Under ln θ, a state that nobody reaches would cost -∞.
    mobility, name = network(random, size, connected=coupling is np.log)
    viscosity = recipe.viscosity if coupling is np.log or random.random() < 0.6 else 0.0
    base, potential = mobility * viscosity, random.normal(size=size) * 10 ** random.uniform(-1, 0.5)
    scaled = coupling and (lambda theta: coupling(size * theta))
    game = mfg.GraphGame(
        mobility, base, coupling=scaled, potential=potential, discount=recipe.discount
    )
    reference = graph_reference(
        mobility, base, lambda theta, _: potential + (scaled(theta) if scaled else 0), game.discount
    )
    trial = Trial(f"{name}, ν={viscosity:.2g}", game, reference)
    initial = scattered(random, size, recipe.start)
    return trial, initial, random.normal(size=size) * random.integers(2)
