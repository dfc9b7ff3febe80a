"""Turning a user's `guess` into a state, from any grid and any number of steps."""

from typing import Any

import numpy as np

from fastmfg._problems.in_time import TimeProblem
from fastmfg._problems.protocol import Problem
from fastmfg._results.solution import Solution
from fastmfg._states.resample import Resampler
from fastmfg._states.space import Space
from fastmfg.kernels.jit import Floats


def read_guess(guess: Any, problem: Problem, *, positive: bool) -> Floats:
    """A `positive` θ has no zeros, which a logarithmic cost could not take."""
    game = problem.game
    t = problem.mesh.t if isinstance(problem, TimeProblem) else None
    if isinstance(guess, Solution):
        theta, u = _from_solution(guess, game.space, t)
    elif isinstance(guess, tuple | list) and len(guess) == 2:
        theta, u = (_from_array(x, game.space, t) for x in guess)
    else:
        raise TypeError("guess must be an earlier solution or a pair (theta, u)")
    if not (np.isfinite(theta).all() and np.isfinite(u).all()):
        raise ValueError("guess must be finite")
    theta = np.maximum(theta, 0.0)
    if positive:
        theta[theta == 0] = 1e-14 / theta.shape[1]
    if game.exits is None and game.inflow is None:
        mass = theta.sum(axis=1, keepdims=True)
        if mass.min() < 1e-13:
            raise ValueError("guess is (theta, u), and its theta must have positive mass")
        theta /= mass
    state = problem.state(u, theta)
    if isinstance(problem, TimeProblem) and game.exits:
        left = np.maximum(problem.totals - state[1, 1:].sum(axis=1), 0.0)
        state[1, 1:][:, game.exits.states] += (left / len(game.exits.states))[:, None]
    return state


def _from_array(value: Any, space: Space, t: Floats | None) -> Floats:
    """(1 or times, states)."""
    if callable(value):
        return space.field(value, "guess")[None]
    array = space.array(value, "guess", t)
    if t is not None and array.shape == (len(t), *space.shape):
        return space.compress(array)
    if array.shape not in ((), space.shape):
        path = "" if t is None else f" or {(len(t), *space.shape)}"
        raise ValueError(f"guess must hold arrays of shape {space.shape}{path}, not {array.shape}")
    return space.compress(np.broadcast_to(array, space.shape))[None]


def _from_solution(solution: Solution, space: Space, t: Floats | None) -> tuple[Floats, Floats]:
    source = solution._space
    # A dead end has an infinite cost, which says nothing about another game.
    u = np.where(solution.u == np.inf, 0.0, solution.u)
    both = np.stack((solution.theta, u)).reshape(2, -1, *source.shape)
    if solution.t is not None:
        # A stationary state is closest to the middle of a long run.
        position = (np.array([0.5]) if t is None else t / t[-1]) * (len(solution.t) - 1)
        position = np.round(position, 9)
        low = np.minimum(position.astype(int), len(solution.t) - 2)
        share = (position - low).reshape(-1, *[1] * len(source.shape))
        both = (1 - share) * both[:, low] + share * both[:, low + 1]
    if source.grid and space.grid and source.grid.ndim == space.grid.ndim:
        both = _regrid(both, source, space)
    elif source.shape != space.shape:
        raise ValueError(
            f"guess has states of shape {source.shape}, and the game has {space.shape}"
        )
    theta, u = space.compress(space.arrange(both, source, "guess"))
    return theta, u


def _regrid(both: Floats, source: Space, target: Space) -> Floats:
    assert source.grid and target.grid
    if source.grid.mask is not None:
        from scipy.ndimage import distance_transform_edt

        nearest = distance_transform_edt(
            ~source.grid.mask, return_distances=False, return_indices=True
        )
        both = both[(..., *nearest)]
    if source.shape == target.shape and source.grid.bounds == target.grid.bounds:
        return both
    resampler, (theta, u) = Resampler(source.grid, target.grid), both.reshape(*both.shape[:2], -1)
    theta = resampler.refine(theta, positive=True) * (target.volume / source.volume)
    return np.stack((theta, resampler.refine(u))).reshape(2, -1, *target.shape)
