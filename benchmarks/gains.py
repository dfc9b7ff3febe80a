"""Time the same solves with an earlier commit and with this checkout, in turn.

    python -m benchmarks.gains [COMMIT]

Each version runs in processes of its own, and the best time of each counts.
"""

import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import fastmfg as mfg

from .problems import base_box, line, pillar, smoothed_line
from .workloads import workloads

FIRST_RELEASE = "5433072"
ROOT = Path(__file__).parent.parent
_ROUNDS = 2


def _solving(make: Callable[..., Any], *arguments: Any, **options: Any) -> Callable[[], Any]:
    def set_up() -> Callable[[], Any]:
        game = make(*arguments, **options)
        return lambda: mfg.solve(game)

    return set_up


#: Each case's set-up, and how often it is timed in one round.
CASES = {
    "`base`, 65,536 × 128": (_solving(line, "base", 65_536, 128), 3),
    "the same with absorbing ends": (_solving(line, "base", 65_536, 128, boundary="absorbing"), 1),
    "FFT interaction, 16,384 × 64": (_solving(smoothed_line, 16_384, 64), 2),
    "`base`, 256 × 64": (_solving(line, "base", 256, 64), 50),
    "`base-2d`, 160² × 48": (_solving(base_box, (160, 160), 48), 2),
    "`base-2d`, 256² × 64": (_solving(base_box, (256, 256), 64), 1),
    "160² × 48 with a pillar": (_solving(base_box, (160, 160), 48, mask=pillar), 1),
    "the paper's iteration, 65,536 × 128": (lambda: workloads(65_536, 128)["iteration"][0], 5),
}


def _times_in(folder: Path) -> list[float]:
    """The package is that of the folder, and the benchmarks are these."""
    code = (
        f"import sys, json, fastmfg; sys.path.insert(0, {str(ROOT)!r})\n"
        "from benchmarks.gains import CASES; from benchmarks.measure import best_time\n"
        "print(json.dumps([best_time(set_up(), repeats) for set_up, repeats in CASES.values()]))"
    )
    environment = os.environ | {"PYTHONPATH": str(folder)}
    command = [sys.executable, "-c", code]
    return json.loads(subprocess.check_output(command, cwd=folder, env=environment))


def main(commit: str = FIRST_RELEASE) -> None:
    archive = subprocess.check_output(["git", "archive", commit], cwd=ROOT)
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive)) as tar:
        tar.extractall(folder, filter="data")
        rounds = [(_times_in(Path(folder)), _times_in(ROOT)) for _ in range(_ROUNDS)]
    print(f"| work | {commit} | now | gain |")
    for k, name in enumerate(CASES):
        before, now = (min(times[k] for times in version) for version in zip(*rounds, strict=True))
        print(f"| {name} | {before:.3g} s | {now:.3g} s | {before / now:.2f} |")


if __name__ == "__main__":
    main(*sys.argv[1:])
