"""Runs of a copy under random actions. They show which places change and which generators are drawn from."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from udrl.core.simulators.copying.evidence import Counterexample, Evidence, Unexpected
from udrl.core.simulators.stepper import RESET, SEEDS, Outcome, Stepper
from udrl.core.stacks.settings import DISCOVERY


class Transition(NamedTuple):
    """One step, between the packed values of all changing places."""

    before: bytes
    action: np.ndarray | None
    seed: int
    outcome: Outcome
    after: bytes

    @property
    def is_within_episode(self) -> bool:
        return not (self.action is RESET or self.outcome.terminated or self.outcome.truncated)


class PastLimitError(Exception):
    """The environment failed when it was stepped on past a truncation."""


class Rollouts:
    """Making them runs the copy, and raises `Unexpected` unless the evidence explains all that happens.

    Attributes:
        start: the packed values of the changing places after a reset.
        runs: for each rollout, evenly spaced transitions in their order.
        endings: resets, and steps that ended an episode.
        replayed: the evidence's counterexamples, each with the step after it.
    """

    def __init__(self, stepper: Stepper, evidence: Evidence, is_lengthened: bool) -> None:
        self.stepper, self._places, self._evidence = stepper, stepper.places, evidence
        self._rng = np.random.default_rng(0)
        self.start = self._places.packed()
        self.has_terminated = self.has_truncated = False
        self.endings: list[Transition] = []
        self.seconds_per_step = min(self._timed(), self._timed())  # a pause may spoil one timing
        lengths, seconds = DISCOVERY.rollout_lengths, DISCOVERY.seconds_per_rollout
        affordable = (each for each in lengths if each * self.seconds_per_step < seconds)
        self.length = next(affordable, lengths[-1]) * (DISCOVERY.lengthening if is_lengthened else 1)
        self.replayed = [step for each in evidence.counterexamples for step in self._replay(each)]
        self.endings = []
        self.runs = [
            self._run(self._actions(number), DISCOVERY.transitions_per_rollout)
            for number in range(DISCOVERY.rollouts)
        ]

    @property
    def transitions(self) -> list[Transition]:
        return [*self.replayed, *(step for run in self.runs for step in run), *self.endings]

    def _timed(self) -> float:
        began, length = time.thread_time(), DISCOVERY.rollout_lengths[-1]
        self._run(self.stepper.random_actions(length, self._rng), 1)
        return (time.thread_time() - began) / length

    def _actions(self, number: int) -> np.ndarray:
        """They are random, but in the second half of the last two rollouts they stay at one end of their range.

        A stock or a queue falls under one of these. What still only grows is a counter.
        """
        actions = self.stepper.random_actions(self.length, self._rng)
        if number >= DISCOVERY.rollouts - 2:
            actions[self.length // 2 :] = actions.min(axis=0) if number % 2 else actions.max(axis=0)
        return actions

    def _run(self, actions: np.ndarray, count: int) -> list[Transition]:
        """Reset, take these actions, and return `count` of the transitions."""
        stepper = self.stepper
        times = set(np.linspace(0, len(actions) - 1, count).astype(int).tolist())
        seeds = self._rng.integers(SEEDS, size=len(actions)).tolist()
        taken: list[Transition] = []
        ends_at: list[int] = []
        is_past_limit = False
        with self._from_start():
            self.endings.append(self._transition(RESET, self._seed()))
            outcome = self.endings[-1].outcome
            for now, (wanted, seed) in enumerate(zip(actions, seeds, strict=True)):
                action = stepper.nearest_allowed(wanted, outcome.masks)
                # Episodes often have one length, so the second ending can be foreseen.
                may_end = len(ends_at) == 1 and now == 2 * ends_at[0] + 1
                try:
                    if now in times or may_end:
                        transition = self._transition(action, seed)
                        (taken if now in times else self.endings).append(transition)
                        outcome = transition.outcome
                    else:
                        outcome = stepper.outcome(action, seed)
                except Exception as error:
                    if is_past_limit and not isinstance(error, Unexpected):
                        raise PastLimitError(f"{type(error).__name__}: {error}") from error
                    raise
                if outcome.terminated or (outcome.truncated and stepper.heeds_limit):
                    ends_at.append(now)
                    is_past_limit = False
                elif outcome.truncated:
                    is_past_limit = True
                self.has_terminated |= outcome.terminated
                self.has_truncated |= outcome.truncated
        return taken

    def _replay(self, counterexample: Counterexample) -> list[Transition]:
        try:
            values = self._places.unpack(counterexample.values)
        except (ImportError, ValueError):  # it names a holder that has since turned out to change as a whole
            return []
        with self._from_start():
            self._places.write(values)
            first = self._transition(counterexample.action, counterexample.seed)
            second = self._transition(self.stepper.any_action(first.outcome.masks, self._rng), self._seed())
        self.has_terminated |= first.outcome.terminated or second.outcome.terminated
        return [first, second]

    def _transition(self, action: np.ndarray | None, seed: int) -> Transition:
        before = self._places.packed()
        outcome = self.stepper.outcome(action, seed)
        return Transition(before, action, seed, outcome, self._places.packed())

    @contextmanager
    def _from_start(self) -> Iterator[None]:
        """Afterwards it checks all the constants, and that the streams which seemed idle were not drawn from."""
        self._places.restore(self.start)
        streams, next_draws = self.stepper.copy.streams, {}
        for number, stream in enumerate(streams):
            if number not in self._evidence.noisy_streams:
                seed = self._seed()
                stream.seed(seed)
                next_draws[number] = stream.draw()
                stream.seed(seed)
        yield
        self._places.check_all()
        if moved := [number for number, draw in next_draws.items() if streams[number].draw() != draw]:
            raise Unexpected(streams=moved)

    def _seed(self) -> int:
        return int(self._rng.integers(SEEDS))
