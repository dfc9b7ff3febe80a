import numpy as np
from numpy.typing import NDArray

import fastmfg as mfg

Floats = NDArray[np.float64]


def vaccination(
    infection: float = 73.0,
    recovery: float = 36.5,
    max_rate: float = 10.0,
    vaccine_cost: float = 0.5,
    illness_cost: float = 36.5,
) -> mfg.CustomGame:
    """An epidemic in which the susceptible choose when to be vaccinated (Doncel, Gast and Gaujal).

    The states are S, I and R. S goes to I at the rate `infection` θ_I, I to R at `recovery`, and S
    to R at a chosen π ≤ `max_rate`. S pays `vaccine_cost` π and I pays `illness_cost`, so the
    control is bang-bang. The published mean cost is 0.6824.
    """
    adjacency = [[0, 1, 1], [0, 0, 1], [0, 0, 0]]
    params = [infection, recovery, max_rate, vaccine_cost, illness_cost]
    game = mfg.CustomGame(adjacency, _hamiltonian, params)
    game.defaults = {"initial": (0.4, 0.4, 0.2), "horizon": 1.0, "steps": 5000}
    return game


def _hamiltonian(
    i: int, du: Floats, theta: Floats, t: float, params: Floats, rates: Floats
) -> float:
    infection, recovery, max_rate, vaccine_cost, illness_cost = params
    if i == 0:
        rates[0] = infection * theta[1]
        rates[1] = max_rate if vaccine_cost + du[1] < 0 else 0.0
        return rates[0] * du[0] + rates[1] * (vaccine_cost + du[1])
    if i == 1:
        rates[0] = recovery
        return illness_cost + recovery * du[0]
    return 0.0
