"""Solution files: a versioned .npz without pickle. docs/results.md has the format."""

import json
import os
import secrets
import zipfile
import zlib
from collections.abc import Hashable
from pathlib import Path
from typing import Any

import numpy as np

from ._grid import Grid
from ._iterates import Paths
from ._solution import Solution
from ._space import Space

FORMAT, VERSION = "fastmfg solution", 1

_FACTS = ("converged", "residual", "iterations", "sweeps", "method", "scheme")


def save(solution: Solution, path: str | os.PathLike[str], overwrite: bool) -> None:
    path = Path(os.path.realpath(Path(path).expanduser()))
    if not path.parent.is_dir():
        raise FileNotFoundError(f"path: the folder {path.parent} does not exist")
    if path.is_dir():
        raise IsADirectoryError(f"path: {path} is a folder")
    if not overwrite and path.exists() and path.stat().st_size and not _holds_solution(path):
        raise FileExistsError(
            f"path: {path} exists and is not a saved solution; pass overwrite=True to replace it"
        )
    grid = solution.grid
    header = {
        "format": FORMAT,
        "version": VERSION,
        **{name: getattr(solution, name) for name in (*_FACTS, "k")},
        # Far from an equilibrium it is slow to compute, and saving after Ctrl-C must be quick.
        "exploitability": solution.exploitability
        if solution.converged
        else solution._exploitability,
        "exits": _plain(solution.exits),
        "labels": _plain(solution.labels),
        "grid": grid and {"shape": grid.shape, "bounds": grid.bounds, "boundary": grid.boundary},
    }
    arrays: dict[str, Any] = {
        name: getattr(solution, name) for name in ("t", "u", "theta", "exit_mass", "history")
    }
    arrays |= {"mask": grid and grid.mask, "header": np.array(json.dumps(header))}
    # Writing beside the target and renaming leaves either the old file or the new one.
    partial = path.with_name(f".{path.name[:100]}.{secrets.token_hex(4)}.part")
    try:
        with partial.open("xb") as file:
            np.savez(file, **{name: array for name, array in arrays.items() if array is not None})
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def load(path: str | os.PathLike[str]) -> Solution:
    """Read a file written by `Solution.save`. Nothing in it is ever run as code."""
    with Path(path).expanduser().open("rb") as file:
        try:
            with np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
                header = _header(archive)
                if header["version"] <= VERSION:
                    return _solution(header, dict(archive))
        except _DAMAGE as error:
            raise ValueError(
                f"{os.fspath(path)} is not a fastmfg solution file, or is truncated or damaged "
                f"({type(error).__name__}: {error})"
            ) from error
    raise ValueError(
        f"{os.fspath(path)} has format version {header['version']}, and this fastmfg reads up to "
        f"{VERSION}; upgrade fastmfg"
    )


_DAMAGE = (
    zipfile.BadZipFile, zlib.error, EOFError, OSError, KeyError, IndexError, TypeError, ValueError,
    NotImplementedError, RuntimeError,
)  # fmt: skip


def _header(archive: Any) -> dict[str, Any]:
    header = json.loads(archive["header"].item())
    if header["format"] != FORMAT:
        raise ValueError(f"its format is {header['format']!r}")
    return header


def _holds_solution(path: Path) -> bool:
    try:
        with path.open("rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
            _header(archive)
    except _DAMAGE:
        return False
    return True


def _solution(header: dict[str, Any], arrays: dict[str, Any]) -> Solution:
    t, u, theta = arrays.get("t"), arrays["u"], arrays["theta"]
    states = Grid(**header["grid"], mask=arrays.get("mask")) if header["grid"] else u.shape[-1]
    space = Space(states, _hashable(header["labels"]))
    if not u.shape == theta.shape == (space.shape if t is None else (len(t), *space.shape)):
        raise ValueError("its arrays do not fit together")
    paths = Paths(t, space.compress(u), space.compress(theta), header["k"], arrays.get("exit_mass"))
    facts = {name: header[name] for name in (*_FACTS, "exploitability")}
    return Solution(space, paths, _hashable(header["exits"]), history=arrays["history"], **facts)


def _plain(label: Hashable) -> Any:
    """A label as JSON holds it. Objects other than numbers, strings and tuples become text."""
    if isinstance(label, tuple):
        return [_plain(part) for part in label]
    label = label.item() if isinstance(label, np.generic) else label
    return label if label is None or isinstance(label, str | int | float) else str(label)


def _hashable(label: Any) -> Any:
    return tuple(map(_hashable, label)) if isinstance(label, list) else label
