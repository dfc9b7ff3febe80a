"""How much memory a solve needs, and how much there is."""

import contextlib
import math
import os
from pathlib import Path

from ._links import Links

_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def available_memory() -> float:
    """Bytes of physical memory, or the container's limit; infinite where neither is known."""
    limit = float("inf")
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limit = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    for path in _CGROUP_LIMITS:
        with contextlib.suppress(OSError, ValueError):
            limit = min(limit, int(Path(path).read_text()))
    return limit


class ProblemTooLarge(ValueError, MemoryError):
    """Bad input, and a lack of memory: either `except` clause catches it."""


def _require(need: float, subject: str, size: float, remedy: str) -> None:
    if need > 2**26 and need > (have := available_memory()):
        raise ProblemTooLarge(
            f"{subject} need about {need / 2**30:,.1f} GiB of memory, and this machine has "
            f"{have / 2**30:,.1f} GiB; cut {remedy} is below {size * have / need:.2g}"
        )


def require_room(shape: tuple[int, ...]) -> None:
    """Refuse a grid on which not even a game with one step can fit."""
    states = math.prod(shape)
    subject = f"shape {shape} has {states:,} states, which even in the fewest steps"
    _require(200.0 * states * len(shape), subject, states, "the sides until their product")
    if states * len(shape) >= 2**31:
        raise ProblemTooLarge(f"shape {shape} has more states than 32-bit indices can number")


def require_memory(links: Links, steps: int) -> None:
    """Refuse a problem whose states, Krylov vectors and coefficients cannot fit."""
    per_state = 11 if links.lattice and len(links.lattice) == 1 else 21
    need = 8.0 * (steps + 1) * (per_state * links.size + 3 * links.count)
    subject = f"{links.size:,} states over {steps:,} steps"
    _require(need, subject, links.size * steps, "steps or the states until their product")
