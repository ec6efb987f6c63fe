"""The driver behind every unbiased estimator.

X and Y start in the same state, and X runs L steps ahead before the two are coupled. They meet at X's
time τ. For any function H of a block of L steps, with HX_j on X[k + jL .. k + (j+1)L] and HY_j on
Y[k + (j−1)L .. k + jL],

    (1/m) · [ Σ_{j<m} HX_j  +  Σ_{j≥1, k+jL<τ} min(j, m) · (HX_j − HY_j) ]

is unbiased for the stationary mean of H. An estimator supplies H, and the driver the weighted blocks.
"""

from abc import abstractmethod
from collections.abc import Iterator
from typing import ClassVar, NamedTuple

import numpy as np

from udrl.estimators.driver.method import Estimator
from udrl.simulation.backend import APART, BUFFER_SIZE, Run


class Blocks(NamedTuple):
    groups: np.ndarray
    weights: np.ndarray
    last: np.ndarray  # the remaining fields are those of a `Run`
    totals: np.ndarray
    samples: np.ndarray
    scores: np.ndarray


def correction_weight(j: int, m: int) -> float:
    return min(j, m) / m


class LaggedEstimator(Estimator):
    shows: ClassVar[tuple[str, ...]] = ("L", "k", "m")
    #: Steps between the states that a block records; 0 for none.
    every = 0
    needs_scores = False

    @abstractmethod
    def add(self, blocks: Blocks) -> None:
        """Add Σ weight · H(block) to each group's sum."""

    def recorded_states(self) -> int:
        return 1 + (self.settings.L // self.every if self.every else 0)

    def replicate(self, groups: np.ndarray) -> None:
        # Blocks wait until there are many, since H has a large cost per call.
        waiting: list[Blocks] = []
        size = 0
        for blocks in self._blocks(groups):
            waiting.append(blocks)
            size += blocks.samples.size + blocks.last.size + blocks.scores.size
            if size >= BUFFER_SIZE // 2:
                self._flush(waiting)
                size = 0
        self._flush(waiting)

    def _flush(self, waiting: list[Blocks]) -> None:
        if waiting:
            blocks = Blocks(*map(np.concatenate, zip(*waiting, strict=True)))
            waiting.clear()
            seen = blocks.samples[:, :: 1 + blocks.samples.shape[1] // 256] if self.every else blocks.last
            self.note_visits(seen.reshape(-1, blocks.last.shape[1]))
            self.add(blocks)

    def _blocks(self, groups: np.ndarray) -> Iterator[Blocks]:
        backend, L, k, m = self.backend, self.settings.L, self.settings.k, self.settings.m
        start = np.repeat(backend.encode(self.settings.start[None]), len(groups), axis=0)
        meeting = np.full(len(groups), APART)  # τ − L

        def weighted(rows: np.ndarray, weight: float, run: Run) -> Blocks:
            return Blocks(
                groups[rows], np.full(len(rows), weight), run.states, run.totals, run.samples, run.scores
            )

        def block_from(codes: np.ndarray) -> Run:
            return backend.begin(codes, L, self.every, self.needs_scores)

        # The burn-in and X's block 0. Y joins at X's time L, and is dropped once it has met X.
        y_run = backend.begin(start)
        x = start
        for first, steps, begin in ((0, k, backend.begin), (k, L, block_from)):
            x_run = backend.advance(begin(x), min(max(L - first, 0), steps))
            met = backend.advance_pairs(x_run, y_run, np.where(meeting == APART, steps, 0))
            meeting = np.where(met == APART, meeting, first + met - L)
            x = backend.advance(x_run, steps).states.copy()
        y = y_run.states
        meeting[(meeting == APART) & (x == y).all(axis=1)] = k
        yield weighted(np.arange(len(groups)), 1 / m, x_run)

        j = 1
        while j < m or (meeting == APART).any():
            together, apart = np.flatnonzero(meeting != APART), np.flatnonzero(meeting == APART)
            if j < m and len(together):
                x_run = backend.advance(block_from(x[together]), L)
                x[together] = x_run.states
                yield weighted(together, 1 / m, x_run)
            if len(apart):
                backend.check_patience((j - 1) * L, x[apart], y[apart])
                x_run, y_run = block_from(x[apart]), block_from(y[apart])
                met = backend.advance_pairs(x_run, y_run, L, halt=False)
                meeting[apart] = np.where(met == APART, APART, k + (j - 1) * L + met)
                x[apart], y[apart] = x_run.states, y_run.states
                yield weighted(apart, (j < m) / m + correction_weight(j, m), x_run)
                yield weighted(apart, -correction_weight(j, m), y_run)
            j += 1
        self.note_meetings(meeting)
