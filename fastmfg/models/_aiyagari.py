from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

import fastmfg as mfg

Floats = NDArray[np.float64]

_INCOME_SWITCHING = 0.11


class Aiyagari(mfg.CustomGame):
    """`wealth` holds each state's wealth, and `prices(theta)` gives the interest rate and wage."""

    wealth: Floats
    prices: Callable[[Floats], tuple[float, float]]


def aiyagari(
    nodes: int = 1000, interest: float | None = None, wage: float = 1.0, discount: float = 0.05
) -> Aiyagari:
    """Households save against income risk (Aiyagari; as in Ahn and Moll's QuantEcon notebook).

    They maximise discounted ln c, so -u is their welfare. Wealth a ∈ [0, 40] drifts at wz + ra - c,
    upwind, and income z ∈ {1, 2} switches at the rate 0.11. State `nodes * (z - 1) + k` has the
    k-th wealth. With `interest`, prices are fixed; published: K = 0.69274641 at r = 0.02, w = 1.
    Otherwise firms set them from the mean wealth K; published: r = 0.04605980.

        r = 0.033 (1.5 / K)^0.67 - 0.05,      w = 0.067 (0.033 / (r + 0.05))^(0.33 / 0.67)
    """
    if nodes < 2:
        raise ValueError(f"nodes must be at least 2, not {nodes}")
    levels = np.linspace(1e-10, 40.0, nodes)
    wealth = np.tile(levels, 2)

    def prices(theta: Floats) -> tuple[float, float]:
        if interest is not None:
            return interest, wage
        r = 0.033 * (1.5 / (wealth * theta).sum()) ** 0.67 - 0.05
        return float(r), float(0.067 * (0.033 / (r + 0.05)) ** (0.33 / 0.67))

    saving = sp.diags_array([1.0, 1.0], offsets=[-1, 1], shape=(nodes, nodes))
    adjacency = sp.block_array([[saving, sp.eye_array(nodes)], [sp.eye_array(nodes), saving]])
    game = Aiyagari(
        adjacency,
        _hamiltonian,
        levels,
        aggregates=lambda theta, *_: prices(theta),
        discount=discount,
    )
    game.wealth, game.prices = wealth, prices
    start = np.exp(-wealth)
    game.defaults = {"initial": start / start.sum(), "horizon": 100.0, "steps": 100}
    return game


def _hamiltonian(
    i: int, du: Floats, theta: Floats, t: float, levels: Floats, rates: Floats, prices: Floats
) -> float:
    nodes, spacing = len(levels), levels[1] - levels[0]
    rich, k = (1, i - nodes) if i >= nodes else (0, i)
    income = prices[1] * (1 + rich) + prices[0] * levels[k]
    # Edges are listed by ascending target: the other income comes first for the rich, else last.
    switch, down = (0, 1) if rich else (len(du) - 1, 0)
    best, edge, speed = np.inf, switch, 0.0
    for e, sign in ((down, -1.0), (down + (k > 0), 1.0)):
        if 0 <= k + sign < nodes:
            worth = -sign * du[e] / spacing
            # Where wealth is worthless, as at a cold start, consumption needs some bound.
            consumption = 1 / max(worth, 1e-3) if k > 0 or income > 0 else 1e-6
            if sign * (income - consumption) > 0:
                cost = -np.log(consumption) - worth * (income - consumption)
                if cost < best:
                    best, edge, speed = cost, e, abs(income - consumption)
    # Within that bound, a move in the direction that its own slope asks for beats staying.
    if (speed == 0 or income > 1e3) and income > 0 and -np.log(income) <= best:
        best, edge, speed = -np.log(income), switch, 0.0
    rates[edge] = speed / spacing
    rates[switch] = _INCOME_SWITCHING
    return best + _INCOME_SWITCHING * du[switch]
