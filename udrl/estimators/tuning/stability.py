"""Watches the rounds of a warm-up, to tell whether its chains settle, stall or drift away for ever.

An unstable system shows itself in one of two ways. A coordinate may drift away at a steady speed, or queues may fill
and empty in turn, in ever wider swings. Either is confirmed by a run further out before it is reported.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from udrl.errors import CouplingError, UnstableError
from udrl.estimators.settings import PILOT
from udrl.simulation.backend import Backend, OutOfTimeError
from udrl.support.timing import working_seconds

_WITHOUT_PAIRS = (
    "If the system is stable, stationary_mean(chain, coupled=False) needs no pairs, and is biased."
)


class Round(NamedTuple):
    """The chains before and after `steps` more steps, in which they were paired with fresh ones."""

    steps: int
    before: np.ndarray
    after: np.ndarray
    met: float  # the share of the pairs
    gap: float  # the mean distance within the pairs at the end


class Monitor:
    """Judges the rounds so far, and keeps the pilot's time limit, which starts again whenever there is progress."""

    def __init__(self, backend: Backend, start: np.ndarray) -> None:
        self._backend, self._start = backend, start
        self._rounds: list[Round] = []

    def forget_rounds(self) -> None:
        """Those under one coupling say nothing about another."""
        self._rounds = []

    def record(self, latest: Round) -> None:
        """Add a round that did not end the warm-up. Raises `UnstableError` if the chains are now known to escape."""
        if latest.met > max((each.met for each in self._rounds), default=0) + PILOT.more_meetings:
            self.note_progress()
        self._rounds.append(latest)
        if not self._has_run_far():
            return
        if self._drifting().any():
            if self._drift_persists():
                raise self._unstable("chains drift away at a steady speed")
        elif self._swings() and self._growth_persists():
            raise self._unstable("chains swing ever wider")

    @contextmanager
    def time_limit(self, max_steps: int | None) -> Iterator[None]:
        """Raise `OutOfTimeError`, with what was found, if time runs out. A network is limited by its events."""
        cancellation = self._backend.cancellation
        if max_steps is None and self._backend.loosens:
            cancellation.deadline = working_seconds() + PILOT.seconds
        try:
            yield
        except OutOfTimeError as error:
            raise OutOfTimeError(str(error) or self._findings()) from None
        finally:
            cancellation.deadline = math.inf

    def note_progress(self) -> None:
        if self._backend.cancellation.deadline < math.inf:
            self._backend.cancellation.deadline = working_seconds() + PILOT.seconds

    def _findings(self) -> str:
        found = f"It had taken {self._backend.work:,} transitions."
        if self._rounds:
            latest = self._rounds[-1]
            trend = (
                "had stopped spreading" if self._has_stopped_spreading() else "may still have been spreading"
            )
            found = (
                f"In {latest.steps:,} steps, {latest.met:.0%} of its pairs met. The chains {trend} (one is at "
                f"{self._example()})."
            )
        if self._backend.chain.long_run:
            found += " Copies whose episodes vary in length may meet only when two end in the same step."
        slow = f" It ran in Python, since {self._backend.in_python}." if self._backend.in_python else ""
        return (
            f"The pilot used up its budget of {PILOT.seconds} s. {found}{slow} Give max_steps to let it run for as "
            f"long as that takes. {_WITHOUT_PAIRS}"
        )

    def has_stalled(self) -> bool:
        """Whether the chains have long stopped spreading, and yet the pairs come no closer."""
        if not self._has_stopped_spreading():
            return False
        *earlier, latest = self._rounds
        is_closer = PILOT.clear_change * latest.gap < min(each.gap for each in earlier)
        return not is_closer and latest.met <= max(each.met for each in earlier) + PILOT.more_meetings

    def has_levelled(self) -> bool:
        """Whether the last two doublings have taken the chains hardly further from their start."""
        reach = [abs(each.after - self._start).mean() for each in self._rounds[-3:]]
        return len(reach) == 3 and reach[-1] <= PILOT.clear_change * reach[0]

    def failure(self) -> CouplingError:
        """Why the pairs have not met by the step limit."""
        latest = self._rounds[-1]
        if self._has_stopped_spreading():
            cause = (
                "The chains have stopped spreading, so the system looks stable. It may have separate sets of states "
                "that it never leaves, or pass between them very rarely (then raise max_steps)."
            )
        elif self._drifting().any():  # and yet the drift was seen to end further out
            cause = "They are still on their way to where they settle. Give a start near there, or raise max_steps."
        else:
            cause = "They are still spreading: the system is unstable, or mixes very slowly (then raise max_steps)."
        if self._start.dtype.kind == "f":
            cause += " Or shared noise does not draw its continuous states together."
        return CouplingError(
            f"Only {latest.met:.0%} of the coupled pairs met within {latest.steps:,} steps (one chain is at "
            f"{self._example()}). {cause} {_WITHOUT_PAIRS}"
        )

    def _has_stopped_spreading(self) -> bool:
        if len(self._rounds) <= PILOT.doublings:
            return False
        reach = np.array([abs(each.after - self._start).mean(axis=0) for each in self._rounds])
        reach = reach[:, reach.any(axis=0)]
        if reach.size == 0:
            return True
        # A coordinate that is seldom off its start is noisy, so each alone gets more slack than their mean does.
        shares = reach[: -PILOT.doublings].max(axis=0) / reach.max(axis=0)
        return bool(shares.mean() * PILOT.clear_change >= 1 and shares.min() * PILOT.clear_change**3 >= 1)

    def _has_run_far(self) -> bool:
        """Whether the chains have run for so long, or come so far, that their growth is worth looking into."""
        latest, limit = self._rounds[-1], self._backend.max_steps
        far = PILOT.far * max(1, limit / self._backend.patience)
        is_far = self._start.dtype.kind == "i" and abs(latest.after - self._start).max() > far
        return is_far or latest.steps >= PILOT.suspect_share * limit

    def _drifting(self) -> np.ndarray:
        """Which coordinates have grown in nearly every chain in both of the last two rounds, while no pair met."""
        is_drifting = np.full(len(self._start), len(self._rounds) >= 2)
        for each in self._rounds[-2:]:
            growth = abs(each.after) - abs(each.before)
            mean, margin = growth.mean(axis=0), PILOT.clear_growth * growth.std(axis=0)
            is_draining = (mean < -margin).any()  # a crowd may only be moving from one queue to the next
            is_drifting &= (mean > margin) & (each.met == 0 and not is_draining)
        return is_drifting

    def _drift_persists(self) -> bool:
        """Jump to where the drift would take the chains by the step limit, and see if it goes on there."""
        latest = self._rounds[-1]
        speed = (latest.after - latest.before).mean(axis=0) / latest.steps * self._drifting()
        far = (latest.after + speed * self._backend.max_steps).astype(self._start.dtype)
        if not self._backend.chain.is_state(far[0]):
            return False
        steps = max(latest.steps // 4, 1)
        try:
            moved = self._run(far, steps) - far
        except Exception as error:  # a made-up state may be one that the user's code does not take
            return isinstance(error, UnstableError)
        return bool((moved.mean(axis=0) * speed > PILOT.persistence * steps * speed**2).any())

    def _swings(self) -> bool:
        """Whether the total has grown at least half as quickly as the time over the last rounds, while no pair met."""
        rounds = self._rounds[-PILOT.doublings - 1 :]
        if len(rounds) <= PILOT.doublings or any(each.met for each in rounds):
            return False
        return _size(rounds[-1].after) > 2**PILOT.doublings * _size(rounds[0].before)

    def _growth_persists(self) -> bool:
        """A swing takes as long as it is wide, so there is no jumping ahead. A few chains run on alone."""
        latest = self._rounds[-1]
        elapsed, steps = 2 * latest.steps, self._backend.max_steps
        reached = self._run(latest.after[: PILOT.confirming_chains].astype(self._start.dtype), steps)
        return _size(reached) > _size(latest.after) * (1 + PILOT.persistence * steps / elapsed)

    def _run(self, states: np.ndarray, steps: int) -> np.ndarray:
        with self._backend.aside() as trial:
            return trial.decode(trial.advance(trial.begin(trial.encode(states)), steps).states)

    def _example(self) -> str:
        state = self._rounds[-1].after[0, : self._backend.chain.observed_size]
        return np.array2string(state, threshold=12, formatter={"float_kind": "{:.7g}".format})

    def _unstable(self, how: str) -> UnstableError:
        latest = self._rounds[-1]
        return UnstableError(
            f"The system is unstable: {how}, to {self._example()} after {2 * latest.steps:,} steps, and "
            "go on so further out. So there is no long-run average. Use a policy that keeps it stable, or lower "
            f"the load. If it does settle after more than {self._backend.max_steps:,} steps, raise max_steps."
        )


def _size(states: np.ndarray) -> float:
    """The median over the chains of the total of a state's coordinates."""
    return float(np.median(abs(states).sum(axis=1)))
