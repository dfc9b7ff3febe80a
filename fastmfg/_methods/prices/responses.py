"""The equilibrium's response to a shock, to first order around a stationary state."""

import logging
from dataclasses import replace

import numpy as np

from fastmfg._games.economy import Experiment, FinalCost
from fastmfg._methods.monitor import Monitor
from fastmfg._methods.prices.fake_news import Point, sequence_jacobian
from fastmfg._methods.prices.search import PriceSearch, Start
from fastmfg._problems.bellman import Bellman
from fastmfg._problems.economy import Allocation, EconomyProblem
from fastmfg.kernels.jit import Floats

_log = logging.getLogger("fastmfg")

# The relative size of a shock whose transition is solved, and the tolerance of that solve.
_PULSE, _TOL = 1e-3, 1e-9


def equilibrium_jacobian(
    problem: EconomyProblem, rest: Allocation, experiment: Experiment, t: Floats
) -> Floats:
    """(steps, steps), for the steps between the times t."""
    economy, prices, steps = problem.game.economy(experiment), rest.prices[0], len(t) - 1
    size = problem.game.size_of(experiment.to, prices)
    if economy.reads_crowd or rest.mixture:
        _log.info("players react to more than prices: solving two transitions for each column")
        transition = EconomyProblem(problem.game, rest.theta[0], t, FinalCost.fixed(rest.u[0]))
        return _by_transitions(transition, rest, experiment, _PULSE * size)
    scales = np.maximum(np.abs(prices), np.abs(economy.prices.start))
    scales = np.append(np.where(scales > 0, scales, 1.0), size)
    shares = None if rest.shares is None else rest.shares[0]
    point = Point(0.0, np.append(prices, 0.0), rest.u[0], rest.theta[0], shares)
    news = sequence_jacobian(Bellman(economy), point, scales, 1 / (t[1] - t[0]), steps)
    direct, unknowns = news[:, -1, :, -1], steps * len(prices)
    if not unknowns:
        return direct
    markets = news[:, :-1, :, :-1].reshape(unknowns, unknowns)
    try:
        adjustment = np.linalg.solve(markets, news[:, :-1, :, -1].reshape(unknowns, steps))
    except np.linalg.LinAlgError:
        raise ValueError("clearing does not determine the path of prices to first order") from None
    return direct - news[:, -1, :, :-1].reshape(steps, unknowns) @ adjustment


def _by_transitions(
    problem: EconomyProblem, rest: Allocation, experiment: Experiment, size: float
) -> Floats:
    observer, steps = problem.game.economy(experiment), len(problem.times)
    rows = (np.repeat(x, steps + 1, axis=0) for x in (rest.theta, rest.u))
    start = Start(np.repeat(rest.prices, steps, axis=0), *rows)

    def means(s: int, shift: float) -> Floats:
        pulse = experiment._replace(pulse=(problem.times[s], shift))
        outcome = PriceSearch(replace(problem, experiment=pulse), _TOL, Monitor()).solve(start)
        if not outcome.converged:
            raise RuntimeError(f"no transition was found for a shock in step {s}: {outcome.reason}")
        found = outcome.state
        inputs = np.column_stack((found.prices, shift * (np.arange(steps) == s)))
        conditions = (problem.conditions(observer, inputs, found.theta, n) for n in range(steps))
        return np.array(
            [observer.residuals(there, found.outcomes(n))[-1] for n, there in enumerate(conditions)]
        )

    return np.transpose([means(s, size) - means(s, -size) for s in range(steps)]) / (2 * size)
