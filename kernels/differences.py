"""One-sided differences of a function of whole distributions, one row for each time."""

from numba import prange

from .jit import Floats, leaf, parallel_kernel


@leaf
def _displace_row(start: Floats, length: float, direction: Floats, out: Floats) -> None:
    for i in range(len(out)):
        moved = start[i] + length * direction[i]
        out[i] = 0.0 if moved < 0.0 else moved


@parallel_kernel
def displace(start: Floats, lengths: Floats, direction: Floats, out: Floats) -> None:
    """out[n] = max(start[n] + lengths[n] direction[n], 0)."""
    for n in prange(len(out)):
        _displace_row(start[n], lengths[n], direction[n], out[n])


@leaf
def _add_row(scale: float, new: Floats, old: Floats, out: Floats) -> None:
    for i in range(len(out)):
        out[i] += scale * (new[i] - old[i])


@parallel_kernel
def add_difference(scales: Floats, new: Floats, old: Floats, out: Floats) -> None:
    """out[n] += scales[n] (new[n] - old[n])."""
    for n in prange(len(out)):
        _add_row(scales[n], new[n], old[n], out[n])
