"""Equilibria of continuous-time finite-state mean-field games."""

from ._check import check
from ._family import sweep
from ._files import load
from ._games.custom import CustomGame
from ._games.graph import GraphGame
from ._games.grid import GridGame
from ._grid import Grid
from ._solution import ConvergenceError, ConvergenceWarning, Solution
from ._solve import solve, solve_planning, solve_stationary

# isort: split
from . import models  # built on the names above

__version__ = "0.1.0"

__all__ = [
    "ConvergenceError",
    "ConvergenceWarning",
    "CustomGame",
    "GraphGame",
    "Grid",
    "GridGame",
    "Solution",
    "check",
    "load",
    "models",
    "solve",
    "solve_planning",
    "solve_stationary",
    "sweep",
]
