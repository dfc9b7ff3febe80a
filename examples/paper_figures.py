"""Redraw the figures of Gomes and Saúde, "Monotone numerical methods for finite-state MFGs".

    python examples/paper_figures.py [folder]

The paper does not give the starting guesses of its time-dependent runs, so these are our own.
"""

import sys
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import fastmfg as mfg

FOLDER = Path(sys.argv[1] if len(sys.argv) > 1 else "figures")
GAME = mfg.models.paradigm_shift()
STATES = ["state 1", "state 2"]
HORIZON, STEP = 8.0, 0.1


def run(solver, **options):
    """Every iterate of the paper's method, for a fixed number of steps."""
    iterates = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mfg.ConvergenceWarning)
        iterates.append(solver(GAME, **options | {"max_iter": 0}, strict=False))
        solver(GAME, **options, callback=iterates.append, strict=False)
    return iterates


def save(name, *panels):
    """Each panel is a title, the label of its horizontal axis, and a function that draws it."""
    size = (4.8 * len(panels), 3.6)
    figure, (row,) = plt.subplots(1, len(panels), figsize=size, layout="constrained", squeeze=False)
    for axes, (title, label, draw) in zip(row, panels, strict=True):
        draw(axes)
        axes.set(title=title, xlabel=label)
        if axes.get_legend_handles_labels()[0]:
            axes.legend(fontsize="small")
    figure.savefig(FOLDER / f"{name}.png", dpi=110)
    plt.close(figure)


def curves(x, y, label=None, level=None):
    def draw(axes):
        axes.plot(x, y, label=label)
        if level is not None:
            axes.plot(x, np.broadcast_to(level, x.shape), "k--", lw=1, label="exact")

    return draw


def decay(x, y):
    return lambda axes: axes.semilogy(x, y)


def evolution(iterates, quantity):
    """The quantity over t, for s from 0 to 20."""

    def draw(axes):
        for s in (0, 1, 2, 5, 10, 20):
            iterate = iterates[round(s / STEP)]
            axes.plot(
                iterate.t,
                quantity(iterate),
                color=plt.cm.viridis(np.sqrt(s / 22)),
                label=f"s = {s}",
            )

    return draw


def stationary_figures():
    s = np.linspace(0, 8, 301)

    def flow(u, **options):
        iterates = run(
            mfg.solve_stationary, guess=((0.8, 0.2), u), step=s[1], max_iter=300, **options
        )
        distance = [iterate.h1_distance((0.5, np.mean(u))) for iterate in iterates]
        return (
            np.array([it.theta for it in iterates]),
            np.array([it.u for it in iterates]),
            distance,
        )

    theta, u, distance = flow((4, 2))
    k = (theta - np.maximum(u - u[:, ::-1], 0) ** 2 / 2).mean(axis=1)
    save("01-stationary", ("θ", "s", curves(s, theta, STATES)), ("u", "s", curves(s, u, STATES)))
    save(
        "02-k-and-norm",
        ("k", "s", curves(s, k, level=0.5)),
        ("distance to the solution", "s", decay(s, distance)),
    )
    (free, *_), (theta, _, distance) = flow((5, 2), project=False), flow((5, 2))
    save(
        "03-positivity",
        ("θ without the projection", "s", curves(s, free, STATES)),
        ("θ with the projection", "s", curves(s, theta, STATES)),
    )
    save("04-projected-norm", ("distance to the solution", "s", decay(s, distance)))


def time_dependent_figures(first, name, steps, guess, exact=None, **data):
    t = np.linspace(0, HORIZON, steps + 1)
    share, values = guess(t)
    start = np.column_stack((share, 1 - share)), np.column_stack(values)
    options = {"steps": steps, "scheme": "gomes-saude", "step": STEP, "max_iter": round(100 / STEP)}
    iterates = run(mfg.solve, guess=start, **options, **data)
    theta, u = exact(t) if exact else (None, None)

    def pair(theta_now, u_now, s):
        return (
            (f"θ at s = {s}", "t", curves(t, theta_now, STATES, theta)),
            (f"u at s = {s}", "t", curves(t, u_now, STATES, u)),
        )

    last = iterates[-1]
    goal, shown = (
        ((theta, u[:, None]), iterates) if exact else (last, iterates[: len(iterates) // 2])
    )
    distance = [iterate.h1_distance(goal) ** 2 for iterate in shown]
    save(f"{first:02}-{name}-start", *pair(*start, 0))
    save(
        f"{first + 1:02}-{name}-flow",
        ("θ₁", "t", evolution(iterates, lambda it: it.theta[:, 0])),
        ("u₁ - u₂", "t", evolution(iterates, lambda it: it.u[:, 0] - it.u[:, 1])),
    )
    save(f"{first + 2:02}-{name}-end", *pair(last.theta, last.u, 100))
    title = f"squared H¹ distance to the {'solution' if exact else 'iterate at s = 100'}"
    save(f"{first + 3:02}-{name}-norm", (title, "s", decay(STEP * np.arange(len(shown)), distance)))
    save(
        f"{first + 4:02}-{name}-hamiltonian",
        ("H", "t", evolution(iterates, mfg.Solution.hamiltonian)),
    )


FOLDER.mkdir(parents=True, exist_ok=True)
stationary_figures()
time_dependent_figures(
    5,
    "symmetric",
    450,
    lambda t: (0.5 + 0.3 * np.sin(np.pi * t / 16), (3 + (8 - t) / 8, 3 + 0 * t)),
    lambda t: (0.5, 3 + (8 - t) / 2),
    initial=(0.5, 0.5),
    terminal=3,
)
# Values this far apart drive θ to the edge of the simplex, where the projection holds it.
time_dependent_figures(
    10, "projected", 500, lambda t: (0.8 + 0 * t, (4 + 2.5 * np.cos(np.pi * t / 16), 2 + 0 * t))
)
print(f"wrote the figures to {FOLDER}")
