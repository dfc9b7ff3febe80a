"""The data that the solvers of one time step have in common."""

from typing import NamedTuple

from .jit import Floats, Ints


class Steps(NamedTuple):
    """Step n solves (leak[n] - tau[n] Q) X = previous + weight[n] y, or its transpose.

    Q is the generator of `rates[n]`, and y becomes (X - (1 - weight[n]) previous) / weight[n].
    """

    #: (steps, 2, links): along each link, and against it.
    rates: Floats
    tau: Floats
    leak: Floats
    weight: Floats

    def only(self, which: slice) -> "Steps":
        return Steps(self.rates[which], self.tau[which], self.leak[which], self.weight[which])


class Pattern(NamedTuple):
    """The symmetric sparsity pattern of LU factors, in CSR form without the diagonal."""

    #: The state of each row, and the row of each state.
    order: Ints
    rank: Ints
    indptr: Ints
    indices: Ints
    #: Where each row crosses the diagonal.
    middle: Ints
    #: (2, links): the entry that holds each rate, or -1.
    places: Ints
    #: Multiplications in one scalar factorisation.
    work: float

    @property
    def entries(self) -> int:
        return len(self.indices)


class Factors(NamedTuple):
    """Each step's LU factors on a `Pattern`, as numbers or as blocks along a last axis."""

    #: (steps, entries)
    values: Floats
    #: (steps, d), inverted.
    pivots: Floats


class Sweep(NamedTuple):
    """The vectors of a multigrid sweep."""

    #: (steps + 1, d), swept in place: from its first row if `forward`, else from its last.
    y: Floats
    forward: bool
    #: Scratch for the right side and the iterate, level after level.
    b: Floats
    x: Floats
