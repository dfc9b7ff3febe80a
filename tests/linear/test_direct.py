"""Banded and multifrontal elimination, against SciPy."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.linalg import spsolve

from fastmfg._linear.direct import Factors
from fastmfg._states.stencil import Stencil


def box(shape, mode):
    numbers = np.arange(np.prod(shape)).reshape(shape)
    return np.array(
        [
            numbers.take(np.arange(side) + step, axis, mode=mode).ravel()
            for axis, side in enumerate(shape)
            for step in (1, -1)
        ]
    )


GRAPHS = {
    "ladder": box((2, 40), "clip"),
    "strip": box((12, 30), "clip"),
    "square": box((2, 30, 27), "clip"),
    "torus": box((25, 30), "wrap"),
    "two squares": np.hstack((box((30, 30), "clip"), box((30, 30), "clip") + 900)),
    "random": np.random.default_rng(0).integers(300, size=(3, 300)),
}


@given(st.sampled_from(list(GRAPHS)), st.integers(0, 1000), st.booleans())
def test_solves_agree_with_superlu(name, seed, transposed):
    stencil, random = Stencil(GRAPHS[name], 0), np.random.default_rng(seed)
    rates = 10 ** random.uniform(-2, 2, stencil.targets.shape)
    rates *= random.random(rates.shape) < 0.7
    leak, right = random.uniform(0.01, 1, stencil.size), random.normal(size=stencil.size)
    jumps = stencil.matrix(rates)
    matrix = sp.csc_array(sp.diags_array(leak + jumps.sum(axis=1)) - jumps)
    factors = Factors(stencil)
    factors.factor(rates, leak)
    wanted = spsolve(matrix.T if transposed else matrix, right)
    assert factors.solve(right, transposed=transposed) == pytest.approx(wanted, rel=1e-8, abs=1e-10)


@pytest.mark.parametrize("shape", [(2, 40), (30, 30)])
def test_a_vanishing_leak_gives_the_stationary_distribution_in_its_far_tails(shape):
    stencil = Stencil(box(shape, "clip"), 0)
    rates = np.ones(stencil.targets.shape) * [[1.0], [1.0], [1.0], [10.0]]
    factors = Factors(stencil)
    factors.factor(rates, np.full(stencil.size, 1e-90))
    theta = factors.solve(np.full(stencil.size, 1e-90), transposed=True).reshape(shape)
    assert theta[:, 1:] / theta[:, :-1] == pytest.approx(0.1, rel=1e-12)
    assert theta.sum() == pytest.approx(stencil.size, rel=1e-12)
