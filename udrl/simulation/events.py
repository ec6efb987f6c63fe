"""The back ends for systems with channels, which skip the steps in which nothing happens.

They run the same loops, and differ in where a state's rates come from: compiled code, a table, or Python.
"""

import math
from abc import abstractmethod
from functools import lru_cache, partial
from typing import Any, NamedTuple, Protocol, Self, runtime_checkable

import numpy as np
import torch

from udrl.compiled import dense
from udrl.compiled.events import NONE, EventCode, Routes, event_loops
from udrl.compiled.jit import Function, inline
from udrl.compiled.kernels import keep_control
from udrl.compiled.sharing import new_keys, ringing_loop
from udrl.core.chains.eventful import EventLoop
from udrl.core.channels import Channels, Gains
from udrl.errors import InputError
from udrl.simulation.backend import APART, Backend, Run
from udrl.simulation.encoding import Encoding, StateFunction
from udrl.simulation.journal import Journal
from udrl.simulation.lockstep.backend import Lockstep
from udrl.simulation.settings import SIMULATION
from udrl.simulation.table import Table


@runtime_checkable
class MayHaveGains(Protocol):
    """f plus the drift of a critic. Given `gains`, that drift is Σ rate · gain over the channels."""

    f: StateFunction
    gains: Gains | None


class EventBackend(Backend):
    """A subclass says where the rates come from, with `_code` and `_sources`."""

    chain: EventLoop
    engine = "events"
    skips_idle_steps = True
    # Any two states can empty together, and a step can always be idle.
    loosens = False
    shortest_block = 64

    def __init__(self, chain: EventLoop, rng: np.random.Generator, encoding: Encoding) -> None:
        super().__init__(chain, rng)
        self.encoding = encoding
        self.channels = channels = chain.source.channels()
        self.pace, self.service_steps = channels.pace, channels.service_steps
        # The classes give these in events.
        self.patience = self.max_steps = int(self.patience * self.pace)
        self.shortest_block = int(self.shortest_block * self.pace)
        self._routes = Routes(channels.firsts, channels.thresholds(), np.zeros((3, channels.size)))
        self._budget = SIMULATION.steps_per_call(SIMULATION.operations_per_event)
        self._code_width = self.encode(chain.start[None]).shape[1]
        self.start_journal(0)

    @abstractmethod
    def _code(self) -> EventCode:
        """How the kernels read a state's rates, and how they apply an outcome."""

    @abstractmethod
    def _sources(self, runs: tuple[Run, ...], live: np.ndarray) -> tuple[Any, ...]:
        """The data of that code for each run, such that these chains can take a step."""

    @property
    def replication_work(self) -> float:
        return min(self.usual_work, self.channels.usual_events)

    def start_journal(self, capacity: int) -> Journal:
        self.journal = Journal(self._code_width, self.channels.size, capacity)
        return self.journal

    def journaled(self, run: Run) -> Run:
        return run._replace(segments=self.journal.open_segments(len(run.states)))

    def journal_states(self, records: np.ndarray) -> np.ndarray:
        return self.decode(self.journal.pages.states[records].astype(self.chain.start.dtype))

    def sums_exactly(self, function: StateFunction) -> bool:
        return super().sums_exactly(function) or self._gains_of(function) is not None

    def stride_for(self, meeting_time: float) -> int:
        unit = max(1.0, self.pace / SIMULATION.steps_per_event)
        return int(unit * super().stride_for(meeting_time / unit))

    def spawn(self, rng: np.random.Generator) -> Self:
        child = super().spawn(rng)
        child._routes = self._routes._replace(rates=self._routes.rates.copy())
        child.start_journal(0)
        return child

    def _gains_of(self, function: StateFunction) -> Gains | None:
        return function.gains if isinstance(function, MayHaveGains) and function.f == self.chain.f else None

    def _count_steps(self, steps: int) -> None:
        """The kernels count events."""

    def slow_for_sharing(self) -> float:
        """A step must have room for every channel to ring."""
        factor = max(float(self.channels.ceilings.sum()), 1.0)
        further = factor * self._routes.tempo
        self.max_steps, self.stride = int(further * self.max_steps), round(further * self.stride)
        self._routes, self.pace = self._routes._replace(tempo=1 / factor), factor * self.channels.pace
        return factor

    def sharing(self) -> Self:
        assert self._routes.tempo * self.channels.ceilings.sum() <= 1 + 1e-9, "slow_for_sharing comes first"
        return super().sharing()

    def _advance_shared(self, run: Run, until: np.ndarray) -> None:
        ring, keys = ringing_loop(self._code()), new_keys(len(until), self.rng)
        ceilings = self.channels.ceilings.cumsum()
        while (live := run.times < until).any():
            (source,), before = self._sources((run,), live), run.times.sum()
            events = ring(source, self._routes, ceilings, keys, tuple(run), until, self._budget)
            assert events >= 0, "a channel's rate is above its ceiling"
            self.work += events
            self._check_moved(run, before, live)

    def _advance(self, run: Run, until: np.ndarray) -> None:
        if self.shares:
            return self._advance_shared(run, until)
        advance = event_loops(self._code()).advance
        while (live := run.times < until).any():
            (source,), budget, before = self._sources((run,), live), self._budget_for(run), run.times.sum()
            self.work += advance(
                source, self._routes, self.journal.pages, tuple(run), until, budget, self.rng
            )
            self._check_moved(run, before, live)

    def _advance_pairs(
        self, x: Run, y: Run, until: np.ndarray, met: np.ndarray, halt: bool, chances: np.ndarray
    ) -> None:
        advance, runs = event_loops(self._code()).advance_pairs, (tuple(x), tuple(y))
        while (live := (x.times < until) & ((met == APART) | (not halt))).any():
            sources, budget, before = self._sources((x, y), live), self._budget_for(x), x.times.sum()
            self.work += advance(
                sources, self._routes, self.journal.pages, runs, until, met, halt, budget, self.rng
            )
            self._check_moved(x, before, live)

    def _budget_for(self, run: Run) -> int:
        is_journaled = run.segments[0] != NONE
        return min(self._budget, self.journal.room(len(run.states))) if is_journaled else self._budget

    def _check_moved(self, run: Run, before: int, live: np.ndarray) -> None:
        self.cancellation.check()
        if run.times.sum() == before:
            state = self.decode(run.states[live])[0]
            raise InputError(
                f"The cost or the policy gives NaN at or next to the state {state}. It must be finite."
            )


class _Changes(NamedTuple):
    """The outcomes' increments as rows of equal length, padded with amounts of 0."""

    coordinates: np.ndarray
    amounts: np.ndarray

    @classmethod
    def of(cls, channels: Channels) -> "_Changes":
        changed = channels.increments != 0
        coordinates = np.argsort(~changed, axis=1, kind="stable")[:, : changed.sum(axis=1).max()]
        amounts = np.take_along_axis(channels.increments, coordinates, axis=1)
        return cls(coordinates.astype(np.uintp, order="C"), amounts.astype(np.int64, order="C"))


@inline
def _add_outcome(data: Any, row: int, state: np.ndarray, outcome: int) -> None:
    coordinates, amounts = data.changes
    for j in range(coordinates.shape[1]):
        state[coordinates[outcome, j]] += amounts[outcome, j]


class _Compiled(NamedTuple):
    changes: _Changes
    system: Any
    policy: Any
    logits: np.ndarray
    scratch: np.ndarray
    slopes: np.ndarray  # of the critic's gains. Without a critic it has no rows.
    gains: np.ndarray
    gains_state: np.ndarray  # where `gains` holds


@inline
def _critic_drift(data: _Compiled, state: np.ndarray, rates: np.ndarray) -> float:
    slopes, gains, seen = data.slopes, data.gains, data.gains_state
    for j in range(len(state)):
        change = float(state[j] - seen[j])
        if change:
            seen[j] = state[j]
            for a in range(len(gains)):
                gains[a] += change * slopes[j, a]
    drift = 0.0
    for a in range(len(gains)):
        drift += rates[a] * gains[a]
    return drift


@lru_cache(maxsize=16)
def _compiled_code(fill: Function, decide: Function, parts: tuple[Function, ...]) -> EventCode:
    @inline
    def look(data: _Compiled, row: int, state: np.ndarray, rates: np.ndarray) -> float:
        decide(data.policy, state, data.logits)
        cost = fill(data.system, state, data.logits, data.scratch, rates)
        return cost + _critic_drift(data, state, rates) if len(data.slopes) else cost

    return EventCode(look, _add_outcome, (fill, decide, *parts))


class CompiledEvents(EventBackend):
    """The policy and the rates both run inside the loop."""

    steps_per_second = 6e6
    thread_work = 40_000
    usual_work = 8e7

    def __init__(self, chain: EventLoop, rng: np.random.Generator) -> None:
        super().__init__(chain, rng, Encoding(chain))
        self._rates, self._changes = chain.source.compiled_rates(), _Changes.of(self.channels)
        mlp, logits = chain.controller.mlp, chain.constant_logits()
        self._mlp = None if mlp is None else mlp.compiled()
        self._rule = chain.compiled_rule
        self._logits = np.zeros(chain.system.actions.width) if logits is None else logits
        if self._mlp is not None:
            operations = SIMULATION.operations_per_event * self._rates.slowdown + self._mlp.weights.size
            self._budget = SIMULATION.steps_per_call(operations)
            self.usual_work /= self._rates.slowdown
        if len(chain.start) > SIMULATION.many_classes:
            self.critic_states = SIMULATION.critic_states_for_many_classes
        self._make_sides()

    def _code(self) -> EventCode:
        """Made where it is used, since numba would not know a copy that was sent to another process."""
        return _compiled_code(self._rates.fill, self._decision()[0], self._rates.parts)

    def _decision(self) -> tuple[Function, Any]:
        """The policy's code, and its data with fresh scratch."""
        if self._mlp is not None:
            return dense.decide, self._mlp.private()
        return (keep_control, None) if self._rule is None else self._rule.compiled_decision()

    def units_for(self, replications: int, steps: int) -> int:
        return max(
            SIMULATION.fewest_units, int(replications * steps / self.pace) // SIMULATION.events_per_unit
        )

    def use(self, function: StateFunction, stride: int) -> None:
        super().use(function, stride)
        self._make_sides()

    def spawn(self, rng: np.random.Generator) -> Self:
        child = super().spawn(rng)
        child._make_sides()
        return child

    def _make_sides(self) -> None:
        """Each chain of a pair has scratch of its own, which remembers its last state."""
        gains = self._gains_of(self.function) or Gains(np.zeros(0), np.zeros((0, 0)))
        self._sides = tuple(
            _Compiled(
                changes=self._changes,
                system=self._rates.data,
                policy=self._decision()[1],
                logits=self._logits.copy(),
                scratch=np.zeros(self._rates.scratch_size),
                slopes=gains.slopes,
                gains=gains.base.copy(),
                gains_state=np.zeros_like(self.chain.start),
            )
            for _ in range(2)
        )

    def _sources(self, runs: tuple[Run, ...], live: np.ndarray) -> tuple[Any, ...]:
        return self._sides[: len(runs)]


@inline
def _look_up(data: Any, row: int, code: np.ndarray, rates: np.ndarray) -> float:
    here = np.uintp(code[0])
    for a in range(len(rates)):
        rates[a] = data.laws[here, a]
    return data.values[here]


@inline
def _follow(data: Any, row: int, code: np.ndarray, outcome: int) -> None:
    code[0] = data.targets[code[0], 2 * outcome]


def _channel_rates_first(
    channels: Channels, probabilities: np.ndarray, successors: np.ndarray, width: int
) -> tuple[np.ndarray, np.ndarray]:
    rows, outcomes = np.zeros_like(probabilities), probabilities[:, : 2 * len(channels.owners) : 2]
    rows[:, : channels.size] = np.add.reduceat(outcomes, channels.firsts[:-1], axis=1)
    return rows, successors


class TableEvents(EventBackend):
    """The rates come from a table, whose rows begin with them."""

    encoding: Table
    tabulates = True
    critic_states = 4096  # they repeat
    thread_work = 300_000

    def __init__(self, chain: EventLoop, rng: np.random.Generator) -> None:
        super().__init__(chain, rng, Table(chain, partial(_channel_rates_first, chain.source.channels())))
        self._budget = SIMULATION.steps_per_call(SIMULATION.operations_per_step)

    def units_for(self, replications: int, steps: int) -> int:
        """An event from a table takes about as long as a step."""
        batches, events = math.ceil(replications / self.batch_size), replications * int(steps / self.pace)
        return max(batches, SIMULATION.fewest_units, events // SIMULATION.steps_per_unit)

    def _code(self) -> EventCode:
        return EventCode(_look_up, _follow)

    def _sources(self, runs: tuple[Run, ...], live: np.ndarray) -> tuple[Any, ...]:
        self.encoding.prepare(np.concatenate([run.states[live] for run in runs]))
        return (self.encoding.rows,) * len(runs)


class _Given(NamedTuple):
    changes: _Changes
    rates: np.ndarray  # [batch, channels]
    values: np.ndarray  # NaN once the chain has moved


@inline
def _read(data: _Given, row: int, state: np.ndarray, rates: np.ndarray) -> float:
    for a in range(len(rates)):
        rates[a] = data.rates[row, a]
    return data.values[row]


@inline
def _move_and_wait(data: _Given, row: int, state: np.ndarray, outcome: int) -> None:
    _add_outcome(data, row, state, outcome)
    data.values[row] = np.nan


class BatchedEvents(EventBackend):
    """One call in Python gives every chain its rates, and the kernel then takes each to its next event."""

    # It pays for each turn in Python, as the lockstep engine does.
    name = Lockstep.name
    batch_size = Lockstep.batch_size
    fewest_chains = Lockstep.fewest_chains
    shortest_block = Lockstep.shortest_block
    steps_per_second = Lockstep.steps_per_second
    patience = Lockstep.patience
    in_python = "the policy is called in Python, at every event"

    def __init__(self, chain: EventLoop, rng: np.random.Generator) -> None:
        super().__init__(chain, rng, Encoding(chain))
        self._changes = _Changes.of(self.channels)

    def _code(self) -> EventCode:
        return EventCode(_read, _move_and_wait)

    def units_for(self, replications: int, steps: int) -> int:
        return math.ceil(replications / self.batch_size)

    @torch.no_grad()
    def _sources(self, runs: tuple[Run, ...], live: np.ndarray) -> tuple[Any, ...]:
        states = np.concatenate([run.states[live] for run in runs])
        live_rates = self.chain.channel_rates(states).numpy()
        live_values = np.asarray(self.chain.f(states), np.float64)
        if gains := self._gains_of(self.function):
            live_values = live_values + (live_rates * gains.at(states)).sum(axis=1)
        rates = np.zeros((len(runs), len(live), self.channels.size))
        values = np.full((len(runs), len(live)), np.nan)
        rates[:, live] = live_rates.reshape(len(runs), -1, self.channels.size)
        values[:, live] = live_values.reshape(len(runs), -1)
        return tuple(_Given(self._changes, *side) for side in zip(rates, values, strict=True))
