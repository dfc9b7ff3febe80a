"""Moving data between states and a block of links.

A row of `blocks` is (first link, count, first tail, first head). Where the tails and heads are
consecutive states, as along a grid line, the block is a stencil and no index array is read.
Elsewhere the last two entries are -1, and `ends[0]` and `ends[1]` list the tails and heads.

The hottest kernels take a stencil `LANES` links at a time, with `deposit`, and then treat the few
links that are left like listed ones.
"""

from typing import Any

import numpy as np

from .jit import Floats, Ints, leaf
from .lanes import LANES, delayed_1, last, read, write


@leaf
def in_vectors(block: Ints) -> int:
    """How many of the block's links fill whole vectors."""
    return block[1] // LANES * LANES if block[2] >= 0 else 0


@leaf
def deposit(x: Floats, tail: int, head: int, to_tail: Any, to_head: Any, owed: Any) -> Any:
    """Add to x at a vector of tails and one of heads. Returns what to pass as `owed` next.

    A vector that overlaps one just written is slow to read. So where each head is the next tail,
    both are written at once, and the last head's share is owed until the next call or `settle`.
    """
    if head == tail + 1:
        write(x, tail, read(x, tail) + (to_tail + delayed_1(owed, to_head)))
    else:
        write(x, tail, read(x, tail) + to_tail)
        write(x, head, read(x, head) + to_head)
    return to_head


@leaf
def settle(x: Floats, block: Ints, owed: Any) -> None:
    if block[3] == block[2] + 1:
        x[block[2] + in_vectors(block)] += last(owed)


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
