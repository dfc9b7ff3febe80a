"""From an economy's stencil to links."""

import itertools

import numpy as np
import scipy.sparse as sp

from fastmfg._states.links import Links, graph_links
from fastmfg._states.stencil import Stencil
from fastmfg.kernels.jit import Floats


class Layout:
    """A tie between two directions couples u at both their targets, so those are linked too."""

    def __init__(
        self, stencil: Stencil, pairs: list[tuple[int, int]], links: Links | None = None
    ) -> None:
        """Any `links` that are given must hold all edges."""
        size, targets, self._pairs = stencil.size, stencil.targets.astype(np.int64), pairs
        tails = np.concatenate(
            [np.broadcast_to(np.arange(size), targets.shape), targets[[e for e, _ in pairs]]]
        )
        heads = np.concatenate([targets, targets[[f for _, f in pairs]]])
        used = np.flatnonzero(tails != heads)
        edges, which = np.unique((tails * size + heads).flat[used], return_inverse=True)
        if links is None:
            self.links, places = graph_links(size, *np.divmod(edges, size))
        else:
            numbers = links.matrix(np.arange(1, 2 * links.count + 1).reshape(2, -1))
            self.links, places = links, numbers[np.divmod(edges, size)] - 1
        entries = np.ones(len(used)), (used, places[which])
        #: From a number for each slot, and then for each pair, to (2, links).
        self._scatter = sp.csr_array(entries, shape=(tails.size, 2 * self.links.count))
        self._of_slots, self._slots = self._scatter[: targets.size], len(targets)

    def on_links(self, values: Floats) -> Floats:
        """From (steps, slots, d) to (steps, 2, links)."""
        flat = values.reshape(len(values), -1) @ self._of_slots
        return np.ascontiguousarray(flat).reshape(len(values), 2, -1)

    def curvature(self, bends: Floats) -> Floats:
        """The weights of the Laplacian whose energy is Σ bends[e, f] δu_e δu_f over the states.

        `bends` is (steps, slots, slots, d) for the steered slots, and δu_e is the difference along
        slot e. The pairs come in by 2 δu_e δu_f = δu_e² + δu_f² - (δu_e - δu_f)².
        """
        steps, steered, _, size = bends.shape
        weights = np.zeros((steps, self._slots + len(self._pairs), size))
        weights[:, :steered] = np.einsum("neei->nei", bends)
        for k, (e, f) in enumerate(self._pairs, start=self._slots):
            shared = (bends[:, e, f] + bends[:, f, e]) / 2
            weights[:, e] += shared
            weights[:, f] += shared
            weights[:, k] = -shared
        return (weights.reshape(steps, -1) @ self._scatter).reshape(steps, 2, -1).sum(axis=1)


def lay_out(stencil: Stencil, slots: list[list[int]]) -> Layout:
    """`slots` are those that each control steers."""
    if "links" not in stencil.analyses:
        pairs = {pair for own in slots for pair in itertools.combinations(sorted(set(own)), 2)}
        stencil.analyses["links"] = Layout(stencil, sorted(pairs))
    return stencil.analyses["links"]
