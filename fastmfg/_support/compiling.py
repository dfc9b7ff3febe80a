"""Noticing when Numba compiles, and for how long."""

import contextlib
import time
from collections.abc import Callable, Iterator
from typing import Any

from numba.core import event


class CompilerClock(event.Listener):
    """Runs while Numba compiles. Loading code from its cache does not count."""

    def __init__(self, announce: Callable[[], object]) -> None:
        self.seconds = 0.0
        self._announce = announce
        self._depth = 0
        self._began: float | None = None

    def on_start(self, _: Any) -> None:
        if self._began is None:
            self._announce()
        if self._depth == 0:
            self._began = time.perf_counter()
        self._depth += 1

    def on_end(self, _: Any) -> None:
        self._depth -= 1
        if self._depth == 0 and self._began is not None:
            self.seconds += time.perf_counter() - self._began


@contextlib.contextmanager
def watch_compiler(announce: Callable[[], object]) -> Iterator[CompilerClock]:
    """Calls `announce` once, when the first compilation starts."""
    clock = CompilerClock(announce)
    # A `cfunc`, such as a custom Hamiltonian, shows only by its passes.
    with (
        event.install_listener("numba:compile", clock),
        event.install_listener("numba:run_pass", clock),
    ):
        yield clock
