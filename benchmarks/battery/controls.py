"""Small `ControlGame`s, with costs that are quadratic, linear or nil in the control.

Players may pay for the density m, a price p for their control along x, and a rent q for x itself.
Controls are bounded or have a quadratic cost, and a stationary game has a discount or diffusion
along every axis. So an equilibrium exists, though players may have to split.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.random import Generator

import fastmfg as mfg

from ..reference import Floats
from .ingredients import STARTS, pick, scattered
from .markets import Supply, draw_markets, excess_demands, stated_prices
from .menus import Menu, MenuTrial
from .stopping import Doors, StoppingTrial
from .units import Units


@dataclass
class Axis:
    """Its control v costs `curvature` v² / 2 + `slope` v, and has the drift `income` + v."""

    nodes: Floats
    curvature: float
    slope: float
    income: float
    bounds: tuple[float, float]
    #: What nobody chooses.
    drift: float
    viscosity: float

    def cost(self, v: Floats, price: float) -> Floats:
        return (self.curvature * v / 2 + self.slope + price) * v

    def best(self, u_x: Floats, price: float) -> Floats:
        margin = u_x + self.slope + price
        return -margin / self.curvature if self.curvature else np.where(margin > 0, *self.bounds)

    def spacings(self) -> tuple[Floats, Floats]:
        """Upward and downward. At an end, the missing one equals the other."""
        gaps = np.diff(self.nodes)
        return np.append(gaps, gaps[-1]), np.append(gaps[0], gaps)

    def menu(self, u: Floats, place: Any, stride: int, price: float) -> Menu:
        """`place` is each state's node, and `stride` how far apart the states of neighbours are."""
        states, (above, below) = np.arange(len(u)), (gaps[place] for gaps in self.spacings())
        up = np.where(place < len(self.nodes) - 1, states + stride, states)
        down = np.where(place > 0, states - stride, states)
        rest = np.full(len(u), -self.income)
        # No control may push outward at an end.
        low = np.where(down == states, rest, self.bounds[0])
        high = np.where(up == states, rest, self.bounds[1])
        forward = np.clip(self.best((u[up] - u) / above, price), rest, high)
        backward = np.clip(self.best((u - u[down]) / below, price), low, rest)
        v = np.array([forward, backward, rest] + [low, high] * (not self.curvature))
        rates = np.zeros((len(u), len(v), len(u)))
        for sign, gap, target in ((1, above, up), (-1, below, down)):
            speed = np.maximum(sign * (self.income + v), 0) + max(sign * self.drift, 0)
            rate = (speed + 2 * self.viscosity / (above + below)) / gap
            rates[states, :, target] += (rate * (target != states)).T
        return Menu(self.cost(v, price).T, rates, v.T[..., None])


@dataclass
class Economy:
    """Its states are flat: first by the second axis or by a chain of types, and then by x."""

    axes: list[Axis]
    #: The rates between the types, or zeros for each node of the second axis.
    jumps: Floats
    potential: Floats
    crowding: float
    discount: float
    markets: dict[str, Supply]

    @property
    def x(self) -> Floats:
        return np.tile(self.axes[0].nodes, len(self.jumps))

    def menu(self, u: Floats, theta: Floats, prices: Mapping[str, float]) -> Menu:
        size, volume = len(self.axes[0].nodes), np.ones(len(u))
        places = np.divmod(np.arange(len(u)), size)[::-1]
        costs = self.potential + prices.get("q", 0.0) * self.x
        jumps = np.kron(self.jumps, np.eye(size))
        menu = Menu(costs[:, None], jumps[:, None], np.zeros((len(u), 1, 0)))
        paid = prices.get("p", 0.0), 0.0
        for axis, place, stride, price in zip(self.axes, places, (1, size), paid, strict=False):
            menu = _both(menu, axis.menu(u, place, stride, price))
            volume *= np.mean(axis.spacings(), axis=0)[place]
        return menu._replace(costs=menu.costs + (self.crowding * theta / volume)[:, None])

    def uses(self, theta: Floats, chosen: Floats) -> dict[str, Floats]:
        return {"p": theta * chosen[:, 0], "q": theta * self.x}


def _both(one: Menu, other: Menu) -> Menu:
    """Every action of one with every action of the other."""
    i, j = np.indices((one.costs.shape[1], other.costs.shape[1])).reshape(2, -1)
    marks = np.concatenate((one.marks[:, i], other.marks[:, j]), axis=2)
    return Menu(one.costs[:, i] + other.costs[:, j], one.rates[:, i] + other.rates[:, j], marks)


def draw(seed: int, problem: str, most_factor: float = 1.0, *, may_stop: bool = False) -> MenuTrial:
    random, units = np.random.default_rng(seed), Units.draw(seed, most_factor)
    layout, discount = pick(random, ["line", "line", "types", "plane"]), pick(random, [0, 0.1, 2])
    rows = {"line": 1, "types": 2, "plane": int(random.integers(3, 6))}[layout]
    size = int(random.integers(4, 1 + (30 if problem == "time" else 80) // rows))
    kinds = [pick(random, ["quadratic", "linear", "bang-bang"]) for _ in range(2)]
    kinds, must_mix = kinds[: 1 + (layout == "plane")], problem != "time" and not discount
    axes = [_axis(random, *both, must_mix) for both in zip(kinds, (size, rows), strict=False)]
    waves = np.cos(random.uniform(1, 8) * axes[0].nodes + random.uniform(0, 7, (2, rows, 1)))
    economy = Economy(
        axes,
        jumps=random.uniform(0.1, 2, (rows, rows)) * (1 - np.eye(rows)) * (layout == "types"),
        potential=waves[0].ravel() * 10 ** random.uniform(-0.5, 0.5),
        crowding=pick(random, [0, 0, 0, 0.1, 1, 5]),
        discount=discount,
        markets=draw_markets(random, problem, pick(random, ["", "", "p", "p", "q", "pq"])),
    )
    has_best, doors = random.random() < 0.6, None
    if may_stop:
        economy.crowding = economy.crowding or pick(random, [0.1, 1, 5])
        doors = Doors.draw(random, problem, economy.x, discount)
    description = (
        f"{layout} {rows}x{size}, {' and '.join(kinds)}{', best' * has_best}, "
        f"ν={axes[0].viscosity:.2g}, prices {' '.join(economy.markets) or 'none'}, "
        f"crowding {economy.crowding:g}, ρ={discount:g}{doors or ''}{units}"
    )
    prices = stated_prices(random, economy.markets, units)
    game = _stated(economy, problem, units, has_best, prices, doors)
    trial = MenuTrial(description, game, economy, units)
    if doors:
        trial = StoppingTrial(description, game, economy, units, doors)
    if problem == "stationary":
        return trial
    initial = scattered(random, rows * size, pick(random, STARTS))
    terminal = waves[1].ravel() * pick(random, [0, 0.3, 1])
    horizon, steps = pick(random, [0.1, 1, 3, 10, 100]), int(random.integers(4, 16))
    return trial.between(initial / initial.sum(), terminal, horizon, steps)


def _axis(random: Generator, kind: str, size: int, must_mix: bool) -> Axis:
    limit = pick(random, [0.3, 1, 3] + [np.inf] * 3 * (kind == "quadratic"))
    is_one_way = random.random() < 0.25
    return Axis(
        nodes=np.linspace(0, 1, size) ** pick(random, [1, 1, 1.5]),
        curvature=10 ** random.uniform(-1, 0.5) * (kind == "quadratic"),
        slope=0.5 * random.normal() * (kind != "bang-bang"),
        income=pick(random, [0, 0, -0.2]),
        bounds=(0.0 if is_one_way else -limit, limit),
        drift=pick(random, [0, 0, -0.1, 0.1]),
        viscosity=10 ** random.uniform(-2.5, -0.5) * (random.random() < 0.5 or must_mix),
    )


def _stated(
    economy: Economy,
    problem: str,
    units: Units,
    has_best: bool,
    prices: dict[str, Any],
    doors: Doors | None,
) -> Any:
    """The same game as a user writes it. Controls keep their units."""
    along, across, rows = economy.axes[0], economy.axes[-1], len(economy.jumps)
    rate, paying, price = units.rate, units.running_cost, units.price
    axes: dict[str, Any] = {"x": along.nodes}
    controls = {
        "v": mfg.Control(
            lambda v, p: paying * along.cost(v, p / price),
            {"x": lambda v: rate * (along.income + v)},
            along.bounds,
            (lambda u_x, p: along.best(u_x / units.cost, p / price)) if has_best else None,
        )
    }
    if across is not along:
        axes = {"y": across.nodes} | axes
        controls["w"] = mfg.Control(
            lambda w: paying * across.cost(w, 0.0),
            {"y": lambda w: rate * (across.income + w)},
            across.bounds,
            (lambda u_y: across.best(u_y / units.cost, 0.0)) if has_best else None,
        )
    elif rows > 1:
        axes = {"z": mfg.Chain(np.arange(rows), rate * economy.jumps)} | axes
    states = mfg.States(**axes)
    potential, crowding = economy.potential.reshape(states.shape), economy.crowding

    def cost_alone(x: Floats, q: float) -> Floats:
        return paying * (potential + q / price * x)

    def cost_in_a_crowd(x: Floats, q: float, m: Floats) -> Floats:
        return cost_alone(x, q) + paying * crowding * m

    def clearing(theta: Floats, x: Floats, v: Floats, p: float, q: float, t: float) -> list[float]:
        trades = {"p": (p, (theta * v).sum()), "q": (q, (theta * x).sum())}
        return excess_demands(economy.markets, units, t, **trades)

    def at_rest(theta: Floats, x: Floats, v: Floats, p: float, q: float) -> list[float]:
        return clearing(theta, x, v, p, q, 0.0)

    named = dict(zip("xy", economy.axes, strict=False))
    return mfg.ControlGame(
        states,
        controls=controls,
        cost=cost_in_a_crowd if crowding else cost_alone,
        drift={name: rate * axis.drift for name, axis in named.items() if axis.drift},
        viscosity={name: rate * axis.viscosity for name, axis in named.items() if axis.viscosity},
        discount=rate * economy.discount,
        clearing=(clearing if problem == "time" else at_rest) if economy.markets else None,
        **prices,
        **doors.stated(units, states.shape) if doors else {},
    )
