"""fastmfg beside other solvers of the same equations.

    pip install --no-deps mfgsolver==0.4.4    # it pins NumPy below 2, but runs on 2.x
    python -m benchmarks.peers [case ...]

mfgsolver's policy iteration is tried with several dampings. Its best setting is then timed through
its own `solve`, for just the iterations that reach an error of 1e-7. That method also logs
residuals, so the time of its three solution steps alone is given too.
"""

import contextlib
import io
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.integrate import solve_bvp

import fastmfg as mfg

from .measure import best_time
from .problems import CASES, line
from .reference import Floats

NODES, STEPS, ERROR, MOST_ITERATIONS = 256, 64, 1e-7, 60
DAMPINGS = (1.0, 0.7, 0.5, 0.3)


def paradigm_by_bvp(tol: float = 1e-9, nodes: int = 451) -> Any:
    """The paper's example in continuous time. Its rows are u₁, u₂ and θ₁."""

    def derivative(_: Floats, y: Floats) -> Floats:
        leave, join = np.maximum(y[0] - y[1], 0), np.maximum(y[1] - y[0], 0)
        return np.array(
            [leave**2 / 2 - y[2], join**2 / 2 - (1 - y[2]), join * (1 - y[2]) - leave * y[2]]
        )

    def ends(start: Floats, end: Floats) -> Floats:
        return np.array([start[2] - 0.8, end[0] - 4, end[1] - 2])

    guess = np.tile([[4.0], [2.0], [0.8]], nodes)
    return solve_bvp(derivative, ends, np.linspace(0, 8, nodes), guess, tol=tol, max_nodes=10**5)


def _error(u: Floats, density: Floats, exact: mfg.Solution) -> float:
    pairs = ((u, exact.u[:-1]), (density, exact.density[1:]))
    return max(np.abs(own - true).max() / np.abs(true).max() for own, true in pairs)


def _peer(name: str) -> Any:
    from mfgsolver import MfgBase

    case, x = CASES[name], np.arange(NODES) / NODES
    potential = case["potential"](x)
    terminal: Callable[[Floats], Floats] = case["terminal"] or np.zeros_like
    methods = {
        "M0_func": case["initial"],
        "UT_func": terminal,
        "F1_func": np.ones_like,
        "F2_func": lambda m: case["coupling"](m) + potential,
    }
    model = type("Case", (MfgBase,), {key: staticmethod(f) for key, f in methods.items()})
    return model(nv=case["viscosity"], Nx=NODES, Nt=STEPS, T=case["horizon"])


def _policy_iteration(name: str, damping: float, exact: mfg.Solution) -> tuple[float, int] | None:
    """The seconds in solution steps, and the iterations, to reach ERROR; or None."""
    peer, seconds, crowd = _peer(name), 0.0, 0.0
    for iteration in range(1, MOST_ITERATIONS + 1):
        began, policy = time.perf_counter(), [peer.QL, peer.QR]
        with np.errstate(all="ignore"):
            peer.solve_FP(policy)
            crowd = crowd + (damping if iteration > 1 else 1.0) * (peer.M - crowd)
            peer.solve_HJB(crowd, policy)
            peer.update_Q(peer.U, crowd)
        seconds += time.perf_counter() - began
        error = _error(peer.U, peer.M, exact)
        if error <= ERROR or not np.isfinite(error):
            return (seconds, iteration) if error <= ERROR else None
    return None


def compare(name: str) -> str:
    game = line(name, NODES, STEPS)
    exact, solution = mfg.solve(game, tol=1e-10), mfg.solve(game)
    assert _error(solution.u[:-1], solution.density[1:], exact) <= ERROR
    own = best_time(lambda: mfg.solve(game), 50)
    runs = [
        (*run, damping) for damping in DAMPINGS if (run := _policy_iteration(name, damping, exact))
    ]
    if not runs:
        return f"| `{name}` | {1e3 * own:.1f} ms | not in {MOST_ITERATIONS} iterations | | |"
    bare, iterations, damping = min(runs)

    def whole() -> None:
        with contextlib.redirect_stdout(io.StringIO()):
            _peer(name).solve(iterations, True, lambda n: (1 - damping, damping) if n else (0, 1))

    seconds = best_time(whole, 1)
    peer = f"{seconds:.2f} s ({iterations} iterations, damping {damping:g})"
    return f"| `{name}` | {1e3 * own:.1f} ms | {peer} | {seconds / own:,.0f} | {bare / own:,.0f} |"


def main() -> None:
    warnings.simplefilter("ignore")  # the peer's singular matrices and deprecations
    game = mfg.models.paradigm_shift()
    own, peer = best_time(lambda: mfg.solve(game), 200), best_time(paradigm_by_bvp, 20)
    print(
        f"paradigm shift {1e3 * own:.2f} ms, solve_bvp {1e3 * peer:.1f} ms: {peer / own:.0f} times"
    )
    print("| case | fastmfg | mfgsolver | ratio | without its logging |\n|---|---|---|---|---|")
    for name in sys.argv[1:] or CASES:
        print(compare(name), flush=True)


if __name__ == "__main__":
    main()
