"""Tells of a long call's progress on standard error. A short call shows nothing."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

# Seconds: before the first line, and between lines on a terminal and in a log.
_QUIET, _ON_TERMINAL, _IN_LOG = 5.0, 0.5, 15.0


class Progress:
    """Threads may share it."""

    def __init__(self) -> None:
        self.stage("starting")

    def stage(self, name: str, total: int = 0) -> None:
        self._name, self._total, self._began = name, total, time.monotonic()
        self._done: list[int] = []

    def advance(self, count: int) -> None:
        self._done.append(count)

    def __str__(self) -> str:
        done = sum(self._done)
        if not self._total:
            return self._name
        counted = f"{done:,} of {self._total:,} {self._name}"
        left = (time.monotonic() - self._began) * (self._total - done) / max(done, 1)
        return f"{counted}, about {left:.0f} s left" if done else counted

    def __reduce__(self) -> tuple[Callable[[], "Progress"], tuple[()]]:
        return Progress, ()


@contextmanager
def shown_progress(show: bool) -> Iterator[Progress]:
    progress, finished = Progress(), threading.Event()
    teller = threading.Thread(target=_tell, args=(progress, finished), daemon=True)
    if show and sys.stderr is not None:
        teller.start()
    try:
        yield progress
    finally:
        finished.set()
        if teller.is_alive():
            teller.join()


def _tell(progress: Progress, finished: threading.Event) -> None:
    began, wait, width = time.monotonic(), _QUIET, 0
    redraws = sys.stderr.isatty()
    while not finished.wait(wait):
        line = f"udrl: {time.monotonic() - began:.0f} s, {progress}"
        print(line.ljust(width), end="\r" if redraws else "\n", file=sys.stderr, flush=True)
        wait, width = (_ON_TERMINAL, len(line)) if redraws else (_IN_LOG, 0)
    if width:
        print(" " * width, end="\r", file=sys.stderr, flush=True)
