"""Systems in which most steps do nothing, and the rest are events.

A channel is a stream of events, such as the services of one class. It fires at a rate, per step, that depends
on the state and the policy. It then draws one of its outcomes, which adds a fixed row to the state.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np


class Gains(NamedTuple):
    """What a quadratic ĝ gains on average when each channel fires at x: `base + x @ slopes`."""

    base: np.ndarray  # [channels]
    slopes: np.ndarray  # [d, channels]

    def at(self, states: np.ndarray) -> np.ndarray:
        return self.base + states @ self.slopes


class Channels(NamedTuple):
    """Outcome o is move 2o of the system's `moves`. All its other moves stay put."""

    increments: np.ndarray  # [outcomes, d]
    owners: np.ndarray  # [outcomes]: its channel, in rising order
    shares: np.ndarray  # [outcomes]: its chance, once the channel fires
    ceilings: np.ndarray  # [channels]: the highest rate
    steady: np.ndarray  # [channels]: whether the rate is the same in all states
    differentiated: np.ndarray  # [channels]: whether the rate can have a gradient
    #: Roughly how many steps there are to an event, in the long run.
    pace: float
    #: Roughly how many steps a job in service has left, at a random time.
    service_steps: float
    #: The most events that an estimate takes on unasked, where they are slow.
    usual_events: float = math.inf

    @property
    def size(self) -> int:
        return len(self.ceilings)

    @property
    def firsts(self) -> np.ndarray:
        """[channels + 1]: where each channel's outcomes begin."""
        return np.searchsorted(self.owners, np.arange(self.size + 1))

    def averaged(self, values: np.ndarray) -> np.ndarray:
        """From a row per outcome to a row per channel."""
        return np.add.reduceat(self.shares[:, None] * values, self.firsts[:-1])

    def thresholds(self) -> np.ndarray:
        """[outcomes]: the running sum of the shares, within each channel."""
        parts = [np.cumsum(shares) for shares in np.split(self.shares, self.firsts[1:-1])]
        return np.concatenate([sums / sums[-1] for sums in parts])

    def draw(self, channels: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """The increment of one outcome of each of these."""
        outcomes = np.searchsorted(
            self.owners + self.thresholds(), channels + rng.random(len(channels)), "right"
        )
        return self.increments[np.minimum(outcomes, self.firsts[channels + 1] - 1)]

    def gains(self, center: np.ndarray, slope: np.ndarray, curvature: np.ndarray) -> Gains:
        """For ĝ(x) = slope · v + vᵀ curvature v, with v = x − center."""
        bent = self.increments @ curvature
        base = self.increments @ slope + (bent * (self.increments - 2 * center)).sum(axis=1)
        return Gains(self.averaged(base[:, None])[:, 0], np.ascontiguousarray(self.averaged(2 * bent).T))


class CompiledRates(NamedTuple):
    #: An `inline` function (data, state, logits, scratch, rates) -> cost, which fills in `rates`.
    fill: Callable[..., float]
    data: Any
    #: The floats that `scratch` must hold.
    scratch_size: int
    #: The functions in other files that `fill` calls.
    parts: tuple[Callable[..., Any], ...] = ()
    #: Roughly how many times as long `fill` takes under a random policy as under a certain one.
    slowdown: float = 1.0


@runtime_checkable
class CompilesDecisions(Protocol):
    """A policy module, other than a `DenseMlp`, that can run between events in the compiled loops."""

    def compiled_decision(self) -> tuple[Callable[..., None], Any]:
        """An `inline` function (data, state, logits) that fills in the logits, and data with scratch of its own."""
