"""A `ControlGame` that reads m starts from coarse levels, whatever arrays its functions hold."""

import numpy as np
import pytest

import fastmfg as mfg

ROOM = np.ones((32, 32), bool)
ROOM[8:16, 8:20] = False
STATES = {
    "a ring": mfg.Grid(300, boundary="periodic"),
    "absorbing ends": mfg.Grid(300, boundary="absorbing"),
    "a room with a pillar": mfg.Grid((32, 32), boundary="reflecting", mask=ROOM),
    "types on uneven nodes": mfg.States(
        z=mfg.Chain([1, 2], [[0, 1], [2, 0]]), x=np.linspace(0, 1, 200) ** 1.3
    ),
}


def solved(states, crowding):
    x = np.linspace(0, 1, states.shape[-1])
    is_right, ease = x > 0.5, 1 + x
    axes = "xy"[: states.ndim] if isinstance(states, mfg.Grid) else "x"
    controls = {
        "v": mfg.Control(
            lambda v: v * v / ease / 2, {"x": lambda v: v}, best=lambda u_x: -ease * u_x
        )
    }
    game = mfg.ControlGame(
        states,
        controls=controls,
        cost=lambda m, tilt: tilt + np.where(is_right, 1.1, 1) * crowding(m),
        viscosity=dict.fromkeys(axes, 0.3),
        params={"tilt": lambda t: (1 + t) * (x - 0.3) ** 2},
    )
    ends = {"initial": lambda x: 1 + x, "terminal": lambda m: m / 10}
    if isinstance(states, mfg.States):
        ends["initial"] = states.cell_volume / states.cell_volume.sum()
    return mfg.solve(game, **ends, horizon=0.5, steps=16)


@pytest.mark.parametrize("case", STATES)
def test_coarse_levels_change_only_the_work(case):
    """A copy is not known to be elementwise, and so that game gets no coarse levels."""
    found, plain = (solved(STATES[case], f) for f in (lambda m: m, lambda m: m.copy()))
    assert "coarser" in repr(found) and "coarser" not in repr(plain)
    assert found.iterations <= plain.iterations
    assert found.u == pytest.approx(plain.u, abs=1e-7, nan_ok=True)
    assert found.theta == pytest.approx(plain.theta, abs=1e-7 * plain.theta.max())
