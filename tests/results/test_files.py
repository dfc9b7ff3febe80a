import json
import os
import pickle
import stat

import networkx as nx
import numpy as np
import pytest

import fastmfg as mfg
from benchmarks.problems import line
from tests.common import ROOT, assert_same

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


posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX files")


@posix
@pytest.mark.parametrize("mode", [0o600, 0o664, 0o444])
def test_a_replaced_file_keeps_its_permissions_and_owner(mode, tmp_path):
    path = tmp_path / "a.npz"
    room().save(path)
    (tmp_path / "ordinary").touch()
    assert path.stat().st_mode == (tmp_path / "ordinary").stat().st_mode
    if os.geteuid() == 0:
        os.chown(path, 1234, 5678)
    path.chmod(mode)
    os.utime(path, (0, 0))
    old = path.stat()
    streets().save(path, overwrite=True)
    new = path.stat()
    assert (new.st_mode, new.st_uid, new.st_gid) == (old.st_mode, old.st_uid, old.st_gid)
    assert new.st_mtime > 0 and mfg.load(path).t is None


@posix
def test_what_the_user_may_not_write_to_is_kept(tmp_path, monkeypatch):
    # Root may write anywhere, so answer as the system does to an ordinary owner.
    monkeypatch.setattr(os, "access", lambda path, _: bool(os.stat(path).st_mode & stat.S_IWUSR))
    path = tmp_path / "a.npz"
    room().save(path)
    path.chmod(0o444)
    with pytest.raises(PermissionError, match="read-only; pass overwrite"):
        streets().save(path)
    assert mfg.load(path).t is not None
    (tmp_path / "locked").mkdir(0o555)
    with pytest.raises(PermissionError, match="locked is not writable"):
        streets().save(tmp_path / "locked" / "a.npz")


@posix
@pytest.mark.parametrize("overwrite", [False, True])
def test_a_pipe_is_never_replaced(overwrite, tmp_path):
    pipe, link = tmp_path / "pipe", tmp_path / "link"
    os.mkfifo(pipe)
    link.symlink_to(pipe)
    for path in (pipe, link):
        with pytest.raises(FileExistsError, match="not a regular file"):
            room().save(path, overwrite=overwrite)
    assert pipe.is_fifo() and link.is_symlink()


@posix
def test_symlinks_are_followed_and_hard_links_keep_the_old_content(tmp_path):
    path, link, backup, loop = (tmp_path / name for name in ("é" * 120, "link", "backup", "loop"))
    link.symlink_to(path)
    room().save(link)
    backup.hardlink_to(path)
    streets().save(link)
    assert link.is_symlink() and mfg.load(path).t is None and mfg.load(backup).t is not None
    loop.symlink_to(loop)
    with pytest.raises(OSError, match="symbolic links"):
        room().save(loop)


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
