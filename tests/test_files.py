import json
import pickle

import networkx as nx
import numpy as np
import pytest

import fastmfg as mfg
from benchmarks.problems import line

from .support import ROOT, assert_same

FIELDS = """t u theta density k exits exit_mass converged residual iterations sweeps history method
    scheme labels exploitability"""


def room():
    grid = mfg.Grid(
        (6, 5), [(0, 2), (-1, 1)], ("absorbing", "reflecting"), mask=lambda x, y: x + y < 2.5
    )
    return mfg.solve(
        mfg.GridGame(grid, 0.2, coupling=np.sqrt, potential=1), initial=1, horizon=1, steps=3
    )


def streets():
    game = mfg.GraphGame(nx.grid_2d_graph(2, 3), 0.5, coupling=np.log, potential={(0, 1): 1.0})
    return mfg.solve_stationary(game)


@pytest.mark.parametrize("make", [room, streets, lambda: mfg.solve(line("base", 20, 4))])
def test_a_round_trip_keeps_everything(make, tmp_path):
    saved = make()
    saved.save(tmp_path / "result")
    for loaded in (mfg.load(str(tmp_path / "result")), pickle.loads(pickle.dumps(saved))):
        for name in FIELDS.split():
            np.testing.assert_equal(getattr(loaded, name), getattr(saved, name))
        assert repr(loaded.grid) == repr(saved.grid) and repr(loaded) == repr(saved)
        assert loaded.plot().axes
    assert [path.name for path in tmp_path.iterdir()] == ["result"]


@pytest.mark.parametrize(("name", "make"), [("room", room), ("streets", streets)])
def test_files_of_format_version_1_open_whole(name, make):
    loaded, fresh = mfg.load(ROOT / "tests" / "data" / f"{name}-v1.npz"), make()
    assert_same(loaded, fresh)
    assert (loaded.labels, loaded.exits, loaded.scheme) == (fresh.labels, fresh.exits, fresh.scheme)
    assert (
        repr(loaded.grid) == repr(fresh.grid) and loaded.converged and loaded.exploitability < 1e-10
    )
    assert loaded.k == pytest.approx(fresh.k) and loaded.exit_mass == pytest.approx(fresh.exit_mass)


def test_a_loaded_solution_is_a_guess_but_has_no_game(tmp_path):
    mfg.solve(line("base", 50, 10)).save(tmp_path / "a.npz")
    loaded = mfg.load(tmp_path / "a.npz")
    assert mfg.solve(line("base", 50, 10), guess=loaded).iterations == 0
    assert_same(mfg.solve(line("base", 77, 13), guess=loaded), mfg.solve(line("base", 77, 13)))
    with pytest.raises(ValueError, match="rates needs the game"):
        loaded.rates(0)


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    path = tmp_path / "a.npz"
    room().save(path)
    before = path.read_bytes()

    def full_disk(file, **_):
        file.write(b"half")
        raise OSError("no space left")

    monkeypatch.setattr(np, "savez", full_disk)
    with pytest.raises(OSError, match="no space"):
        streets().save(path)
    assert path.read_bytes() == before and list(tmp_path.iterdir()) == [path]


def test_only_a_solution_is_replaced_unasked(tmp_path):
    path = tmp_path / "thesis.tex"
    path.write_text("precious")
    with pytest.raises(FileExistsError, match="overwrite"):
        room().save(path)
    assert path.read_text() == "precious"
    room().save(path, overwrite=True)
    streets().save(path)
    assert mfg.load(path).t is None
    with pytest.raises(FileNotFoundError, match="folder"):
        room().save(tmp_path / "missing" / "a.npz")


def test_damaged_and_foreign_files(tmp_path):
    path = tmp_path / "a.npz"
    room().save(path)
    whole = path.read_bytes()
    flipped = whole[:400] + bytes([whole[400] ^ 1]) + whole[401:]
    for content in (b"", b"hello", whole[:100], whole[:-30], flipped, pickle.dumps([1])):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="not a fastmfg solution file, or is truncated"):
            mfg.load(path)
    for arrays in ({"u": np.ones(3)}, {"header": np.array([{}], object)}, {"header": "[]"}):
        np.savez(path, **arrays)
        with pytest.raises(ValueError, match="not a fastmfg solution file"):
            mfg.load(path)
    np.savez(path, header=json.dumps({"format": "fastmfg solution", "version": 99}))
    with pytest.raises(ValueError, match=r"version 99.*upgrade"):
        mfg.load(path)
