"""What all estimators share: their settings, and the sums that one unit of work adds to."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import torch

from udrl.core.chains.base import Chain, batches, flat_gradient
from udrl.simulation.backend import BUFFER_SIZE, Backend

_KEPT_MEETING_TIMES = 256


@dataclass(frozen=True)
class Settings:
    """Everything that is fixed before the replications start. L, k, m and z are the paper's."""

    L: int  # the lag, and the length of a block
    k: int  # burn-in steps
    m: int  # blocks averaged
    z: np.ndarray  # the reference state
    start: np.ndarray
    max_steps: int
    #: Steps between the states at which costly functions are evaluated.
    stride: int = 1
    #: Forks per replication, for `branch`.
    forks: float = 0.0
    #: Pĝ − ĝ, if there is a critic ĝ.
    drift: Callable[[np.ndarray], torch.Tensor] | None = None
    # For the baselines.
    cycles: int = 0
    horizon: int = 0
    discount: float = 0.0
    baseline: float = 0.0


class Estimator(ABC):
    """Runs replications, and adds each one's estimate to the row of `sums` of its group."""

    #: Why it is biased, or None.
    bias: ClassVar[str | None] = None
    #: The settings that it uses, for its result to show.
    shows: ClassVar[tuple[str, ...]] = ()

    def __init__(self, backend: Backend, settings: Settings, groups: int) -> None:
        self.backend, self.chain, self.settings = backend, backend.chain, settings
        self.sums = np.zeros((groups, self.output_size()))
        self.meeting_times = np.zeros(0, np.int64)
        self.longest_meeting = 0
        # What a later estimate can be tuned from.
        self.visited = np.zeros((0, len(self.chain.start)), self.chain.start.dtype)
        self.fork_steps = self.fork_count = 0

    @classmethod  # noqa: B027
    def check(cls, chain: Chain) -> None:
        """Raise `UnsupportedError`, with the reason, if it does not apply to this chain."""

    @abstractmethod
    def replicate(self, groups: np.ndarray) -> None:
        """Run one replication for each entry of `groups`."""

    def run(self, sizes: np.ndarray) -> None:
        """Run this many replications for each group, in batches of even size."""
        total, ends = int(sizes.sum()), sizes.cumsum()
        step = math.ceil(total / math.ceil(total / self.batch_size()))
        for first in range(0, total, step):
            self.replicate(np.searchsorted(ends, np.arange(first, min(first + step, total)), side="right"))

    def output_size(self) -> int:
        return sum(parameter.numel() for parameter in self.chain.parameters())

    def recorded_states(self) -> int:
        """How many states one replication holds at a time."""
        return 1

    def batch_size(self) -> int:
        width = self.backend.encode(self.settings.start[None]).shape[1]
        room = BUFFER_SIZE * self.backend.batch_size // 512
        return max(1, min(self.backend.batch_size, room // (self.recorded_states() * width)))

    def note_meetings(self, times: np.ndarray) -> None:
        self.longest_meeting = max(self.longest_meeting, int(times.max()))
        kept = _KEPT_MEETING_TIMES * len(self.sums)
        self.meeting_times = np.concatenate([self.meeting_times, times])[:kept]

    def note_visits(self, codes: np.ndarray) -> None:
        """Keep a small random sample of states that are roughly stationary."""
        if len(self.visited) < 1024 and len(codes):
            chosen = self.backend.rng.integers(len(codes), size=min(len(codes), 512))
            self.visited = np.concatenate([self.visited, self.backend.decode(codes[chosen])])

    def add_gradient(
        self, group: int, function: Callable[..., torch.Tensor], weights: np.ndarray, *states: np.ndarray
    ) -> None:
        """Add ∇ Σ weight · function(states): one backward pass per batch, and no per-step score vectors."""
        for part in batches(self.chain, len(weights)):
            values = function(*(each[part] for each in states))
            self.sums[group] += flat_gradient(self.chain, values.double() @ torch.from_numpy(weights[part]))

    def add_scores(self, groups: np.ndarray, weights: np.ndarray, paths: np.ndarray) -> None:
        """Add Σ weight · ∇ log p over the transitions of encoded paths, [batch, n + 1, width].

        `weights` is [batch, n], or [batch, 1] for the same weight all along a path.
        """
        for group, members in by_group(groups):
            states, next_states, totals = self.backend.transitions(paths[members], weights[members])
            self.add_gradient(group, self.chain.log_density, totals, states, next_states)

    def add_direct_effect(self, groups: np.ndarray, weights: np.ndarray, codes: np.ndarray) -> None:
        """Add Σ weight · ∇f over encoded states [batch, n, width], where f itself has parameters."""
        if self.chain.f_depends_on_parameters:
            for group, members in by_group(groups):
                states, totals = self.backend.visits(codes[members], weights[members])
                self.add_gradient(group, self.chain.differentiable_f, totals, states)


def by_group(groups: np.ndarray) -> Iterator[tuple[int, np.ndarray | slice]]:
    present = np.unique(groups)
    for group in present:
        yield int(group), slice(None) if len(present) == 1 else np.flatnonzero(groups == group)


def path_of(samples: np.ndarray, last: np.ndarray) -> np.ndarray:
    return np.concatenate([samples, last[:, None]], axis=1)
