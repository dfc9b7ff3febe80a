"""Reading a graph from a dense array, a sparse matrix, a DataFrame or a NetworkX graph."""

import sys
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from .. import _checks
from .._links import entry_rows

Labels = Sequence[Hashable] | None


def read_matrix(
    value: Any, name: str, labels: Labels = None, *, finite: bool = True
) -> tuple[sp.csr_array, Labels]:
    """A new CSR matrix of the positive off-diagonal entries, and the states' labels if any.

    With `labels`, an input that has its own is put in that order.
    """
    networkx = sys.modules.get("networkx")
    if networkx is not None and isinstance(value, networkx.Graph):
        labels = _agree(list(value), labels, name)
        if not labels:
            raise ValueError(f"{name} must have at least one state")
        value = networkx.to_scipy_sparse_array(value, nodelist=labels, dtype=float)
    elif hasattr(value, "columns") and set(value.columns) == set(value.index):
        labels = _agree(list(value.index), labels, name)
        value = value.loc[labels, labels]
    if not sp.issparse(value):
        value = _checks.real_array(value, name)
    elif value.dtype.kind not in "biuf":
        raise TypeError(f"{name} must hold real numbers, not {value.dtype}")
    if value.ndim != 2 or value.shape[0] != value.shape[1] or value.shape[0] == 0:
        raise ValueError(f"{name} must be a square matrix, not of shape {value.shape}")
    matrix = sp.csr_array(value.astype(np.float64, copy=sp.issparse(value)))
    matrix.sum_duplicates()
    sources = entry_rows(matrix)
    # Staying put is no move, so a generator's negative diagonal is as welcome as a zero.
    matrix.data[(sources == matrix.indices) & ~np.isnan(matrix.data)] = 0.0
    good = (matrix.data >= 0) & (np.isfinite(matrix.data) | (not finite))
    if not good.all():
        k = int(np.argmin(good))
        i, j = (repr(labels[s]) if labels else s for s in (sources[k], matrix.indices[k]))
        raise ValueError(
            f"{name} must be {'finite and ' * finite}non-negative, "
            f"but is {matrix.data[k]:g} from state {i} to state {j}"
        )
    matrix.eliminate_zeros()
    return matrix, labels


def _agree(own: list[Hashable], labels: Labels, name: str) -> list[Hashable]:
    if labels is not None and set(own) != set(labels):
        raise ValueError(f"{name} must have the same states as mobility")
    return own if labels is None else list(labels)
