"""Moving data between states and a block of links.

A row of `blocks` is (first link, count, first tail, first head). Where the tails and heads are
consecutive states, as along a grid line, the block is a stencil and no index array is read.
Elsewhere the last two entries are -1, and `ends[0]` and `ends[1]` list the tails and heads.
"""

import numpy as np

from .jit import Floats, Ints, leaf


@leaf
def _listed(block: Ints, ends: Ints) -> tuple[Ints, Ints]:
    first, end = block[0], block[0] + block[1]
    return ends[0, first:end], ends[1, first:end]


@leaf
def difference(x: Floats, block: Ints, ends: Ints, out: Floats) -> None:
    """out = x at the head minus x at the tail."""
    count, tail, head = block[1], block[2], block[3]
    if tail >= 0:
        at_tail, at_head = x[tail : tail + count], x[head : head + count]
        for k in range(count):
            out[k] = at_head[k] - at_tail[k]
    else:
        tails, heads = _listed(block, ends)
        for k in range(count):
            out[k] = x[np.uint32(heads[k])] - x[np.uint32(tails[k])]


@leaf
def gather_both(x: Floats, block: Ints, ends: Ints, at_tail: Floats, at_head: Floats) -> None:
    """x at both sides of each link."""
    count, tail, head = block[1], block[2], block[3]
    if tail >= 0:
        _copy(x[tail : tail + count], at_tail)
        _copy(x[head : head + count], at_head)
    else:
        tails, heads = _listed(block, ends)
        for k in range(count):
            at_tail[k], at_head[k] = x[np.uint32(tails[k])], x[np.uint32(heads[k])]


@leaf
def _copy(run: Floats, out: Floats) -> None:
    for k in range(len(run)):
        out[k] = run[k]


@leaf
def _add(scale: float, values: Floats, run: Floats) -> None:
    for k in range(len(run)):
        run[k] += scale * values[k]


@leaf
def _scatter(
    to_tail: Floats,
    to_head: Floats,
    scales: tuple[float, float],
    block: Ints,
    ends: Ints,
    x: Floats,
) -> None:
    count, tail, head = block[1], block[2], block[3]
    if tail >= 0:
        _add(scales[0], to_tail, x[tail : tail + count])
        _add(scales[1], to_head, x[head : head + count])
    else:
        # In one loop, the wait for a state that the last link also had overlaps with other work.
        tails, heads = _listed(block, ends)
        for k in range(count):
            x[np.uint32(tails[k])] += scales[0] * to_tail[k]
            x[np.uint32(heads[k])] += scales[1] * to_head[k]


@leaf
def scatter_both(
    to_tail: Floats, to_head: Floats, scale: float, block: Ints, ends: Ints, x: Floats
) -> None:
    """x at each side of each link += scale times the value for that side."""
    _scatter(to_tail, to_head, (scale, scale), block, ends, x)


@leaf
def carry(flux: Floats, block: Ints, ends: Ints, x: Floats) -> None:
    """Carry flux from each tail to its head. Net fluxes keep rounding from losing mass."""
    _scatter(flux, flux, (-1.0, 1.0), block, ends, x)
