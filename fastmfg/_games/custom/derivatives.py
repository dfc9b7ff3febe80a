"""The derivatives of a custom game that its kernel does not store, by finite differences."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from fastmfg._games.costs import directional_derivative
from fastmfg._games.protocol import Far, Mixing, Terms
from fastmfg._support.vectors import peaks
from fastmfg.kernels.jit import Floats

if TYPE_CHECKING:
    from fastmfg._games.custom.game import CustomGame


class Point(NamedTuple):
    """Where the game was evaluated."""

    terms: Terms
    u: Floats
    theta: Floats
    mass: Floats
    aggregates: Floats
    mixing: Mixing | None

    @property
    def fineness(self) -> float:
        return self.mixing.fineness if self.mixing else 1e-7


def far_response(game: "CustomGame", at: Point) -> Far:
    """Through everything but a state's own θ: one evaluation for each direction."""
    spare, size = Terms.allocate(game._links, at.terms.times), game._space.size

    def seen_by_others(others: Floats) -> Floats:
        aggregates = game._aggregate(others, spare.times)
        game._run(spare, at.u, at.theta, aggregates, at.mixing, others=others)
        return np.concatenate((spare.h, spare.rates.reshape(len(others), -1)), axis=1)

    response = directional_derivative(seen_by_others, at.theta, at.fineness)

    def far(direction: Floats) -> tuple[Floats, Floats]:
        change = response(direction)
        rates = np.ascontiguousarray(change[:, size:]).reshape(spare.rates.shape)
        return change[:, :size], game._links.transport(rates, at.mass)

    return far


def aggregate_response(game: "CustomGame", at: Point) -> Far:
    """Through a few aggregates: one evaluation for each of them serves all directions."""
    times, h, rates = at.terms.times, at.terms.h.copy(), at.terms.rates.copy()
    response = directional_derivative(lambda theta: game._aggregate(theta, times), at.theta)

    @functools.cache
    def fields() -> Floats:
        found = np.empty((2, at.aggregates.shape[1], *h.shape))
        for k, values in enumerate(at.aggregates.T):
            nudged, step = at.aggregates.copy(), at.fineness * (np.abs(values).max() + 1e-3)
            nudged[:, k] += step
            there = game._values(times, at.u, at.theta, nudged, at.mixing)
            found[0, k] = (there.h - h) / step
            found[1, k] = game._links.transport(there.rates - rates, at.mass) / step
        return found

    return lambda direction: tuple(np.einsum("nk,jkni->jni", response(direction), fields()))


def cross_response(game: "CustomGame", at: Point) -> Callable[[Floats], Floats]:
    links, terms = game._links, at.terms
    spare = Terms.allocate(links, terms.times)
    reach = at.fineness * (np.abs(game._differences(at.u)).mean() or 1e-3)
    rates = terms.rates.copy()  # deformation may add to the terms' own

    def cross(direction: Floats) -> Floats:
        offsets = game._differences(direction)
        step = reach / np.maximum(peaks(offsets), 1e-200)[:, None]
        game._run(spare, at.u, at.theta, at.aggregates, at.mixing, offsets=offsets * step)
        change = links.transport(spare.rates - rates, at.mass) / step
        return change + links.laplacian(terms.curvature, direction)

    return cross
