"""Krylov methods on the solvers' arrays.

SciPy's allocate at every iteration and do their vector work on one thread, which costs more here
than the sweeps do. Each method solves S x = r from x = 0, may overwrite r, and returns the factor
by which it reduced the residual. `weights` holds the weight of each row in the norm.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy.linalg import solve_triangular

from fastmfg._support.threads import run
from fastmfg._support.vectors import Workspace, assign, clear, combine, dots
from fastmfg.kernels import vectors
from fastmfg.kernels.jit import Floats

#: apply(x, out) sets out = S x.
Operator = Callable[[Floats, Floats], None]

# GMRES is the most robust, and is used where a long recurrence fits in this many doubles.
BASIS_MEMORY = 2**22
_SHORTEST_RECURRENCE, _LONGEST_RECURRENCE = 30, 120


def conjugate_gradients(
    complement: Operator, metric: Floats, r: Floats, x: Floats, rtol: float, limit: int,
    workspace: Workspace, advanced: Callable[[float], None],
) -> float:  # fmt: skip
    """For S = I - `complement`, self-adjoint and positive in the semi-definite `metric`.

    Vectors have a leading row of zeros, which `metric` lacks. `advanced` is told the length of
    each step along the vector that `complement` last saw.
    """
    p, q = (workspace.take(f"krylov {k}", *r.shape) for k in range(2))
    sums, work = np.empty((2, len(metric))), r.size
    assign(p, r)
    clear(x)
    run(vectors.weighted_squares, work, metric, r[1:], sums)
    energy, first = sums.sum(axis=1)
    last = first
    for _ in range(limit):
        if not last > rtol**2 * first:
            break
        complement(p, q)
        run(vectors.finish_operator, work, metric, p[1:], q[1:], sums[0])
        curvature = sums[0].sum()
        # What the metric cannot see, S leaves unchanged: one plain step solves it.
        length = energy / curvature if curvature > 0 else 1.0
        advanced(length)
        run(vectors.conjugate_step, work, length, metric, p[1:], q[1:], x[1:], r[1:], sums)
        previous, (energy, last) = energy, sums.sum(axis=1)
        if last > rtol**2 * first:
            combine(1.0, r, energy / previous if previous > 0 else 0.0, p)
    return math.sqrt(last / first) if first else 0.0


def solve_general(
    apply: Operator, weights: Floats, r: Floats, x: Floats, rtol: float, limit: int,
    workspace: Workspace, memory: int = BASIS_MEMORY,
) -> float:  # fmt: skip
    """For any S; `limit` counts its applications."""
    length = min(memory // r.size, _LONGEST_RECURRENCE)
    clear(x)
    reduction = 1.0
    while length >= _SHORTEST_RECURRENCE:
        gain = _gmres(apply, weights, r, x, rtol / reduction, min(length, limit), workspace, length)
        reduction, limit = reduction * gain, limit - length
        if limit <= 0 or not reduction > rtol:
            return reduction
        if gain > 0.05:  # restarts lose too much
            break
    return reduction * _bicgstab(apply, weights, r, x, rtol / reduction, limit, workspace)


def _bicgstab(
    apply: Operator, weights: Floats, r: Floats, x: Floats, rtol: float, limit: int,
    workspace: Workspace,
) -> float:  # fmt: skip
    """Adds to x."""

    def dot(a: Floats, b: Floats) -> float:
        return (dots(a, b) * weights).sum()  # a NumPy number, whose overflow raises nothing

    p, v, t, shadow = (workspace.take(f"krylov {k}", *r.shape) for k in range(4))
    first = last = rho = dot(r, r)
    restart = True
    for _ in range(max(limit // 2, 1)):
        if not last > rtol**2 * first:
            break
        if restart:
            assign(p, r)
            assign(shadow, r)
            rho = last
        apply(p, v)
        alpha = rho / (dot(shadow, v) or rho)
        combine(alpha, p, 1.0, x)
        combine(-alpha, v, 1.0, r)
        last = dot(r, r)
        if not last > rtol**2 * first:
            break
        apply(r, t)
        along, size = dot(t, r), dot(t, t) or 1.0
        # Sleijpen and van der Vorst's bound on ω keeps the recurrence accurate.
        omega = math.copysign(max(abs(along) / size, 0.3 * math.sqrt(last / size)), along)
        if not 0 < abs(omega) < math.inf:  # a breakdown: x is as good as it gets
            break
        combine(omega, r, 1.0, x)
        combine(-omega, t, 1.0, r)
        last = dot(r, r)
        if last > rtol**2 * first:
            previous, rho = rho, dot(shadow, r)
            restart = abs(rho) < 1e-14 * math.sqrt(first * last)
            combine(-omega, v, 1.0, p)
            combine(1.0, r, 0.0 if restart else rho / previous * alpha / omega, p)
    return math.sqrt(last / first) if first else 0.0


def _gmres(
    apply: Operator, weights: Floats, r: Floats, x: Floats, rtol: float, limit: int,
    workspace: Workspace, length: int,
) -> float:  # fmt: skip
    """One cycle, added to x. If it falls short, r becomes the residual."""
    scale = np.sqrt(weights)[..., None]
    basis, trial = workspace.take("basis", length + 1, *r.shape, grows=False), np.empty(r.shape)
    flat = basis.reshape(length + 1, -1)
    np.multiply(r, scale, out=basis[0])
    first = math.sqrt(dots(flat[:1], flat[:1])[0])
    if not 0 < first < math.inf:
        return 0.0 if first == 0 else math.nan
    basis[0] /= first
    triangle, column, rotations = np.zeros((limit, limit)), np.empty(limit), np.empty((limit, 2))
    projection = [first]
    for k in range(limit):
        apply(np.divide(basis[k], scale, out=trial), basis[k + 1])
        basis[k + 1] *= scale
        vectors.extend_basis(flat[: k + 2], rotations, column)
        if not column[k] > 0:
            break
        triangle[: k + 1, k] = column[: k + 1]
        cosine, sine = rotations[k]
        projection[k:] = cosine * projection[k], -sine * projection[k]
        if abs(projection[-1]) <= rtol * first:
            break
    size, reduction = len(projection) - 1, abs(projection[-1]) / first
    if size == 0:
        return math.nan
    shares = solve_triangular(triangle[:size, :size], projection[:size], check_finite=False)
    change = np.einsum("k,k...->...", shares, basis[:size]) / scale
    x += change
    if reduction > rtol:
        apply(change, trial)
        r -= trial
    return reduction
