"""Shares the chains of one update among threads or, where Python holds the GIL, among processes."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import numpy as np
import torch

from udrl.agents.settings import TRAINERS
from udrl.compiled.jit import generator
from udrl.core.chains.controlled import ControlledChain
from udrl.estimators.driver.fingerprint import fingerprint
from udrl.estimators.driver.processes import start_workers
from udrl.estimators.driver.workers import CannotSendError, WorkerPool, fall_back_to_serial, worker_count
from udrl.simulation.backend import Backend
from udrl.support.threads import TwoThreads

_Result = TypeVar("_Result")
#: (back end, encoded states) -> anything. It must be fit to be sent to another process.
Task = Callable[[Backend, np.ndarray], _Result]

# What a back end is set to for one update.
_SETTINGS = ("loosening", "clock", "closeness", "max_steps")


class Sharing:
    def __init__(self, n_jobs: int | None) -> None:
        self._threads = TwoThreads(n_jobs)
        self._processes = min(worker_count(n_jobs), TRAINERS.most_processes)
        self._pool: WorkerPool | None = None
        self._seconds_alone, self._can_send = 0.0, True

    def run(self, task: Task[_Result], backend: Backend, codes: np.ndarray, work: float) -> list[_Result]:
        """The task's result for each share of the states, in their order."""
        if backend.is_compiled and work > TRAINERS.update_seconds * backend.steps_per_second:
            with backend.aside() as other:
                halves = zip((backend, other), np.array_split(codes, 2), strict=True)
                return self._threads.run(*(partial(task, *half) for half in halves))
        return self.in_processes(task, backend, codes)

    def in_processes(self, task: Task[_Result], backend: Backend, codes: np.ndarray) -> list[_Result]:
        """The same, without threads."""
        count = min(self._processes, len(codes) // 2)  # each gets at least two chains
        if not backend.holds_gil or count < 2:
            return [task(backend, codes)]
        seeds = np.random.SeedSequence(int(backend.rng.integers(1 << 63))).spawn(count)
        shares = list(zip(np.array_split(codes, count), seeds, strict=True))
        results, works = zip(*self._run_shares(task, backend, shares), strict=True)
        backend.work += sum(works)
        return list(results)

    def _run_shares(self, task: Task[Any], backend: Backend, shares: list[Any]) -> list[tuple[Any, int]]:
        """Until the workers are ready it runs the same shares itself, with the same result."""
        if (
            self._can_send
            and self._seconds_alone >= TRAINERS.seconds_alone
            and start_workers(self._processes)
        ):
            try:
                return self._in_workers(task, backend, shares)
            except CannotSendError as error:
                self._can_send = False
                fall_back_to_serial(error)
        began = time.perf_counter()
        results = [_run_share(backend, task, *share) for share in shares]
        self._seconds_alone += time.perf_counter() - began
        return results

    def _in_workers(self, task: Task[Any], backend: Backend, shares: list[Any]) -> list[tuple[Any, int]]:
        if self._pool is None:
            chain = backend.chain
            expected = partial(fingerprint, chain, chain.f, chain.start, False)
            self._pool = WorkerPool(partial(_run_elsewhere, backend), expected, self._processes)
        settings = {name: getattr(backend, name) for name in _SETTINGS}
        weights = [tensor.detach().numpy().copy() for tensor in _tensors(backend)]
        units = [(weights, settings, task, *share) for share in shares]
        return self._pool.run(units, backend.cancellation.check)


def _tensors(backend: Backend) -> list[torch.Tensor]:
    assert isinstance(backend.chain, ControlledChain)
    controller = backend.chain.controller
    module = getattr(controller, "module", None)
    return [*controller.parameters(), *(module.buffers() if module is not None else ())]


def _run_share(
    backend: Backend, task: Task[Any], codes: np.ndarray, seed: np.random.SeedSequence
) -> tuple[Any, int]:
    own = backend.spawn(generator(seed))
    return task(own, codes), own.work


def _run_elsewhere(backend: Backend, weights: list[np.ndarray], settings: dict[str, Any], *share: Any) -> Any:
    for tensor, values in zip(_tensors(backend), weights, strict=True):
        tensor.detach().copy_(torch.from_numpy(values))
    backend.follow_policy()
    vars(backend).update(settings)
    return _run_share(backend, *share)
