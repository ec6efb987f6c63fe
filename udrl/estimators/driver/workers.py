"""Spreads units of work over threads or, under `joblib.parallel_config`, over processes and machines.

A function that is imported from a module travels by name, and then reads the worker's own copy of that
module, with other parameters than the ones that were sent. So a worker must first reproduce some of the
caller's numbers. If it cannot, the user's modules are sent by value, and it must try again.
"""

import io
import pickle
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import contextmanager
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any, TypeVar

import cloudpickle
import joblib
import numpy as np
import torch

from udrl.errors import InputError
from udrl.support.threads import single_threaded

_Result = TypeVar("_Result")
#: Computes some numbers, by name, that depend on all that the work depends on.
Witness = Callable[[], dict[str, np.ndarray]]

# Another machine may round otherwise, in single precision.
_ROUNDING = 1e-5
_REGISTRY = threading.Lock()
_ADVICE = (
    "Keep the parameters and the functions that read them in one object, such as a udrl.Chain subclass or a "
    "torch module, with no global variables; or use threads, by leaving out joblib.parallel_config."
)


class _Unfaithful(InputError):
    """A worker's copy of the work is not the caller's."""


def spread(
    work: Callable[..., _Result], witness: Witness, units: Sequence[tuple[Any, ...]], n_jobs: int | None
) -> list[_Result]:
    """work(*unit) for each unit, in order."""
    if n_jobs is None:  # joblib would forget the configured number, since threads are preferred
        n_jobs = joblib.parallel.get_active_backend()[1]
    if n_jobs == 1 or len(units) == 1:
        return [work(*unit) for unit in units]
    backend, _ = joblib.parallel.get_active_backend(prefer="threads")
    if getattr(backend, "supports_sharedmem", False):
        return _on_threads(work, units, backend.effective_n_jobs(n_jobs))
    parallel = joblib.Parallel(n_jobs, prefer="threads", batch_size=1)

    def run(parcel: bytes) -> list[_Result]:
        results = parallel(joblib.delayed(_run_elsewhere)(parcel, unit) for unit in units)
        for result in results:
            if isinstance(result, _Unfaithful):
                raise result
        return results

    contents = work, witness, witness(), torch.get_default_dtype()
    parcel, own_modules = _packed(contents)
    try:
        return run(parcel)
    except _Unfaithful:
        if not own_modules:
            raise
    with _sent_by_value(own_modules):
        parcel, _ = _packed(contents)
    return run(parcel)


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
            if module is not None and _is_users(module):
                self.own_modules.add(module)
        return super().reducer_override(value)


def _is_users(module: ModuleType) -> bool:
    package, file = module.__name__.partition(".")[0], getattr(module, "__file__", None)
    if file is None or package in {"udrl", "__main__", *sys.stdlib_module_names}:
        return False
    return not {"site-packages", "dist-packages"} & set(Path(file).parts)


def _packed(contents: Any) -> tuple[bytes, set[ModuleType]]:
    """As bytes, since joblib turns arrays into read-only maps, or leaves them on a Dask worker that may die."""
    file = io.BytesIO()
    packer = _Packer(file)
    try:
        packer.dump(contents)
    except (pickle.PicklingError, TypeError, RuntimeError) as error:
        raise InputError(f"The chain cannot be sent to a worker process: {error}. {_ADVICE}") from error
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


def _run_elsewhere(parcel: bytes, unit: tuple[Any, ...]) -> Any:
    """The unit's result, or else the fault. Raising that would make joblib restart the workers."""
    usual_dtype = torch.get_default_dtype()
    try:
        with single_threaded():
            try:
                work, witness, expected, dtype = pickle.loads(parcel)
                torch.set_default_dtype(dtype)
                found = witness()
            except Exception as error:
                return _Unfaithful(f"The chain fails in a worker process, with {error!r}. {_ADVICE}")
            for name, values in expected.items():
                if not _agree(found.get(name), values):
                    return _Unfaithful(
                        f"A worker process does not compute what this one does: {name} differs. The chain's "
                        f"functions read something there that was not sent with them. {_ADVICE}"
                    )
            return work(*unit)
    finally:
        torch.set_default_dtype(usual_dtype)


def _agree(found: np.ndarray | None, expected: np.ndarray) -> bool:
    if found is None or found.shape != expected.shape:
        return False
    scale = abs(expected[np.isfinite(expected)]).max(initial=0)
    return np.allclose(found, expected, rtol=0, atol=_ROUNDING * scale, equal_nan=True)
