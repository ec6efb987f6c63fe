"""Runs tasks in worker processes: udrl's own, or those of the back end that `joblib.parallel_config` names.

joblib looks for results only every 10 ms, which is much of one of the agent's updates. So udrl keeps a pool of its own.
"""

import signal
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_EXCEPTION, BrokenExecutor, Future, wait
from importlib import import_module
from typing import Any

import joblib
from joblib.externals import loky

# A worker leaves after so many idle seconds.
_IDLE_SECONDS = 120
_SECONDS_PER_CHECK = 0.1


class Lost:
    """In place of the result of a task whose worker died."""


class _Pool:
    def __init__(self, size: int) -> None:
        self.size = size
        self.executor = loky.ProcessPoolExecutor(size, timeout=_IDLE_SECONDS, initializer=_begin_worker)
        #: A trivial task for each worker, which is done once that is ready.
        self.started = [self.executor.submit(int) for _ in range(size)]


_pool: _Pool | None = None


def uses_joblib() -> bool:
    """Whether the user has named a back end of processes or machines."""
    backend, _ = joblib.parallel.get_active_backend(prefer="threads")
    return not getattr(backend, "supports_sharedmem", False)


def start_workers(count: int) -> bool:
    """Whether they are ready. Importing torch takes them some seconds, which need not be waited for."""
    return uses_joblib() or all(future.done() for future in _pool_of(count).started)


def run_tasks(
    function: Callable[..., Any], tasks: Sequence[tuple[Any, ...]], count: int, check: Callable[[], None]
) -> list[Any]:
    """function(*task) for each, or `Lost`. `check` may raise, to end the wait."""
    if uses_joblib():
        try:
            return joblib.Parallel(count, prefer="threads", batch_size=1)(
                joblib.delayed(function)(*task) for task in tasks
            )
        except BrokenExecutor:
            return [Lost] * len(tasks)
    futures: list[Future[Any]] = []
    try:
        futures = [_pool_of(count).executor.submit(function, *task) for task in tasks]
        while pending := wait(futures, _SECONDS_PER_CHECK, FIRST_EXCEPTION).not_done:
            for future in set(futures) - pending:
                future.result()
            check()
        return [future.result() for future in futures]
    except BrokenExecutor:
        results = [
            future.result() if future.done() and not future.exception() else Lost for future in futures
        ]
        _close_pool()
        return results or [Lost] * len(tasks)
    except BaseException:
        if not all(future.done() for future in futures):
            _close_pool()
        raise


def _pool_of(size: int) -> _Pool:
    global _pool
    if _pool is None or _pool.size != size:
        _close_pool()
        _pool = _Pool(size)
    return _pool


def _close_pool() -> None:
    global _pool
    if _pool is not None:
        _pool.executor.shutdown(wait=False, kill_workers=True)
    _pool = None


def _begin_worker() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the caller to act on
    import_module("udrl.estimators.api")
