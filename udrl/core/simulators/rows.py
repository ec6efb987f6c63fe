"""Steps a batch of rows, one after another on one copy, and checks on the way that the rows lack nothing."""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import accumulate, pairwise, repeat
from typing import Any

import numpy as np

from udrl.core.simulators.copying.evidence import Counterexample, Unexpected
from udrl.core.simulators.copying.fields import Path, get, put
from udrl.core.simulators.equality import same_rows
from udrl.core.simulators.slots import Misfit, Packed, Reduction, Remainder, Slot, are_ordinary
from udrl.core.simulators.stepper import RESET, Outcome, Stepper
from udrl.core.stacks.settings import DISCOVERY


@dataclass(frozen=True)
class Layout:
    """A row has the observation, the flags of any masks, a 1 if a reset is still to come, and then the state."""

    #: How many columns the observation takes, and the masks.
    observed: int
    flags: int
    #: The places that have columns of their own. The others are packed together into the last columns.
    slots: dict[Path, Slot]
    packed_paths: list[Path]
    packed: Packed
    reductions: dict[Path, Reduction]
    #: Packed values for the places that are left out, from various times.
    records: list[bytes]
    #: The columns in which whole turns do not count. They are kept between −π and π.
    angles: tuple[int, ...] = ()

    @property
    def paths(self) -> list[Path]:
        return [*self.slots, *self.packed_paths]

    @property
    def reset_column(self) -> int:
        return self.observed + self.flags

    @property
    def spans(self) -> list[slice]:
        """The columns of each slot, and then those of the packed values."""
        sizes = [*(slot.size for slot in self.slots.values()), self.packed.size]
        return [slice(*pair) for pair in pairwise(accumulate(sizes, initial=self.reset_column + 1))]

    @property
    def first_packed_column(self) -> int:
        return self.spans[-1].start


class _LaneFailed(Exception):
    def __init__(self, lane: int) -> None:
        self.lane = lane


class RowStepper:
    """The copy must be running. After an error it must not be used again."""

    def __init__(self, stepper: Stepper, layout: Layout) -> None:
        self.stepper, self.layout, self._places = stepper, layout, stepper.places
        self._spans = layout.spans
        self._slots: list[Any] = [*layout.slots.values(), *([layout.packed] if layout.packed_paths else [])]
        # Every step reads and writes these places, so they are looked up only once.
        locate = self._places.locate
        self._slot_places = [(*locate(path), slot.snapshot) for path, slot in layout.slots.items()]
        self._packed_places = [locate(path) for path in layout.packed_paths]
        self._reduced_places = [(*locate(path), reduction) for path, reduction in layout.reductions.items()]
        longest = max(map(len, layout.records))
        self._steps_per_check = max(DISCOVERY.steps_per_check, longest // DISCOVERY.bytes_per_step)
        self._checks_made, self._checks_due, self._seconds_to_comparison = 0, 0.0, 0.0

    def step(self, rows: np.ndarray, actions: np.ndarray, seeds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The next rows and the rewards. Raises `Unexpected`, with a counterexample."""
        began = time.perf_counter()
        actions = actions.reshape(len(rows), -1)
        try:
            following, rewards = self._step_each(rows, actions, seeds, self._load, (Unexpected, Misfit))
        except _LaneFailed as failed:
            lane = failed.lane
            raise Unexpected(step=self._counterexample(rows[lane], actions[lane], seeds[lane])) from None
        self._check_records(rows, actions, seeds, following, rewards)
        self._seconds_to_comparison -= time.perf_counter() - began
        if self._seconds_to_comparison <= 0:
            self._check_constants(rows[-1], actions[-1], seeds[-1])
        return following, rewards

    def row(self, outcome: Outcome) -> np.ndarray:
        """The row of the copy as it is now, after a step with this outcome. Raises `Misfit`."""
        layout, row = self.layout, np.zeros(self._spans[-1].stop)
        row[: layout.observed] = outcome.observation
        if outcome.masks is not None:
            row[layout.observed : layout.reset_column] = outcome.masks
        self._encode([self._snapshot()], row[None])
        return row

    def load(self, row: np.ndarray) -> None:
        """Put the copy into the state of this row."""
        self._load(next(self._decode(row[None])))

    def _step_each(
        self,
        rows: np.ndarray,
        actions: np.ndarray,
        seeds: np.ndarray,
        load: Callable[[tuple[Any, ...]], None],
        failures: tuple[type[Exception], ...],
    ) -> tuple[np.ndarray, np.ndarray]:
        """Raises `_LaneFailed` for any of these `failures`, and for a state that does not fit a row."""
        layout, stepper = self.layout, self.stepper
        own_actions = stepper.own_actions.values(actions)
        for lane in rows[:, layout.reset_column].nonzero()[0].tolist():
            own_actions[lane] = RESET
        following = np.zeros((len(rows), self._spans[-1].stop))
        seen, flags = following[:, : layout.observed], following[:, layout.observed : layout.reset_column]
        step, row_of, snapshot = stepper.step, stepper.observations.row, self._snapshot
        rewards: list[Any] = []
        snapshots: list[list[Any]] = []
        try:
            for lane, (values, seed) in enumerate(zip(self._decode(rows), seeds.tolist(), strict=True)):
                load(values)
                observation, reward, masks, _, _ = step(own_actions[lane], seed)
                seen[lane] = row_of(observation)
                if masks is not None:
                    flags[lane] = masks
                rewards.append(reward.item() if type(reward) is np.ndarray else reward)
                snapshots.append(snapshot())
        except failures:
            raise _LaneFailed(len(snapshots)) from None
        if not self._fit(snapshots, following):
            misfits = (lane for lane, one in enumerate(snapshots) if not self._fit([one], following[[lane]]))
            raise _LaneFailed(next(misfits, 0))
        return following, np.array(rewards, np.float64)

    def _decode(self, rows: np.ndarray) -> Iterator[tuple[Any, ...]]:
        """For each row, the value of each slot and then any packed bytes."""
        by_slot = [slot.decode(rows[:, span]) for slot, span in zip(self._slots, self._spans, strict=False)]
        return zip(*by_slot, strict=True) if by_slot else repeat((), len(rows))

    def _load(self, values: tuple[Any, ...]) -> None:
        for (fields, key, _), value in zip(self._slot_places, values):  # noqa: B905 (packed bytes may follow)
            fields[key] = value
        if self._packed_places:
            unpacked = self._places.unpack(values[-1])
            for (fields, key), value in zip(self._packed_places, unpacked, strict=True):
                put(fields, key, value)

    def _snapshot(self) -> list[Any]:
        """The copy's state, in a form that its later steps cannot change."""
        try:
            for fields, key, reduction in self._reduced_places:
                fields[key] = reduction(fields[key])
            values = [snapshot(fields[key]) for fields, key, snapshot in self._slot_places]
        except KeyError:  # the step deleted an attribute
            raise Misfit from None
        if self._packed_places:
            values.append(self._places.pack([get(fields, key) for fields, key in self._packed_places]))
        return values

    def _encode(self, snapshots: list[list[Any]], rows: np.ndarray) -> None:
        for slot, span, values in zip(self._slots, self._spans, zip(*snapshots, strict=True), strict=False):
            slot.encode(values, rows[:, span])
        if not are_ordinary(rows[:, self._spans[0].start :]):
            raise Misfit
        for column in self.layout.angles:
            rows[:, column] = within_one_turn(rows[:, column])

    def _fit(self, snapshots: list[list[Any]], rows: np.ndarray) -> bool:
        """Whether they could be written into the rows."""
        try:
            self._encode(snapshots, rows)
        except Misfit:
            return False
        return True

    def _check_records(
        self,
        rows: np.ndarray,
        actions: np.ndarray,
        seeds: np.ndarray,
        following: np.ndarray,
        rewards: np.ndarray,
    ) -> None:
        """Take some of the steps again with other records, and raise `Unexpected` if one goes otherwise.

        That finds a record which matters too rarely for the rollouts to have shown it. It also keeps records short.
        """
        self._checks_due += len(rows) / self._steps_per_check
        if self._checks_due < DISCOVERY.spot_checks:  # each batch of them has a fixed cost
            return
        lanes = np.linspace(0, len(rows) - 1, min(int(self._checks_due), len(rows))).astype(int)
        self._checks_due -= len(lanes)
        records = self._records()
        try:
            load = self._load_with_other_records
            again = self._step_each(rows[lanes], actions[lanes], seeds[lanes], load, (Exception,))
            agree = same_rows(np.column_stack([following[lanes], rewards[lanes]]), np.column_stack(again))
            if agree.all():
                return
            lane = lanes[agree.argmin()]
        except _LaneFailed as failed:
            lane = lanes[failed.lane]
        raise Unexpected(step=self._counterexample(rows[lane], actions[lane], seeds[lane], records))

    def _load_with_other_records(self, values: tuple[Any, ...]) -> None:
        self._checks_made += 1
        self._places.restore(self.layout.records[self._checks_made % len(self.layout.records)])
        self._load(values)
        for fields, key, reduction in self._reduced_places:
            if isinstance(reduction, Remainder):  # ever other multiples, so that a longer period shows
                fields[key] += self._checks_made % DISCOVERY.longest_period * reduction.period

    def _check_constants(self, row: np.ndarray, action: np.ndarray, seed: int) -> None:
        began = time.perf_counter()
        try:
            self._places.check_all()
        except Unexpected as event:
            others = self._records() | {path: self._places.value_at(path) for path in event.paths}
            raise Unexpected(event.paths, self._counterexample(row, action, seed, others)) from None
        self._seconds_to_comparison = DISCOVERY.time_between_comparisons * (time.perf_counter() - began)

    def _records(self) -> dict[Path, Any]:
        """The present values of the changing places that the rows leave out."""
        state = self.layout.paths
        return {path: value for path, value in self._places.read().items() if path not in state}

    def _counterexample(
        self, row: np.ndarray, action: np.ndarray, seed: int, others: dict[Path, Any] | None = None
    ) -> Counterexample:
        """The step from this row, with these values in the places that it leaves out, or else the present ones."""
        others = self._records() if others is None else others
        self.load(row)
        state = {path: self._places.value_at(path) for path in self.layout.paths}
        is_start = row[self.layout.reset_column]
        return Counterexample(self._places.pack(state | others), RESET if is_start else action, int(seed))


def within_one_turn(angles: np.ndarray) -> np.ndarray:
    return angles - 2 * np.pi * np.round(angles / (2 * np.pi))
