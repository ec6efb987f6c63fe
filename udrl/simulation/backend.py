"""The interface of a back end, and the running of pairs until they meet."""

import copy
import math
import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from typing import Any, NamedTuple, Self

import numpy as np
import torch

from udrl.compiled.events import NONE
from udrl.compiled.kernels import Loosening
from udrl.compiled.lockstep.closeness import Closeness
from udrl.core.chains.base import Chain
from udrl.errors import CouplingError, InputError
from udrl.simulation.clock import Clock
from udrl.simulation.encoding import Encoding, StateFunction
from udrl.simulation.settings import SIMULATION
from udrl.support.timing import TIME_LIMIT, TimeUp, working_seconds

#: In place of a meeting time, for a pair that has not met.
APART = -1
#: The most numbers that one buffer of recorded states holds.
BUFFER_SIZE = 1 << 21


class Run(NamedTuple):
    """A batch of chains in progress. Back ends change its arrays in place."""

    states: np.ndarray  # [batch, width], encoded
    times: np.ndarray  # steps taken
    totals: np.ndarray  # Σ f over the states left so far
    every: int  # 0 records nothing
    samples: np.ndarray  # [batch, n, width]: the states at times 0, every, 2·every, ...
    scores: np.ndarray  # [batch, c], if asked for: Σ ∂ log p / ∂ control, or see `follow_noise`
    segments: np.ndarray  # [batch]: the chains' numbers in the back end's journal, or NONE


class Ride(NamedTuple):
    """An entry for each parent in the first two, and for each rider in the rest. `Riders` explains them."""

    ends: np.ndarray
    totals: np.ndarray
    parents: np.ndarray
    origins: np.ndarray
    actions: np.ndarray
    weights: np.ndarray
    sums: np.ndarray
    lives: np.ndarray
    first_sums: np.ndarray
    firsts: np.ndarray
    lasts: np.ndarray


class Meeting(NamedTuple):
    """An entry for each pair."""

    sums: np.ndarray
    times: np.ndarray
    #: [pair, 2, width]: where its two chains stopped, encoded.
    lasts: np.ndarray


class OutOfTimeError(CouplingError):
    """A deadline has passed."""


class Cancellation:
    """Lets Ctrl-C reach worker threads, and a deadline end the pilot. A copy in another process starts afresh."""

    def __init__(self) -> None:
        self._event = threading.Event()
        #: In `working_seconds`.
        self.deadline = math.inf
        self._time_limit = TIME_LIMIT.get()

    def cancel(self) -> None:
        self._event.set()

    def check(self) -> None:
        if self._event.is_set():
            raise CancelledError
        if self.deadline < math.inf and working_seconds() > self.deadline:
            raise OutOfTimeError
        if time.monotonic() > self._time_limit:
            raise TimeUp

    def __reduce__(self) -> tuple[Any, ...]:
        return Cancellation, ()


class Backend(ABC):
    """Simulates one chain, with its parameters as they are now, from one random stream.

    It works on encoded states, and counts every transition in `work`, a coupled step as two. Times
    are in steps. One that skips idle steps counts only events, of which there is one in about `pace` steps.

    Callers ask for the abilities below, and not for a back end's class or name. The defaults suit a compiled loop.
    """

    #: For reports: "compiled", or "batched" if each step of its chains takes a turn in Python.
    name = "compiled"
    #: For reports: "lockstep", "table", "kernel" or "events".
    engine: str
    #: What it runs in Python, and why.
    in_python: str | None = None
    #: Whether it can `ride`.
    rides = False
    #: Whether it ends close pairs at random, as its `closeness` says.
    closes_in = False
    #: Whether it jumps from event to event. Its runs can then be `journaled`.
    skips_idle_steps = False
    #: How many chains it likes to advance at once.
    batch_size = 256
    #: Advancing fewer chains than this takes it no less time.
    fewest_chains = 1
    #: Advancing for fewer steps than this takes it no less time.
    shortest_block = 128
    #: Roughly, with many chains at once.
    steps_per_second = 2.5e7
    #: The longest time to wait for chains to meet before knowing anything about them.
    patience = 1 << 22
    #: Whether `function` is computed once per distinct state, so that summing it every step is free.
    tabulates = False
    #: How many states of each of the pilot's chains a critic can afford to be fitted on.
    critic_states = 512
    #: The control, if it is constant and `Run.scores` can carry its score.
    scored_control: Callable[[], torch.Tensor] | None = None
    score_width = 0
    #: Roughly how many steps there are to a unit of `work`.
    pace = 1.0
    #: Roughly how many steps it takes for anything to happen, such as a service.
    service_steps = 1.0
    #: Whether it follows a `Loosening`.
    loosens = True
    #: Whether its steps are Python's, so that only processes can share them.
    holds_gil = False
    #: The least work that is worth a thread of its own.
    thread_work = 1_000_000
    #: The work of one unit, where that does not depend on how many chains it has.
    unit_work = math.inf
    #: The most work that an estimate takes on unasked.
    usual_work = math.inf
    #: Whether it came from `sharing`.
    shares = False

    def __init__(self, chain: Chain, rng: np.random.Generator) -> None:
        self.chain, self.rng = chain, rng
        self.encoding = Encoding(chain)
        self.work = 0
        self.max_steps = self.patience
        self.cancellation = Cancellation()
        self.loosening = Loosening()
        self.clock: Clock | None = None
        self.closeness = Closeness.none()
        self.function: StateFunction = chain.f
        #: 0 while `Run.totals` sums `function`. Otherwise it is applied to every `stride`-th state.
        self.stride = 0

    @abstractmethod
    def _advance(self, run: Run, until: np.ndarray) -> None: ...

    @abstractmethod
    def _advance_pairs(
        self, x: Run, y: Run, until: np.ndarray, met: np.ndarray, halt: bool, chances: np.ndarray
    ) -> None: ...

    def units_for(self, replications: int, steps: int) -> int:
        """Into how many units of work to cut replications of about this many steps."""
        batches = math.ceil(replications / self.batch_size)
        if not (self.is_compiled or self.holds_gil):  # each further unit would repeat the turns in Python
            return batches
        return max(batches, SIMULATION.fewest_units, int(replications * steps / self.pace / self.unit_work))

    @property
    def is_compiled(self) -> bool:
        """Whether its chains step with no turn in Python."""
        return self.name == "compiled"

    @property
    def replication_work(self) -> float:
        """The most work that the replications of an estimate take on unasked."""
        return self.usual_work

    def stride_for(self, meeting_time: float) -> int:
        """A costly function is evaluated often enough to follow a pair, and rarely enough to stay cheap."""
        if self.tabulates:
            return SIMULATION.table_stride
        affordable = len(self.chain.start) / 2
        least = max(self.shortest_block / SIMULATION.evaluations_per_pair, 1, affordable)
        most = max(SIMULATION.longest_stride, affordable)
        return int(np.clip(meeting_time / SIMULATION.evaluations_per_pair, least, most))

    def affordable_chains(self, wanted: int, steps: int) -> int:
        """How many chains a part of the pilot may run for about this many steps."""
        affordable = SIMULATION.pilot_share * self.usual_work * self.pace / steps
        return int(np.clip(affordable, min(wanted, SIMULATION.smallest_trial), wanted))

    def trial_size(self, usual: int) -> int:
        """How many chains or pairs to take for a measurement that only tunes."""
        return usual

    def copies(self, state: np.ndarray, count: int) -> np.ndarray:
        """One state, encoded, in this many rows."""
        return np.repeat(self.encode(state[None]), count, axis=0)

    def encode(self, states: np.ndarray) -> np.ndarray:
        """States as the rows that a `Run` holds."""
        return self.encoding.encode(states)

    def decode(self, codes: np.ndarray) -> np.ndarray:
        return self.encoding.decode(codes)

    def follow_noise(self) -> np.ndarray:
        """From now on, `Run.scores` sums features of the noise, if it has any. Returns their means in a step."""
        return np.zeros(0)

    def explored(self) -> np.ndarray:
        """The states that it had to prepare on the way. The next back end can start with them."""
        return self.encoding.explored()

    def preload(self, states: np.ndarray) -> None:
        """Prepare these states at once, which is much quicker than finding them on the way."""
        self.encoding.preload(states)

    def widen(self) -> bool:
        """Prepare a margin around the states explored since the last call. Returns whether it is ample."""
        return self.encoding.widen()

    def use(self, function: StateFunction, stride: int) -> None:
        """From now on, sum `function` in place of the chain's f."""
        self.function, self.stride = function, 0 if self.sums_exactly(function) else stride
        self.encoding.use(function)

    def sums_exactly(self, function: StateFunction) -> bool:
        """Whether, after `use`, it would sum this function in every step."""
        return self.tabulates or function == self.chain.f

    def follow_policy(self) -> bool:
        """Catch up with a change to the policy's weights. False if that takes a new back end."""
        return False

    def spawn(self, rng: np.random.Generator) -> Self:
        """A copy for one unit of work. Nothing that it does affects this one."""
        child = copy.copy(self)
        child.rng, child.work, child.encoding = rng, 0, self.encoding.spawn()
        return child

    def sharing(self) -> Self:
        """A copy for single chains. As far as it can, it gives them the same noise under any policy."""
        twin = self.spawn(self.rng)
        twin.shares, twin.loosening = True, Loosening(pause=self.loosening.pause)
        return twin

    def slow_for_sharing(self) -> float:
        """Take more idle steps from now on, if `sharing` needs that. Returns how many times longer things take."""
        return 1.0

    @contextmanager
    def aside(self) -> Iterator[Self]:
        """A copy for a side trial, with a random stream of its own. Its work counts as this one's."""
        child = self.spawn(self.rng.spawn(1)[0])
        try:
            yield child
        finally:
            self.work += child.work

    def twins(self) -> Iterator[Self]:
        """Two copies with the same random numbers, one after the other. Their work counts as this one's.

        What is estimated at two close states must differ little, since their difference may have a large weight.
        """
        seed = self.rng.integers(1 << 63)
        for _ in range(2):
            twin = self.spawn(np.random.default_rng(seed))
            yield twin
            self.work += twin.work

    def values(self, codes: np.ndarray) -> np.ndarray:
        """`function` of encoded states, with any leading shape."""
        return self.encoding.values(codes, self.function, self.rng)

    def visits(self, codes: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The distinct states among encoded ones [batch, n, width], and their total weights."""
        return self.encoding.visits(codes, weights)

    def transitions(
        self, paths: np.ndarray, weights: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The states, next states and total weights of the distinct steps of encoded paths."""
        return self.encoding.transitions(paths, weights)

    def begin(self, codes: np.ndarray, steps: int = 0, every: int = 0, scores: bool = False) -> Run:
        """Chains at these states, with room to record `steps` steps."""
        count, width = codes.shape
        return Run(
            states=codes.copy(),
            times=np.zeros(count, np.int64),
            totals=np.zeros(count),
            every=every,
            samples=np.empty((count, math.ceil(steps / every) if every else 0, width), codes.dtype),
            scores=np.zeros((count, self.score_width if scores else 0)),
            segments=np.full(count, NONE),
        )

    def journaled(self, run: Run) -> Run:
        """The run, with its events written to the back end's journal from now on."""
        raise NotImplementedError

    def advance(self, run: Run, until: int | np.ndarray) -> Run:
        """Step each chain until its time is `until`."""
        before = run.times.sum()
        self._advance(run, np.maximum(run.times, until))
        self._count_steps(int(run.times.sum() - before))
        return run

    def advance_pairs(
        self, x: Run, y: Run, until: int | np.ndarray, halt: bool = True, chances: np.ndarray | None = None
    ) -> np.ndarray:
        """Step coupled pairs until x's time is `until` or, with `halt`, until they meet.

        Returns x's time at each meeting, or `APART`. Only x keeps time.

        A pair that is ended at random counts as met, and the `chances` of the others fall. Whatever the two chains
        do next is unbiased once its difference is divided by that.
        """
        before = x.times.sum()
        met = np.where((x.times < until) & (x.states == y.states).all(axis=1), x.times, APART)
        chances = np.ones(len(met)) if chances is None else chances
        self._advance_pairs(x, y, np.maximum(x.times, until), met, halt, chances)
        self._count_steps(2 * int(x.times.sum() - before))
        return met

    def _count_steps(self, steps: int) -> None:
        self.work += steps

    def _calls(
        self, runs: tuple[Run, ...], until: np.ndarray, met: np.ndarray | None = None
    ) -> Iterator[np.ndarray]:
        """For a kernel that may return early: before each call of it, which chains have yet to finish.

        Given `met`, a pair has finished once it has met.
        """
        times = runs[0].times
        while (live := (times < until) & (met is None or met == APART)).any():
            before = times.sum()
            yield live
            self.cancellation.check()
            if times.sum() == before or any(np.isnan(run.totals).any() for run in runs):
                states = self.decode(np.concatenate([run.states[live] for run in runs]))
                self.chain.f(states)  # it names a forbidden action
                raise InputError(
                    f"The cost or the policy gives NaN at or next to the state {states[0]}. It must be finite."
                )

    @property
    def period(self) -> int:
        return 1 if self.clock is None else self.clock.period

    def in_phase(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Encoded states x, each run on until its clock agrees with y's."""
        if self.clock is None:
            return x
        return self.advance(self.begin(x), self.clock.steps_between(self.decode(x), self.decode(y))).states

    def meet(self, x: np.ndarray, y: np.ndarray, skip: int = 1) -> tuple[np.ndarray, np.ndarray]:
        """Run pairs until they meet. Returns G = Σ_t function(X_t) − function(Y_t), and the times.

        `y` may be a single row, which then serves every x. The sum is over t = 0, skip, 2·skip, ...
        A `stride` thins it further, from a random offset. Pauses lengthen the sum, so it is scaled back to the
        chain's own steps.
        """
        return self.follow(x, y, skip)[:2]

    def follow(self, x: np.ndarray, y: np.ndarray, skip: int = 1, horizon: int = 0) -> Meeting:
        """As `meet`. A `horizon` stops the pairs after about that many steps, which biases G."""
        x, y = x.copy(), np.broadcast_to(y, x.shape).copy()
        sums, times = np.zeros(len(x)), np.zeros(len(x), np.int64)
        every, weight = (skip, 1) if skip > 1 else (self.stride, self.stride)
        chances, is_apart = np.ones(len(x)), np.ones(len(x), bool)
        if weight > 1:  # start at a random offset within the stride, so that the thinned sum is unbiased
            x_run, y_run, offsets = self.begin(x), self.begin(y), self.rng.integers(every, size=len(x))
            is_apart = self.advance_pairs(x_run, y_run, offsets, chances=chances) == APART
            x, y, times = x_run.states, y_run.states, x_run.times
        first_window, growth = SIMULATION.closing_windows if self.closes_in else SIMULATION.windows
        apart, window = np.flatnonzero(is_apart & (x != y).any(axis=1)), int(first_window * self.pace)
        while len(apart):
            self.check_patience(int(times[apart].max()), x[apart], y[apart])
            window = min(window, self.max_steps)
            if horizon:
                window = min(window, max(horizon - int(times[apart].min()), 1))
            steps = window
            if every:  # the window's recorded states must fit in a buffer
                steps = every * max(1, min(window // every, BUFFER_SIZE // x[apart].size))
            x_run, y_run = self.begin(x[apart], steps, every), self.begin(y[apart], steps, every)
            later_chances = chances[apart]
            met = self.advance_pairs(x_run, y_run, steps, not self.closes_in, later_chances)
            gaps = weight * self._recorded_differences(x_run, y_run) if every else x_run.totals - y_run.totals
            sums[apart] += gaps / chances[apart]
            x[apart], y[apart], chances[apart] = x_run.states, y_run.states, later_chances
            going_on = met == APART
            times[apart] += np.where(going_on, x_run.times, met)
            if horizon:
                going_on &= times[apart] < horizon - every
            apart, window = apart[going_on], int(growth * window)
        return Meeting(sums * (1 - self.loosening.pause), times, np.stack([x, y], axis=1))

    def ride(self, codes: np.ndarray, steps: int, rate: float, horizon: int = 0) -> Ride:
        """Run a parent from each state, which spawns riders for so many steps. They sum the chain's own cost."""
        raise NotImplementedError

    def settings(self) -> dict[str, Any]:
        """What a result shows of it."""
        loosening = {name: chance for name, chance in self.loosening._asdict().items() if chance}
        cycle = {"period": self.period} if self.clock else {}
        return loosening | cycle | {"backend": self.name, "engine": self.engine}

    def _recorded_differences(self, x: Run, y: Run) -> np.ndarray:
        """Σ function(X_t) − function(Y_t) over the states that each pair recorded before it stopped."""
        pair, position = np.nonzero(x.every * np.arange(x.samples.shape[1]) < x.times[:, None])
        sides = np.stack([x.samples[pair, position], y.samples[pair, position]])
        if self.closes_in:  # the function may be a draw
            x_values, y_values = (twin.values(side) for twin, side in zip(self.twins(), sides, strict=True))
        else:
            x_values, y_values = self.values(sides)
        return np.bincount(pair, x_values - y_values, len(x.times))

    def check_patience(self, steps: int, x: np.ndarray, y: np.ndarray) -> None:
        """Cutting a pair short or dropping it would be bias, so past the limit there is no answer."""
        if steps >= self.max_steps:
            first, second = (np.array2string(self.decode(codes[:1])[0], threshold=12) for codes in (x, y))
            raise CouplingError(
                f"Coupled chains had not met after {steps:,} steps (one pair is at {first} and {second}). "
                "From some states the system mixes very slowly (then raise max_steps), is trapped, or is "
                "unstable. For a chain of your own, udrl.check tests the coupling."
            )
