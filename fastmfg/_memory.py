"""How much memory a solve needs, and how much there is."""

import contextlib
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


def require_memory(links: Links, steps: int) -> None:
    """Refuse a problem whose states, Krylov vectors and coefficients cannot fit."""
    per_state = 10 if links.lattice and len(links.lattice) == 1 else 20
    need = 8.0 * (steps + 1) * (per_state * links.size + 3 * links.count)
    if need > 2**26 and need > (have := available_memory()):
        raise ProblemTooLarge(
            f"{links.size:,} states over {steps:,} steps need about {need / 2**30:,.1f} GiB of "
            f"memory, and this machine has {have / 2**30:,.1f} GiB; cut steps or the number of "
            f"states until their product is below {links.size * steps * have / need:.2g}"
        )


class ProblemTooLarge(ValueError, MemoryError):
    """Bad input, and a lack of memory: either `except` clause catches it."""
