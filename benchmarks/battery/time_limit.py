"""A limit on the processor time of a solve, so that a busy machine changes no verdict."""

import contextlib
import signal
from collections.abc import Iterator

from numba.core import event


class OutOfTime(BaseException):
    """Not an `Exception`, which a solver might catch and recover from."""


def _set_alarm(seconds: float) -> float:
    """Returns the time that was left. It repeats, since Python drops exceptions in finalisers."""
    return signal.setitimer(signal.ITIMER_PROF, seconds, 1.0 if seconds else 0.0)[0]


class _PauseWhileCompiling(event.Listener):
    """Compiling is no part of a solve's time, and LLVM does not survive an interruption."""

    def __init__(self) -> None:
        self._left: list[float] = []

    def on_start(self, _: event.Event) -> None:
        self._left.append(_set_alarm(0.0))

    def on_end(self, _: event.Event) -> None:
        _set_alarm(self._left.pop())


def _interrupt(*_: object) -> None:
    raise OutOfTime


@contextlib.contextmanager
def limited_to(seconds: float) -> Iterator[None]:
    """Raise `OutOfTime` in the block after that long. 0 sets no limit, and needs no signals."""
    if not seconds:
        yield
        return
    before = signal.signal(signal.SIGPROF, _interrupt)
    try:
        with event.install_listener("numba:compiler_lock", _PauseWhileCompiling()):
            _set_alarm(seconds)
            yield
    finally:
        _set_alarm(0.0)
        signal.signal(signal.SIGPROF, before)
