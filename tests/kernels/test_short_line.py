"""The kernels for short lines, against dense matrices in plain NumPy."""

import numpy as np
import pytest

from fastmfg._games.protocol import Quadratic
from fastmfg._methods.short_line.steps import LineSteps
from fastmfg._support.vectors import Workspace
from tests.common import python

STEPS, DT = 3, 0.1


def dense_newton(form, state, cost, slope):
    """The Jacobian and the residual in (u_0 ... u_{N-1}, θ_1 ... θ_N), on a ring."""
    (u, theta), size = state, state.shape[2]
    eye = np.eye(size)
    ahead = np.roll(eye, 1, axis=1)
    gradient = ahead - eye
    jacobian, residual = np.zeros((2, STEPS, size, 2, STEPS, size)), np.zeros((2, STEPS, size))
    for n in range(STEPS):
        p, mass = np.array([[1], [-1]]) * (gradient @ u[n]), theta[n + 1]
        chosen = form.mobility * np.maximum(-p, 0)
        (up, down), gains = form.base + chosen, (form.base + chosen / 2) * p
        generator = (np.diag(up) - ahead.T * down) @ gradient
        bend = (form.mobility * np.heaviside(-p, 0.5) * [mass, ahead @ mass]).sum(axis=0)
        residual[0, n] = u[n] - u[n + 1] - DT * (cost[n] + gains[0] + ahead.T @ gains[1])
        residual[1, n] = mass - theta[n] - DT * generator.T @ mass
        jacobian[0, n, :, 0, n], jacobian[1, n, :, 1, n] = (
            eye - DT * generator,
            eye - DT * generator.T,
        )
        jacobian[0, n, :, 1, n] = -DT * np.diag(slope[n])
        jacobian[1, n, :, 0, n] = DT * gradient.T @ (bend[:, None] * gradient)
        if n:
            jacobian[0, n - 1, :, 0, n] = jacobian[1, n, :, 1, n - 1] = -eye
    return jacobian, residual


def solved(jacobian, residual):
    return np.linalg.solve(jacobian.reshape(residual.size, -1), residual.ravel()).reshape(
        2, STEPS, -1
    )


# Segments that are equal or not, and shorter or longer than the squares that are copied at once.
@pytest.mark.parametrize("size", [16, 17, 23, 57, 64, 65, 139])
@pytest.mark.parametrize("closed", [True, False])
def test_a_step_is_that_of_the_dense_equations(size, closed):
    random = np.random.default_rng(size)
    base, mobility = 10 ** random.uniform(-1, 2, (2, 2, size))
    base[:, -1], mobility[:, -1] = closed * base[:, -1], closed * mobility[:, -1]
    form, state = Quadratic(base, mobility, None, None), random.random((2, STEPS + 1, size))
    state[0, :, 3] = state[0, :, 4]  # a tie
    cost, slope = random.random((2, STEPS, size))
    jacobian, residual = dense_newton(form, state, cost, slope)
    exact = solved(jacobian, residual)
    jacobian[0, :, :, 1] = 0.0
    swept = np.abs(solved(jacobian, residual)).max(axis=2)
    u_size = max(state[0, :-1].max(), swept[0].max())

    steps = LineSteps(form, STEPS, DT, Workspace())
    move = max(swept[0].max() / u_size, (swept[1] / state[1, 1:].max(axis=1)).max())
    assert steps.linearise(state, cost, slope) == pytest.approx((move, u_size), rel=1e-10)
    assert steps.solve(1e-13, 200) <= 1e-13
    u, change = state[0].copy(), np.empty((STEPS, size))
    steps.take(u, change)
    np.testing.assert_allclose([(state[0] - u)[:-1], change], exact, atol=1e-9)


def test_a_nan_is_never_taken_for_a_solution():
    form, state = Quadratic(*np.ones((2, 2, 20)), None, None), np.ones((2, STEPS + 1, 20))
    state[0, 1, 7] = np.nan
    steps = LineSteps(form, STEPS, DT, Workspace())
    steps.linearise(state, *np.ones((2, STEPS, 20)))
    assert np.isnan(steps.solve(1e-3, 10))


def test_the_python_twins_of_the_lanes_give_the_same_step():
    code = f"import {__name__} as t; t.test_a_step_is_that_of_the_dense_equations(75, True)"
    result = python("-c", code, NUMBA_DISABLE_JIT="1")
    assert result.returncode == 0, result.stderr
