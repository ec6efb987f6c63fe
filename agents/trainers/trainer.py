"""What `learn` asks of a way of training."""

from typing import Any, Protocol


class Trainer(Protocol):
    @property
    def reason(self) -> str:
        """Why it trains as it does."""

    @property
    def has_arrived(self) -> bool:
        """Whether it knows that nothing is left to gain."""

    @property
    def work(self) -> int:
        """The timesteps so far."""

    @property
    def method(self) -> str:
        """The name of what it trains by."""

    def summary(self) -> str:
        """What it has done so far, to follow "Trained by"."""

    def advice(self) -> str | None:
        """A warning, if training is going badly."""

    def batch_size(self, budget: float) -> float:
        """The timesteps for the next update, in a call of about this many."""

    def peak_rate(self) -> float:
        """Adam's rate, before it falls towards the end."""

    def update(self, work: float, remaining: float) -> dict[str, Any]:
        """One update, with this share of the training left. Returns what to log.

        Whether it returns or raises, the policy is left at weights that are known to be stable.
        """

    def finish(self) -> bool:
        """Measure the policy, and take an earlier or a sharper one if that is better. False if it is the first."""


class Handover:
    """The base of the trainers that hand over to another on the way. It forwards every call to the present one."""

    def __init__(self, first: Trainer) -> None:
        self._first = self._trainer = first

    @property
    def _has_handed_over(self) -> bool:
        return self._trainer is not self._first

    @property
    def reason(self) -> str:
        return self._trainer.reason

    @property
    def has_arrived(self) -> bool:
        return self._trainer.has_arrived

    @property
    def work(self) -> int:
        return self._first.work + (self._trainer.work if self._has_handed_over else 0)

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
