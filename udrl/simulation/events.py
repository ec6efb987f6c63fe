"""The back ends for systems with channels, which skip the steps in which nothing happens.

They run the same loops, and differ in where a state's rates come from: compiled code, a table, or Python.
"""

from abc import abstractmethod
from functools import partial
from typing import Any, Protocol, Self, runtime_checkable

import numpy as np
import torch

from udrl.compiled import dense
from udrl.compiled.event_rates import GIVEN_CODE, TABLE_CODE, Changes, Computed, Given, computed_code
from udrl.compiled.events import NONE, EventCode, Routes, event_loops
from udrl.compiled.jit import Function
from udrl.compiled.kernels import keep_control
from udrl.compiled.sharing import new_keys, ringing_loop
from udrl.core.chains.eventful import EventLoop
from udrl.core.channels import Channels, Gains
from udrl.simulation.backend import Backend, Run
from udrl.simulation.encoding import Encoding, StateFunction
from udrl.simulation.journal import Journal
from udrl.simulation.lockstep.backend import Lockstep
from udrl.simulation.settings import SIMULATION
from udrl.simulation.table import Table, TableBackend
from udrl.support.tolerances import DOUBLE_ROUNDING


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
    unit_work = SIMULATION.steps_per_call(SIMULATION.operations_per_event)

    def __init__(self, chain: EventLoop, rng: np.random.Generator, encoding: Encoding) -> None:
        super().__init__(chain, rng)
        self.encoding = encoding
        self.channels = channels = chain.source.channels()
        self.pace, self.service_steps = channels.pace, channels.service_steps
        # The classes give these in events.
        self.patience = self.max_steps = int(self.patience * self.pace)
        self.shortest_block = int(self.shortest_block * self.pace)
        self._routes = Routes(channels.firsts, channels.thresholds(), np.zeros((3, channels.size)))
        self._budget = int(self.unit_work)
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

    def start_journal(self, expected: int) -> Journal:
        self.journal = Journal(self._code_width, self.channels.size, expected)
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
        all_ringing = self._routes.tempo * self.channels.ceilings.sum()
        assert all_ringing <= 1 + DOUBLE_ROUNDING, "slow_for_sharing comes first"
        return super().sharing()

    def _advance_shared(self, run: Run, until: np.ndarray) -> None:
        ring, keys = ringing_loop(self._code()), new_keys(len(until), self.rng)
        ceilings = self.channels.ceilings.cumsum()
        for live in self._calls((run,), until):
            (source,) = self._sources((run,), live)
            events = ring(source, self._routes, ceilings, keys, tuple(run), until, self._budget)
            assert events >= 0, "a channel's rate is above its ceiling"
            self.work += events

    def _advance(self, run: Run, until: np.ndarray) -> None:
        if self.shares:
            return self._advance_shared(run, until)
        advance = event_loops(self._code()).advance
        for live in self._calls((run,), until):
            (source,), budget = self._sources((run,), live), self._budget_for(run)
            self.work += advance(
                source, self._routes, self.journal.pages, tuple(run), until, budget, self.rng
            )

    def _advance_pairs(
        self, x: Run, y: Run, until: np.ndarray, met: np.ndarray, halt: bool, chances: np.ndarray
    ) -> None:
        advance, runs = event_loops(self._code()).advance_pairs, (tuple(x), tuple(y))
        for live in self._calls((x, y), until, met if halt else None):
            sources, budget = self._sources((x, y), live), self._budget_for(x)
            self.work += advance(
                sources, self._routes, self.journal.pages, runs, until, met, halt, budget, self.rng
            )

    def _budget_for(self, run: Run) -> int:
        is_journaled = run.segments[0] != NONE
        return min(self._budget, self.journal.room(len(run.states))) if is_journaled else self._budget


class CompiledEvents(EventBackend):
    """The policy and the rates both run inside the loop."""

    steps_per_second = 6e6
    thread_work = 40_000
    usual_work = 8e7
    critic_states = 2048  # a large network's critic has hundreds of features

    def __init__(self, chain: EventLoop, rng: np.random.Generator) -> None:
        super().__init__(chain, rng, Encoding(chain))
        self._rates, self._changes = chain.source.compiled_rates(), Changes.of(self.channels.increments)
        mlp, logits = chain.controller.mlp, chain.constant_logits()
        self._mlp = None if mlp is None else mlp.compiled()
        self._rule = chain.compiled_rule
        self._logits = np.zeros(chain.system.actions.width) if logits is None else logits
        if self._mlp is not None:
            operations = SIMULATION.operations_per_event * self._rates.slowdown + self._mlp.weights.size
            self._budget = SIMULATION.steps_per_call(operations)
            self.usual_work /= self._rates.slowdown
        self._make_sides()

    def _code(self) -> EventCode:
        """Made where it is used, since numba would not know a copy that was sent to another process."""
        return computed_code(self._rates.fill, self._decision()[0], self._rates.parts)

    def _decision(self) -> tuple[Function, Any]:
        """The policy's code, and its data with fresh scratch."""
        if self._mlp is not None:
            return dense.decide, self._mlp.private()
        return (keep_control, None) if self._rule is None else self._rule.compiled_decision()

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
            Computed(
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
    critic_states = TableBackend.critic_states
    thread_work = 300_000
    unit_work = TableBackend.unit_work  # an event from a table takes about as long as a step

    def __init__(self, chain: EventLoop, rng: np.random.Generator) -> None:
        super().__init__(chain, rng, Table(chain, partial(_channel_rates_first, chain.source.channels())))

    def _code(self) -> EventCode:
        return TABLE_CODE

    def _sources(self, runs: tuple[Run, ...], live: np.ndarray) -> tuple[Any, ...]:
        return (self.encoding.rows_for(runs, live),) * len(runs)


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
        self._changes = Changes.of(self.channels.increments)

    def _code(self) -> EventCode:
        return GIVEN_CODE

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
        return tuple(Given(self._changes, *side) for side in zip(rates, values, strict=True))
