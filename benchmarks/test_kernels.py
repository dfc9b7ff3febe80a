"""pytest-benchmark: each kernel beside plain NumPy and SciPy. Run `pytest benchmarks`."""

from typing import Any

from .workloads import KERNELS, workloads


def pytest_generate_tests(metafunc: Any) -> None:
    # asv imports this module too, in an environment without pytest.
    metafunc.parametrize("states", [256, 16_384])
    metafunc.parametrize("kernel", KERNELS)
    metafunc.parametrize("version", ["fastmfg", "baseline"])


def test_kernel(benchmark: Any, states: int, kernel: str, version: str) -> None:
    work = workloads(states, 64)[kernel][version == "baseline"]
    work()  # compiles
    benchmark.group = f"{kernel}, {states} × 64"
    benchmark(work)
