import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import scipy.sparse as sp

import fastmfg as mfg
from benchmarks.problems import CASES
from benchmarks.reference import graph_reference, grid_reference

ROOT = Path(__file__).parent.parent
TAU = 2 * np.pi
PAIR = [[0, 1], [1, 0]]


def line_reference(name, nodes, discount=0.0):
    case = CASES[name]
    potential = case["potential"](np.arange(nodes) / nodes)
    return grid_reference(
        (1 / nodes,),
        (True,),
        np.ones(nodes, bool),
        case["viscosity"],
        lambda m, _: case["coupling"](m) + potential,
        discount,
    )


def random_graph(size, seed, discount=0.0, base=0.2, **options):
    """A strongly connected game, its reference, and an initial distribution."""
    random = np.random.default_rng(seed)
    edges = (random.random((size, size)) < 3 / size) + np.roll(np.eye(size), 1, axis=1)
    mobility = sp.csr_array(edges * (1 - np.eye(size)) * random.uniform(0.5, 2, (size, size)))
    potential = random.normal(size=size)
    game = mfg.GraphGame(
        mobility,
        base * mobility,
        coupling=lambda theta: size * theta,
        potential=potential,
        discount=discount,
        **options,
    )
    reference = graph_reference(
        mobility, base * mobility, lambda theta, _: size * theta + potential, discount
    )
    return game, reference, random.dirichlet(np.full(size, 3.0))


def assert_distribution(theta):
    """Each time step is non-negative, with mass 1."""
    assert theta.min() >= 0
    np.testing.assert_allclose(theta.reshape(len(theta), -1).sum(axis=1), 1, rtol=0, atol=1e-12)


def assert_same(one, other, tol=1e-7):
    for mine, theirs in ((one.u, other.u), (one.theta, other.theta)):
        np.testing.assert_allclose(mine, theirs, rtol=0, atol=tol * np.abs(theirs).max())


def python(*arguments, cwd=ROOT, **environment):
    """Run a fresh interpreter on the checkout."""
    environment = os.environ | {"PYTHONPATH": str(ROOT), "MPLBACKEND": "Agg"} | environment
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(command, cwd=cwd, env=environment, capture_output=True, text=True)
