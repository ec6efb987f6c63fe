"""A user's own system, from a function that lists the outcomes of a step."""

import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from udrl.compiled.lockstep.moving import NativeSystem
from udrl.compiled.lockstep.noise_sums import NoiseSums
from udrl.compiled.lockstep.reflection import Reflection
from udrl.compiled.states import StateIndex
from udrl.compiled.user.arguments import positional_cost
from udrl.compiled.user.calling import Caller
from udrl.compiled.user.native import Declined, StaleFormError
from udrl.compiled.user.snapshot import Snapshot
from udrl.core.stacks.probes import reachable_states
from udrl.core.vetting.settings import VETTING
from udrl.core.vetting.streams import kept_streams
from udrl.core.vetting.systems import without_own_draws
from udrl.envs.custom.base import CustomEnv
from udrl.envs.custom.code.plain import PlainLoops, UserCode, as_states, refuse_overflow
from udrl.envs.custom.code.runner import is_large
from udrl.envs.custom.code.trials import agree
from udrl.envs.custom.listed.compiled import Answers, CompiledOutcomes
from udrl.envs.custom.listed.system import ListedSystem, Spans
from udrl.errors import InputError
from udrl.support.progress import shown_progress
from udrl.support.tolerances import SINGLE_ROUNDING
from udrl.support.validation import state_like

_USAGE = "outcomes(state, action) must return a list of (probability, next state)"
_LOCK = threading.RLock()
# A large system meets new states for ever, so its outcomes are forgotten once they hold this many numbers.
_MOST_KEPT_NUMBERS = 1 << 24


class _Known:
    """The functions' answers so far. Row number state · choices + choice has a span of the flat arrays."""

    def __init__(self, size: int, choices: int, snapshot: Snapshot) -> None:
        self.snapshot, self.index = snapshot, StateIndex(size)
        self.costs, self.starts = np.zeros((0, choices)), np.zeros(1, np.int64)
        self.targets, self.chances = np.zeros((0, size), np.int64), np.zeros(0)
        self.entries = 0

    def add(self, states: np.ndarray, answers: Answers) -> None:
        costs, counts, targets, chances = answers
        first = len(self.index)
        self.costs = _extended(self.costs, first, costs)
        self.starts = _extended(self.starts, 1 + first * costs.shape[1], self.entries + counts.cumsum())
        self.targets = _extended(self.targets, self.entries, targets)
        self.chances = _extended(self.chances, self.entries, chances)
        self.entries += len(chances)
        self.index.add(states)


def _extended(array: np.ndarray, used: int, rows: np.ndarray) -> np.ndarray:
    if used + len(rows) > len(array):
        full, array = array, np.empty((2 * (used + len(rows)), *array.shape[1:]), array.dtype)
        array[:used] = full[:used]
    array[used : used + len(rows)] = rows
    return array


@dataclass
class _Shared:
    """All copies of a system share it."""

    known: _Known
    forbids: bool
    width: int = 1
    compiled: CompiledOutcomes | None = None
    in_python: str | None = None


class OutcomeSystem(ListedSystem):
    """The functions run once for each state and action. Where no table holds the states, they are compiled."""

    def __init__(
        self, outcomes: Any, cost: Any, start: Any, actions: Any, allowed: Any, low: Any, high: Any
    ) -> None:
        first = state_like("start", start)
        if first.dtype.kind != "i":
            raise InputError(f"start={start!r} must hold integers. For continuous states, use StepEnv.")
        super().__init__(first, actions, low, high)
        if not (callable(outcomes) and (allowed is None or callable(allowed))):
            raise InputError(f"{_USAGE}, and allowed(state, action) True or False. Give functions.")
        with kept_streams(cost):
            cost, count = positional_cost(cost, outcomes, (first.copy(), self.own_actions.every[0]))
        if count > 2:
            raise InputError("cost must take (state) or (state, action). Average it over the outcomes.")
        #: Its `step` lists the outcomes.
        self._code = UserCode(outcomes, first, self.own_actions, allowed, cost=cost, cost_arguments=count)
        self._shared = _Shared(self._nothing_known(), forbids=allowed is not None)
        self.vet(first[None])
        self._compile()
        # Room for twice the outcomes that turn up on a walk.
        states = reachable_states(self)
        self.vet(states)
        self._shared.width = 2 * self.rows(*self._with_every_choice(states))[1].shape[1]

    def _compile(self) -> None:
        shared = self._shared
        shared.compiled = None
        shared.in_python = "outcomes runs once for each state, since a table holds them"
        if self.moves.fits_table:
            return
        try:
            shared.compiled, shared.in_python = CompiledOutcomes(self._code), None
        except Declined as error:
            shared.in_python = f"numba does not take outcomes or cost: {error}"

    def _check_compiled(self, states: np.ndarray) -> bool:
        """False if the compiled code was found wrong, and given up."""
        if (compiled := self._shared.compiled) is None:
            return True
        plain = self._ask_python(states)
        with suppress(Exception):
            if all(map(agree, compiled.answers(states), plain)):
                return True
        self.give_up_compiling()
        return False

    @property
    def in_python(self) -> str | None:
        return self._shared.in_python

    def native(self) -> NativeSystem | None:
        if (compiled := self._shared.compiled) is None:
            return None
        return NativeSystem(
            loops=compiled.loops.native,
            listed_noise=np.zeros((1, 1)),
            chances=np.zeros(0),
            mask_chances=np.ones(1),
            combinations=self.combinations(),
            bounds=np.zeros((2, 0)),
            reflection=Reflection.none(),
        )

    def noise_sums(self) -> NoiseSums:
        return NoiseSums.none()

    def fill_noise(self, matrix: np.ndarray, rng: np.random.Generator) -> None:
        rng.random(out=matrix)

    def replay(self, states: np.ndarray, actions: np.ndarray, noise: np.ndarray) -> np.ndarray:
        answers = self._ask_python(states)
        refuse_overflow(answers.targets)
        return answers.costs[np.arange(len(states)), self.actions.positions(actions)]

    def give_up_compiling(self) -> None:
        shared = self._shared
        shared.compiled, shared.in_python = None, "the compiled outcomes or cost did not do what Python does"
        shared.known = self._nothing_known()

    @property
    def width(self) -> int:  # type: ignore[override]
        return self._shared.width

    @property
    def forbids(self) -> bool:
        return self._shared.forbids

    def check_width(self, width: int) -> None:
        if width > self.width:
            self._shared.width = 4 * width
            raise StaleFormError(
                f"A state has {width} outcomes, far more than any before it. Repeat the call."
            )

    def refresh(self) -> None:
        now = Snapshot(*self._code.functions)
        has_changed = now.contents != self._shared.known.snapshot.contents
        if has_changed or not now.is_complete:
            self._shared.known = self._nothing_known()
        if has_changed or (not now.is_complete and self._shared.compiled is not None):
            self._compile()

    def vet(self, states: np.ndarray) -> bool:
        self.check_bounds(states, "outcomes")
        some = _spread(states, VETTING.few_states)
        advice = "List every outcome with its probability, and draw nothing."
        ask, generators = partial(self._ask_python, some), self._shared.known.snapshot.generators
        first, again = (without_own_draws(ask, generators, "outcomes or cost", advice) for _ in range(2))
        if not all(map(np.array_equal, first, again)):
            raise InputError(
                "outcomes or cost gave two answers for the same state and action. Make them fixed functions."
            )
        return self._check_compiled(_spread(states, VETTING.states))

    def spans(self, states: np.ndarray, choices: np.ndarray) -> Spans:
        with _LOCK:
            known, numbers = self._numbers(states)
            rows = numbers * self.choices + choices
            return Spans(known.starts[rows], known.starts[rows + 1], known.targets, known.chances)

    def choice_costs(self, states: np.ndarray) -> np.ndarray:
        with _LOCK:
            known, numbers = self._numbers(states)
            return known.costs[numbers]

    def _nothing_known(self) -> _Known:
        return _Known(self.size, self.choices, Snapshot(*self._code.functions))

    def _numbers(self, states: np.ndarray) -> tuple[_Known, np.ndarray]:
        known = self._shared.known
        if known.entries * self.size > _MOST_KEPT_NUMBERS:
            known = self._shared.known = _Known(self.size, self.choices, known.snapshot)
        if ((numbers := known.index.find(states)) < 0).any():
            new = np.unique(states[numbers < 0], axis=0)
            known.add(new, self._ask(new))
            numbers = known.index.find(states)
        return known, numbers

    def _with_every_choice(self, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return states.repeat(self.choices, axis=0), np.tile(np.arange(self.choices), len(states))

    def _ask(self, states: np.ndarray) -> Answers:
        answers = None
        if (compiled := self._shared.compiled) is not None and not is_large(states):
            with suppress(Exception):  # a bug shows in Python, with an ordinary traceback
                answers = compiled.answers(states)
        answers = answers or self._ask_python(states)
        self._shared.forbids |= bool((answers.costs == np.inf).any())
        return answers

    def _ask_python(self, states: np.ndarray) -> Answers:
        needs_numpy = self._shared.known.snapshot.needs_numpy
        states, choices = self._with_every_choice(states)
        actions, no_noise = self.own_actions.every[choices], np.zeros(len(states))
        costs = PlainLoops(self._code, needs_numpy).paid(states, actions, no_noise)
        is_open = costs != np.inf
        answers = iter(Caller(self._code.step, needs_numpy).rows(states[is_open], actions[is_open]))
        lists = [
            _checked(next(answers), state, action) if wanted else [(1.0, state)]
            for state, action, wanted in zip(states, actions, is_open, strict=True)
        ]
        chances, targets = zip(*(pair for pairs in lists for pair in pairs), strict=True)
        try:
            following = as_states(list(targets), self.start)
        except InputError as error:
            raise InputError(str(error).replace("step returned", "outcomes gave")) from error
        counts = np.array([len(pairs) for pairs in lists])
        return Answers(costs.reshape(-1, self.choices), counts, following, np.array(chances))


def _spread(states: np.ndarray, most: int) -> np.ndarray:
    return states[np.linspace(0, len(states) - 1, min(len(states), most)).astype(int)]


def _checked(answer: Any, state: np.ndarray, action: np.ndarray) -> list[tuple[float, Any]]:
    """The possible outcomes, with probabilities that sum to 1."""
    try:
        pairs = [(float(chance), following) for chance, following in answer]
    except (TypeError, ValueError) as error:
        raise InputError(f"At the state {state} and the action {action}, {_USAGE} ({error}).") from error
    total = sum(chance for chance, _ in pairs)
    if not (abs(total - 1) <= SINGLE_ROUNDING and all(chance >= -SINGLE_ROUNDING for chance, _ in pairs)):
        raise InputError(
            f"At the state {state} and the action {action}, the probabilities are {[chance for chance, _ in pairs]}. "
            f"They must not be negative, and must sum to 1, staying put included: {_USAGE}."
        )
    return [(chance / total, following) for chance, following in pairs if chance > 0]


class OutcomeEnv(CustomEnv):
    """Your own system on integer states, where the chances of a step depend on the state and the action.

    The functions run once for each state that is reached, and simulation then runs from a table of their answers.
    Where no table holds the states, the functions are compiled as `StepEnv`'s are.

    Observation:
        The state.

    Action:
        A number below `actions`, or one such number per choice. In `step`, a forbidden action gives way to the
        nearest one that is allowed.

    Reward:
        Minus the cost.

    Start:
        `start`.

    Args:
        outcomes: (state, action) -> a list of (probability, next state). The state is an array.
        cost: a function of (state) or (state, action). An infinite cost forbids the action.
        start: the first state.
        actions: the number of actions, or a `gymnasium.spaces.MultiDiscrete` or its list of sizes.
        allowed: (state, action) -> whether that action is allowed. The other functions get only those that are.
        low: the least value of each coordinate: one number, or one each.
        high: likewise the greatest. The two clip nothing.
        render_mode: "rgb_array", "ansi" or None.
        duration: the time that a step takes, as a function like `cost`. Long-run averages are then per unit of time,
            and `step` gives it as `info["duration"]`.
        labels: a name for each coordinate, for tables and pictures.

    Raises:
        InputError: if an argument is malformed, or probabilities do not sum to 1. It names the state and action.

    Example:
        ```python
        import udrl
        from udrl.envs import OutcomeEnv


        def outcomes(state, repairs):
            age = 0 if repairs else state[0]
            fails = min(1, 0.02 * age)
            return [(fails, [0]), (1 - fails, [age + 1])]


        def cost(state, repairs):
            return 2 if repairs else 10 * min(1, 0.02 * state[0])


        print(udrl.optimal(OutcomeEnv(outcomes, cost, start=[0], actions=2)))
        ```
    """

    @shown_progress(stage="trying the functions")
    def __init__(
        self,
        outcomes: Callable[..., Any],
        cost: Callable[..., float],
        start: Any,
        actions: Any,
        *,
        allowed: Callable[..., bool] | None = None,
        low: Any = -np.inf,
        high: Any = np.inf,
        render_mode: str | None = None,
        duration: Callable[..., float] | None = None,
        labels: Sequence[str] | None = None,
    ) -> None:
        super().__init__(
            OutcomeSystem(outcomes, cost, start, actions, allowed, low, high), render_mode, labels
        )
        self._take_duration(duration)
