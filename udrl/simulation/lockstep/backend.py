"""The lockstep engine as a back end."""

from typing import Any, Self

import numpy as np

from udrl.compiled.lockstep import pairs, riders
from udrl.compiled.lockstep.closeness import Closeness
from udrl.compiled.lockstep.lanes import Tick
from udrl.compiled.lockstep.noise_sums import NoiseSums
from udrl.compiled.lockstep.riders import OLDEST, PARENTS, SPAWNED, WORK, Riders
from udrl.core.chains.base import Chain
from udrl.core.chains.controlled import ControlledChain
from udrl.simulation.backend import APART, Backend, Ride, Run
from udrl.simulation.lockstep.engine import Engine
from udrl.simulation.lockstep.pools import Pools
from udrl.simulation.settings import SIMULATION

_FOR_EACH_RIDER = Ride._fields[Ride._fields.index("parents") :]


class Lockstep(Backend):
    """With ticks that are made in Python, which pays for each tick and not for each lane."""

    name, engine = "batched", "lockstep"
    batch_size = 2048
    fewest_chains = 64
    shortest_block = 1
    steps_per_second = 7.5e5
    patience = 1 << 16

    def __init__(self, chain: Chain, rng: np.random.Generator, engine: Engine) -> None:
        super().__init__(chain, rng)
        self._engine, self._pools = engine, Pools(rng)
        self.in_python, self._noise_sums = engine.in_python, NoiseSums.none()

    @property
    def rides(self) -> bool:  # type: ignore[override]
        """A pause would lose a rider's action."""
        chain, engine = self.chain, self._engine
        in_policy = isinstance(chain, ControlledChain) and chain.wrt == "policy"
        is_random = in_policy and (chain.system.actions.finite or len(chain.start) > len(chain.system.start))  # type: ignore
        return is_random and engine.decider.draws and engine.mover.shares_noise and not self.loosening.pause

    @property
    def closes_in(self) -> bool:  # type: ignore[override]
        """Whole states meet outright, even if the rows also hold a continuous action."""
        start = self.chain.system.start if isinstance(self.chain, ControlledChain) else self.chain.start
        return len(self.closeness.tolerance) > 0 and start.dtype.kind == "f"

    def follow_noise(self) -> np.ndarray:
        self._noise_sums = self._engine.mover.noise_sums()
        self.score_width = len(self._noise_sums.means)
        return self._noise_sums.means

    def follow_policy(self) -> bool:
        self._engine.follow_policy()
        return True

    def spawn(self, rng: np.random.Generator) -> Self:
        child = super().spawn(rng)
        child._engine, child._pools = self._engine.private(), Pools(rng, self.shares)
        return child

    def encode(self, states: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(states, self._engine.dtype)

    def visits(self, codes: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return super().visits(self.decode(codes), weights)

    def transitions(
        self, paths: np.ndarray, weights: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return super().transitions(self.decode(paths), weights)

    def _advance(self, run: Run, until: np.ndarray) -> None:
        met, ending = np.full(len(until), APART), (Closeness.none(), np.zeros(0), np.zeros(0))
        self._run(
            pairs.Pairs(_side(run), _side(run), 1, run.times, until, met, False, self._noise_sums, *ending)
        )

    def _advance_pairs(
        self, x: Run, y: Run, until: np.ndarray, met: np.ndarray, halt: bool, chances: np.ndarray
    ) -> None:
        # A pair that has come this far ends at any lower chance alike.
        last_chances = chances * self.rng.random(len(chances)) if self.closes_in else chances
        ending = self.closeness if self.closes_in else Closeness.none(), chances, last_chances
        self._run(pairs.Pairs(_side(x), _side(y), 2, x.times, until, met, halt, self._noise_sums, *ending))

    def _run(self, books: pairs.Pairs) -> None:
        tick = self._engine.new_tick(books.span * len(books.times), self.loosening)
        pairs.load(books, tick.lanes, tick.states)
        while tick.lanes.live[0]:
            self._engine.run("advance", tick, books, self._pools, not self.stride, self.cancellation.check)

    def ride(self, codes: np.ndarray, steps: int, rate: float, horizon: int = 0) -> Ride:
        count, chain = len(codes), self.chain
        assert isinstance(chain, ControlledChain)
        tick = self._engine.new_tick(SIMULATION.lanes_per_parent * count, self.loosening, for_riders=True)
        tick.lanes.live[0], tick.states[:count] = count, codes[:, : tick.config.size]
        tick.lanes.leaders[:count] = tick.lanes.tags[:count] = np.arange(count)
        books = self._new_books(tick, steps, rate, horizon)
        while tick.lanes.live[0]:
            self._engine.run("ride", tick, books, self._pools, True, self.cancellation.check)
            lanes, counts = tick.lanes, books.counts
            oldest = counts[PARENTS] % len(lanes.tags)  # riders stay in the order of their birth
            self.check_patience(
                int(counts[OLDEST]), tick.states[[oldest]], tick.states[lanes.leaders[[oldest]]]
            )
            if not riders.has_room(books, lanes):
                tick, books = self._with_room(tick, books)
        self.work += int(books.counts[WORK])
        spawned = {name: getattr(books, name)[: books.counts[SPAWNED]] for name in _FOR_EACH_RIDER}
        ride = Ride(books.ends, books.totals, **spawned)
        return ride._replace(origins=chain.system_states(ride.origins))

    def _new_books(self, tick: Tick, steps: int, rate: float, horizon: int) -> Riders:
        count = int(tick.lanes.live[0])
        room, counts = SIMULATION.riders_per_parent * count, np.zeros(WORK + 1, np.int64)
        counts[PARENTS] = count
        numbers = 1 if len(tick.config.offsets) > 1 else tick.lanes.chosen.shape[1]
        kept = tick.config.size if horizon else 0
        return Riders(
            int(steps),
            float(rate),
            int(self.max_steps),
            int(horizon),
            self.closeness if self.closes_in and not horizon else Closeness.none(),
            counts,
            ends=np.empty((count, tick.config.size), tick.states.dtype),
            totals=np.zeros(count),
            parents=np.empty(room, np.int64),
            origins=np.empty((room, tick.config.size), tick.states.dtype),
            actions=np.empty((room, 2, numbers)),
            weights=np.empty(room),
            sums=np.empty(room),
            lives=np.empty(room, np.int64),
            first_sums=np.empty(room),
            firsts=np.empty((room, 2, kept), tick.states.dtype),
            lasts=np.empty((room, 2, kept), tick.states.dtype),
            chances=np.empty((room, 2)),
        )

    def _with_room(self, tick: Tick, books: Riders) -> tuple[Tick, Riders]:
        count, parents = tick.lanes.live[0], books.counts[PARENTS]
        if books.counts[SPAWNED] + parents > len(books.sums):
            doubled: dict[str, Any] = {
                name: np.concatenate([getattr(books, name)] * 2) for name in (*_FOR_EACH_RIDER, "chances")
            }
            books = books._replace(**doubled)
        if count + parents <= len(tick.states):
            return tick, books
        larger = self._engine.new_tick(2 * len(tick.states), self.loosening, for_riders=True)
        larger.lanes.live[0], larger.states[:count] = count, tick.states[:count]
        larger.lanes.leaders[:count] = tick.lanes.leaders[:count]
        larger.lanes.tags[:count] = tick.lanes.tags[:count]
        return larger, books


class NativeLockstep(Lockstep):
    """With no Python in its ticks. Its lanes are few enough to stay in the processor's cache."""

    name = "compiled"
    batch_size = 256
    fewest_chains = 1
    shortest_block = 128
    steps_per_second = 2e7
    patience = 1 << 22


class CopyLockstep(Lockstep):
    """For an ordinary environment, which pays for each lane."""

    batch_size = 512
    fewest_chains = 4
    steps_per_second = 1e5
    holds_gil = True

    @property
    def closes_in(self) -> bool:  # type: ignore[override]
        """Its rows are floats even where its states are whole."""
        return len(self.closeness.tolerance) > 0 and self.chain.simulator.is_continuous  # type: ignore[attr-defined]

    def trial_size(self, usual: int) -> int:
        return max(usual // SIMULATION.trial_divisor, min(usual, SIMULATION.smallest_trial))


def open_lockstep(chain: Chain, rng: np.random.Generator, compiles: bool = True) -> Lockstep:
    engine = Engine(chain, compiles)
    if isinstance(chain, ControlledChain) and chain.simulator is not None:
        return CopyLockstep(chain, rng, engine)
    return (NativeLockstep if engine.is_native else Lockstep)(chain, rng, engine)


def _side(run: Run) -> pairs.Side:
    return pairs.Side(run.states, run.totals, int(run.every), run.samples, run.scores)
