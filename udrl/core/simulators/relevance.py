"""Tells state from records, by taking the rollouts' steps again with another value in one place at a time."""

import copy
import math
import time
from collections import deque
from collections.abc import Callable, Iterator
from functools import partial
from itertools import cycle, islice, tee
from typing import Any, NamedTuple

import numpy as np

from udrl.core.simulators.copying.evidence import Counterexample, Unexpected
from udrl.core.simulators.copying.fields import Path
from udrl.core.simulators.copying.places import GIVEN_STATE
from udrl.core.simulators.equality import is_number, same_outcomes, same_values
from udrl.core.simulators.rollouts import Rollouts, Transition
from udrl.core.simulators.slots import Reduction, Remainder, Tail
from udrl.core.simulators.stepper import RESET, Outcome
from udrl.core.stacks.settings import DISCOVERY

# A multiple of a day, a week and a year, whether they are counted in seconds, minutes, hours or days.
_END_OF_ALL_PERIODS = 604_800 * 1825

#: Gives a value afresh, since a step may change it in place.
_Maker = Callable[[], Any]


class _Result(NamedTuple):
    #: None if the step failed.
    outcome: Outcome | None
    #: The values of the changing places after it.
    values: dict[Path, Any]


class _Experiment(NamedTuple):
    """A transition, by its number, that was taken again with another value in one place."""

    number: int
    value: _Maker
    result: _Result


class Relevance:
    """The copy must be running. A made-up value may lead to new code, and so raise `Unexpected`.

    Attributes:
        state: the places that are known to be state.
        furthest: for each place that holds numbers, the largest value that was tried.
        has_terminated: whether any experiment ended an episode. A made-up count may get there before any rollout.
        has_truncated: likewise for a time limit.
    """

    def __init__(self, rollouts: Rollouts) -> None:
        self._rollouts, self._stepper, self._places = rollouts, rollouts.stepper, rollouts.stepper.places
        self._transitions = rollouts.transitions
        if rollouts.has_terminated or (rollouts.has_truncated and self._stepper.heeds_limit):
            some = self._transitions[:: -len(self._transitions) // DISCOVERY.few_cases]
            self._transitions += [each._replace(action=RESET) for each in some]
        named = self._stepper.copy.original.numbers | self._places.named_numbers()
        self._named_sizes, self._far_sizes = _sizes(named)
        self._unchanged = [self._retake(each) for each in self._transitions]
        self._experiments = {path: self._run_experiments(path) for path in self._places.paths}
        self.state = [path for path in self._places.paths if path == GIVEN_STATE]
        self.furthest: dict[Path, Any] = {}
        self.has_terminated = self.has_truncated = False

    def is_repeatable(self) -> bool:
        """Whether each step, taken again from its packed values and with its seed, gives what it gave before."""
        return all(
            result.outcome is not None and same_outcomes(result.outcome, transition.outcome, heeds_limit=True)
            for transition, result in zip(self._rollouts.transitions, self._unchanged, strict=False)
        )

    def find_state(self) -> list[Path]:
        """The places that bear on what a step returns, and then those that bear on these."""
        known = -1
        while known < len(self.state):
            known = len(self.state)
            for path in self._places.paths:
                if path not in self.state and any(self._effects(path)):
                    self.state.append(path)
        return list(self.state)

    def is_undone_by_reset(self, path: Path) -> bool:
        """Whether a reset gives this place the same value, whatever came before."""
        reset = self._rollouts.runs[0][-1]._replace(action=RESET)
        late = self._retake(reset._replace(before=reset.after)).values
        early = self._retake(reset._replace(before=self._rollouts.start)).values
        return bool(late and early) and same_values(late[path], early[path], self._places.signature)

    def reduction(self, path: Path, last: Any) -> Reduction | None:
        """One that changes no step, for a part of the state that has grown to the value `last`."""
        effects = list(self._effects(path))
        plain = [
            _Experiment(number, partial(self._value_in, transition.before, path), self._unchanged[number])
            for number, transition in enumerate(self._transitions)
        ]
        if isinstance(last, list | deque):
            for power in range(DISCOVERY.longest_tail.bit_length()):
                if 2**power < len(last) and self._changes_nothing(Tail(2**power), path, plain):
                    return Tail(2**power)
        elif effects and is_number(last) and last % 1 == 0:
            for least in (type(last)(0), last):  # it may be periodic only after a warm-up
                if (period := self._period(path, least, effects)) is None:
                    continue
                past_warm_up = [each for each in (*plain, *self._all(path)) if each.value() >= least]
                if self._changes_nothing(Remainder(period, least), path, past_warm_up):
                    return Remainder(period, least)
        return None

    def _period(self, path: Path, least: Any, effects: list[_Experiment]) -> int | None:
        """The least shift that changes nothing in the steps that the counter was seen to bear on."""
        cases = []
        for number, other, _ in effects[:: 1 + len(effects) // DISCOVERY.few_cases]:
            transition = self._transitions[number]
            values = self._value_in(transition.before, path), other()
            cases += [(transition, value) for value in values if value >= least]

        def shifted(shift: int) -> Iterator[_Result]:
            for transition, value in cases:
                yield self._retake(transition, path, partial(copy.copy, value + shift))

        unshifted = list(shifted(0))
        deadline = time.thread_time() + DISCOVERY.seconds_for_periods
        for period in range(1, DISCOVERY.longest_period + 1):
            if not any(self._differ(*pair, path) for pair in zip(unshifted, shifted(period), strict=True)):
                return period
            if time.thread_time() > deadline:
                break
        return None

    def _changes_nothing(self, reduction: Reduction, path: Path, experiments: list[_Experiment]) -> bool:
        def reduced(value: _Maker) -> Any:
            return reduction(value())

        return not any(
            self._differ(result, self._retake(self._transitions[number], path, partial(reduced, value)), path)
            for number, value, result in experiments
        )

    def _effects(self, path: Path) -> Iterator[_Experiment]:
        """The experiments on this place that changed the outcome, or another part of the state."""
        return (
            each for each in self._all(path) if self._differ(self._unchanged[each.number], each.result, path)
        )

    def _all(self, path: Path) -> Iterator[_Experiment]:
        """The experiments on this place. Each is run when it is first needed, and then remembered."""
        self._experiments[path], experiments = tee(self._experiments[path])
        return experiments

    def _run_experiments(self, path: Path) -> Iterator[_Experiment]:
        """Made-up values come last, so that only what still seems to be a record gets them."""
        yield from self._with_seen_values(path)
        values = [self._value_in(each.after, path) for each in self._transitions[:: DISCOVERY.few_cases]]
        if all(map(is_number, values)) or _are_vectors_of_one_size(values):
            yield from self._with_made_up_values(path, values[-1], _filled, math.inf)
        elif all(isinstance(value, list | deque | str) for value in values) and any(values):
            longest = max(values, key=len)
            yield from self._with_made_up_values(path, longest, _repeated, DISCOVERY.longest_period)

    def _with_seen_values(self, path: Path) -> Iterator[_Experiment]:
        """Each transition gets the value from the start or from another. Counterexamples give and get more."""
        transitions, start, rng = self._transitions, self._rollouts.start, np.random.default_rng(0)
        rare = [each.after for each in self._rollouts.replayed]
        for number in range(len(transitions)):
            sources = [start]
            if number % DISCOVERY.few_cases:
                sources = [transitions[rng.integers(len(transitions))].after]
            if rare:
                sources.append(rare[number % len(rare)])
            if number < len(rare):
                sources += [start, *(run[-1].after for run in self._rollouts.runs), *rare]
            for source in sources:
                yield self._experiment(number, path, partial(self._value_in, source, path))

    def _with_made_up_values(
        self, path: Path, like: Any, make: Callable[[Any, int], Any], largest: float
    ) -> Iterator[_Experiment]:
        """Ever larger or longer values, until they make a step as slow as a whole rollout."""
        rng = np.random.default_rng(0)
        steps = [number for number, each in enumerate(self._transitions) if each.action is not RESET]
        too_slow, slow_steps = self._rollouts.length * self._rollouts.seconds_per_step, 0
        for size in sorted(size for size in self._named_sizes | self._far_sizes if size < largest):
            numbers = set(range(len(self._rollouts.replayed)))
            if size in self._named_sizes:  # there are many of these
                numbers.add(int(rng.choice(steps)))
            else:
                numbers.update(rng.choice(steps, DISCOVERY.few_cases).tolist())
                numbers.add(len(self._transitions) - 1)  # a reset, if there are any
            for number in numbers:
                began = time.thread_time()
                experiment = self._experiment(number, path, partial(make, like, size))
                slow_steps += time.thread_time() - began > too_slow
                yield experiment
                if slow_steps > 1:  # one may have been a pause
                    return
            if make is _filled:
                self.furthest[path] = make(like, size)

    def _experiment(self, number: int, path: Path, value: _Maker) -> _Experiment:
        result = self._retake(self._transitions[number], path, value)
        if result.outcome is not None:
            self.has_terminated |= result.outcome.terminated
            self.has_truncated |= result.outcome.truncated
        return _Experiment(number, value, result)

    def _retake(self, transition: Transition, path: Path = (), value: _Maker | None = None) -> _Result:
        """Take the step again, with `value()` at `path` if they are given."""

        def before() -> dict[Path, Any]:
            values = self._places.unpack(transition.before)
            return values if value is None else values | {path: value()}

        self._places.write(before())
        try:
            with np.errstate(all="ignore"):
                outcome = self._stepper.outcome(transition.action, transition.seed)
        except Unexpected as event:
            step = Counterexample(self._places.pack(before()), transition.action, transition.seed)
            raise Unexpected(event.paths, step) from None
        except Exception:  # failing on the other value is an effect too
            self._places.check_step()
            return _Result(None, {})
        return _Result(outcome, self._places.read())

    def _value_in(self, packed: bytes, path: Path) -> Any:
        return self._places.unpack(packed)[path]

    def _differ(self, one: _Result, other: _Result, changed: Path) -> bool:
        """Whether they differ in their outcomes, or in any part of the state but the one that was changed."""
        if one.outcome is None or other.outcome is None:
            return one.outcome is not other.outcome
        if not same_outcomes(one.outcome, other.outcome, self._stepper.heeds_limit):
            return True
        pairs = ((one.values[path], other.values[path]) for path in self.state if path != changed)
        return not all(same_values(*pair, self._places.signature) for pair in pairs)


def _sizes(named: set[int]) -> tuple[set[int], set[int]]:
    """The sizes to try beyond a rollout's reach: the named numbers with the one before each, and far ones."""
    least, rng = min(DISCOVERY.rollout_lengths), np.random.default_rng(0)
    in_range = sorted(number for number in named if least <= number < _END_OF_ALL_PERIODS)
    scales = np.geomspace(least, _END_OF_ALL_PERIODS, DISCOVERY.spot_checks, endpoint=False, dtype=int)
    far = {*rng.integers(scales, 2 * scales).tolist(), _END_OF_ALL_PERIODS - 1, _END_OF_ALL_PERIODS}
    return {number - back for number in in_range[-DISCOVERY.most_entries :] for back in (0, 1)}, far


def _filled(like: Any, size: int) -> Any:
    """A number, or an array or a list of them, as large as `size` or as its type allows."""
    if isinstance(like, list):
        return [_filled(entry, size) for entry in like]
    kind = like.dtype.type if isinstance(like, np.ndarray) else type(like)
    size = min(size, np.iinfo(kind).max // 2) if issubclass(kind, np.integer) else size
    if isinstance(like, np.ndarray):
        return np.where(like < 0, -size, size).astype(kind)
    return kind(-size if like < 0 else size)


def _repeated(like: Any, size: int) -> Any:
    """A list, a deque or a string, with its entries repeated up to the length `size`."""
    entries = list(islice(cycle(copy.deepcopy(like)), size))
    if isinstance(like, str):
        return "".join(entries)
    return deque(entries, like.maxlen) if isinstance(like, deque) else entries


def _are_vectors_of_one_size(values: list[Any]) -> bool:
    if not all(isinstance(value, np.ndarray | list) for value in values):
        return False
    vectors = [value.ravel() if isinstance(value, np.ndarray) else value for value in values]
    return len(set(map(len, vectors))) == 1 and len(vectors[-1]) > 0 and all(map(is_number, vectors[-1]))
