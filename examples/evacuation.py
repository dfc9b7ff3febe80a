"""A crowd leaves a hall by a near, narrow door or a far, wide one.

python examples/evacuation.py [folder]
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import fastmfg as mfg


def free(x, y):
    partition = (np.abs(x - 1.2) < 0.03) & (y > 0.3)
    return ~partition & (np.hypot(x - 0.35, y - 0.3) > 0.09)


grid = mfg.Grid((80, 40), bounds=[(0, 2), (0, 1)], boundary="reflecting", mask=free)
doors = {
    "narrow door": lambda x, y: (x < 0.025) & (np.abs(y - 0.2) < 0.03),
    "wide door": lambda x, y: (x > 1.975) & (np.abs(y - 0.6) < 0.2),
}
# Each moment inside costs 1, and a crowd makes walking harder.
game = mfg.GridGame(grid, 0.02, potential=1.0, congestion=lambda m: 1 + m, exits=doors)
solution = mfg.solve(
    game, initial=lambda x, y: (np.abs(x - 0.8) < 0.3) & (y > 0.45), horizon=3.0, steps=60
)

figure, panels = plt.subplots(2, 2, figsize=(10, 5.2), layout="constrained")
colours = plt.cm.magma.with_extremes(bad="0.6")
for axes, n in zip(panels.flat, (0, 12, 26), strict=False):
    density = np.ma.masked_array(solution.density[n], ~grid.mask)
    image = axes.imshow(
        density.T, origin="lower", extent=(0, 2, 0, 1), cmap=colours, vmin=0, vmax=3
    )
    for k, door in enumerate(doors.values()):
        x, y = (axis[door(*grid.coordinates)] for axis in grid.coordinates)
        axes.plot(x, y, "s", color=f"C{k}", markersize=5)
    axes.set_title(f"density at t = {solution.t[n]:.2f}")
figure.colorbar(image, ax=panels[0])
panels[1, 1].plot(solution.t, solution.exit_mass, label=solution.exits)
panels[1, 1].set(title="share of the crowd that has left", xlabel="t")
panels[1, 1].legend()

folder = Path(sys.argv[1] if len(sys.argv) > 1 else "figures")
folder.mkdir(parents=True, exist_ok=True)
figure.savefig(folder / "evacuation.png", dpi=100)
for name, mass in zip(solution.exits, solution.exit_mass[-1], strict=True):
    print(f"{name}: {mass:.1%}")
