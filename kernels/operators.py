"""The linear operators of a game: the generator Q, its transpose and the Laplacian B.

All add `scale[n]` times their result to row n of `out`. `rates` may hold a single time step,
which then serves every row.
"""

import numpy as np
from numba import prange

from .blocks import carry, deposit, difference, gather_both, in_vectors, scatter_both, settle
from .jit import Floats, Ints, leaf, parallel_kernel, stack_block
from .lanes import LANES, filled, read


@leaf
def generator_row(
    blocks: Ints, ends: Ints, rates: Floats, x: Floats, scale: float, out: Floats
) -> None:
    to_tail, to_head = stack_block(), stack_block()
    for b in range(len(blocks)):
        block = blocks[b]
        first, count = block[0], block[1]
        up, down = rates[0, first : first + count], rates[1, first : first + count]
        difference(x, block, ends, to_tail)
        for k in range(count):
            to_head[k] = -down[k] * to_tail[k]
            to_tail[k] *= up[k]
        scatter_both(to_tail, to_head, scale, block, ends, out)


@leaf
def transport_row(
    blocks: Ints, ends: Ints, rates: Floats, mass: Floats, scale: float, out: Floats
) -> None:
    flux, at_head = stack_block(), stack_block()
    for b in range(len(blocks)):
        block = blocks[b]
        first, count = block[0], block[1]
        up, down = rates[0, first : first + count], rates[1, first : first + count]
        gather_both(mass, block, ends, flux, at_head)
        for k in range(count):
            flux[k] = scale * (up[k] * flux[k] - down[k] * at_head[k])
        carry(flux, block, ends, out)


@leaf
def laplacian_row(
    blocks: Ints, ends: Ints, weights: Floats, x: Floats, scale: float, out: Floats
) -> None:
    for b in range(len(blocks)):
        block, owed = blocks[b], filled(0.0)
        first, tail, head, whole = block[0], block[2], block[3], in_vectors(block)
        for k in range(0, whole, LANES):
            flux = (read(x, head + k) - read(x, tail + k)) * (read(weights, first + k) * scale)
            owed = deposit(out, tail + k, head + k, 0.0 - flux, flux, owed)
        settle(out, block, owed)
        for link in range(np.uint64(first + whole), np.uint64(first + block[1])):
            i, j = np.uint32(ends[0, link]), np.uint32(ends[1, link])
            carried = (x[j] - x[i]) * (weights[link] * scale)
            out[i] -= carried
            out[j] += carried


@parallel_kernel
def generator(
    blocks: Ints, ends: Ints, rates: Floats, x: Floats, scale: Floats, out: Floats
) -> None:
    """(Qx)_i = Σ_j rate_ij (x_j - x_i)."""
    stride = 1 if len(rates) > 1 else 0
    for n in prange(len(x)):
        generator_row(blocks, ends, rates[n * stride], x[n], scale[n], out[n])


@parallel_kernel
def transport(
    blocks: Ints, ends: Ints, rates: Floats, mass: Floats, scale: Floats, out: Floats
) -> None:
    """(Qᵀ mass)_i, the net flow into each state."""
    stride = 1 if len(rates) > 1 else 0
    for n in prange(len(mass)):
        transport_row(blocks, ends, rates[n * stride], mass[n], scale[n], out[n])


@parallel_kernel
def laplacian(
    blocks: Ints, ends: Ints, weights: Floats, x: Floats, scale: Floats, out: Floats
) -> None:
    """(Bx)_i = Σ_j weight_ij (x_i - x_j)."""
    for n in prange(len(x)):
        laplacian_row(blocks, ends, weights[n], x[n], scale[n], out[n])
