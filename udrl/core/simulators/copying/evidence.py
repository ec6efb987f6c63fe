"""What is known about an environment so far, and the exception that adds to it.

At first nothing is known to change. Whatever contradicts that raises `Unexpected`, and the work starts again on a
fresh copy, with the evidence that it brought.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from udrl.core.simulators.copying.fields import Path


class Counterexample(NamedTuple):
    """A step that did not go as expected. Later discoveries take it too."""

    #: The packed values of the places before it.
    values: bytes
    action: np.ndarray | None
    seed: int


class Unexpected(Exception):
    """Places changed that seemed constant, streams were drawn from that seemed idle, or a step went otherwise.

    The copy is then of no more use.
    """

    def __init__(
        self, paths: Iterable[Path] = (), step: Counterexample | None = None, streams: Iterable[int] = ()
    ) -> None:
        self.paths, self.step, self.streams = frozenset(paths), step, frozenset(streams)
        super().__init__(self.paths, self.step, self.streams)  # so that a worker can send it back


@dataclass(frozen=True)
class Evidence:
    changing: frozenset[Path] = frozenset()
    #: The numbers of the streams that it draws from, which are seeded in every step.
    noisy_streams: frozenset[int] = frozenset()
    #: Whether `reset` has to be given a seed, which is slower, since it has noise of its own without one.
    seeds_reset: bool = False
    #: Why a truncation leads to a reset, or None if the time limit plays no part.
    limit_reason: str | None = None
    counterexamples: tuple[Counterexample, ...] = ()

    def after(self, event: Unexpected) -> "Evidence":
        steps = self.counterexamples if event.step is None else (*self.counterexamples, event.step)
        return replace(
            self,
            changing=self.changing | event.paths,
            noisy_streams=self.noisy_streams | event.streams,
            counterexamples=steps,
        )
