"""Small games that mix all the options, in combinations that are sure to have a solution."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.random import Generator

import fastmfg as mfg

from ..reference import Flags, Floats, Reference, graph_reference, grid_reference, no_cost
from . import choices
from .checks import Ends
from .ingredients import COUPLINGS, STARTS, Box, huge_costs, network, pick, scattered
from .targets import best_response_target, stirred_target
from .trial import Trial

Cost = Callable[[Floats], Floats]


@dataclass
class Recipe:
    """Which options a game has. A graph has no congestion, exponent or drift; a grid no bound."""

    problem: str
    viscosity: float
    coupling: str
    interaction: str | None
    discount: float
    start: str
    congestion: str | None
    exponent: float
    drift: bool
    max_rate: float
    exits: bool
    huge_costs: bool

    @property
    def uncoupled(self) -> bool:
        return self.coupling == "none" and not self.interaction and self.congestion != "growing"


@dataclass
class Layout:
    """The states of a grid or a graph, with random data on them in the game's shape."""

    free: Flags
    #: θ times this is the density, of mean about 1, that the costs depend on.
    density_scale: float
    #: Draws a field of size about 1, smooth on a grid.
    field: Callable[[], Floats]
    initial: Floats
    exits: Flags
    #: The mass that enters per unit of time.
    inflow: Floats
    #: Where huge costs would lie.
    obstacle: Flags


@dataclass
class Stage:
    """A game but for its costs and exits."""

    description: str
    layout: Layout
    make_game: Callable[..., Any]
    reference: Reference
    #: θ divided by this is what fastmfg hands to a cost.
    cell_volume: float = 1.0


def draw(seed: int, problem: str) -> Trial:
    """Seeds take turns at a line, a plane or box, a graph, and discrete choices."""
    random, kind = np.random.default_rng(seed), seed % 4
    if kind == 3 and problem != "planning":
        return choices.draw(random, problem)
    recipe = _recipe(random, problem)
    stage = _graph(random, recipe) if kind >= 2 else _grid(random, recipe, on_line=kind == 0)
    trial = _with_costs(random, recipe, stage)
    return trial if problem == "stationary" else _in_time(random, recipe, stage, trial)


def _recipe(random: Generator, problem: str) -> Recipe:
    recipe = Recipe(
        problem,
        viscosity=0.0 if random.random() < 0.25 else 10 ** random.uniform(-2.5, 0),
        coupling=pick(random, list(COUPLINGS)),
        interaction=pick(random, [None, None, None, None, "symmetric", "skew"]),
        discount=pick(random, [0, 0, 0, 0.1, 2]),
        start=pick(random, STARTS),
        congestion=pick(random, [None, None, None, None, "fixed", "growing"]),
        exponent=pick(random, [2, 2, 2, 2, 1.5, 3]),
        drift=random.random() < 0.3,
        max_rate=pick(random, [np.inf, np.inf, np.inf, 0.5, 3]),
        exits=random.random() < 0.3 and problem != "planning",
        huge_costs=random.random() < 0.2 and problem != "planning",
    )
    if problem == "planning" and random.random() < 0.2:  # for a target with exact zeros
        recipe = replace(recipe, viscosity=0.0, coupling="none", interaction=None, congestion=None)
    if recipe.huge_costs:  # players must be able to flee, or rounding leaves nothing of other costs
        recipe.max_rate = np.inf
    if recipe.coupling == "log":  # θ must be positive everywhere, and not underflow
        recipe = replace(recipe, max_rate=np.inf, exits=False, huge_costs=False)
        recipe.viscosity = recipe.viscosity or 0.01
    if problem == "stationary" and recipe.exits and recipe.discount and recipe.coupling == "none":
        recipe.coupling = "linear"  # or players might stay for ever, and pile up
    return recipe


def _grid(random: Generator, recipe: Recipe, *, on_line: bool) -> Stage:
    axes = 1 if on_line else pick(random, [2, 2, 2, 3])
    sides = {1: (10, 300), 2: (8, 25), 3: (5, 9)}[axes]
    box = Box(random, tuple(random.integers(*sides, size=axes).tolist()))
    volume, exits = float(np.prod(box.spacing)), np.zeros(box.shape, bool)
    if recipe.exits:
        exits[0] = box.free[0] & (on_line | (box.unit[-1][0] < 0.5))
    inflow = box.patch(pick(random, STARTS))
    obstacle = box.patch("block") > 0
    layout = Layout(
        box.free, 1 / volume, box.waves, box.patch(recipe.start), exits, inflow, obstacle
    )

    drift = [box.waves() / 2 for _ in range(axes)] if recipe.drift else None
    resistance, power = np.exp(box.waves() / 2), pick(random, [0.5, 1])
    # The game is monotone while the power is at most 4(q - 1)/q.
    congestion = {None: None, "fixed": resistance, "growing": lambda m: (1 + m) ** power}
    reference = grid_reference(box.spacing, box.periodic, box.free, recipe.viscosity, no_cost)
    reference.exponent = recipe.exponent
    if recipe.congestion == "fixed":
        reference.congestion = lambda _: resistance.ravel()
    elif recipe.congestion:
        reference.congestion = lambda theta: (1 + theta / volume) ** power
    if drift:
        reference.base = reference.base + _drift_rates(box, drift, reference)

    def make_game(**costs: Any) -> mfg.GridGame:
        motion = {"congestion": congestion[recipe.congestion], "exponent": recipe.exponent}
        return mfg.GridGame(box.grid, recipe.viscosity, drift=drift, **motion, **costs)

    description = (
        f"{box}, ν={recipe.viscosity:.2g}, q={recipe.exponent:g}{', drift' * recipe.drift}"
    )
    description += f", {recipe.congestion} congestion" * bool(recipe.congestion)
    return Stage(description, layout, make_game, reference, volume)


def _drift_rates(box: Box, drift: list[Floats], edges: Reference) -> Floats:
    """The upwind rates of a velocity, on a grid with at least three nodes a side."""
    rates = np.zeros(len(edges.sources))
    start, end = (np.unravel_index(nodes, box.shape) for nodes in (edges.sources, edges.targets))
    for axis, side in enumerate(box.shape):
        direction = (end[axis] - start[axis] + 1) % side - 1
        rates += np.maximum(direction * drift[axis][start], 0.0) / box.spacing[axis]
    return rates


def _graph(random: Generator, recipe: Recipe) -> Stage:
    size = int(10 ** random.uniform(0.5, 2.3))
    # Where a cycle leaks by force, the u of a weak solution grows like 2^2^(its length).
    may_leak = recipe.problem == "stationary" and recipe.viscosity > 0 and not recipe.discount
    connected = recipe.coupling == "log" or recipe.exits or recipe.huge_costs or may_leak
    mobility, description = network(random, size, connected=connected)
    base = recipe.viscosity * mobility
    exits = recipe.exits & (random.permutation(size) <= size // 20)
    inflow = scattered(random, size, pick(random, STARTS)) + 1e-3 * np.roll(exits, 1)
    if recipe.exits and random.random() < 0.3:
        # A dead end that players may choose to enter, and cannot leave.
        edge = int(np.argmin(exits)), size
        mobility, base = _with_new_state(mobility, edge, 1.0), _with_new_state(base, edge, 0.0)
        description += ", a dead end"
    elif recipe.coupling != "log" and random.random() < 0.3:
        edge = size, 0
        mobility = _with_new_state(mobility, edge, 1.0)
        base = _with_new_state(base, edge, recipe.viscosity)
        description += ", a state that no edge enters"
    exits, inflow = (np.pad(data, (0, base.shape[0] - size)) for data in (exits, inflow))
    size = len(exits)
    layout = Layout(
        free=np.ones(size, bool),
        density_scale=size,
        field=lambda: random.normal(size=size),
        initial=scattered(random, size, recipe.start) + 1e-3 * np.roll(exits, 1),
        exits=exits,
        inflow=inflow,
        obstacle=random.permutation(size) <= size // 5,
    )
    reference = replace(graph_reference(mobility, base, no_cost), max_rates=recipe.max_rate)
    bound = recipe.max_rate if recipe.max_rate < np.inf else None

    def make_game(**costs: Any) -> mfg.GraphGame:
        return mfg.GraphGame(mobility, base, max_rates=bound, **costs)

    description += f", ν={recipe.viscosity:.2g}" + f", rates to {bound}" * bool(bound)
    return Stage(description, layout, make_game, reference)


def _with_new_state(matrix: sp.csr_array, edge: tuple[int, int], weight: float) -> sp.csr_array:
    grown = np.pad(matrix.toarray(), (0, 1))
    grown[edge] = weight
    return sp.csr_array(grown)


def _interaction(random: Generator, layout: Layout, *, skew: bool) -> Cost:
    """A cost of θ with the kernel 1 + cos(φ_i - φ_j - lag), which is positive and monotone.

    The lag adds a skew-symmetric part, so that the game has no potential.
    """
    wave = np.exp(1j * layout.field())
    strength, lag = pick(random, [0.3, 1, 5]), skew * pick(random, [0.8, np.pi / 2])
    lagged = wave * np.exp(-1j * lag)
    return lambda theta: strength * (theta.sum() + (lagged * np.vdot(wave, theta)).real)


def _with_costs(random: Generator, recipe: Recipe, stage: Stage) -> Trial:
    layout, volume = stage.layout, stage.cell_volume
    potential = layout.field() * 10 ** random.uniform(-1, 0.5)
    if recipe.exits:  # staying for ever must not pay
        potential += 0.2 - potential.min()
    if recipe.huge_costs:
        potential += huge_costs(random, layout.obstacle)
    arguments = {"potential": potential, "discount": recipe.discount}
    description = f"{stage.description}, {recipe.coupling} coupling, ρ={recipe.discount:g}"

    crowd_costs: dict[str, Cost] = {}
    if coupling := COUPLINGS[recipe.coupling]:
        crowd_costs["coupling"] = lambda theta: coupling(layout.density_scale * theta)
    if recipe.interaction:
        crowd_costs["interaction"] = _interaction(random, layout, skew=recipe.interaction == "skew")
        description += f", {recipe.interaction} interaction"
    for name, cost in crowd_costs.items():
        arguments[name] = lambda m, cost=cost: cost(m * volume)

    def running_cost(theta: Floats, t: float) -> Floats:
        with np.errstate(divide="ignore"):  # ln θ on walls
            total = potential + sum(f(theta.reshape(potential.shape)) for f in crowd_costs.values())
        return np.where(layout.free, total, 0.0).ravel()

    reference = replace(stage.reference, cost=running_cost, discount=recipe.discount)
    if recipe.exits:
        exit_cost, inflow = np.abs(layout.field()) / 2, layout.inflow * ~layout.exits
        inflow *= pick(random, [0.1, 1] + [0] * (recipe.problem == "time")) / inflow.sum()
        arguments |= {"exits": layout.exits, "exit_cost": exit_cost, "inflow": inflow / volume}
        reference = reference.with_exits(layout.exits.ravel(), exit_cost.ravel(), inflow.ravel())
        description += f", exits, inflow {inflow.sum():.1g}"
    description += ", huge costs" * recipe.huge_costs
    return Trial(description, stage.make_game(**arguments), reference)


def _in_time(random: Generator, recipe: Recipe, stage: Stage, trial: Trial) -> Trial:
    layout, steps = stage.layout, int(random.integers(4, 33))
    initial = (layout.initial * ~layout.exits).ravel()
    ends = Ends(initial / initial.sum(), pick(random, [0.1, 1, 1, 3, 10, 100]))
    trial.description += f", {recipe.start} start"
    if recipe.problem == "planning":
        reach = best_response_target if recipe.uncoupled else stirred_target
        ends.target = reach(trial.reference, ends, steps, layout.field().ravel() / 10)
        empty = (ends.target[layout.free.ravel()] == 0).sum()
        trial.description += f", {empty} zeros in the target" * bool(empty)
        return trial.in_time(ends, steps)

    terminal = trial.options["terminal"] = layout.field() * pick(random, [0, 0.3, 1])
    weight = pick(random, [0, 0, 0, 0.1, 1]) * layout.density_scale
    ends.terminal = lambda theta: terminal.ravel() + weight * theta
    if weight:
        trial.options["terminal_coupling"] = lambda m: weight * stage.cell_volume * m
        trial.description += ", terminal coupling"
    return trial.in_time(ends, steps)
