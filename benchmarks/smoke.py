"""Run every benchmark that is not `Large` once, in this process, so that the suite cannot rot.

python -m benchmarks.smoke
"""

import inspect
import itertools
import math

from .suite import economies, kernels, populations, solves


def main() -> None:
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
