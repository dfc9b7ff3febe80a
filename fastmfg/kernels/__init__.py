"""A checkout's way to the top-level folder `kernels/`, which is installed in this one's place.

The one-line files beside this one never run. They point mypy and import-linter, which do not
follow `__path__`, to the real modules.
"""

from pathlib import Path

__path__ = [str(Path(__file__).resolve().parents[2] / "kernels")]
