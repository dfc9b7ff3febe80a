import numpy as np
from numpy.typing import NDArray

import fastmfg as mfg

Floats = NDArray[np.float64]


def cybersecurity(
    attack: float = 0.2,
    switching: float = 0.5,
    defence_cost: float = 0.3,
    infection_cost: float = 0.5,
) -> mfg.CustomGame:
    """Owners of computers choose a defence (Kolokoltsov and Bensoussan; Laurière's parameters).

    The states are DI, DS, UI and US: defended or not, infected or susceptible. With
    J = `attack` + θ_DI + θ_UI, infection comes at the rate 0.4 J when defended and 0.3 J when not,
    and recovery at 0.1 and 0.65. An owner changes sides at the rate `switching`, or not at all.
    By default the stationary solution is θ = (0, 0, 2/15, 13/15), k = 1/15.
    """
    adjacency = [[0, 1, 1, 0], [1, 0, 0, 1], [1, 0, 0, 1], [0, 1, 1, 0]]
    game = mfg.CustomGame(
        adjacency, _hamiltonian, [attack, switching, defence_cost, infection_cost]
    )
    game.defaults = {"initial": (0.25, 0.25, 0.25, 0.25), "horizon": 10.0, "steps": 500}
    return game


def _hamiltonian(
    i: int, du: Floats, theta: Floats, t: float, params: Floats, rates: Floats
) -> float:
    attack, switching, defence_cost, infection_cost = params
    defended, infected = i < 2, i % 2 == 0
    health, side = (0, 1) if defended else (1, 0)  # edges are listed by ascending target
    if infected:
        rates[health] = 0.1 if defended else 0.65
    else:
        rates[health] = (0.4 if defended else 0.3) * (attack + theta[0] + theta[2])
    rates[side] = switching if du[side] < 0 else 0.0
    return defence_cost * defended + infection_cost * infected + rates[0] * du[0] + rates[1] * du[1]
