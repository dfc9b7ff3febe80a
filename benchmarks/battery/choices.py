"""Games in which each state offers a few actions, so that an equilibrium may have to mix them.

Actions have constant rates, and costs grow with the state's own θ: the games are monotone.
"""

import itertools
from dataclasses import dataclass, field

import numpy as np
import scipy.sparse as sp
from numpy.random import Generator
from scipy.optimize import nnls

import fastmfg as mfg

from ..reference import Floats, Reference
from .checks import Ends
from .ingredients import STARTS, huge_costs, pick, scattered
from .trial import Trial


def table_hamiltonian(
    i: int, du: Floats, theta: Floats, t: float, params: Floats, rates: Floats
) -> float:
    """`params` has equally many rows for each state: an action's cost, crowding, and its rates."""
    actions = len(params) // len(theta)
    least, best = np.inf, 0
    for row in range(i * actions, (i + 1) * actions):
        value = params[row, 0]
        for e in range(len(du)):
            value += params[row, 2 + e] * du[e]
        if value < least:
            least, best = value, row
    for e in range(len(du)):
        rates[e] = params[best, 2 + e]
    return least + params[best, 1] * theta[i]


@dataclass
class ChoiceReference(Reference):
    """Every state has equally many edges, in order, and equally many actions."""

    #: (states, actions, edges of a state)
    action_rates: Floats = field(kw_only=True)
    #: (states, actions)
    action_costs: Floats = field(kw_only=True)

    def _action_values(self, u: Floats) -> Floats:
        du = (u[self.targets] - u[self.sources]).reshape(len(u), 1, -1)
        return self.action_costs + (self.action_rates * du).sum(axis=2)

    def best_moves(self, u: Floats, theta: Floats) -> tuple[Floats, Floats]:
        best = np.arange(len(u)), self._action_values(u).argmin(axis=1)
        return self.action_rates[best].ravel(), self.action_costs[best]

    def rate_error(self, u: Floats, theta: Floats, rates: sp.csr_array, u_size: Floats) -> float:
        """How far the rates are from a mixture of actions that tie for the least value."""
        on_edges = rates.toarray()[self.sources, self.targets].reshape(len(u), -1)
        speed = 1 + self.action_rates.sum(axis=2).max(axis=1)
        errors = np.abs(abs(rates).sum(axis=1) - on_edges.sum(axis=1)) / speed
        values = self._action_values(u)
        # In units of the error in u that would explain it. The bound keeps the fit well scaled.
        regret = np.minimum((values.T - values.min(axis=1)) / (speed * u_size), 1e3).T
        for i, actions in enumerate(self.action_rates):
            conditions = np.vstack((actions.T / speed[i], np.ones(len(actions)), regret[i]))
            errors[i] += nnls(conditions, np.append(on_edges[i] / speed[i], [1, 0]))[1]
        return errors.max()


def draw(random: Generator, problem: str) -> Trial:
    size = int(10 ** random.uniform(0.31, 1.5))
    degree = min(int(random.integers(1, 4)), size - 1)
    # The edge to the next state lets players get from anywhere to anywhere.
    hops = [[1, *random.permutation(np.arange(2, size))[: degree - 1]] for _ in range(size)]
    targets = np.sort((np.arange(size)[:, None] + hops) % size).ravel()
    sources = np.repeat(np.arange(size), degree)
    kind = pick(random, ["bang-bang", "one road", "any rates"])
    rates, costs = _actions(random, kind, (size, degree))
    forced = pick(random, [0, 0, 0.1])
    rates += forced
    wide = random.random() < 0.2
    if wide:  # further actions, faster and far dearer
        dear = costs + huge_costs(random, np.ones(costs.shape, bool))
        rates, costs = np.hstack((rates, 2 * rates)), np.hstack((costs, dear))
    costs += random.normal(size=(size, 1))
    crowding = pick(random, [0, 0.3, 1, 1, 10]) * size * random.uniform(0.5, 1, size)
    discount = pick(random, [0, 0, 0.1, 2])

    columns = costs.ravel(), np.repeat(crowding, costs.shape[1]), rates.reshape(-1, degree)
    edges = sp.csr_array((np.ones(len(sources)), (sources, targets)), shape=(size, size))
    game = mfg.CustomGame(edges, table_hamiltonian, np.column_stack(columns), discount=discount)
    reference = ChoiceReference(
        sources,
        targets,
        base=rates.min(axis=1).ravel(),
        mobility=np.ptp(rates, axis=1).ravel(),
        cost=lambda theta, _: crowding * theta,
        discount=discount,
        action_rates=rates,
        action_costs=costs,
    )
    description = f"{size} states with {costs.shape[1]} actions ({kind}), forced rate {forced:g}"
    description += f", crowding {crowding.mean() / size:.1g}, ρ={discount:g}{', huge costs' * wide}"
    trial = Trial(description, game, reference)
    if problem == "stationary":
        return trial
    terminal = trial.options["terminal"] = random.normal(size=size) * random.integers(2)
    initial = scattered(random, size, pick(random, STARTS))
    ends = Ends(initial, pick(random, [0.3, 1, 3, 10]), lambda _: terminal)
    return trial.in_time(ends, int(random.integers(4, 25)))


def _actions(random: Generator, kind: str, shape: tuple[int, int]) -> tuple[Floats, Floats]:
    """The rates and costs of each state's actions."""
    size, degree = shape
    if kind == "bang-bang":  # each edge is on or off
        usage = np.array(list(itertools.product([0.0, 1.0], repeat=degree)))
    elif kind == "one road":  # or none
        usage = np.eye(degree + 1, degree)
    else:
        usage = random.random((size, 4, degree))
    speeds, tolls = 10 ** random.uniform(-0.5, 0.7, shape), random.uniform(0, 0.5, shape)
    rates = usage * speeds[:, None]
    return rates, (usage**2 * tolls[:, None]).sum(axis=2)
