"""Keeps numerical libraries to one thread while udrl runs.

udrl's matrices are small, so their threads would only compete with ours. One thread also makes
rounding, and so every result, the same however the work is spread.
"""

import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import TypeVar

import joblib
import torch
from threadpoolctl import ThreadpoolController

from udrl.support.autograd import ordinary_torch

_Result = TypeVar("_Result")

_LOCK = threading.RLock()
_restore_blas = ExitStack()
#: The thread of each `single_threaded` block that is open.
_users: list[int] = []


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def single_threaded() -> Iterator[None]:
    """The setting in which every call runs, which includes `ordinary_torch`.

    BLAS has one limit for the process, so the first user sets it and the last restores it. torch has one
    for each thread.
    """
    with _LOCK:
        torch_threads = torch.get_num_threads()
        if torch_threads > 1:
            _limit_torch_here(torch_threads)
        if not _users:
            _restore_blas.enter_context(_controller().limit(limits=1, user_api="blas"))
        _users.append(threading.get_ident())
    try:
        with ordinary_torch():
            yield
    finally:
        with _LOCK:
            _users.remove(threading.get_ident())
            if not _users:
                _restore_blas.close()
            if torch_threads > 1:
                torch.set_num_threads(torch_threads)


def _limit_torch_here(usual: int) -> None:
    """New threads start with the count that was set last, so a passing thread sets the usual one again."""
    torch.set_num_threads(1)
    passing = threading.Thread(target=torch.set_num_threads, args=(usual,))
    passing.start()
    passing.join()


class TwoThreads:
    """For work that takes some milliseconds, which is too short to start threads for each time."""

    def __init__(self, n_jobs: int | None) -> None:
        has_second = joblib.effective_n_jobs(n_jobs) > 1
        self._second = ThreadPoolExecutor(1, initializer=_limit_torch_for_good) if has_second else None

    def run(self, *halves: Callable[[], _Result]) -> list[_Result]:
        """The results of the two, within a `single_threaded` block."""
        first, second = halves
        if self._second is None:
            return [first(), second()]
        future = self._second.submit(ordinary_torch()(second))
        try:
            return [first(), future.result()]
        finally:
            wait([future])  # it reads weights that the caller may now change


def _limit_torch_for_good() -> None:
    with _LOCK:
        _limit_torch_here(torch.get_num_threads())


@contextmanager
def others_kept_out() -> Iterator[bool]:
    """Yields whether no other thread is in a call. If so, none starts one meanwhile."""
    with _LOCK:
        if set(_users) <= {threading.get_ident()}:
            yield True
            return
    yield False
