"""Nested dissection (George, 1973) of a graph given by a symmetric CSR pattern.

The states at one distance from a landmark separate the nearer from the farther ones, on any graph.
A *front* is a separator or an undivided piece: its own states, which are consecutive in the order
of elimination, and its border, the later states that its part of the graph touches.
"""

import numpy as np

from .jit import Ints, kernel


@kernel
def landmark_distances(indptr: Ints, indices: Ints, count: int) -> Ints:
    """(count, d): the steps from landmarks that lie far apart, such as a box's corners."""
    size = len(indptr) - 1
    found = np.full((count + 1, size), -1, np.int32)
    queue, nearest = np.empty(size, np.int32), np.full(size, size, np.int32)
    landmark = 0
    for k in range(count + 1):  # the first search only finds a remote state
        steps, head, tail, unseen = found[k], 0, 1, 0
        queue[0], steps[landmark] = landmark, 0
        while head < size:
            if head == tail:  # another component follows on
                while steps[unseen] >= 0:
                    unseen += 1
                queue[tail], steps[unseen] = unseen, steps[queue[tail - 1]] + 1
                tail += 1
            state = queue[head]
            head += 1
            for edge in range(indptr[state], indptr[state + 1]):
                if steps[indices[edge]] < 0:
                    queue[tail], steps[indices[edge]] = indices[edge], steps[state] + 1
                    tail += 1
        farthest = -1
        for i in range(size):
            nearest[i] = steps[i] if k < 2 else min(nearest[i], steps[i])
            if nearest[i] > farthest:
                landmark, farthest = i, nearest[i]
    return found[1:]


@kernel
def _best_cut(distances: Ints, states: Ints, counts: Ints) -> tuple[int, int]:
    """The landmark and distance that split these states evenly with few; -1 if none splits them."""
    best, cut = np.inf, (-1, -1)
    for k in range(len(distances)):
        low, high = len(counts), 0
        for state in states:
            level = distances[k, state]
            counts[level] += 1
            low, high = min(low, level), max(high, level)
        nearer = 0
        for level in range(low, high + 1):
            farther = len(states) - nearer - counts[level]
            if nearer and farther and (counts[level] + 0.5) / (nearer * farther) < best:
                best, cut = (counts[level] + 0.5) / (nearer * farther), (k, level)
            nearer += counts[level]
            counts[level] = 0
    return cut


@kernel
def dissect(distances: Ints, smallest: int) -> tuple[Ints, Ints, Ints]:
    """The order of elimination, where each front's own states start, and its number of children."""
    size = distances.shape[1]
    order, spare = np.arange(size), np.empty(size, np.int64)
    counts = np.zeros(size + 1, np.int64)
    starts, children = np.empty(2 * size + 2, np.int64), np.empty(2 * size + 1, np.int64)
    pending, fronts = [(0, size)], 0
    while pending:  # fronts are met from the last to the first
        low, high = pending.pop()
        k, level = _best_cut(distances, order[low:high], counts)
        starts[fronts], children[fronts] = low, 0
        if high - low > smallest and k >= 0:
            end = low
            for side in (-1, 1, 0):
                start = end
                for state in order[low:high]:
                    if np.sign(distances[k, state] - level) == side:
                        spare[end] = state
                        end += 1
                if side:
                    pending.append((start, end))
                starts[fronts], children[fronts] = start, 2
            for i in range(low, high):
                order[i] = spare[i]
        fronts += 1
    first = np.full(fronts + 1, size)
    for front in range(fronts):
        first[front] = starts[fronts - 1 - front]
    return order, first, children[:fronts][::-1].copy()


@kernel
def borders(
    indptr: Ints, indices: Ints, starts: Ints, children: Ints
) -> tuple[Ints, Ints, Ints, int]:
    """For a pattern in the order of elimination: where each front's border starts, the borders,
    their places in the parent front, and the room that the children's updates need at most.
    """
    fronts, size = len(children), len(indptr) - 1
    first, seen = np.zeros(fronts + 1, np.int64), np.full(size, -1)
    states, places = np.empty(2 * size, np.int32), np.empty(2 * size, np.int32)
    waiting, place = np.empty(fronts, np.int64), np.empty(size, np.int32)
    top = room = most = 0
    for front in range(fronts):
        start, end, count = starts[front], starts[front + 1], first[front]
        if count + size > len(states):
            states, places = np.concatenate((states, states)), np.concatenate((places, places))
        top -= children[front]
        for k in range(children[front] + 1):
            met = indices[indptr[start] : indptr[end]]
            if k < children[front]:
                met = states[first[waiting[top + k]] : first[waiting[top + k] + 1]]
                room -= len(met) ** 2
            for state in met:
                if state >= end and seen[state] != front:
                    seen[state], states[count] = front, state
                    count += 1
        first[front + 1] = count
        for state in range(start, end):
            place[state] = state - start
        for k in range(first[front], count):
            place[states[k]] = end - start + k - first[front]
        for child in waiting[top : top + children[front]]:
            for k in range(first[child], first[child + 1]):
                places[k] = place[states[k]]
        waiting[top] = front
        top += 1
        room += (count - first[front]) ** 2
        most = max(most, room)
    return first, states[: first[-1]], places[: first[-1]], most


@kernel
def place_edges(
    sources: Ints, targets: Ints, starts: Ints, first: Ints, border: Ints
) -> tuple[Ints, Ints, Ints]:
    """The edges grouped by the front that meets them first: where each group starts, the edges,
    and their places in the front's matrix, which has a last column for the leak.
    """
    fronts, size = len(starts) - 1, starts[-1]
    owner, groups = np.empty(size, np.int64), np.zeros(fronts + 2, np.int64)
    for front in range(fronts):
        owner[starts[front] : starts[front + 1]] = front
    for edge in range(len(sources)):
        if sources[edge] != targets[edge]:
            groups[owner[min(sources[edge], targets[edge])] + 2] += 1
    for front in range(fronts):
        groups[front + 2] += groups[front + 1]
    edges, places = np.empty(groups[-1], np.int64), np.empty(groups[-1], np.int64)
    for edge in range(len(sources)):
        if sources[edge] != targets[edge]:
            front = owner[min(sources[edge], targets[edge])]
            edges[groups[front + 1]] = edge
            groups[front + 1] += 1
    place = owner
    for front in range(fronts):
        own = starts[front + 1] - starts[front]
        for k in range(own):
            place[starts[front] + k] = k
        for k in range(first[front], first[front + 1]):
            place[border[k]] = own + k - first[front]
        stride = own + first[front + 1] - first[front] + 1
        for k in range(groups[front], groups[front + 1]):
            places[k] = place[sources[edges[k]]] * stride + place[targets[edges[k]]]
    return groups[:-1], edges, places
