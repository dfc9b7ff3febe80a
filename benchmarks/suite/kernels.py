"""Each kernel and one iteration of the paper's method, over d and N."""

from ..measure import best_time, exponent
from ..workloads import KERNELS, Work, workloads


def _warm(kernel: str, states: int, steps: int) -> Work:
    """The kernel, called once. asv skips it on a commit whose private names are other ones."""
    try:
        work = workloads(states, steps)[kernel][0]
        work()
    except (ImportError, AttributeError, TypeError) as error:
        raise NotImplementedError(f"benchmarks/internals.py does not fit: {error}") from error
    return work


class Kernels:
    params = (KERNELS, ("256x64", "4096x64", "65536x64", "4096x16", "4096x1024"))
    param_names = ("kernel", "states x steps")
    timeout = 300

    def setup(self, kernel: str, size: str) -> None:
        self.work = _warm(kernel, *map(int, size.split("x")))

    def time_kernel(self, kernel: str, size: str) -> None:
        self.work()

    def peakmem_kernel(self, kernel: str, size: str) -> None:
        self.work()


class KernelGrowth:
    """The fitted exponent of time over two decades; 1 is linear."""

    params = (KERNELS, ("states", "steps"))
    param_names = ("kernel", "in")
    timeout = 300
    unit = "exponent"

    def setup(self, kernel: str, axis: str) -> None:
        _warm(kernel, 256, 16)  # only a setup can skip

    def track_exponent(self, kernel: str, axis: str) -> float:
        sizes = (2_000, 20_000, 200_000) if axis == "states" else (16, 160, 1_600)
        shapes = [(size, 64) if axis == "states" else (8_000, size) for size in sizes]
        return exponent(sizes, [best_time(workloads(*shape)[kernel][0], 5) for shape in shapes])
