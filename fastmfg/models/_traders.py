"""Linear-quadratic games in which players meet through a few means."""

import numpy as np

import fastmfg as mfg


def trade_crowding(nodes: int = 400, impact: float = 0.4) -> mfg.ControlGame:
    """Traders sell an inventory q, and their mean speed μ moves the price (Cardaliaguet, Lehalle).

    dq = v dt at the cost 0.2v² + 0.1q² - impact · μq, and 2.5q² at T = 5. The mean inventory E
    starts at 10 and solves 0.4E″ + impact · E′ = 0.2E with E′(T) = -12.5E(T): E(1) = 2.549409.
    """
    trade = mfg.Control(
        cost=lambda v: 0.2 * v**2, drift={"q": lambda v: v}, best=lambda u_q: -u_q / 0.4
    )
    game = mfg.ControlGame(
        mfg.States(q=np.linspace(-4, 14, nodes)),
        controls={"v": trade},
        cost=lambda q, mu: 0.1 * q**2 - impact * mu * q,
        prices={"mu": 0.0},
        clearing=lambda theta, v, mu: (theta * v).sum() - mu,
    )
    game.defaults = {"initial": lambda q: np.exp(-((q - 10) ** 2)), "horizon": 5.0, "steps": 200}
    game.defaults["terminal"] = lambda q: 2.5 * q**2
    return game


def systemic_risk(
    nodes: int = 400, lending: float = 1.0, incentive: float = 0.5, viscosity: float = 0.1
) -> mfg.ControlGame:
    """Banks borrow at the rate v to keep reserves x near the mean (Carmona, Fouque, Sun).

    With the gap g = mean - x, reserves drift at lending · g + v. The cost is
    v²/2 - incentive · vg + g²/2, and g²/2 at T = 1. Then v = (incentive + η) g, where
    η′ = 2(lending + incentive)η + η² - 1 + incentive² and η(T) = 1.
    """
    borrow = mfg.Control(
        cost=lambda v, x, mean: v**2 / 2 - incentive * v * (mean - x),
        drift={"x": lambda v, x, mean: lending * (mean - x) + v},
        best=lambda u_x, x, mean: incentive * (mean - x) - u_x,
    )
    game = mfg.ControlGame(
        mfg.States(x=np.linspace(-2, 3, nodes)),
        controls={"v": borrow},
        cost=lambda x, mean: (mean - x) ** 2 / 2,
        viscosity={"x": viscosity},
        prices={"mean": 0.0},
        clearing=lambda theta, x, mean: (theta * x).sum() - mean,
    )
    game.defaults = {"initial": lambda x: np.exp(-4 * (x - 0.5) ** 2), "horizon": 1.0, "steps": 50}
    game.defaults["terminal"] = lambda x, mean: (mean - x) ** 2 / 2
    return game


def kinetic(nodes: int = 60, viscosity: float = 0.05) -> mfg.ControlGame:
    """A flock: players accelerate to keep near the mean position and the mean velocity.

    dx = v dt, and dv = a dt + noise. The cost is half of a² + (x - mean x)² + (v - mean v)², until
    T = 1. Then u is quadratic in those gaps, with a matrix that solves a Riccati equation.
    """
    axis = np.linspace(-2.5, 2.5, nodes)
    push = mfg.Control(cost=lambda a: a**2 / 2, drift={"v": lambda a: a}, best=lambda u_v: -u_v)
    game = mfg.ControlGame(
        mfg.States(x=axis, v=axis),
        controls={"a": push},
        cost=lambda x, v, centre, speed: ((x - centre) ** 2 + (v - speed) ** 2) / 2,
        drift={"x": lambda v: v},
        viscosity={"v": viscosity},
        prices={"centre": 0.0, "speed": 0.0},
        clearing=lambda theta, x, v, centre, speed: [
            (theta * x).sum() - centre,
            (theta * v).sum() - speed,
        ],
    )
    game.defaults = {"horizon": 1.0, "steps": 20}
    game.defaults["initial"] = lambda x, v: np.exp(-6 * ((x + 0.25) ** 2 + (v - 0.5) ** 2))
    return game
