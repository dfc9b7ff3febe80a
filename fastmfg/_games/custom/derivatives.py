"""The derivatives of a custom game that its kernel does not store, by finite differences."""

import functools
from collections.abc import Callable

import numpy as np

from fastmfg._games.costs import FINENESS, directional_derivative
from fastmfg._games.custom.hamiltonian import Hamiltonian, Trial
from fastmfg._games.protocol import Far, Terms
from fastmfg._support.vectors import peaks
from fastmfg.kernels.jit import Floats

# The size that is assumed for aggregates, and for differences of u, that are 0.
_SMALL = 1e-3


def _fineness(trial: Trial) -> float:
    return trial.at.mixing.fineness if trial.at.mixing else FINENESS


def far_response(hamiltonian: Hamiltonian, trial: Trial, terms: Terms) -> Far:
    """Through everything but a state's own θ: one evaluation for each direction."""
    links = hamiltonian.links
    spare = Terms.allocate(links, terms.times)

    def seen_by_others(others: Floats) -> Floats:
        hamiltonian.fill(spare, Trial(trial.at, hamiltonian.aggregate(others, spare.times), others))
        return np.concatenate((spare.h, spare.rates.reshape(len(others), -1)), axis=1)

    response = directional_derivative(seen_by_others, trial.at.theta, _fineness(trial))

    def far(direction: Floats) -> tuple[Floats, Floats]:
        change = response(direction)
        rates = np.ascontiguousarray(change[:, links.size :]).reshape(spare.rates.shape)
        return change[:, : links.size], links.transport(rates, trial.at.mass)

    return far


def aggregate_response(hamiltonian: Hamiltonian, trial: Trial, terms: Terms) -> Far:
    """Through a few aggregates: one evaluation for each of them serves all directions."""
    times, h, rates = terms.times, terms.h.copy(), terms.rates.copy()
    response = directional_derivative(lambda x: hamiltonian.aggregate(x, times), trial.at.theta)

    @functools.cache
    def fields() -> Floats:
        found = np.empty((2, trial.aggregates.shape[1], *h.shape))
        for k, values in enumerate(trial.aggregates.T):
            nudged = trial.aggregates.copy()
            step = _fineness(trial) * (np.abs(values).max() + _SMALL)
            nudged[:, k] += step
            there = hamiltonian.values(Trial(trial.at, nudged), times)
            np.subtract(there.h, h, out=found[0, k])
            there.rates -= rates
            found[1, k] = hamiltonian.links.transport(there.rates, trial.at.mass)
            found[:, k] /= step
            del there  # or it would stand beside the next
        return found

    return lambda direction: tuple(np.einsum("nk,jkni->jni", response(direction), fields()))


def cross_response(
    hamiltonian: Hamiltonian, trial: Trial, terms: Terms
) -> Callable[[Floats], Floats]:
    """Through the other edges of a state, on which each of its rates may depend."""
    links = hamiltonian.links
    spare = Terms.allocate(links, terms.times)
    reach = _fineness(trial) * (np.abs(hamiltonian.differences(trial.at.u)).mean() or _SMALL)
    rates = terms.rates.copy()  # a deformation may add to the terms' own

    def cross(direction: Floats) -> Floats:
        offsets = hamiltonian.differences(direction)
        step = reach / np.maximum(peaks(offsets), 1e-200)[:, None]
        hamiltonian.fill(spare, trial._replace(offsets=offsets * step))
        change = links.transport(spare.rates - rates, trial.at.mass) / step
        return change + links.laplacian(terms.curvature, direction)

    return cross
