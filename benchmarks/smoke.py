"""Run every benchmark that is not `Large` once, in this process, so that the suite cannot rot.

python -m benchmarks.smoke
"""

import itertools
import math
from collections import defaultdict
from pathlib import Path

from asv_runner.discovery import disc_benchmarks


def discover() -> dict[type, list[str]]:
    """The methods that asv would run, by their class."""
    found = list(disc_benchmarks(str(Path(__file__).parent)))
    # asv runs any function in this folder whose name starts like `time_`, helpers included.
    if strays := [each.name for each in found if not each.name.startswith("suite.")]:
        raise SystemExit(f"asv would take these for benchmarks: {', '.join(strays)}")
    suites = defaultdict(list)
    for benchmark in found:
        suites[type(benchmark.func.__self__)].append(benchmark.func.__name__)
    return suites


def main() -> None:
    runs = 0
    for suite, methods in discover().items():
        if suite.__name__.startswith("Large"):
            continue
        for params in itertools.product(*suite.params):
            instance = suite()
            getattr(instance, "setup", lambda *_: None)(*params)
            for method in methods:
                value = getattr(instance, method)(*params)
                if method.startswith("track_") and not math.isfinite(value):
                    raise SystemExit(f"{suite.__name__}.{method}{params} gave {value}")
                runs += 1
    print(f"ran {runs} benchmarks once each")


if __name__ == "__main__":
    main()
