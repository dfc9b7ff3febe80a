"""Default data in time for economies that are mostly solved at rest."""

import copy

import fastmfg as mfg


def starting_at_rest(game: mfg.ControlGame, horizon: float, steps: int) -> mfg.ControlGame:
    """From and to the game's own stationary state, which is found only if it is needed."""
    stated, found = copy.copy(game), list[mfg.Solution]()

    def rest() -> mfg.Solution:
        if not found:
            found.append(mfg.solve_stationary(stated))
        return found[0]

    ends = {"initial": lambda: rest().theta, "terminal": lambda: rest().u}
    game.defaults = {**ends, "horizon": horizon, "steps": steps}
    return game
