import datetime
import enum
import sys

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import xarray

import fastmfg as mfg
from benchmarks.problems import base_box, line, network

GAMES = {
    "curves": mfg.models.paradigm_shift(),
    "network": network(60, 5),
    "line": line("base", 40, 8),
    "room": mfg.models.crowd_in_room(16),
    "box": base_box((6, 5, 4), 4),
}


@pytest.mark.parametrize("name", GAMES)
def test_pictures(name, tmp_path):
    found = mfg.solve(GAMES[name], steps=5)
    for figure in (
        found.plot(),
        found.plot_convergence(),
        mfg.solve_stationary(GAMES[name]).plot(),
    ):
        figure.savefig(tmp_path / "picture.png", dpi=40)
        assert all(axes.has_data() for axes in figure.axes)
    found.animate().save(tmp_path / "crowd.gif", writer="pillow", dpi=30)
    assert (tmp_path / "crowd.gif").read_bytes().startswith(b"GIF")


def test_snapshots_show_the_density_the_right_way_round_with_walls():
    found = mfg.solve(GAMES["room"], steps=5)
    shown = found.plot().axes[0].images[0].get_array()
    np.testing.assert_array_equal(shown.mask, ~found.grid.mask.T)
    np.testing.assert_array_equal(shown.filled(0), found.density[0].T)


def test_xarray():
    found = mfg.solve(
        mfg.GridGame(mfg.Grid((5, 4), boundary="absorbing"), 1), initial=1, horizon=2, steps=4
    )
    data = found.to_xarray()
    assert data.density.dims == ("t", "x", "y") and data.attrs["converged"] == 1
    assert data.u.sel(t=0.5, x=0.25).values.tolist() == found.u[1, 1].tolist()
    assert data.exit_mass.sel(exit="y+", t=2) == found.exit_mass[-1, 3]
    assert mfg.solve_stationary(GAMES["curves"]).to_xarray().attrs["k"] == 0.5


def labelled(labels, **options):
    return mfg.GraphGame(nx.complete_graph(labels), 0.5, **options)


Health = enum.Enum("Health", "WELL ILL GONE")


@pytest.mark.parametrize(
    "labels",
    [
        [(0, 0), (0, 1), (1, 0)],
        [7, "home", (2, "b")],
        [frozenset([1]), 2.5, 2**70],
        [datetime.date(2020, 1, day) for day in (1, 2, 3)],
        list(pd.interval_range(0, 3)),
        list(Health),
    ],
    ids=["tuples", "mixed", "objects", "dates", "intervals", "enum"],
)
def test_any_labels_select_in_xarray_and_reach_netcdf(labels, tmp_path):
    game = labelled(labels, exits=[labels[1], labels[2]])
    found = mfg.solve(game, initial=[1, 0, 0], horizon=1, steps=3)
    data = found.to_xarray()
    np.testing.assert_array_equal(data.u.sel(state=labels[2]), found.u[:, 2])
    data.to_netcdf(tmp_path / "a.nc")
    stored = xarray.load_dataset(tmp_path / "a.nc")
    assert stored.state.values.tolist() == [str(label) for label in labels]
    np.testing.assert_array_equal(stored.exit_mass.sel(exit=str(labels[2])), found.exit_mass[:, 1])


def test_labels_that_read_alike_stay_apart_in_netcdf(tmp_path):
    mfg.solve_stationary(labelled([1, "1"])).to_xarray().to_netcdf(tmp_path / "a.nc")
    assert xarray.load_dataset(tmp_path / "a.nc").state.values.tolist() == ["1", "'1'"]


def test_labels_are_drawn_as_written(tmp_path):
    labels = ["$10_$20", "$10-$20", "_other", "$x_$", "$x_1$"]
    found = mfg.solve(labelled(labels), initial=np.full(5, 0.2), horizon=1, steps=2)
    curves, bars = found.plot(), mfg.solve_stationary(labelled(labels)).plot()
    for figure in (curves, bars):
        figure.savefig(tmp_path / "picture.png", dpi=30)
    for texts in (curves.axes[0].get_legend().get_texts(), bars.axes[0].get_xticklabels()):
        assert [text.get_text() for text in texts] == labels
        assert [text.get_text() for text in texts if text.get_parse_math()] == ["$x_1$"]
    found.animate().save(tmp_path / "crowd.gif", writer="pillow", dpi=30)
    assert (tmp_path / "crowd.gif").read_bytes().startswith(b"GIF")


def test_reprs_are_short_and_say_what_matters():
    found = mfg.solve(GAMES["line"])
    assert repr(GAMES["line"]) == "<GridGame: 40 periodic nodes, viscosity=0.05, coupling>"
    assert repr(GAMES["curves"]) == "<GraphGame: 2 states, 2 edges, coupling>"
    assert repr(found).startswith("<Solution: 40 states, 8 steps to T=1; converged, residual ")


@pytest.mark.parametrize("method", ["newton", "monotone"])
def test_progress_is_shown_only_when_asked(method, capsys):
    mfg.solve(GAMES["curves"], steps=10, method=method)
    assert capsys.readouterr() == ("", "")
    found = mfg.solve(GAMES["curves"], steps=10, method=method, progress=True)
    assert f"residual {found.residual:.1e}" in capsys.readouterr().err


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "xarray", None)
    with pytest.raises(ImportError, match="pip install xarray"):
        mfg.solve(GAMES["line"]).to_xarray()
