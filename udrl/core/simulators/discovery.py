"""Works out, by running a copy, what an environment's state is made of and what its long run is."""

import math
from collections import deque
from collections.abc import Iterable, Sized
from dataclasses import replace
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from udrl.core.simulators.copying.evidence import Evidence, Unexpected
from udrl.core.simulators.copying.fields import Path, shown
from udrl.core.simulators.copying.original import OWN_STATE, Copy, Original
from udrl.core.simulators.copying.places import GIVEN_STATE
from udrl.core.simulators.equality import same_outcomes, same_rows, same_values
from udrl.core.simulators.relevance import Relevance
from udrl.core.simulators.rollouts import PastLimitError, Rollouts, Transition
from udrl.core.simulators.rows import Layout, RowStepper, within_one_turn
from udrl.core.simulators.slots import Misfit, Packed, Reduction, Remainder, has_aliases, numbers_of, slot_for
from udrl.core.simulators.stepper import Stepper
from udrl.core.stacks.settings import DISCOVERY
from udrl.errors import InputError, UnstableError, UnsupportedError
from udrl.support.tolerances import DOUBLE_ROUNDING

#: The values of the changing places at one time.
_Values = dict[Path, Any]


class Findings(NamedTuple):
    evidence: Evidence
    layout: Layout
    #: The row that every chain starts from, whose first step is a reset.
    start: np.ndarray
    #: Whether any number of the state is a fraction.
    is_continuous: bool


class _Unrepeatable(InputError):
    """A step went otherwise when it was taken again."""


class _NoLongRun(Exception):
    """Something keeps the environment from forgetting its past."""

    def __init__(self, cause: str, fix: str, has_limit: bool) -> None:
        self.cause, self.fix, self.has_limit = cause, fix, has_limit


def discover(original: Original, evidence: Evidence) -> Findings:
    """Start from the simplest assumptions, and after each failure drop the one that failed and try again.

    They are that nothing changes or draws, that `reset` needs no seed, and that the time limit plays no part.
    """
    is_lengthened = False
    while True:
        stepper = Stepper(original, evidence)
        try:
            with stepper.copy.running(0):
                rollouts = Rollouts(stepper, evidence, is_lengthened)
                findings = _Analysis(rollouts).findings(evidence)
        except Unexpected as event:
            if event.paths <= evidence.changing and not event.streams:
                raise InputError(
                    f"{original.name} keeps rebuilding the objects that hold its state, in a way that udrl cannot "
                    f"follow. Pass {OWN_STATE}."
                ) from None
            evidence = evidence.after(event)
        except _Unrepeatable:
            if evidence.seeds_reset:
                raise
            evidence = replace(evidence, seeds_reset=True)
        except PastLimitError as error:
            evidence = replace(evidence, limit_reason=f"it fails past its time limit ({error})")
            is_lengthened = False
        except _NoLongRun as error:
            if error.has_limit and not stepper.heeds_limit:
                evidence = replace(evidence, limit_reason=f"without its time limit {error.cause}")
                is_lengthened = False
            elif not is_lengthened:
                is_lengthened = True
            else:
                raise UnsupportedError(
                    f"{original.name} has no long run: {error.cause}. {error.fix}"
                ) from None
        else:
            if rollouts.has_terminated or stepper.heeds_limit:
                _check_episodes_differ(original, rollouts)
            return findings


class _Analysis:
    """From rollouts to a layout. The copy must be running."""

    def __init__(self, rollouts: Rollouts) -> None:
        self._rollouts, self._stepper, self._places = rollouts, rollouts.stepper, rollouts.stepper.places
        self._name = self._stepper.copy.original.name
        self._relevance = Relevance(rollouts)
        #: The values at the start, and around each counterexample.
        self._special = [self._places.unpack(rollouts.start), *self._around(rollouts.replayed)]
        #: For each rollout, its values in the order of time.
        self._runs = [self._around(run) for run in rollouts.runs]
        self._all = [*self._special, *self._around(rollouts.endings), *chain(*self._runs)]

    def _around(self, transitions: Iterable[Transition]) -> list[_Values]:
        """The values before and after each."""
        return [self._places.unpack(packed) for each in transitions for packed in (each.before, each.after)]

    def findings(self, evidence: Evidence) -> Findings:
        if not self._relevance.is_repeatable():
            raise _Unrepeatable(
                f"{self._name} took two different steps from the same state, with the same action and random numbers. "
                "Either it has noise that udrl cannot control (an unseeded generator made in step, the clock, compiled "
                "code): draw from self.np_random. Or it keeps state where a copy does not reach (a file, another "
                f"process, compiled code): pass {OWN_STATE}."
            )
        state = self._relevance.find_state()
        reductions = {path: each for path in state if (each := self._reduction(path)) is not None}
        self._check_long_run([path for path in state if path not in reductions])
        if GIVEN_STATE not in state:
            state = [*state, *filter(self._is_flag, self._places.paths)]
        layout = self._layout([path for path in self._places.paths if path in state], reductions)

        row_stepper = RowStepper(self._stepper, layout)
        steps = self._checked_rows(row_stepper)
        layout = replace(layout, angles=_angles(row_stepper, steps))

        self._places.restore(self._rollouts.start)
        start = RowStepper(self._stepper, layout).row(self._stepper.first)
        start[layout.reset_column] = 1
        numbers = slice(layout.reset_column, layout.first_packed_column)
        return Findings(evidence, layout, start, any((row[numbers] % 1).any() for row, _ in steps))

    def _reduction(self, path: Path) -> Reduction | None:
        last = self._runs[0][-1][path]
        if isinstance(last, list | deque | int | float | np.number) and self._only_grows(path):
            return self._relevance.reduction(path, last)
        return None

    def _check_long_run(self, paths: list[Path]) -> None:
        """Raise `_NoLongRun` if one of these parts of the state never returns, or never leaves its first value."""
        relevance = self._relevance
        has_limit = self._rollouts.has_truncated or relevance.has_truncated
        if relevance.has_terminated or (has_limit and self._stepper.heeds_limit):
            paths = [path for path in paths if not relevance.is_undone_by_reset(path)]
        if growing := next(filter(self._only_grows, paths), None):
            raise _NoLongRun(
                f"{shown(growing)} moves one way only, and what happens next depends on it",
                "If the environment learns or drifts, turn that off. If this is a clock or a serial number, and only "
                f"differences from it matter, leave it out of the state with {OWN_STATE}. If episodes should follow "
                "one another, give it a time limit.",
                has_limit,
            )
        if fixed := next(filter(self._is_fixed_by_reset, paths), None):
            raise _NoLongRun(
                f"reset draws {shown(fixed)}, no step changes it, and what happens next depends on it",
                "Fix it at one value, or give the environment a time limit, so that episodes follow one another.",
                has_limit,
            )

    def _only_grows(self, path: Path) -> bool:
        """Whether some number in it, or its length, moves one way only, and still did so late in a rollout."""
        numbers = self._numbers(path)
        changes = np.diff(numbers, axis=1)
        is_one_way = (changes >= 0).all(axis=(0, 1)) | (changes <= 0).all(axis=(0, 1))
        late_drift = abs(changes[:, changes.shape[1] // 2 :]).sum(axis=1).max(axis=0)
        return bool((is_one_way & (late_drift > DOUBLE_ROUNDING * np.ptp(numbers, axis=(0, 1)))).any())

    def _is_fixed_by_reset(self, path: Path) -> bool:
        """Whether it, or some number in it, differs from one reset to the next, and no step changes it."""
        numbers = self._numbers(path)
        if numbers.shape[2] == 0:
            signatures = [{self._places.signature(values[path]) for values in run} for run in self._runs]
            return all(len(each) == 1 for each in signatures) and len(set().union(*signatures)) > 1
        is_constant_in_time = (numbers == numbers[:, :1]).all(axis=(0, 1))
        differs_by_rollout = (numbers != numbers[0]).any(axis=(0, 1))
        return bool((is_constant_in_time & differs_by_rollout).any())

    def _numbers(self, path: Path) -> np.ndarray:
        """[rollout, time, number]. A value that is not made of numbers has only its length, if that changes."""
        values = [values[path] for run in self._runs for values in run]
        if (slot := slot_for(values)) is not None:
            numbers = numbers_of(slot, values)
        else:
            lengths = np.array([[len(value) if isinstance(value, Sized) else 0.0] for value in values])
            numbers = lengths if np.ptp(lengths) > 0 else lengths[:, :0]
        return numbers.reshape(len(self._runs), len(self._runs[0]), numbers.shape[1])

    def _layout(self, paths: list[Path], reductions: dict[Path, Reduction]) -> Layout:
        states = [_reduced(values, paths, reductions) for values in self._all]
        slots = {}
        for path in paths:
            if (slot := slot_for([state[path] for state in states])) and not _has_alias(path, states):
                slots[path] = slot
        packed_paths = [path for path in paths if path not in slots]
        packed = Packed(self._room(packed_paths, states) if packed_paths else 0)
        masks = self._stepper.first.masks
        observed, flags = self._stepper.observations.size, 0 if masks is None else len(masks)
        return Layout(observed, flags, slots, packed_paths, packed, reductions, self._records(paths))

    def _is_flag(self, path: Path) -> bool:
        """Whether it is a bool, or a small number that goes both up and down. It may matter only in a rare state."""
        values = [values[path] for values in self._all]
        if all(isinstance(value, bool | np.bool_) for value in values):
            return True
        is_whole = all(isinstance(value, int | np.bool_ | np.integer) for value in values)
        if not is_whole or len(set(values)) > DISCOVERY.flag_values:
            return False
        around = self._around(each for each in self._rollouts.transitions if each.is_within_episode)
        changes = np.diff(np.array([values[path] for values in around], np.float64).reshape(-1, 2))
        return bool((changes > 0).any() and (changes < 0).any())

    def _room(self, paths: list[Path], states: list[_Values]) -> int:
        """The bytes for these places, given the state at each time of `_all`."""
        lengths = [len(self._places.pack([state[path] for path in paths])) for state in states]
        at_start, *in_counterexamples = lengths[: len(self._special)]
        by_run = np.reshape(lengths[-sum(map(len, self._runs)) :], (len(self._runs), -1))
        # Late in a rollout a queue may be far longer than under any policy of interest.
        early = by_run[:, : by_run.shape[1] // DISCOVERY.spare_room]
        needed = max(at_start, *in_counterexamples, early.max())
        if needed > (most := DISCOVERY.most_bytes):
            error = UnstableError if max(in_counterexamples, default=0) > most else UnsupportedError
            raise error(
                f"The state of {self._name} has grown to {needed:,} bytes, in {', '.join(map(shown, paths))}, and "
                f"{most:,} is the most. If the policy is stable, give a smaller one with {OWN_STATE}."
            )
        return int(min(DISCOVERY.spare_room * needed, most))

    def _records(self, state: list[Path]) -> list[bytes]:
        """Values for the other places: from the start, from counterexamples, from the rollouts, and far ones."""
        left_out = [path for path in self._places.paths if path not in state]
        times = [*self._special, *self._all[:: -len(self._all) // DISCOVERY.spot_checks]]
        records = [{path: values[path] for path in left_out} for values in times]
        far = {path: value for path, value in self._relevance.furthest.items() if path in left_out}
        return [self._places.pack(record) for record in (*records, records[0] | far)]

    def _checked_rows(self, row_stepper: RowStepper) -> list[tuple[np.ndarray, Transition]]:
        """The transitions that fit a row, each with that row. From the row alone, each must go as it did."""
        stepper, places, layout, steps = self._stepper, self._places, row_stepper.layout, []
        for transition in self._rollouts.transitions:
            places.restore(transition.before)
            try:
                row = row_stepper.row(transition.outcome)
            except Misfit:  # its packed values are too long
                continue
            steps.append((row, transition))
            places.restore(layout.records[0])
            row_stepper.load(row)
            outcome = stepper.outcome(transition.action, transition.seed)
            if outcome.truncated and not stepper.heeds_limit:
                raise _NoLongRun("its own state stops it", "", has_limit=True)
            then = _reduced(places.unpack(transition.after), layout.paths, layout.reductions)
            now = _reduced(places.read(), layout.paths, layout.reductions)
            is_same = all(same_values(then[path], now[path], places.signature) for path in then)
            if is_same and same_outcomes(outcome, transition.outcome, stepper.heeds_limit):
                continue
            if not _is_warming_up(places.unpack(transition.before), layout.reductions):
                raise _Unrepeatable(
                    f"A step of {self._name} from the state that was found, {list(map(shown, layout.paths))}, "
                    f"is not the step that the whole of it takes. Say what its state is, with {OWN_STATE}."
                )
        return steps


def _reduced(values: _Values, paths: list[Path], reductions: dict[Path, Reduction]) -> _Values:
    return {path: reductions[path](values[path]) if path in reductions else values[path] for path in paths}


def _is_warming_up(values: _Values, reductions: dict[Path, Reduction]) -> bool:
    warm_ups = {path: each.least for path, each in reductions.items() if isinstance(each, Remainder)}
    return any(least != 0 and values[path] < least for path, least in warm_ups.items())


def _has_alias(path: Path, states: list[_Values]) -> bool:
    """Whether it shares its memory with another place. Only packing the two together preserves that."""
    pairs = ((state[path], value) for state in states for other, value in state.items() if other != path)
    return any(map(has_aliases, pairs))


def _angles(row_stepper: RowStepper, steps: list[tuple[np.ndarray, Transition]]) -> tuple[int, ...]:
    """The columns in which a whole turn changes no step, though a part of one changes most steps."""
    layout, rows = row_stepper.layout, np.array([row for row, _ in steps])
    steps = [(row, transition) for row, transition in steps if transition.is_within_episode]

    def next_row_and_reward(row: np.ndarray, transition: Transition) -> np.ndarray:
        row_stepper.load(row)
        outcome = row_stepper.stepper.outcome(transition.action, transition.seed)
        return np.append(row_stepper.row(outcome), outcome.reward)

    def changes(column: int, turn: float, row: np.ndarray, transition: Transition) -> bool:
        turned = row.copy()
        turned[column] += turn
        try:
            one, other = next_row_and_reward(row, transition), next_row_and_reward(turned, transition)
        except Unexpected:
            raise
        except Exception:  # it takes no such value
            return True
        other[column] = one[column] + within_one_turn(other[column] - turn - one[column])
        return not same_rows(one[None], other[None])[0]

    def is_angle(column: int) -> bool:
        if np.ptp(rows[:, column]) <= 2 * np.pi or (rows[:, column] % 1 == 0).any():
            return False
        if any(changes(column, 2 * np.pi, *step) for step in steps):
            return False
        return sum(changes(column, 1.0, *step) for step in steps) > len(steps) / 2

    return tuple(filter(is_angle, range(layout.reset_column + 1, layout.first_packed_column)))


def _check_episodes_differ(original: Original, rollouts: Rollouts) -> None:
    """A reset that seeds the noise with a fixed number plays one episode for ever, and udrl's seeds would hide that."""
    stepper, copy = rollouts.stepper, Copy(original)
    actions = stepper.random_actions(DISCOVERY.transitions_per_rollout, np.random.default_rng(0))

    def episode(seed: int, reseeds_after_reset: bool) -> list[Any]:
        seen: list[Any] = [stepper.observations.rows(copy.reset(seed)).tolist()]
        if reseeds_after_reset:
            copy.find_generators()
            for stream in copy.streams:
                stream.seed(seed)
        for wanted in actions:
            allowed = stepper.nearest_allowed(wanted, copy.masks() if copy.has_masks else None)
            observation, reward, terminated, truncated, _ = copy.env.step(stepper.action(allowed))
            seen += [stepper.observations.rows(observation).tolist(), np.asarray(reward).item()]
            if terminated or truncated:
                break
        return seen

    def are_alike(count: int, reseeds_after_reset: bool) -> bool:
        first = episode(0, reseeds_after_reset)
        return all(episode(seed, reseeds_after_reset) == first for seed in range(1, count))

    count = DISCOVERY.rollouts * rollouts.length // len(actions)  # which take as long as the rollouts did
    # Noise that shows in the fewer reseeded episodes would hardly have stayed hidden in all of the others.
    fewer = math.isqrt(count)
    with copy.running(0):
        if are_alike(count, reseeds_after_reset=False) and not are_alike(fewer, reseeds_after_reset=True):
            raise InputError(
                f"{original.name}.reset seeds its noise with a fixed number, so every episode has the same random "
                "numbers. Seed it with the argument of reset, as super().reset(seed=seed) does."
            )
