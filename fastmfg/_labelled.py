"""A solution as an xarray Dataset."""

from typing import TYPE_CHECKING, Any

import numpy as np

from ._extras import require

if TYPE_CHECKING:
    from ._solution import Solution


def to_xarray(solution: "Solution") -> Any:
    xarray, grid = require("xarray", "to_xarray"), solution.grid
    coordinates: dict[str, Any]
    if grid:
        coordinates = dict(zip("xyz", grid.axes, strict=False))
    else:
        coordinates = {"state": _index(solution.labels or range(solution.u.shape[-1]))}
    states, time = tuple(coordinates), () if solution.t is None else ("t",)
    names = ("u", "theta", "density") if grid else ("u", "theta")
    variables: dict[str, Any] = {name: (time + states, getattr(solution, name)) for name in names}
    if time:
        coordinates["t"] = solution.t
    if grid and grid.mask is not None:
        coordinates["free"] = (states, grid.mask)
    if solution.exit_mass is not None:
        coordinates["exit"] = _index(solution.exits)
        variables["exit_mass"] = ((*time, "exit"), solution.exit_mass)
    facts = {
        name: getattr(solution, name)
        for name in ("residual", "iterations", "method", "scheme", "k")
    }
    # NetCDF attributes can hold neither None nor a bool.
    facts = {name: value for name, value in facts.items() if value is not None}
    return xarray.Dataset(variables, coordinates, {"converged": int(solution.converged), **facts})


def _index(labels: Any) -> Any:
    """One entry per label, even if labels are tuples or of mixed types."""
    if len({type(label) for label in labels}) == 1 and np.isscalar(labels[0]):
        return np.array(labels)
    return np.fromiter(labels, object, len(labels))
