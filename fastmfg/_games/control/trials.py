"""Calling a game's functions on samples when it is made, so that mistakes show before any work."""

import numpy as np

from fastmfg._games.control.economy import Model
from fastmfg._games.economy import Outcomes
from fastmfg._support.validation import CostError

# `best` is tried on slopes of both signs, within so many decades of 1, at least this many in all.
_DECADES, _FEWEST_SAMPLES = 2.0, 200


def try_out(model: Model) -> None:
    """At the starting prices and the time 0. Each control also learns its span here."""
    economy, size, reach = model.economy(), model.space.size, model.lattice.reach
    theta, prices = np.full(size, 1 / size), economy.prices
    generator, du = np.random.default_rng(0), np.zeros(economy.stencil.targets.shape)
    try:
        conditions = economy.conditions(0.0, prices.start, theta)
        for control in model.controls:
            control.survey(conditions.values)
        for _ in range(-(-_FEWEST_SAMPLES // size) if model.controls else 1):
            sizes, signs = generator.uniform(-1, 1, (2, len(reach) // 2, size))
            slopes = np.copysign(np.exp(_DECADES * np.log(10) * sizes), signs)
            du[: len(reach) : 2], du[1 : len(reach) : 2] = slopes, -slopes
            du[: len(reach)] = np.where(reach > 0, du[: len(reach)] / reach, 0.0)
            policy = economy.respond(conditions, du)
            economy.audit(du, widely=False, sampled=True)
    except CostError as error:
        where = f", at the starting {prices.describe(prices.start)}" if prices.names else ""
        raise ValueError(f"{error}{where}") from None
    economy.residuals(conditions, Outcomes(theta, np.zeros(size), policy.controls))
