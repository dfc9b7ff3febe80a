"""pytest-benchmark: each kernel beside plain NumPy and SciPy. Run `pytest benchmarks`."""

from typing import Any

import pytest

from .workloads import KERNELS, workloads


@pytest.mark.parametrize("version", ["fastmfg", "baseline"])
@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("states", [256, 16_384])
def test_kernel(benchmark: Any, states: int, kernel: str, version: str) -> None:
    work = workloads(states, 64)[kernel][version == "baseline"]
    work()  # compiles
    benchmark.group = f"{kernel}, {states} × 64"
    benchmark(work)
