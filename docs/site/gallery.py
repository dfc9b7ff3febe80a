"""Solve and draw every built-in model, for the manual's gallery.

python docs/site/gallery.py [MODEL ...]
"""

import inspect
import sys
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt

import fastmfg as mfg

_ROOT = Path(__file__).parents[2]
_FOLDER = _ROOT / "build" / "gallery"

# The kinds of game that come first.
_ORDER = ("GridGame", "Populations", "ControlGame")
# Other models are shown in time.
_AT_REST = (
    "aiyagari",
    "aiyagari_borrowing",
    "aiyagari_diffusion",
    "hopenhayn",
    "huggett",
    "leland",
    "two_assets",
)

_INTRODUCTION = """\
# Gallery

Each picture is `solution.plot()` of a [built-in model](models.md) with its default parameters. The
command above it draws the same, and the source below it shows how the game is written.
"""
_ENTRY = """
### {name}

{description}

```
fastmfg run {name}{flag} --plot {name}.png
```

![The solution of {name}](gallery/{name}.png)

<details class="example"><summary>Source</summary>

```python
{source}```

</details>
"""


def _kind(game: Any) -> str:
    """The public class, of which a model may have a subclass."""
    return next(kind.__name__ for kind in type(game).__mro__ if kind.__name__ in mfg.__all__)


def draw(name: str) -> Path:
    """Draw a model, unless its picture is newer than the library."""
    picture = _FOLDER / f"{name}.png"
    sources = [*(_ROOT / "fastmfg").rglob("*.py"), *(_ROOT / "kernels").glob("*.py")]
    if picture.exists() and picture.stat().st_mtime > max(x.stat().st_mtime for x in sources):
        return picture
    game = getattr(mfg.models, name)()
    solution = mfg.solve_stationary(game) if name in _AT_REST else mfg.solve(game)
    _FOLDER.mkdir(parents=True, exist_ok=True)
    plt.switch_backend("Agg")
    solution.plot().savefig(picture, dpi=90)
    plt.close("all")
    return picture


def page() -> str:
    sections = dict.fromkeys(_ORDER, "")
    for name in mfg.models.__all__:
        model = getattr(mfg.models, name)
        game = model()
        entry = _ENTRY.format(
            name=name,
            description=inspect.getdoc(model),
            flag=" --stationary" if name in _AT_REST else "",
            source=inspect.getsource(model),
        )
        sections[_kind(game)] = sections.get(_kind(game), "") + entry
    return _INTRODUCTION + "".join(
        f"\n## `{kind}`\n{entries}" for kind, entries in sections.items() if entries
    )


if __name__ == "__main__":
    for model_name in sys.argv[1:] or mfg.models.__all__:
        print(draw(model_name))
