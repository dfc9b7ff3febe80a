"""Each kernel against plain NumPy or SciPy, on one thread and on several."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

import fastmfg as mfg
from benchmarks import baseline
from benchmarks.problems import network_edges
from fastmfg._games.protocol import Point
from fastmfg._states.links import entry_rows, graph_links
from fastmfg._states.resample import Resampler
from fastmfg._support.threads import run
from fastmfg._support.vectors import peaks
from fastmfg.kernels.simplex import project_rows
from tests.common import TAU

seeds = st.integers(0, 2**32 - 1)


@pytest.mark.parametrize("shape", [(3, 2), (5, 9), (4, 1500), (9, 9001)])
def test_hamiltonian_matches_numpy(shape):
    u, theta = np.random.default_rng(0).random((2, *shape))
    terms = mfg.GridGame(mfg.Grid(shape[1]), 0.3)._discrete.terms(
        Point(u, theta, theta), np.zeros(len(u))
    )
    h, flow, (right, left) = baseline.hamiltonian(u, theta, 0.3)
    rates = np.stack((right, np.roll(left, -1, axis=1)), axis=1)
    for found, expected in ((terms.h, h), (terms.flow, flow), (terms.rates, rates)):
        np.testing.assert_allclose(found, expected, atol=1e-13 * np.abs(expected).max())


@given(seeds, st.integers(2, 60), st.floats(0.02, 1))
def test_operators_match_sparse_matrices(seed, size, density):
    random = np.random.default_rng(seed)
    sources, targets = np.nonzero(
        (random.random((size, size)) < density) & ~np.eye(size, dtype=bool)
    )
    links, slots = graph_links(size, sources, targets)
    rates, x = np.zeros((1, 2, links.count)), random.normal(size=(1, size))
    rates.reshape(-1)[slots] = values = random.random(len(slots))
    moves = sp.csr_array((values, (sources, targets)), shape=(size, size)).toarray()
    generator, joined = moves - np.diag(moves.sum(axis=1)), moves + moves.T
    laplacian = np.diag(joined.sum(axis=1)) - joined
    np.testing.assert_allclose(links.generator(rates, x), x @ generator.T, atol=1e-12)
    np.testing.assert_allclose(links.transport(rates, x), x @ generator, atol=1e-12)
    np.testing.assert_allclose(links.laplacian(rates.sum(axis=1), x), x @ laplacian, atol=1e-12)


def test_links_in_several_tiles_match_sparse_matrices():
    moves = network_edges(7000)
    links, slots = graph_links(7000, entry_rows(moves), moves.indices)
    rates, x = np.zeros((1, 2, links.count)), np.random.default_rng(0).normal(size=7000)
    rates.reshape(-1)[slots] = moves.data
    expected = moves @ x - moves.sum(axis=1) * x
    np.testing.assert_allclose(links.generator(rates, x[None])[0], expected, atol=1e-10)


@given(seeds, st.integers(1, 200), st.floats(1e-3, 100))
def test_projection_matches_sorting(seed, size, spread):
    x = np.random.default_rng(seed).normal(1 / size, spread / size, (3, size))
    expected = baseline.project(x)
    run(project_rows, 0, x, np.ones(3))
    np.testing.assert_allclose(x, expected, atol=1e-12)


@pytest.mark.parametrize("size", [3, 100_000])
def test_a_nan_is_never_lost(size):
    x = np.ones((2, size))
    x[1, size // 2] = np.nan
    assert peaks(x)[0] == 1 and np.isnan(peaks(x)[1])
    run(project_rows, x.size, x, np.ones(2))
    assert np.isnan(x[1]).any()


def test_interpolation_is_fourth_order_and_averages_keep_constants():
    def error(side):
        coarse, fine = mfg.Grid((side, side + 3)), mfg.Grid((3 * side + 1, 2 * side))
        waves = [
            np.sin(TAU * x) * np.cos(TAU * y) for x, y in (coarse.coordinates, fine.coordinates)
        ]
        resampler = Resampler(coarse, fine)
        np.testing.assert_allclose(resampler.average(np.full(waves[1].size, 3.0)), 3.0)
        return np.abs(resampler.refine(waves[0].ravel()) - waves[1].ravel()).max()

    assert error(16) / error(32) > 12
