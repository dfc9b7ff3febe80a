"""Run every benchmark that is not `Large` once, in this process, so that the suite cannot rot.

python -m benchmarks.smoke
"""

import inspect
import itertools
import math
from pathlib import Path

from asv_runner.discovery import disc_benchmarks

from .suite import economies, kernels, populations, solves


def refuse_strays() -> None:
    """asv runs any function in this folder whose name starts like `time_`, helpers included."""
    found = (benchmark.name for benchmark in disc_benchmarks(str(Path(__file__).parent)))
    if strays := [name for name in found if not name.startswith("suite.")]:
        raise SystemExit(f"asv would take these for benchmarks: {', '.join(strays)}")


def main() -> None:
    refuse_strays()
    runs = 0
    for module in (economies, kernels, populations, solves):
        for name, suite in inspect.getmembers(module, inspect.isclass):
            if suite.__module__ != module.__name__ or name.startswith(("_", "Large")):
                continue
            methods = [key for key in dir(suite) if key.startswith(("time_", "peakmem_", "track_"))]
            for params in itertools.product(*suite.params):
                instance = suite()
                getattr(instance, "setup", lambda *_: None)(*params)
                for method in methods:
                    value = getattr(instance, method)(*params)
                    if method.startswith("track_") and not math.isfinite(value):
                        raise SystemExit(f"{name}.{method}{params} gave {value}")
                    runs += 1
    print(f"ran {runs} benchmarks once each")


if __name__ == "__main__":
    main()
