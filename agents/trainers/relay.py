"""The base of the trainers that hand over to another one on the way."""

from typing import Any

from udrl.agents.trainers.steps import Trainer


class Relay:
    """It passes everything on to the trainer whose turn it is."""

    def __init__(self, first: Trainer) -> None:
        self._first = self._trainer = first

    @property
    def _is_over(self) -> bool:
        return self._trainer is not self._first

    @property
    def reason(self) -> str:
        return self._trainer.reason

    @property
    def has_arrived(self) -> bool:
        return self._trainer.has_arrived

    @property
    def work(self) -> int:
        return self._first.work + (self._trainer.work if self._is_over else 0)

    @property
    def method(self) -> str:
        return self._trainer.method

    def summary(self) -> str:
        return self._trainer.summary()

    def advice(self) -> str | None:
        return self._trainer.advice()

    def batch_size(self, budget: float) -> float:
        return self._trainer.batch_size(budget)

    def peak_rate(self) -> float:
        return self._trainer.peak_rate()

    def update(self, work: float, remaining: float) -> dict[str, Any]:
        return self._trainer.update(work, remaining)

    def finish(self) -> bool:
        return self._trainer.finish()
