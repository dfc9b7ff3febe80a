"""Small economies that several test files share."""

import numpy as np

import fastmfg as mfg

INCOME = mfg.Chain([0.1, 0.2], [[0, 1.2], [1.2, 0]])
WEALTH = -0.15 + 4 * np.linspace(0, 1, 60) ** 2


def consumption(**changes):
    stated = {
        "cost": lambda c: 1 / c,
        "drift": {"a": lambda a, z, c, r, w: w * z + r * a - c},
        "bounds": (0, np.inf),
        "best": lambda u_a: (-u_a) ** -0.5,
    }
    return mfg.Control(**stated | changes)


def lenders(control=None, wealth=WEALTH, **changes):
    """A Huggett economy on uneven nodes."""
    stated = {
        "controls": {"c": control or consumption()},
        "params": {"w": 1.0},
        "prices": {"r": 0.02},
        "clearing": lambda theta, a: (theta * a).sum(),
        "discount": 0.05,
    }
    return mfg.ControlGame(mfg.States(z=INCOME, a=wealth), **stated | changes)


def walkers(states, axis="x", **changes):
    """Players who pay half their squared speed along one axis."""
    best = {"x": lambda u_x: -u_x, "y": lambda u_y: -u_y}[axis]
    walk = mfg.Control(cost=lambda v: v**2 / 2, drift={axis: lambda v: v}, best=best)
    return mfg.ControlGame(states, controls={"v": walk}, **changes)


def generator(solution, n=None):
    rates = solution.rates(n).toarray()
    return rates - np.diag(rates.sum(axis=1))
