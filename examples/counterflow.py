"""Two crowds cross in a corridor, and form lanes to keep out of each other's way.

python examples/counterflow.py [folder]
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import fastmfg as mfg

grid = mfg.Grid((60, 20), bounds=[(0, 3), (0, 1)], boundary="reflecting")


def crowd(door):
    """Each moment in the corridor costs 1, and each crowd has its own end to leave by."""
    return mfg.GridGame(grid, 0.03, potential=1.0, coupling=lambda m: 0.1 * m, exits=door)


# Walkers mind those who come towards them more than those who walk along.
corridor = mfg.Populations(
    {"east": crowd(lambda x, y: x > 2.95), "west": crowd(lambda x, y: x < 0.05)},
    coupling={"east": lambda west: 0.5 * west, "west": lambda east: 0.5 * east},
)
start = {
    "east": lambda x, y: np.exp(-12 * (x - 0.5) ** 2 - 4 * (y - 0.35) ** 2),
    "west": lambda x, y: np.exp(-12 * (x - 2.5) ** 2 - 4 * (y - 0.65) ** 2),
}
found = mfg.solve(corridor, initial=start, terminal=3.0, horizon=2.0, steps=30)

# Each crowd absorbs the light that is not its own colour.
inks = {"east": (0.1, 0.7, 1.0), "west": (1.0, 0.55, 0.1)}
figure, panels = plt.subplots(2, 2, figsize=(10, 4.2), layout="constrained")
for axes, n in zip(panels.flat, (0, 6, 12, 18), strict=True):
    ink = sum(np.multiply.outer(found[name].density[n].T, inks[name]) for name in found)
    axes.imshow(np.exp(-0.8 * ink), interpolation="bilinear", origin="lower", extent=(0, 3, 0, 1))
    axes.set_title(f"t = {found.t[n]:.1f}")
figure.suptitle("The orange crowd walks east, and the blue one west")

folder = Path(sys.argv[1] if len(sys.argv) > 1 else "figures")
folder.mkdir(parents=True, exist_ok=True)
figure.savefig(folder / "counterflow.png", dpi=100)
for name in found:
    print(f"{name}: {found[name].exit_mass[-1, 0]:.1%} have left")
