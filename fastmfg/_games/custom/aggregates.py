"""A `CustomGame` whose players meet only through its `aggregates`, as an economy.

The aggregates are its prices, and their markets clear when θ gives them back.
"""

import numpy as np

from fastmfg._games.custom.hamiltonian import Hamiltonian, Trial
from fastmfg._games.economy import (
    Conditions,
    Economy,
    EconomyGame,
    Experiment,
    Offer,
    Outcomes,
    Policy,
)
from fastmfg._games.prices import Prices
from fastmfg._games.protocol import Point, Terms
from fastmfg._states.space import Space
from fastmfg._states.stencil import Stencil
from fastmfg._support.functions.reading import uneven_crowd
from fastmfg._support.validation import CostError, attempt, real_array
from fastmfg.kernels.jit import Flags, Floats

# A stencil has as many slots as the largest degree, and each aggregate costs a pass in a Jacobian.
_MOST_EDGES, _MOST_AGGREGATES = 32, 8


def as_economy(hamiltonian: Hamiltonian, discount: float, theta: Floats) -> EconomyGame | None:
    """Starting from the aggregates of θ; None if the Hamiltonian seems to read θ itself."""
    if hamiltonian.aggregates is None or not 0 < np.diff(hamiltonian.indptr).max() <= _MOST_EDGES:
        return None
    size, times = hamiltonian.space.size, np.zeros(2)
    start = hamiltonian.aggregate(theta[None], times[:1])
    u = np.cos(np.arange(size) ** 2.0) * [[1.0], [1e-3]]
    seen = []
    for crowd in (np.tile(theta, (2, 1)), uneven_crowd(size) * [[1.0], [size]]):
        terms = hamiltonian.values(Trial(Point(u, crowd, crowd), start[[0, 0]]), times)
        seen.append(np.append(terms.h, terms.rates))
    if start.size > _MOST_AGGREGATES or not np.array_equal(seen[0], seen[1], equal_nan=True):
        return None
    return _Aggregates(hamiltonian, discount, start[0])


class _Aggregates(EconomyGame):
    """It is its own `Economy`, since a solve has its own copy of the game."""

    controls: tuple[str, ...] = ()
    reads_crowd = is_open = may_stop = False

    def __init__(self, hamiltonian: Hamiltonian, discount: float, start: Floats) -> None:
        self.steered_slots: list[list[int]] = []
        self._hamiltonian, size = hamiltonian, hamiltonian.space.size
        self.prices = Prices.unbracketed([f"aggregates[{k}]" for k in range(len(start))], start)
        slot = np.arange(len(hamiltonian.targets)) - hamiltonian.indptr[hamiltonian.sources]
        #: Each edge's place in the stencil.
        self._places = slot * size + hamiltonian.sources
        targets = np.tile(np.arange(size), (slot.max() + 1, 1))
        targets.flat[self._places] = hamiltonian.targets
        self.stencil = Stencil(targets, len(targets))
        self.stencil.analyses = hamiltonian.links.analyses
        self._leak, self._flat = np.full(size, discount), np.zeros((1, size))
        self._terms = Terms.allocate(hamiltonian.links, np.zeros(1))
        #: Where each slot's rate is in the terms; an unused slot takes none of it.
        self._sources, self._is_used = np.zeros(targets.shape, int), np.zeros(targets.shape)
        self._sources.flat[self._places], self._is_used.flat[self._places] = hamiltonian.slots, 1.0

    @property
    def space(self) -> Space:
        return self._hamiltonian.space

    def economy(self, experiment: Experiment | None = None) -> Economy:
        return self

    def conditions(self, t: float, prices: Floats, theta: Floats) -> Conditions:
        crowd = {"theta": np.array(theta, ndmin=2)}
        return Conditions(t, prices, self._leak, self._leak[0], self._flat[0], None, None, crowd)

    def respond(self, conditions: Conditions, du: Floats) -> Policy:
        hamiltonian, terms, crowd = self._hamiltonian, self._terms, conditions.values["theta"]
        terms.times[0], prices = conditions.t, np.array(conditions.prices, ndmin=2)
        trial = Trial(Point(self._flat, crowd, crowd), prices, offsets=du.take(self._places)[None])
        hamiltonian.fill(terms, trial)
        rates = terms.rates.take(self._sources) * self._is_used
        if not (np.isfinite(terms.h.sum() + rates.sum()) and rates.min() >= 0):
            raise CostError("hamiltonian gave an unusable value")
        return Policy(terms.h[0].copy(), rates, self._flat[:0])

    def menu(self, conditions: Conditions, du: Floats) -> tuple[Floats, Floats, list[Offer]]:
        raise TypeError("a CustomGame lists no actions; the proximal point method finds its ties")

    def audit(
        self, du: Floats, *, widely: bool, sampled: bool = False, staying: Flags | bool = True
    ) -> None:
        """The user's function is its own minimum."""

    def hindrance(self, theta: Floats) -> str:
        return ""

    def residuals(self, conditions: Conditions, outcomes: Outcomes) -> Floats:
        hamiltonian = self._hamiltonian
        arguments = outcomes.theta.copy(), float(conditions.t), hamiltonian.params.copy()
        found = attempt("aggregates", hamiltonian.aggregates, *arguments)
        return real_array(found, "the result of aggregates").ravel() - conditions.prices

    def watched(self) -> tuple[bool, bool, tuple[bool, ...]]:
        return True, False, ()
