"""Firms that may close down."""

from typing import Any

import numpy as np

import fastmfg as mfg
from fastmfg.models._rest import starting_at_rest


def leland(
    nodes: int = 1001, coupon: float = 0.04, volatility: float = 0.1, discount: float = 0.02
) -> mfg.ControlGame:
    """Shareholders choose when to default on a debt (Leland). Equity is -u.

    The cash flow x ∈ [0, 0.2] is a geometric Brownian motion, and they receive x - coupon. At
    x = 0.05 equity is 0.7549; in closed form it is 0.7544.
    """
    top, diffusion = 0.2, volatility**2 / 2
    # Beyond the last node equity goes on rising with the slope 1/ρ, which reflection would lose.
    beyond = diffusion * top * (nodes - 1) / discount
    game = mfg.ControlGame(
        mfg.States(x=np.linspace(0, top, nodes)),
        cost=lambda x, coupon: coupon - x - beyond * (x == top),
        viscosity={"x": lambda x: diffusion * x**2},
        params={"coupon": coupon},
        stop=0.0,
        discount=discount,
    )
    game = starting_at_rest(game, 20.0, 20)
    game.defaults["initial"] = lambda x: x * (top - x)  # at rest, all have defaulted
    return game


def hopenhayn(
    nodes: int = 1000, fixed_cost: float = 0.05, entry_cost: float = 0.6, elasticity: float = 1000.0
) -> mfg.ControlGame:
    """Firms enter, lose productivity z, and exit (Hopenhayn). Their value is -u.

    They earn (pz)²/4w - fixed_cost. They enter evenly on z ≥ 0.7, at the total rate
    0.1 exp(elasticity · (their mean value - entry_cost)). Then p = 0.74171 and w = 0.87682.
    """
    z = np.linspace(0, 1, nodes)
    entrants = (z >= 0.7) / (z >= 0.7).sum()

    def clearing(theta: Any, u: Any, p: float, w: float, entry: float) -> list[float]:
        size, gain = theta @ z**2, -u @ entrants - entry_cost
        goods, labour = p - (size * p / (2 * w)) ** -0.5, w - size**0.5 * p / (2 * w)
        return [goods, labour, gain - np.log(entry / 0.1) / elasticity]

    game = mfg.ControlGame(
        mfg.States(z=z),
        cost=lambda z, p, w, fixed_cost: fixed_cost - (p * z) ** 2 / (4 * w),
        drift={"z": -0.01},
        viscosity={"z": lambda z: (0.01 * z) ** 2 / 2},
        stop=0.0,
        inflow=lambda entry: entry * entrants,
        params={"fixed_cost": fixed_cost},
        prices={"p": 1.0, "w": 1.0, "entry": 0.1},
        clearing=clearing,
        discount=0.05,
    )
    return starting_at_rest(game, 20.0, 20)
