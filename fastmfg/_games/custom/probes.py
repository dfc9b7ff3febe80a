"""Finding out what a custom Hamiltonian depends on, by trying it."""

import numpy as np

from fastmfg._games.custom.hamiltonian import Hamiltonian, Trial
from fastmfg._games.protocol import Mixing, Point, Terms
from fastmfg.kernels.jit import Floats

# Jumps are sought at these multiples of the differences of u, along four lines each.
_REACHES = np.repeat([3.0, 1e2, 1e4, 1e6], 4)


def structure(hamiltonian: Hamiltonian, trial: Trial, times: Floats) -> tuple[bool, bool]:
    """Whether each rate seems to depend on its own edge alone, and whether states seem to read
    other states' θ. A wrong guess only slows Newton's method: residuals never rely on it.
    """
    generator = np.random.default_rng(0)
    picks = np.linspace(0, len(times) - 1, 4 if hamiltonian.space.size > 256 else 32).astype(int)
    times, aggregates = times[picks], trial.aggregates[picks]
    theta = trial.at.theta[picks]
    theta = theta * generator.uniform(0.5, 1.5, theta.shape)
    scales = np.resize([1.0, 1e-2, 30.0, 1e-4], len(picks))[:, None]
    u = generator.standard_normal(theta.shape) * scales
    trial = Trial(Point(u, theta, theta), aggregates)
    before = hamiltonian.values(trial, times)

    def differs(a: Floats, b: Floats) -> bool:
        return bool(((a != b) & np.isfinite(a) & np.isfinite(b)).any())

    others = theta * generator.uniform(0.1, 3.0, theta.shape)
    after = hamiltonian.values(trial._replace(others=others), times)
    far = differs(before.h, after.h) or differs(before.rates, after.rates)
    position = np.arange(len(hamiltonian.slots)) - hamiltonian.indptr[hamiltonian.sources]
    for bit in range(int(position.max(initial=0)).bit_length()):
        for side in (0, 1):
            moved = (position >> bit & 1) == side
            after = hamiltonian.values(trial._replace(offsets=-0.3 * scales * moved), times)
            kept = [hamiltonian.per_edge(t.rates)[:, ~moved] for t in (before, after)]
            if differs(*kept):
                return False, far
    return True, far


def first_mixing(hamiltonian: Hamiltonian, u: Floats, theta: Floats, here: Terms) -> Mixing | None:
    """Follow random lines through u. If a rate jumps on the way, say how to start mixing."""
    times = here.times
    picks = np.linspace(0, len(times) - 1, len(_REACHES)).astype(int)
    u, theta, times = u[picks], theta[picks], times[picks]
    aggregates, sources = hamiltonian.aggregate(theta, times), hamiltonian.sources
    differences, generator = hamiltonian.differences(u), np.random.default_rng(0)
    # A flat u says nothing about where the jumps are, but the costs do.
    typical = max(np.abs(differences).mean(), 1e-3 * np.abs(here.h).mean()) or 1.0
    reach = _REACHES[:, None] * (np.abs(differences) + typical)
    slant = reach * generator.uniform(0.5, 1.0, reach.shape)
    # Half of the lines weigh moving against staying, and half one edge against another.
    slant[::2] *= generator.choice((-1.0, 1.0), slant[::2].shape)

    def rates_at(s: Floats) -> Floats:
        trial = Trial(Point(u, theta, theta), aggregates, offsets=s[:, sources] * slant)
        return np.nan_to_num(
            hamiltonian.per_edge(hamiltonian.values(trial, times).rates), posinf=0.0
        )

    def apart(a: Floats, b: Floats) -> Floats:
        return np.array([np.bincount(sources, row, u.shape[1]) for row in np.abs(a - b)])

    # Bisect every state towards where its rates are least straight: only a jump survives that.
    centre, radius = np.zeros(u.shape), 1.0
    at_low, at_centre, at_high = (rates_at(centre + side) for side in (-1, 0, 1))
    seen = np.stack((at_low, at_centre, at_high), axis=1)
    whole = apart(at_low, at_centre) + apart(at_centre, at_high)
    while (radius := radius / 2) > 1e-10:
        below, above = rates_at(centre - radius), rates_at(centre + radius)
        left = apart(2 * below, at_low + at_centre) > apart(2 * above, at_centre + at_high)
        centre += np.where(left, -radius, radius)
        at_low, at_centre, at_high = np.where(
            left[:, sources], (at_low, below, at_centre), (at_centre, above, at_high)
        )
    jumping = apart(at_low, at_high) > 1e-4 * whole
    if not jumping.any():
        return None
    scale = typical * max((_REACHES[:, None] * np.abs(centre))[jumping].min(), 1.0)
    # The nearest reach at which a rate changes gives its range.
    spans = np.ptp(seen.reshape(len(_REACHES) // 4, 12, -1), axis=1)
    spans = spans[np.argmax(spans > 0, axis=0), np.arange(spans.shape[1])]
    ranges = np.full(2 * hamiltonian.links.count, spans.max())
    ranges[hamiltonian.slots[spans > 0]] = spans[spans > 0]
    return Mixing(scale, here.rates, ranges.reshape(2, -1), scale)
