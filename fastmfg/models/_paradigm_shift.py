import numpy as np
from numpy.typing import NDArray

import fastmfg as mfg

Floats = NDArray[np.float64]


def paradigm_shift(
    a1: float = 1.0, a2: float = 0.0, r: float = 1.0
) -> mfg.GraphGame | mfg.CustomGame:
    """Scientists choose between two theories (Besancenot and Dogguy, as in Gomes and Saúde).

        h_i = f_i(θ) - ((u_i - u_j)⁺)² / 2,      f_i = (a_i θ_1^r + (1 - a_i) θ_2^r)^(1/r)

    r = 0 is the Cobb-Douglas limit. By default f_i = θ_i, and the stationary solution is
    θ = (½, ½), k = ½.
    """
    for name, share in (("a1", a1), ("a2", a2)):
        if not 0 <= share <= 1:
            raise ValueError(f"{name} must be between 0 and 1, not {share}")
    if not 0 <= r < np.inf:
        raise ValueError(f"r must be finite and at least 0, not {r}")
    switching = [[0, 1], [1, 0]]
    game: mfg.GraphGame | mfg.CustomGame
    if (a1, a2) == (1, 0):  # f_i = θ_i whatever r is, and there is nothing to compile
        game = mfg.GraphGame(switching, coupling=np.positive)
    else:
        game = mfg.CustomGame(switching, _hamiltonian, [a1, a2, r])
    game.defaults = {"initial": (0.8, 0.2), "terminal": (4.0, 2.0), "horizon": 8.0, "steps": 450}
    return game


def _hamiltonian(
    i: int, du: Floats, theta: Floats, t: float, params: Floats, rates: Floats
) -> float:
    share, r = params[i], params[2]
    first, second = max(theta[0], 0.0), max(theta[1], 0.0)
    if r == 0:
        productivity = first**share * second ** (1 - share)
    else:
        productivity = (share * first**r + (1 - share) * second**r) ** (1 / r)
    rates[0] = max(-du[0], 0.0)
    return productivity - rates[0] ** 2 / 2
