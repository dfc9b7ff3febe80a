"""The named games of the benchmarks and tests. Each function returns a game with its defaults."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

import fastmfg as mfg

from .reference import Floats

TAU = 2 * np.pi


def _deep_wells(x: Floats) -> Floats:
    return 5 * (np.sin(TAU * x) + np.cos(2 * TAU * x))


_BASE: dict[str, Any] = {
    "viscosity": 0.05,
    "coupling": lambda m: m,
    "potential": lambda x: np.cos(TAU * x) / 2,
    "initial": lambda x: np.exp(-40 * (x - 0.5) ** 2),
    "terminal": 0.0,
    "horizon": 1.0,
}
_CHANGES: dict[str, dict[str, Any]] = {
    "base": {},
    "thick": {"viscosity": 0.5},
    "thin": {"viscosity": 0.005},
    "square": {"coupling": np.square},
    "steep": {"coupling": np.square, "potential": _deep_wells, "viscosity": 0.005},
    "log": {"coupling": np.log},
    "log-thin": {"coupling": np.log, "viscosity": 0.005},
    "long": {"horizon": 10.0},
    "strong": {"coupling": lambda m: 20 * m},
    "box": {
        "viscosity": 0.01,
        "initial": lambda x: 1.0 * ((x > 0.1) & (x < 0.3)),
        "terminal": lambda x: 2 * np.cos(TAU * (x - 0.2)),
    },
    "inviscid": {"viscosity": 0.0},
    "inviscid-steep": {"viscosity": 0.0, "potential": _deep_wells},
}
#: The twelve 1-D cases, on the periodic unit interval.
CASES = {name: _BASE | change for name, change in _CHANGES.items()}


def _with_defaults(game: Any, **defaults: Any) -> Any:
    game.defaults = defaults
    return game


def line(name: str, nodes: int, steps: int, **options: Any) -> mfg.GridGame:
    case = CASES[name] | options
    data = {key: case.pop(key) for key in ("initial", "terminal", "horizon")}
    grid = mfg.Grid(nodes, boundary=case.pop("boundary", "periodic"))
    return _with_defaults(mfg.GridGame(grid, **case), steps=steps, **data)


def base_box(
    shape: tuple[int, ...], steps: int, viscosity: float = 0.05, **grid: Any
) -> mfg.GridGame:
    """`base-2d`, and its like in three dimensions."""
    game = mfg.GridGame(
        mfg.Grid(shape, **grid),
        viscosity,
        coupling=lambda m: m,
        potential=lambda x, *others: (np.cos(TAU * x) + sum(np.sin(TAU * y) for y in others)) / 2,
    )
    initial = np.exp(-20 * sum((x - 0.5) ** 2 for x in mfg.Grid(shape, **grid).coordinates))
    return _with_defaults(game, initial=initial, horizon=1.0, steps=steps)


def pillar(x: Floats, y: Floats) -> Any:
    """A mask for `base_box`."""
    return np.hypot(x - 0.7, y - 0.3) > 0.08


def wells_2d(side: int, steps: int = 64, viscosity: float = 0.01, **options: Any) -> mfg.GridGame:
    game = mfg.GridGame(
        mfg.Grid((side, side)),
        viscosity,
        coupling=np.square,
        potential=lambda x, y: -(np.sin(TAU * x) + np.cos(2 * TAU * x) + np.sin(TAU * y)),
        **options,
    )
    return _with_defaults(game, initial=1.0, horizon=1.0, steps=steps)


def maze(side: int, steps: int) -> mfg.GridGame:
    """`base-2d` among seven walls one cell thick, with gaps at alternate ends."""
    free = np.ones((side, side), bool)
    for k in range(1, 8):
        free[k * side // 8, slice(side // 8, None) if k % 2 else slice(0, -side // 8)] = False
    return base_box((side, side), steps, boundary="reflecting", mask=free)


def network_edges(states: int, seed: int = 0) -> sp.csr_array:
    """Four edges a state, many of them to hubs, with weights over four orders of magnitude."""
    random = np.random.default_rng(seed)
    sources = np.repeat(np.arange(states), 4)
    targets = (states * random.random(len(sources)) ** 2).astype(int)
    weights = 10 ** random.uniform(-2, 2, len(sources)) * (sources != targets)
    return sp.csr_array((weights, (sources, targets)), shape=(states, states))


def network(states: int, steps: int) -> mfg.GraphGame:
    """A crowd starts on ten states of `network_edges`, of which about a tenth nobody can reach."""
    random, mobility = np.random.default_rng(1), network_edges(states)
    game = mfg.GraphGame(
        mobility,
        0.1 * mobility,
        coupling=lambda theta: np.log1p(states * theta),
        potential=random.normal(size=states),
    )
    initial = np.bincount(random.choice(states, 10, replace=False), minlength=states) / 10
    return _with_defaults(game, initial=initial, horizon=1.0, steps=steps)


def _ring_hamiltonian(
    i: int, du: Floats, theta: Floats, t: float, params: Floats, rates: Floats
) -> float:
    size = len(theta)
    h = size * theta[i] + params[i + 1]
    for e in range(len(du)):
        descent = max(-du[e], 0.0)
        rates[e] = (params[0] + descent) * size**2
        h += (params[0] * du[e] - descent**2 / 2) * size**2
    return h


def _ring_hamiltonian_with_mean(
    i: int, du: Floats, theta: Floats, t: float, params: Floats, rates: Floats, mean: Floats
) -> float:
    size = len(theta)
    h = size * theta[i] + params[i + 1] * (1 + mean[0])
    for e in range(len(du)):
        descent = max(-du[e], 0.0)
        rates[e] = (params[0] + descent) * size**2
        h += (params[0] * du[e] - descent**2 / 2) * size**2
    return h


def ring(kind: str, states: int, steps: int) -> Any:
    """`base` as a "graph" or a "custom" game, or with a mean as "aggregates"."""
    x = np.arange(states) / states
    offsets = [1, -1, states - 1, 1 - states]
    edges = sp.diags_array([1.0] * 4, offsets=offsets, shape=(states, states))
    potential, initial = _BASE["potential"](x), _BASE["initial"](x)
    params = np.append(0.05, potential)
    builders: dict[str, Callable[[], Any]] = {
        "graph": lambda: mfg.GraphGame(
            edges * states**2, 0.05 * states**2, coupling=lambda m: states * m, potential=potential
        ),
        "custom": lambda: mfg.CustomGame(edges, _ring_hamiltonian, params),
        "aggregates": lambda: mfg.CustomGame(
            edges,
            _ring_hamiltonian_with_mean,
            params,
            aggregates=lambda theta, *_: (potential * theta).sum(),
        ),
    }
    return _with_defaults(
        builders[kind](), initial=initial / initial.sum(), horizon=1.0, steps=steps
    )


def smoothed_line(nodes: int, steps: int) -> mfg.GridGame:
    """`base` with its coupling blurred by a Gaussian, through the FFT."""
    blur = np.exp(-0.05 * np.arange(nodes // 2 + 1) ** 2)
    return line(
        "base",
        nodes,
        steps,
        coupling=None,
        interaction=lambda m: np.fft.irfft(blur * np.fft.rfft(m), nodes),
    )
