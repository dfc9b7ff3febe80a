import numpy as np

import fastmfg as mfg


def herding(mean: float = 0.25) -> mfg.GraphGame:
    """Players want to end up with the majority (Cecchin, Dai Pra, Fischer and Pelino).

    The states are x = -1 and x = +1, and the crowd starts with this `mean`. Flipping at the rate a
    costs a²/2, and ending in x costs -xM, with M the final mean. The game is not monotone: its
    equilibria are the roots of T²M³ + T(2 - T)M|M| + (1 - 2T)M = M(0), and `guess` selects one.
    """
    if not -1 <= mean <= 1:
        raise ValueError(f"mean must be between -1 and 1, not {mean}")
    spin = np.array([-1.0, 1.0])
    game = mfg.GraphGame([[0, 1], [1, 0]])
    game.defaults = {
        "initial": (1 + mean * spin) / 2,
        "terminal_coupling": lambda theta: -spin * (spin @ theta),
        "horizon": 2.0,
        "steps": 1000,
    }
    return game
