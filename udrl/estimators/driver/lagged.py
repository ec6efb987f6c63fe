"""The driver behind every unbiased estimator.

X and Y start in the same state, and X runs L steps ahead before the two are coupled. They meet at X's
time τ. For any function H of a block of L steps, with HX_j on X[k + jL .. k + (j+1)L] and HY_j on
Y[k + (j−1)L .. k + jL],

    (1/m) · [ Σ_{j<m} HX_j  +  Σ_{j≥1, k+jL<τ} min(j, m) · (HX_j − HY_j) ]

is unbiased for the stationary mean of H. An estimator supplies H, and the driver the weighted blocks.

Where pairs close in without meeting, τ is when one is ended at random, and HX_j − HY_j is divided by the chance
that it was not ended before.
"""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple, Self

import numpy as np

from udrl.estimators.driver.accumulator import Accumulator
from udrl.estimators.driver.method import BLOCKS, Method, option
from udrl.estimators.driver.pilot_result import PilotResult, Plan
from udrl.simulation.backend import APART, BUFFER_SIZE, Backend, Run


class Recording(NamedTuple):
    """What a block keeps beside its last state and its sum."""

    every: int = 0  # steps between the states that it keeps; 0 for none
    scores: bool = False
    events: bool = False  # in the back end's journal


class Blocks(NamedTuple):
    groups: np.ndarray
    weights: np.ndarray
    rows: np.ndarray  # the replications' places in their batch
    lags: np.ndarray  # whether each is a block of Y
    last: np.ndarray  # the remaining fields are those of a `Run`
    totals: np.ndarray
    samples: np.ndarray
    scores: np.ndarray
    segments: np.ndarray

    def part(self, which: np.ndarray | list[int]) -> "Blocks":
        return Blocks(*(field[which] for field in self))


def correction_weight(j: int, m: int) -> float:
    return min(j, m) / m


@dataclass(frozen=True, kw_only=True, eq=False)
class LaggedMethod(Method):
    shows: ClassVar[tuple[str, ...]] = ("L", "k", "m")
    #: If not, it gives only the second sum, which removes the bias of the first from any other run.
    averages: ClassVar[bool] = True

    #: The lag, and the length of a block.
    L: int = option()
    #: Blocks averaged.
    m: int = option()

    @abstractmethod
    def recording(self, backend: Backend) -> Recording:
        """What H needs of a block."""

    @abstractmethod
    def add(self, accumulator: Accumulator, blocks: Blocks) -> None:
        """Add Σ weight · H(block) to each group's sum."""

    def tuned(self, backend: Backend, pilot: PilotResult, plan: Plan) -> Self:
        method = super().tuned(backend, pilot, plan)
        method = method.filled(L=method.block_length, m=BLOCKS)
        # Each close pair that outlives the burn-in is slow to run.
        if backend.closes_in and self.differentiates and self.k is None:
            method = replace(method, k=2 * method.k)
        return replace(method, block_length=method.L)

    def planned_steps(self) -> int:
        return self.k + self.m * self.L

    def recorded_states(self, backend: Backend) -> int:
        every = self.recording(backend).every
        return 1 + (self.L // every if every else 0)

    def replicate(self, accumulator: Accumulator, groups: np.ndarray) -> None:
        # Blocks wait until there are many, since H has a large cost per call.
        waiting: list[Blocks] = []
        size = 0
        for blocks in self.blocks(accumulator, groups):
            waiting.append(blocks)
            size += blocks.samples.size + blocks.last.size + blocks.scores.size
            if size >= BUFFER_SIZE // 2:
                self._flush(accumulator, waiting)
                size = 0
        self._flush(accumulator, waiting)

    def _flush(self, accumulator: Accumulator, waiting: list[Blocks]) -> None:
        if waiting:
            blocks = Blocks(*map(np.concatenate, zip(*waiting, strict=True)))
            waiting.clear()
            paths = blocks.samples if blocks.samples.size else blocks.last[:, None]
            accumulator.note_visits(paths, paths.shape[1])
            self.add(accumulator, blocks)

    def add_differences(self, accumulator: Accumulator, sides: list[Blocks], weights: np.ndarray) -> None:
        """Add weight · (HX − HY) for the blocks of each close pair, with the same random numbers for both terms."""
        for row, weight in enumerate(weights):
            for twin, side, sign in zip(accumulator.backend.twins(), sides, (1, -1), strict=True):
                own = Accumulator(twin, 1, accumulator.sums.shape[1])
                self.add(own, side.part([row])._replace(groups=np.zeros(1, np.int64), weights=np.ones(1)))
                accumulator.sums[side.groups[row]] += sign * weight * own.sums[0]

    def blocks(self, accumulator: Accumulator, groups: np.ndarray) -> Iterator[Blocks]:
        """Run a lagged pair for each entry of `groups`, and yield its blocks with their weights in the formula."""
        backend, L, k, m = accumulator.backend, self.L, self.k, self.m
        every, scores, events = self.recording(backend)
        start = backend.copies(self.start, len(groups))
        meeting, chances = np.full(len(groups), APART), np.ones(len(groups))  # the first is τ − L

        def weighted(rows: np.ndarray, weight: float | np.ndarray, run: Run, lags: bool = False) -> Blocks:
            labels = groups[rows], np.full(len(rows), weight), rows, np.full(len(rows), lags)
            return Blocks(*labels, run.states, run.totals, run.samples, run.scores, run.segments)

        def block_from(codes: np.ndarray) -> Run:
            run = backend.begin(codes, L, every, scores)
            return backend.journaled(run) if events else run

        # The burn-in and X's block 0. Y joins at X's time L, and is dropped once it has met X.
        y_run = backend.begin(start)
        x = start
        for first, steps, begin in ((0, k, backend.begin), (k, L, block_from)):
            x_run = backend.advance(begin(x), min(max(L - first, 0), steps))
            met = backend.advance_pairs(x_run, y_run, np.where(meeting == APART, steps, 0), chances=chances)
            meeting = np.where(met == APART, meeting, first + met - L)
            x = backend.advance(x_run, steps * self.averages).states.copy()
        y = y_run.states
        meeting[(meeting == APART) & (x == y).all(axis=1)] = k
        averaged = m * self.averages
        if averaged:
            yield weighted(np.arange(len(groups)), 1 / m, x_run)

        # The later blocks. X runs alone where it has met Y, and the pair runs on where it has not.
        j = 1
        while j < averaged or (meeting == APART).any():
            together, apart = np.flatnonzero(meeting != APART), np.flatnonzero(meeting == APART)
            if j < averaged and len(together):
                x_run = backend.advance(block_from(x[together]), L)
                x[together] = x_run.states
                yield weighted(together, 1 / m, x_run)
            if len(apart):
                backend.check_patience((j - 1) * L, x[apart], y[apart])
                x_run, y_run = block_from(x[apart]), block_from(y[apart])
                earlier_chances, later_chances = chances[apart], chances[apart]
                met = backend.advance_pairs(x_run, y_run, L, False, later_chances)
                meeting[apart] = np.where(met == APART, APART, k + (j - 1) * L + met)
                x[apart], y[apart], chances[apart] = x_run.states, y_run.states, later_chances
                average_weight, is_close = 1 / m if j < averaged else 0.0, earlier_chances < 1
                corrections = np.where(is_close, 0.0, correction_weight(j, m))
                sides = (
                    weighted(apart, average_weight + corrections, x_run),
                    weighted(apart, -corrections, y_run, True),
                )
                yield from (side.part(side.weights != 0) for side in sides if side.weights.any())
                if is_close.any():
                    weights = correction_weight(j, m) / earlier_chances[is_close]
                    self.add_differences(accumulator, [side.part(is_close) for side in sides], weights)
            j += 1
        accumulator.note_meetings(meeting)
