"""Finding out what a custom Hamiltonian depends on, by trying it."""

from typing import TYPE_CHECKING

import numpy as np

from ..kernels.jit import Floats

if TYPE_CHECKING:
    from .custom import CustomGame


def structure(
    game: "CustomGame", theta: Floats, aggregates: Floats, times: Floats
) -> tuple[bool, bool]:
    """Whether each rate seems to depend on its own edge alone, and whether states seem to read
    other states' θ. A wrong guess only slows Newton's method: residuals never rely on it.
    """
    generator = np.random.default_rng(0)
    picks = np.linspace(0, len(times) - 1, 4 if game._space.size > 256 else 32).astype(int)
    times, aggregates = times[picks], aggregates[picks]
    theta = theta[picks] * generator.uniform(0.5, 1.5, theta[picks].shape)
    scales = np.resize([1.0, 1e-2, 30.0, 1e-4], len(picks))[:, None]
    u = generator.standard_normal(theta.shape) * scales
    before = game._values(times, u, theta, aggregates, 0.0)

    def differs(a: Floats, b: Floats) -> bool:
        return bool(((a != b) & np.isfinite(a) & np.isfinite(b)).any())

    others = theta * generator.uniform(0.1, 3.0, theta.shape)
    after = game._values(times, u, theta, aggregates, 0.0, others=others)
    far = differs(before.h, after.h) or differs(before.rates, after.rates)
    position = np.arange(len(game._slots)) - game._indptr[game._sources]
    for bit in range(int(position.max(initial=0)).bit_length()):
        for side in (0, 1):
            moved = (position >> bit & 1) == side
            after = game._values(times, u, theta, aggregates, 0.0, offsets=-0.3 * scales * moved)
            kept = [t.rates.reshape(len(u), -1)[:, game._slots[~moved]] for t in (before, after)]
            if differs(*kept):
                return False, far
    return True, far


def has_jumps(game: "CustomGame", u: Floats, theta: Floats, times: Floats) -> bool:
    picks = np.linspace(0, len(times) - 1, 4).astype(int)
    u, theta, times = u[picks], theta[picks], times[picks]
    aggregates = game._aggregate(theta, times)
    reach = 1.0 + 3.0 * np.abs(game._differences(u)).max(initial=0)
    slant = reach * np.random.default_rng(0).uniform(0.5, 1.0, (len(u), len(game._slots)))

    def rates_at(s: Floats) -> Floats:
        found = game._values(times, u, theta, aggregates, 0.0, offsets=s * slant).rates
        return np.nan_to_num(found.reshape(len(u), -1)[:, game._slots], posinf=0.0)

    # Bisect every edge towards its steepest change: only a jump survives that.
    low, high = -np.ones(slant.shape), np.ones(slant.shape)
    at_low, at_high = rates_at(low), rates_at(high)
    whole = np.abs(at_low - at_high)
    for _ in range(40):
        middle = (low + high) / 2
        found = rates_at(middle)
        left = np.abs(at_low - found) > np.abs(found - at_high)
        low, at_low = np.where(left, low, middle), np.where(left, at_low, found)
        high, at_high = np.where(left, middle, high), np.where(left, found, at_high)
    return bool(((np.abs(rates_at(low) - rates_at(high)) > 1e-3 * whole) & (whole > 0)).any())
