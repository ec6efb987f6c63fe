"""Keeps numerical libraries to one thread while udrl runs.

udrl's matrices are small, so their threads would only compete with ours. One thread also makes
rounding, and so every result, the same however the work is spread.
"""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

import torch
from threadpoolctl import ThreadpoolController

_LOCK = threading.Lock()
_restore = ExitStack()
_users = 0


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def single_threaded() -> Iterator[None]:
    """The limits are process-wide, so the first user sets them and the last restores them."""
    global _users
    with _LOCK:
        if _users == 0:
            _restore.callback(torch.set_num_threads, torch.get_num_threads())
            _restore.enter_context(_controller().limit(limits=1, user_api="blas"))
        torch.set_num_threads(1)
        _users += 1
    try:
        with torch.enable_grad():
            yield
    finally:
        with _LOCK:
            _users -= 1
            if _users == 0:
                _restore.close()
