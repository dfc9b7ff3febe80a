"""Replacing a file atomically, with the owner and the permissions that it had."""

import contextlib
import os
import secrets
import shutil
import stat
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """A file beside `path` that takes its place once whole. `path` must not be a symlink."""
    partial = path.with_name(f".{path.name[:50]}.{secrets.token_hex(4)}.part")
    existed = path.exists()
    # Nobody may open the successor of a private file before it has that file's permissions.
    mode = 0o600 if existed else 0o666
    try:
        with open(partial, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            if existed:
                _copy_access(path, partial)
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def _copy_access(source: Path, target: Path) -> None:
    """Copy the group, owner, mode and access lists, as far as this user and file system may."""
    old = source.stat()
    if hasattr(os, "chown"):
        with contextlib.suppress(OSError):
            os.chown(target, -1, old.st_gid)
            os.chown(target, old.st_uid, -1)
    with contextlib.suppress(OSError):
        shutil.copystat(source, target)
        if target.stat().st_gid != old.st_gid:  # another group gets what everyone else had
            target.chmod(old.st_mode & ~stat.S_IRWXG | (old.st_mode & stat.S_IRWXO) << 3)
