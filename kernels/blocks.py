"""Moving data between states and a block of links.

A row of `blocks` is (first link, count, first tail, first head). Where the tails and heads are
consecutive states, as along a grid line, the block is a stencil and no index array is read.
Elsewhere the last two entries are -1, and `ends[0]` and `ends[1]` list the tails and heads.
"""

import numpy as np

from .jit import Floats, Ints, leaf

TAIL, HEAD = 0, 1


@leaf
def gather(x: Floats, block: Ints, ends: Ints, side: int, out: Floats) -> None:
    """out = x at one side of each link."""
    first, count, state = block[0], block[1], block[2 + side]
    if state >= 0:
        run = x[state : state + count]
        for k in range(count):
            out[k] = run[k]
    else:
        index = ends[side, first : first + count]
        for k in range(count):
            out[k] = x[np.uint32(index[k])]


@leaf
def difference(x: Floats, block: Ints, ends: Ints, out: Floats) -> None:
    """out = x at the head minus x at the tail."""
    first, count, tail, head = block[0], block[1], block[2], block[3]
    if tail >= 0:
        at_tail, at_head = x[tail : tail + count], x[head : head + count]
        for k in range(count):
            out[k] = at_head[k] - at_tail[k]
    else:
        tails, heads = ends[0, first : first + count], ends[1, first : first + count]
        for k in range(count):
            out[k] = x[np.uint32(heads[k])] - x[np.uint32(tails[k])]


@leaf
def scatter(values: Floats, scale: float, block: Ints, ends: Ints, side: int, x: Floats) -> None:
    """x at one side of each link += scale * values."""
    first, count, state = block[0], block[1], block[2 + side]
    if state >= 0:
        run = x[state : state + count]
        for k in range(count):
            run[k] += scale * values[k]
    else:
        index = ends[side, first : first + count]
        for k in range(count):
            x[np.uint32(index[k])] += scale * values[k]


@leaf
def carry(flux: Floats, block: Ints, ends: Ints, x: Floats) -> None:
    """Carry flux from each tail to its head. Net fluxes keep rounding from losing mass."""
    scatter(flux, -1.0, block, ends, np.int64(TAIL), x)
    scatter(flux, 1.0, block, ends, np.int64(HEAD), x)


@leaf
def gather_both(x: Floats, block: Ints, ends: Ints, at_tail: Floats, at_head: Floats) -> None:
    gather(x, block, ends, np.int64(TAIL), at_tail)
    gather(x, block, ends, np.int64(HEAD), at_head)


@leaf
def scatter_both(
    to_tail: Floats, to_head: Floats, scale: float, block: Ints, ends: Ints, x: Floats
) -> None:
    scatter(to_tail, scale, block, ends, np.int64(TAIL), x)
    scatter(to_head, scale, block, ends, np.int64(HEAD), x)
