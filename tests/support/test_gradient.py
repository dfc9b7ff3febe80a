"""The gradient of a user's function of θ: exact, and in a few calls where it can be traced."""

import math

import numpy as np
import pytest

from fastmfg._support.functions.gradient import gradient

A = np.linspace(-1, 2, 200)
X = np.random.default_rng(0).uniform(0.1, 1, 200) / 110
MEAN = X @ A
TRACED = {
    "sum": (lambda x: (x * A).sum(), A),
    "float": (lambda x: math.exp(float(np.dot(A, x))), math.exp(MEAN) * A),
    "variance": (lambda x: x @ (A - x @ A) ** 2, (A - MEAN) ** 2 - 2 * (X @ (A - MEAN)) * A),
    "mask": (lambda x: x[A > 0].sum() * x[3], (A > 0) * X[3] + X[A > 0].sum() * (A[3] == A)),
    "marginal": (lambda x: x.reshape(2, -1).sum(axis=0) @ A[:100], np.tile(A[:100], 2)),
    "entropy": (lambda x: np.sum(np.where(A > 0, x * np.log(x), 0)), (A > 0) * (np.log(X) + 1)),
    "average": (lambda x: np.average(A, weights=x), (A - MEAN / X.sum()) / X.sum()),
}


@pytest.mark.parametrize("name", TRACED)
def test_sums_take_a_few_calls(name):
    (function, wanted), calls = TRACED[name], []
    found = gradient(lambda x: calls.append(0) or np.array([function(x)]), X)
    assert found[0] == pytest.approx(wanted, abs=1e-7)
    assert len(calls) < 15


def test_what_cannot_be_traced_is_still_right():
    found = gradient(lambda x: np.array([np.cumsum(x)[150], x.sum()]), X)
    assert found == pytest.approx(np.array([np.arange(200) <= 150, np.ones(200)]), abs=1e-6)
