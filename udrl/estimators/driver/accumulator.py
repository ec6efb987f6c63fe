"""The sums that one unit of work adds its replications to, and what it learns on the way."""

import copy
from collections.abc import Callable, Iterator

import numpy as np
import torch

from udrl.core.chains.base import batches, evaluate, flat_gradient
from udrl.simulation.backend import Backend

_MEETING_TIMES_PER_GROUP = 256
_ENOUGH_VISITS, _VISITS_AT_ONCE = 1024, 512
# Neighbours on a path say the same, so only this many of its states are candidates.
_VISITS_PER_PATH = 256


class Accumulator:
    """`sums` has a row for each group of replications.

    With `split_forks`, the forks' terms go to `fork_sums`. Otherwise that is `sums` itself.
    """

    def __init__(self, backend: Backend, groups: int, outputs: int, split_forks: bool = False) -> None:
        self.backend, self.chain = backend, backend.chain
        self.sums = np.zeros((groups, outputs))
        self.fork_sums = np.zeros_like(self.sums) if split_forks else self.sums
        self.meeting_times = np.zeros(0, np.int64)
        self.longest_meeting = 0
        # What a later estimate can be tuned from.
        self.visited = self.ends = np.zeros((0, len(self.chain.start)), self.chain.start.dtype)
        self.fork_steps = self.fork_count = 0

    def columns(self, part: slice) -> "Accumulator":
        """An accumulator that adds to some of this one's outputs, for a method that is made of others."""
        view = copy.copy(self)
        view.sums, view.fork_sums = self.sums[:, part], self.fork_sums[:, part]
        return view

    def note_meetings(self, times: np.ndarray) -> None:
        self.longest_meeting = max(self.longest_meeting, int(times.max()))
        kept = _MEETING_TIMES_PER_GROUP * len(self.sums)
        self.meeting_times = np.concatenate([self.meeting_times, times])[:kept]

    def note_visits(self, paths: np.ndarray, steps: int) -> None:
        """Keep a small random sample of encoded paths, [batch, n, width], of about `steps` states each."""
        codes = paths[:, :: 1 + steps // _VISITS_PER_PATH].reshape(-1, paths.shape[2])
        if len(self.visited) < _ENOUGH_VISITS and len(codes):
            chosen = self.backend.rng.integers(len(codes), size=min(len(codes), _VISITS_AT_ONCE))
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
            if self.backend.loosening.pause:
                totals = totals * self._share_without_pause(states, next_states)
                counts = totals != 0
                states, next_states, totals = states[counts], next_states[counts], totals[counts]
            self.add_gradient(group, self.chain.log_density, totals, states, next_states)

    @torch.no_grad()
    def _share_without_pause(self, states: np.ndarray, next_states: np.ndarray) -> np.ndarray:
        """The chance that each transition was a step of the chain's own. A pause has no score."""
        pause, stays = self.backend.loosening.pause, (states == next_states).all(axis=1)
        log_chances = evaluate(self.chain, lambda x: self.chain.log_density(x, x).numpy(), states[stays])
        own = (1 - pause) * np.exp(log_chances)
        shares = np.ones(len(states))
        shares[stays] = own / (own + pause)
        return shares

    def drawn_f(self, states: np.ndarray) -> torch.Tensor:
        return self.chain.draw_differentiable_f(states, self.backend.rng)

    def add_direct_effect(self, groups: np.ndarray, weights: np.ndarray, codes: np.ndarray) -> None:
        """Add Σ weight · ∇f over encoded states [batch, n, width], where f itself has parameters."""
        if self.chain.f_depends_on_parameters:
            for group, members in by_group(groups):
                states, totals = self.backend.visits(codes[members], weights[members])
                self.add_gradient(group, self.drawn_f, totals, states)


def by_group(groups: np.ndarray) -> Iterator[tuple[int, np.ndarray | slice]]:
    present = np.unique(groups)
    for group in present:
        yield int(group), slice(None) if len(present) == 1 else np.flatnonzero(groups == group)


def path_of(samples: np.ndarray, last: np.ndarray) -> np.ndarray:
    return np.concatenate([samples, last[:, None]], axis=1)
