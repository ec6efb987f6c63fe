"""The `costate` gradient: one backward sweep gives the advantages of every state that a path visits.

H is the block's average of Σ_a ∇r_a · d_a. The sweep runs back over all of a replication's blocks. It starts
from forks, and forks fill its gaps, so that each d is unbiased given the path up to its state.
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from udrl.compiled.events import NONE
from udrl.core.chains.base import Chain
from udrl.core.chains.eventful import as_event_loop
from udrl.errors import UnsupportedError
from udrl.estimators.costates.sweep import Damping, Gaps, Sweep
from udrl.estimators.costates.terms import Samples, add_terms, as_events, paths_per_batch, typical_costs
from udrl.estimators.driver.accumulator import Accumulator
from udrl.estimators.driver.forks import with_fork_time
from udrl.estimators.driver.lagged import Blocks, Recording
from udrl.estimators.driver.method import named, option
from udrl.estimators.driver.pilot_result import PilotResult, Plan
from udrl.estimators.tuning.with_critic import CriticMethod, quadratic_choice
from udrl.simulation.backend import Backend
from udrl.simulation.events import EventBackend
from udrl.simulation.settings import SIMULATION
from udrl.support.tolerances import FEW


@named("costate")
@dataclass(frozen=True, kw_only=True, eq=False)
class Costate(CriticMethod):
    reported_as = "costate"
    quadratic_critic = True

    critic: bool | None = option(quadratic_choice)
    #: A channel is live from this share of its ceiling.
    floor: float = 0.0
    #: The steps that a fork takes.
    fork_time: float = 1.0
    #: The most that a costate may typically change the cost rate by.
    growth_limit: float = math.inf

    @classmethod
    def check(cls, chain: Chain) -> None:
        as_event_loop(chain, "costate")

    def extend_pilot(self, backend: Backend, pilot: PilotResult) -> PilotResult:
        return with_fork_time(backend, pilot)

    def tuned(self, backend: Backend, pilot: PilotResult, plan: Plan) -> Self:
        method = super().tuned(backend, pilot, plan)
        if self.m is None:
            affordable = min(SIMULATION.events_per_path, plan.work / 2) * backend.pace / method.L
            method = replace(method, m=int(np.clip(affordable, 2, SIMULATION.blocks_per_path)))
        fork_time = pilot.fork_time or float(pilot.meeting_times.mean())
        method = replace(method, fork_time=max(fork_time, 1.0))
        if plan.repeated:  # many updates add up to a long estimate
            return replace(method, floor=SIMULATION.floor)
        steps = min(plan.work * backend.pace, plan.replications * method.m * method.L)
        # A channel that would fire only a few times in the whole estimate is left to forks.
        floor = FEW / (steps * as_events(backend).channels.ceilings.mean())
        growth_limit = SIMULATION.most_growth * _root_mean_square(typical_costs(backend.chain, pilot))
        return replace(method, floor=floor, growth_limit=growth_limit)

    def refined(self, backend: Backend, plan: Plan) -> Self:
        """A trial refuses a sweep that blows up. The replications themselves are never judged."""
        if not plan.repeated:
            count = backend.affordable_chains(SIMULATION.smallest_trial, self.planned_steps())
            self.run(backend, np.array([count]))
        return replace(self, growth_limit=math.inf)

    def recording(self, backend: Backend) -> Recording:
        return Recording(events=True)

    def batch_size(self, backend: Backend) -> int:
        return paths_per_batch(backend, self._events(backend))

    def add(self, accumulator: Accumulator, blocks: Blocks) -> None:
        """It needs a replication's blocks all together, so `replicate` does the adding."""

    def replicate(self, accumulator: Accumulator, groups: np.ndarray) -> None:
        backend = as_events(accumulator.backend)
        journal = backend.start_journal(len(groups) * self._events(backend))
        paths = _Paths(backend, list(self.blocks(accumulator, groups)), len(groups))
        channels, pages = backend.channels, journal.pages
        floors = np.where(channels.steady, np.inf, self.floor * channels.ceilings)
        sweep = Sweep(journal, paths.follows, channels, floors)
        forks = len(groups) * self.m * self.L / (2 * self.fork_time)  # as much work as the paths

        filled = self._filled(accumulator, sweep, floors, forks)
        records, costates = sweep.run(filled, Damping(), SIMULATION.costate_stride, backend.rng)
        segments = pages.segments[records]
        weights = paths.weights[segments] * pages.steps[records] * SIMULATION.costate_stride / self.L
        rates = pages.rates[records]
        if not _root_mean_square(costates * rates) <= self.growth_limit:
            raise UnsupportedError(
                "The costates grow without bound here, as they do on a large network, under a sharp policy, or where "
                'buffers are often full. Use method="auto", or method="damped", which is biased.'
            )

        # The gradient's own terms, of the channels that the sweep does not follow.
        rows, unswept = np.nonzero((rates < floors) & (rates > 0) & channels.differentiated)
        relative_weights = abs(weights[rows]) / abs(weights).mean()
        importance = rates[rows, unswept] / channels.ceilings[unswept] * relative_weights
        chosen, chances = _roulette(importance, forks, backend.rng)
        rows, unswept = rows[chosen], unswept[chosen]
        costates[rows, unswept] = self.forked(accumulator, records[rows], unswept) / chances
        add_terms(accumulator, Samples(records, costates, weights, groups[paths.rows[segments]]), self.fitted)

    def forked(self, accumulator: Accumulator, records: np.ndarray, channels: np.ndarray) -> np.ndarray:
        """An estimate of each channel's costate at its record's state.

        Where the channel cannot fire, g is extended to the point beyond by its value at the nearest state.
        Any extension would do, since the sweep's terms in it cancel.
        """
        backend = as_events(accumulator.backend)
        if len(records) == 0:
            return np.zeros(0)
        states = backend.journal_states(records)
        fired = backend.chain.source.nearest_states(states + backend.channels.draw(channels, backend.rng))
        differences, times = backend.meet(backend.encode(fired), backend.encode(states))
        accumulator.fork_steps += int(times.sum())
        accumulator.fork_count += len(times)
        return differences

    def _filled(self, accumulator: Accumulator, sweep: Sweep, floors: np.ndarray, forks: float) -> Gaps:
        """Every live channel at the paths' ends, and up to about `forks` of the gaps."""
        backend = as_events(accumulator.backend)
        ends = np.flatnonzero(sweep.later == NONE)
        rows, live = np.nonzero(backend.journal.pages.rates[ends] >= floors)
        gaps = sweep.gaps()
        chosen, chances = _roulette(gaps.values, forks, backend.rng)
        channels = np.append(live, gaps.channels[chosen])
        values = self.forked(accumulator, np.append(ends[rows], sweep.later[gaps.records[chosen]]), channels)
        values[len(live) :] /= chances
        return Gaps(np.append(ends[rows], gaps.records[chosen]), channels, values)

    def _events(self, backend: Backend) -> int:
        """Of one replication, with room for its pair."""
        return int((self.m + 2) * self.L / backend.pace)


class _Paths:
    """How a batch's blocks join up, by the journal's segments.

    Each X gets one more step, of weight 0, for the forks to start from. Y ends where it has met X, and so
    shares the rest of X's path.
    """

    def __init__(self, backend: EventBackend, parts: list[Blocks], count: int) -> None:
        size = backend.journal.segments + count
        self.follows, self.rows, self.weights = np.full(size, NONE), np.zeros(size, np.int64), np.zeros(size)
        x_latest, y_latest, beside_y = np.full((3, count), NONE)
        ends = parts[0].last.copy()
        for blocks in parts:
            rows, lags = blocks.rows, blocks.lags[0]
            self._extend(y_latest if lags else x_latest, rows, blocks.segments)
            self.weights[blocks.segments] = blocks.weights
            if lags:
                beside_y[rows] = x_latest[rows]
            else:
                ends[rows] = blocks.last
        closing = backend.advance(backend.journaled(backend.begin(ends)), 1)
        self._extend(x_latest, np.arange(count), closing.segments)
        has_y = y_latest != NONE
        self.follows[y_latest[has_y]] = self.follows[beside_y[has_y]]

    def _extend(self, latest: np.ndarray, rows: np.ndarray, segments: np.ndarray) -> None:
        has_begun = latest[rows] != NONE
        self.follows[latest[rows][has_begun]] = segments[has_begun]
        latest[rows], self.rows[segments] = segments, rows


def _root_mean_square(values: np.ndarray) -> float:
    return float(np.sqrt(np.square(values).mean()))


def _roulette(importance: np.ndarray, most: float, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Russian roulette: some positions, up to about `most`, and the chance that each had of being chosen."""
    chances = np.minimum(importance * min(1.0, most / max(importance.sum(), 1e-300)), 1.0)
    chosen = np.flatnonzero(rng.random(len(chances)) < chances)
    return chosen, chances[chosen]
