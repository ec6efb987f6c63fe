"""Keeps the time that numba spends compiling apart from the time that udrl spends working."""

import math
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from numba.core import event


class _CompilerWatch(event.Listener):
    """numba compiles in one thread at a time, and one compilation may start others."""

    def __init__(self) -> None:
        self._depth, self._began = 0, 0.0
        self._own = threading.local()

    @property
    def is_busy(self) -> bool:
        return self._depth > 0

    @property
    def seconds(self) -> float:
        """Of this thread's processor time."""
        return getattr(self._own, "seconds", 0.0)

    def on_start(self, _: event.Event) -> None:
        if self._depth == 0:
            self._began = time.thread_time()
        self._depth += 1

    def on_end(self, _: event.Event) -> None:
        self._depth -= 1
        if self._depth == 0:
            self._own.seconds = self.seconds + time.thread_time() - self._began


COMPILER = _CompilerWatch()
event.register("numba:compile", COMPILER)


def working_seconds() -> float:
    """This thread's processor time, without compiling. Other programs on the machine do not change it."""
    return time.thread_time() - COMPILER.seconds


class TimeUp(BaseException):
    """The caller's time limit has passed. It is no fault of the chain's, so no `except Exception` may catch it."""


#: By `time.monotonic`. A simulation that is opened under it raises `TimeUp` from then on.
TIME_LIMIT: ContextVar[float] = ContextVar("time_limit", default=math.inf)


@contextmanager
def time_limit(end: float) -> Iterator[None]:
    token = TIME_LIMIT.set(end)
    try:
        yield
    finally:
        TIME_LIMIT.reset(token)
