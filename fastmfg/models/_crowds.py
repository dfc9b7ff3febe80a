import numpy as np

import fastmfg as mfg


def crowd_aversion(nodes: int = 4096, viscosity: float = 0.05) -> mfg.GridGame:
    """A crowd on a circle spreads out from the cheapest place: the `base` game of the benchmarks.

    -u_t - νu_xx + u_x²/2 = m + cos(2πx)/2,      m(0) ∝ exp(-40(x - ½)²),      u(T) = 0
    """
    game = mfg.GridGame(
        mfg.Grid(nodes),
        viscosity,
        coupling=lambda m: m,
        potential=lambda x: np.cos(2 * np.pi * x) / 2,
    )
    game.defaults = {
        "initial": lambda x: np.exp(-40 * (x - 0.5) ** 2),
        "horizon": 1.0,
        "steps": 128,
    }
    return game


def congestion(nodes: int = 200, viscosity: float = 0.05) -> mfg.GridGame:
    """A block of players splits towards two goals, slowed by the crowd (from MfgSolvers.jl).

    -u_t - νu_xx + u_x² / (2(1 + 4m)^1.5) = m,      u(T) = 10 min((x - 0.3)², (x - 0.7)²)
    """
    game = mfg.GridGame(
        mfg.Grid(nodes), viscosity, coupling=lambda m: m, congestion=lambda m: (1 + 4 * m) ** 1.5
    )
    game.defaults = {
        "initial": lambda x: (x >= 0.375) & (x <= 0.625),
        "terminal": lambda x: 10 * np.minimum((x - 0.3) ** 2, (x - 0.7) ** 2),
        "horizon": 1.0,
        "steps": 200,
    }
    return game


def congestion_2d(nodes: int = 50, viscosity: float = 0.3) -> mfg.GridGame:
    """A crowd crosses a torus of nodes × nodes, with congestion alone (from MfgSolvers.jl).

    -u_t - νΔu + |∇u|² / (2√m) = 0,      u(T) = 1.2 cos 2πx + cos 2πy
    """
    game = mfg.GridGame(mfg.Grid((nodes, nodes)), viscosity, congestion=np.sqrt)
    game.defaults = {
        "initial": lambda x, y: np.exp(-10 * ((x - 0.25) ** 2 + (y - 0.25) ** 2)),
        "terminal": lambda x, y: 1.2 * np.cos(2 * np.pi * x) + np.cos(2 * np.pi * y),
        "horizon": 0.5,
        "steps": 50,
    }
    return game


def crowd_in_room(nodes: int = 64, viscosity: float = 0.02, aversion: float = 0.1) -> mfg.GridGame:
    """A crowd crosses the unit square, past a wall with two gaps and a pillar.

    -u_t - νΔu + |∇u|²/2 = aversion m,      u(T) = 4 |x - (0.9, 0.5)|²
    """

    def free(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        gaps = (np.abs(y - 0.25) < 0.08) | (np.abs(y - 0.75) < 0.05)
        wall = (np.abs(x - 0.45) <= max(0.02, 0.6 / nodes)) & ~gaps
        return ~wall & (np.hypot(x - 0.68, y - 0.38) > 0.07)

    grid = mfg.Grid((nodes, nodes), boundary="reflecting", mask=free)
    game = mfg.GridGame(grid, viscosity, coupling=lambda m: aversion * m)
    game.defaults = {
        "initial": lambda x, y: np.exp(-40 * ((x - 0.18) ** 2 + (y - 0.5) ** 2)),
        "terminal": lambda x, y: 4 * ((x - 0.9) ** 2 + (y - 0.5) ** 2),
        "horizon": 1.0,
        "steps": 50,
    }
    return game
