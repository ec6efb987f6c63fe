"""Tells of a long call's progress on standard error. A short call shows nothing."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from udrl.support.timing import COMPILER

# Seconds: before the first line, between redraws on a terminal, and between lines in a log.
_QUIET, _ON_TERMINAL, _IN_LOG = 5.0, 0.5, 15.0


class Progress:
    """Threads may share it."""

    def __init__(self, name: str = "starting") -> None:
        self.stage(name)

    def stage(self, name: str, total: int = 0) -> None:
        """`name` says what is going on or, given a total, what is counted. An empty one shows nothing."""
        self._name, self._total, self._began = name, total, time.monotonic()
        self._done: list[int] = []
        self._share = 0.0

    def reach(self, share: float) -> None:
        """For a stage that counts nothing, but knows how much of it is done."""
        self._share = share

    def advance(self, count: int) -> None:
        self._done.append(count)

    def __str__(self) -> str:
        if self._name and COMPILER.is_busy:
            return "compiling"
        if self._name and self._share:
            left = (time.monotonic() - self._began) * (1 - self._share) / self._share
            return f"{self._name}, {self._share:.0%} done, about {left:.0f} s left"
        if not self._total:
            return self._name
        done = min(sum(self._done), self._total)
        counted = f"simulating, {done:,} of {self._total:,} {self._name}"
        left = (time.monotonic() - self._began) * (self._total - done) / max(done, 1)
        return f"{counted}, about {left:.0f} s left" if done else counted

    def __reduce__(self) -> tuple[Callable[[], "Progress"], tuple[()]]:
        return Progress, ()


_CURRENT: ContextVar[Progress | None] = ContextVar("progress", default=None)


def current_progress() -> Progress:
    """That of the call that this thread is in."""
    return _CURRENT.get() or Progress()


@contextmanager
def shown_progress(show: bool = True, stage: str = "starting") -> Iterator[Progress]:
    """It is a decorator too. A call within another speaks through the outer one, while it lasts."""
    if (outer := _CURRENT.get()) is not None:
        before = dict(vars(outer))
        try:
            yield outer
        finally:
            vars(outer).update(before)
        return
    progress, finished = Progress(stage), threading.Event()
    teller = threading.Thread(target=_tell, args=(progress, finished), daemon=True)
    if show and sys.stderr is not None:
        teller.start()
    token = _CURRENT.set(progress)
    try:
        yield progress
    finally:
        _CURRENT.reset(token)
        finished.set()
        if teller.is_alive():
            teller.join()


def _tell(progress: Progress, finished: threading.Event) -> None:
    """A terminal's line is redrawn, and a log gets a new one now and then."""
    began, wait, width, redraws = time.monotonic(), _QUIET, 0, sys.stderr.isatty()
    while not finished.wait(wait):
        wait = _ON_TERMINAL if redraws else _IN_LOG
        if status := str(progress):
            line = f"udrl: {time.monotonic() - began:.0f} s, {status}"
            print(line.ljust(width), end="\r" if redraws else "\n", file=sys.stderr, flush=True)
            width = len(line) * redraws
    if width:
        print(" " * width, end="\r", file=sys.stderr, flush=True)
