"""What a method is tuned from: the pilot's findings, and the size of the job ahead."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from udrl.compiled.kernels import Loosening
from udrl.compiled.lockstep.closeness import Closeness
from udrl.estimators.settings import PILOT
from udrl.simulation.backend import Backend
from udrl.simulation.clock import Clock

DEFAULT_REPLICATIONS = 1000


class Plan(NamedTuple):
    """The estimate that a pilot prepares for."""

    replications: int = DEFAULT_REPLICATIONS
    #: A bound on the transitions of the estimate.
    work: float = math.inf
    #: Whether it is one of many small estimates, between which the parameters change a little.
    repeated: bool = False
    #: Whether it is a user's call that an earlier one has been tuned for.
    resumed: bool = False


@dataclass(frozen=True)
class PilotResult:
    """What is known about a chain before the replications start."""

    origin: np.ndarray  # where the pilot's chains started
    states: np.ndarray  # roughly stationary
    ends: np.ndarray  # where the pilot's chains stopped
    typical: np.ndarray
    meeting_times: np.ndarray  # of stationary states with the typical one
    horizon: int  # how long the chain took to forget where it started
    loosening: Loosening  # that the times were measured with
    least_block: int = 1  # that replications need to see the chain's rare moves
    cautions: tuple[str, ...] = ()  # what the pilot could not afford to make sure of
    fork_time: float = 0.0  # the mean meeting time of neighbouring states
    meets_slowly: bool = False  # whether pairs take far longer to meet than chains take to settle
    clock: Clock | None = None  # that the pairs were kept in phase by

    @property
    def block_length(self) -> int:
        """How long blocks and the burn-in should be.

        Where pairs meet slowly, their two chains are nearly stationary and close together long before they meet. The
        corrections are then small, so it is cheaper to have some than to wait out the slowest pairs.
        """
        if not self.meets_slowly:
            return self.slow_meeting
        shorter = max(self.least_block, self.horizon, int(self.meeting_times.mean()))
        return min(self.slow_meeting, shorter)

    @cached_property
    def slow_meeting(self) -> int:
        """A time by which most pairs have met, and longer if the rest have a long tail."""
        return max(self.least_block, int(PILOT.tail_weight * size_biased_mean(self.meeting_times)))

    @property
    def max_steps(self) -> int:
        return step_limit(max(self.horizon, self.slow_meeting))

    def couple(self, backend: Backend) -> None:
        """Have the back end run its pairs as the pilot did."""
        backend.loosening, backend.clock = self.loosening, self.clock
        backend.closeness = Closeness.of(self.states, max(self.horizon, self.slow_meeting))


def size_biased_mean(times: np.ndarray) -> float:
    """The mean of the times with each weighted by its own length, as the work and the noise of pairs are."""
    return float(times @ times.astype(np.float64) / max(times.sum(), 1))


def step_limit(meeting_time: int) -> int:
    """How long to wait for any one pair, if nearly all meet within this time."""
    return PILOT.limit_in_meetings * meeting_time
