"""What `learn` asks of a way of training."""

from typing import Any, NamedTuple, Protocol


class Trainer(Protocol):
    #: Why it trains as it does.
    reason: str
    #: Whether it knows that nothing is left to gain.
    has_arrived: bool
    #: It sets this, in `update` or in `finish`, to let another trainer take its place.
    handover: "Handover | None"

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


class Handover(NamedTuple):
    successor: Trainer
    #: A sentence on what was done before it.
    summary: str
