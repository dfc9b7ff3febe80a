"""A MkDocs hook that adds the pages made from the README, the docstrings and the models."""

from pathlib import Path
from typing import Any

import gallery
from mkdocs.structure.files import File, Files

import fastmfg as mfg

_REFERENCE = """\
# Docstrings

Every public name, as `help` describes it. The [API](api.md) lists the same in short, and the
[gallery](gallery.md) has the docstrings of `fastmfg.models`.
"""


def _home() -> str:
    readme = (Path(__file__).parents[2] / "README.md").read_text("utf-8")
    return readme.replace("](docs/", "](")


def _reference() -> str:
    names = [name for name in mfg.__all__ if name != "models"]
    return _REFERENCE + "".join(f"\n::: fastmfg.{name}\n" for name in names)


def on_files(files: Files, config: Any) -> Files:
    pages = {"index.md": _home(), "reference.md": _reference(), "gallery.md": gallery.page()}
    for name, text in pages.items():
        files.append(File.generated(config, name, content=text))
    for name in gallery.GAMES:
        picture = str(gallery.draw(name))
        files.append(File.generated(config, f"gallery/{name}.png", abs_src_path=picture))
    return files
