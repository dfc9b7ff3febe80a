import numpy as np

import fastmfg as mfg


def linear_quadratic(
    nodes: int = 1000, viscosity: float = 0.1, attraction: float = 1.0, width: float = 4.0
) -> mfg.GridGame:
    """Players on [-width, width] are drawn to their mean x̄: a classical test with a closed form.

        -u_t - νu_xx + u_x²/2 = attraction (x - x̄)² / 2,      u(T) = 0

    With ω² = `attraction`, u = ω tanh(ω(T - t)) (x - x̄)²/2 + ν ln cosh(ω(T - t)). A Gaussian stays
    Gaussian, its mean is constant, and its variance follows v' = 2ν - 2ω tanh(ω(T - t)) v.
    """
    grid = mfg.Grid(nodes, (-width, width), "reflecting")
    (x,) = grid.axes
    game = mfg.GridGame(
        grid,
        viscosity,
        interaction=lambda m: attraction * (x - (x * m).sum() * grid.cell_volume) ** 2 / 2,
    )
    game.defaults = {"initial": np.exp(-2 * (x - 0.5) ** 2), "horizon": 1.0, "steps": 200}
    return game
