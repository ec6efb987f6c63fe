"""Spreads units of work over threads or, where Python holds the GIL or joblib is configured so, over processes.

A function that is imported from a module travels by name, and then reads the worker's own copy of that
module, with other parameters than the ones that were sent. So a worker must first reproduce some of the
caller's numbers. If it cannot, the user's modules are sent by value, and it must try again.
"""

import io
import pickle
import sys
import threading
import uuid
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import contextmanager
from types import FunctionType, ModuleType
from typing import Any, TypeVar

import cloudpickle
import joblib
import numpy as np
import torch

from udrl.core.simulators.copying.fields import is_users
from udrl.errors import InputError, UdrlWarning
from udrl.estimators.driver.processes import Lost, run_tasks, uses_joblib
from udrl.support.threads import single_threaded

_Result = TypeVar("_Result")
#: Computes some numbers, by name, that depend on all that the work depends on.
Fingerprint = Callable[[], dict[str, np.ndarray]]

# Another machine may round otherwise, in single precision.
_ROUNDING = 1e-5
_MOST_DEATHS = 2
_REGISTRY = threading.Lock()
_ADVICE = (
    "Keep the parameters and the functions that read them in one object, such as a udrl.Chain subclass or a "
    "torch module, with no global variables; or stay in this process, with n_jobs=1 or without joblib.parallel_config."
)


class CannotSendError(InputError):
    """The work cannot be sent to a worker, or the worker's copy of it is not the caller's."""


def fall_back_to_serial(error: CannotSendError) -> None:
    """Warn that the work stays in this process. It is an error only if the user named a back end of processes."""
    if uses_joblib():
        raise error
    cause = str(error).removesuffix(_ADVICE)
    warnings.warn(f"{cause}So it runs in this process alone.", UdrlWarning, stacklevel=2)


class _Unknown:
    """In place of a result, from a worker that has not been sent the work yet."""


def worker_count(n_jobs: int | None) -> int:
    """None is the number that joblib is configured with, which it would forget where threads are preferred."""
    n_jobs = joblib.parallel.get_active_backend()[1] if n_jobs is None else n_jobs
    return joblib.parallel.get_active_backend(prefer="threads")[0].effective_n_jobs(n_jobs or 1)


def spread(
    work: Callable[..., _Result],
    fingerprint: Fingerprint,
    units: Sequence[tuple[Any, ...]],
    n_jobs: int | None,
    holds_gil: bool = False,
) -> list[_Result]:
    """work(*unit) for each unit, in order."""
    count = worker_count(n_jobs)
    if (count == 1 and not (uses_joblib() and n_jobs != 1)) or len(units) == 1:
        return [work(*unit) for unit in units]
    if not (holds_gil or uses_joblib()):
        return _on_threads(work, units, count)
    try:
        return WorkerPool(work, fingerprint, count).run(units)
    except CannotSendError as error:
        fall_back_to_serial(error)
    return [work(*unit) for unit in units]


class WorkerPool:
    """Worker processes that are sent the work once, and then any number of units of it."""

    def __init__(self, work: Callable[..., Any], fingerprint: Fingerprint, count: int) -> None:
        self._contents, self._count = (work, fingerprint, fingerprint(), torch.get_default_dtype()), count
        self._pack()

    def _pack(self) -> None:
        self._payload, self._own_modules = _packed(self._contents)
        self._label, self._is_sent = uuid.uuid4().hex, False

    def run(self, units: Sequence[tuple[Any, ...]], check: Callable[[], None] = lambda: None) -> list[Any]:
        """The results, in order. `check` may raise, to end the wait."""
        try:
            return self._run(units, check)
        except CannotSendError:
            if not self._own_modules:
                raise
        work, fingerprint, _, dtype = self._contents
        self._contents = work, fingerprint, fingerprint(), dtype
        with _sent_by_value(self._own_modules):
            self._pack()
        self._own_modules = set()
        return self._run(units, check)

    def _run(self, units: Sequence[tuple[Any, ...]], check: Callable[[], None]) -> list[Any]:
        """A unit depends on nothing but its arguments, so one whose worker died is simply run again."""
        results: list[Any] = [_Unknown] * len(units)
        deaths = 0
        while waiting := [at for at, result in enumerate(results) if result is _Unknown or result is Lost]:
            payload = None if self._is_sent else self._payload
            tasks = [(self._label, payload, units[at]) for at in waiting]
            for at, result in zip(waiting, run_tasks(_run_elsewhere, tasks, self._count, check), strict=True):
                if isinstance(result, CannotSendError):
                    raise result
                results[at] = result
            lost = sum(result is Lost for result in results)
            deaths = deaths + 1 if lost == len(waiting) else 0
            if deaths > _MOST_DEATHS:
                raise InputError(
                    f"Worker processes died {deaths} times in a row. The simulation crashes them, or they run out of "
                    "memory. Pass n_jobs=1 to see which."
                )
            self._is_sent = not any(result is _Unknown or result is Lost for result in results)
        return results


def _on_threads(
    work: Callable[..., _Result], units: Sequence[tuple[Any, ...]], threads: int
) -> list[_Result]:
    """joblib looks for results every 10 ms, which is as long as one of the agent's updates can take."""
    pool = ThreadPoolExecutor(threads)
    try:
        futures = [pool.submit(work, *unit) for unit in units]
        for future in as_completed(futures):
            future.result()  # the first failure ends the wait
        return [future.result() for future in futures]
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


class _Packer(cloudpickle.Pickler):
    """Notes the user's modules that functions and classes come from."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.own_modules: set[ModuleType] = set()

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, FunctionType | type | ModuleType):
            module = value if isinstance(value, ModuleType) else sys.modules.get(value.__module__)
            if module is not None and is_users(module) and _has_file(module):
                self.own_modules.add(module)
        return super().reducer_override(value)


def _has_file(module: Any) -> bool:
    """The main script is always sent by value."""
    return module.__name__ != "__main__" and getattr(module, "__file__", None) is not None


def _packed(contents: Any) -> tuple[bytes, set[ModuleType]]:
    """As bytes, since joblib turns arrays into read-only maps, or leaves them on a Dask worker that may die."""
    file = io.BytesIO()
    packer = _Packer(file)
    try:
        packer.dump(contents)
    except (pickle.PicklingError, TypeError, RuntimeError) as error:
        raise CannotSendError(f"The chain cannot be sent to a worker process: {error}. {_ADVICE}") from error
    return file.getvalue(), packer.own_modules


@contextmanager
def _sent_by_value(modules: set[ModuleType]) -> Iterator[None]:
    with _REGISTRY:
        registered = cloudpickle.list_registry_pickle_by_value()
        added = [module for module in modules if module.__name__ not in registered]
        for module in added:
            cloudpickle.register_pickle_by_value(module)
        try:
            yield
        finally:
            for module in added:
                cloudpickle.unregister_pickle_by_value(module)


#: In a worker: the last work that it was sent, by its label.
_RECEIVED: dict[str, tuple[Callable[..., Any], torch.dtype]] = {}


def _run_elsewhere(label: str, payload: bytes | None, unit: tuple[Any, ...]) -> Any:
    """The unit's result, or else the fault. Raising that would make joblib restart the workers."""
    usual_dtype = torch.get_default_dtype()
    try:
        with single_threaded():
            received = _RECEIVED.get(label) or (None if payload is None else _opened(payload))
            if received is None or isinstance(received, CannotSendError):
                return received or _Unknown
            _RECEIVED.clear()
            work, dtype = _RECEIVED[label] = received
            torch.set_default_dtype(dtype)
            return work(*unit)
    finally:
        torch.set_default_dtype(usual_dtype)


def _opened(payload: bytes) -> Any:
    """The work and its dtype, or else the fault."""
    try:
        work, fingerprint, expected, dtype = pickle.loads(payload)
        torch.set_default_dtype(dtype)
        found = fingerprint()
    except Exception as error:
        return CannotSendError(f"The chain fails in a worker process, with {error!r}. {_ADVICE}")
    for name, values in expected.items():
        if not _agree(found.get(name), values):
            return CannotSendError(
                f"A worker process does not compute what this one does: {name} differs. The chain's "
                f"functions read something there that was not sent with them. {_ADVICE}"
            )
    return work, dtype


def _agree(found: np.ndarray | None, expected: np.ndarray) -> bool:
    if found is None or found.shape != expected.shape:
        return False
    scale = abs(expected[np.isfinite(expected)]).max(initial=0)
    return np.allclose(found, expected, rtol=0, atol=_ROUNDING * scale, equal_nan=True)
