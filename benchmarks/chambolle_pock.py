"""A peer for pure transport: Chambolle and Pock's iteration on the Benamou-Brenier problem.

Density and momentum live on staggered grids in the unit cube of time and space. Each iteration
projects onto the continuity equation by cosine transforms, and takes the proximal map of
|momentum|² / (2 density) at the cell centres. Plain NumPy and SciPy.
"""

import numpy as np
from scipy.fft import dctn, idctn

from .reference import Floats

# Newton steps on the cubic of the proximal map, each from the last iteration's root.
_CUBIC_STEPS = 3
# The primal and the dual step; their product must be below 1.
_PRIMAL_STEP, _DUAL_STEP = 3.0, 0.33


def _sides(faces: Floats, axis: int) -> tuple[Floats, Floats]:
    before = (slice(None),) * axis
    return faces[(*before, slice(None, -1))], faces[(*before, slice(1, None))]


def _centres(fields: list[Floats]) -> list[Floats]:
    return [0.5 * np.add(*_sides(faces, axis)) for axis, faces in enumerate(fields)]


def _project(fields: list[Floats], eigenvalues: Floats) -> None:
    """Onto the fields without divergence, whose values on the boundary stay."""
    shape = eigenvalues.shape
    divergence = sum(np.diff(faces, axis=axis) * shape[axis] for axis, faces in enumerate(fields))
    potential = idctn(dctn(divergence, norm="ortho") / eigenvalues, norm="ortho")
    for axis, faces in enumerate(fields):
        faces[(slice(None),) * axis + (slice(1, -1),)] += (
            np.diff(potential, axis=axis) * shape[axis]
        )


def _onto_paraboloid(dual: list[Floats], root: Floats) -> None:
    """Project onto a + |b|²/2 ≤ 0, with the multiplier `root`."""
    a, *b = dual
    half_square = 0.5 * sum(part * part for part in b)
    for _ in range(_CUBIC_STEPS):
        shrink = 1 / (1 + root)
        term = half_square * shrink * shrink
        np.maximum(root + (a - root + term) / (1 + 2 * term * shrink), 0.0, out=root)
    a -= root
    for part in b:
        part /= 1 + root


def transport_cost(initial: Floats, target: Floats, steps: int, iterations: int) -> float:
    """Twice the kinetic cost between two densities, as far as these iterations find it."""
    shape = steps, *initial.shape
    waves = [(2 * side * np.sin(np.pi * np.arange(side) / (2 * side))) ** 2 for side in shape]
    eigenvalues = sum(np.meshgrid(*waves, indexing="ij"), np.zeros(shape))
    eigenvalues.flat[0] = np.inf
    fields = [np.zeros(np.add(shape, extra)) for extra in np.eye(len(shape), dtype=int)]
    fields[0] = np.linspace(initial / initial.mean(), target / target.mean(), steps + 1)
    _project(fields, eigenvalues)
    dual, root = [np.zeros(shape) for _ in shape], np.zeros(shape)
    earlier = centres = _centres(fields)
    for _ in range(iterations):
        for part, now, before in zip(dual, centres, earlier, strict=True):
            part += _DUAL_STEP * (2 * now - before)
        _onto_paraboloid(dual, root)
        for axis, (faces, part) in enumerate(zip(fields, dual, strict=True)):
            inner = faces[(slice(None),) * axis + (slice(1, -1),)]
            inner -= 0.5 * _PRIMAL_STEP * np.add(*_sides(part, axis))
        _project(fields, eigenvalues)
        earlier, centres = centres, _centres(fields)
    # The dual variable b is the velocity.
    return float((centres[0] * sum(part * part for part in dual[1:])).mean())
