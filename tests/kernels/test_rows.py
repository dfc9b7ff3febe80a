"""The kernels behind non-local costs, against plain NumPy."""

import numpy as np
import pytest

from fastmfg._support.threads import run
from fastmfg.kernels import differences, modes


@pytest.mark.parametrize(("rows", "count"), [(1, 0), (1, 1), (8, 4), (9, 6), (19, 15)])
def test_products_with_a_table(rows, count):
    random = np.random.default_rng(rows)
    x, table, shares = (
        random.normal(size=(rows, 37)),
        random.normal(size=(count, 37)),
        np.empty((rows, count)),
    )
    run(modes.project, 0, x, table, shares)
    np.testing.assert_allclose(shares, x @ table.T, atol=1e-13)
    run(modes.superpose, 0, shares, table, total := x.copy())
    np.testing.assert_allclose(total, x + shares @ table, atol=1e-12)


def test_differences():
    (a, b, c), scales = np.random.default_rng(0).normal(size=(3, 4, 21)), np.arange(4.0)
    b[1, 2] = np.nan
    run(differences.displace, 0, a, scales, b, out := np.empty(a.shape))
    np.testing.assert_allclose(out, np.maximum(a + scales[:, None] * b, 0), atol=1e-14)
    run(differences.add_difference, 0, scales, a, b, out := c.copy())
    np.testing.assert_allclose(out, c + scales[:, None] * (a - b), atol=1e-14)
