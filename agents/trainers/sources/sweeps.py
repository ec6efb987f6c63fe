"""The `pathwise` gradient in training: one backward sweep an update, from chains that go on.

It is unbiased only while the slopes of a path fade. Under a policy that is unstable or chaotic they do not, and then
its tails are cut short until they do. An unstable first policy gets a warm-up of such short sweeps.
"""

import math
from collections import Counter
from dataclasses import replace

import numpy as np

from udrl.agents.settings import TRAINERS, TRAINING
from udrl.agents.trainers.recipes import RECIPES, SHORT_SWEEPS
from udrl.agents.trainers.sources.base import Measurement, Source
from udrl.agents.trainers.sources.clipping import slopes_beyond_edges
from udrl.agents.trainers.sources.lagging import lagged_starts
from udrl.agents.trainers.sources.simulation import Simulation
from udrl.errors import CouplingError
from udrl.estimators.driver.pilot_result import PilotResult
from udrl.estimators.slopes.checks import tested_loop
from udrl.estimators.slopes.sweep import (
    LastingSlopesError,
    Sweep,
    measured_memory,
    random_tails,
    sweep,
    sweep_gradient,
)
from udrl.estimators.tuning.paths import whole_cycles


class SweepSource(Source):
    def __init__(self, simulation: Simulation, pilot: PilotResult, units: np.ndarray) -> None:
        """`units` are those of the actions. Raises `NoSlopesError` if the step, the cost or the policy jumps."""
        super().__init__(simulation, pilot)
        # A policy with very many inputs gets smaller steps and more decay.
        usual, excess = RECIPES["pathwise"], max(self.chain.observed_size / TRAINERS.ordinary_inputs, 1.0)
        self.recipe = replace(
            usual, learning_rate=usual.learning_rate / math.sqrt(excess), decay=usual.decay * excess
        )
        self._loop, self._units = tested_loop(self.chain, pilot.states, simulation.backend.rng), units
        self._ample_paths = int(np.clip(TRAINERS.ample_numbers // len(self._loop.scales), *TRAINERS.paths))
        self._limit = TRAINERS.first_memory_limit
        self._next_search = float(TRAINING.review_updates)
        self._next_review = 1 - TRAINERS.memory_review_share
        #: None while the sweeps are short.
        self._memory: int | None = None
        self._is_warming_up, self._warm_updates = True, 0

    @property
    def method(self) -> str:  # type: ignore[override]
        return SHORT_SWEEPS if self._memory is None else "pathwise"

    @property
    def ample_work(self) -> float:  # type: ignore[override]
        return self._ample_paths * self._work_per_path

    @property
    def _work_per_path(self) -> float:
        """A whole sweep has a head and a tail, a lag, and a pair of chains that meet within another."""
        memories = 1 + 3 * TRAINERS.memories_per_lag
        return TRAINERS.short_head + TRAINERS.short_tail + memories * (self._memory or 0)

    def later_uses(self) -> Counter[str]:
        return self.uses - Counter({SHORT_SWEEPS: self._warm_updates}) or self.uses

    def findings(self) -> list[str]:
        short, found = self.uses[SHORT_SWEEPS] - self._warm_updates, []
        if self._warm_updates:
            found.append(
                f"The first policy did not settle, so the first {self._warm_updates:,} updates were a warm-up, "
                "by short sweeps, which are biased"
            )
        if short:
            later = self.uses.total() - self._warm_updates
            found.append(
                f"The slopes did not fade in {short:,} of the last {later:,} updates, whose sweeps were short"
            )
        return found

    def check_sharper(self, pilot: PilotResult) -> None:
        """Its spread has already fallen to next to nothing, so its pairs meet as they did."""

    def measure(self, work: float, remaining: float) -> Measurement:
        self._review(remaining)
        count = int(np.clip(work / self._work_per_path, *TRAINERS.paths))
        if self._memory is not None:
            try:
                return self._whole(count, self._memory, remaining)
            except CouplingError:
                self._memory = None
        return self._short(count, remaining)

    def _review(self, remaining: float) -> None:
        if self.uses.total() >= self._next_search:
            self._next_search *= TRAINERS.search_growth
            # Only a jump among the states that it visits is worth giving up the sweeps for.
            self._loop = tested_loop(self.chain, self.pilot.states, self.simulation.backend.rng, reach=1.0)
        self._is_warming_up &= remaining > TRAINERS.warm_up_until
        if remaining < self._next_review and not self._is_warming_up:
            self._next_review = remaining - TRAINERS.memory_review_share
            self.try_whole_sweeps()

    def try_whole_sweeps(self, is_settled: bool = False) -> bool:
        """Take them up if the slopes fade, and leave them if not.

        Slopes that grow where the first policy has settled are the system's own chaos, and raise `NoSlopesError`.
        """
        states = self.chain.system_states(self.pilot.states)
        limit = TRAINERS.last_memory_limit if is_settled else self._limit
        try:
            self._memory, work = measured_memory(self._loop, states, limit, self.simulation.backend.rng)
        except LastingSlopesError as error:
            if is_settled and error.grows:
                raise
            if not error.grows:
                self._limit = min(2 * limit, TRAINERS.last_memory_limit)
            self._memory = None
            return False
        self._limit = max(self._limit, min(2 * self._memory, TRAINERS.last_memory_limit))
        self._is_warming_up = False
        self.simulation.other_work += work
        return True

    def _whole(self, count: int, memory: int, remaining: float) -> Measurement:
        lag = TRAINERS.memories_per_lag * max(
            memory, math.ceil(TRAINERS.short_head / TRAINERS.memories_per_lag)
        )
        self.pilot = replace(self.pilot, horizon=lag)
        backend = self.simulation.followed(self.pilot)
        backend.max_steps = (
            self.simulation.request.max_steps or self.patience * lag // TRAINERS.memories_per_lag
        )
        codes, lag = backend.encode(self._starts(count)), whole_cycles(backend, lag)
        starts = lagged_starts(backend, backend.advance(backend.begin(codes), lag).states, codes, lag)
        # All paths share one tail, since a step of few paths takes as long as a step of many.
        (tail,), tail_weights = random_tails(memory, 1, backend.rng)
        states, tails = self.chain.system_states(starts.codes), np.full(len(starts.codes), tail)
        head = whole_cycles(backend, max(memory // 2, TRAINERS.short_head))
        done = sweep(self._loop, states, head, tails, tail_weights, backend.rng, starts.leaders)
        gradient = self._gradient(done, starts.weights / count, remaining)
        self._remember(backend.decode(starts.codes[:count]), self._visited(done), starts.meeting_times)
        meeting_time = float(starts.meeting_times.mean())
        if meeting_time > TRAINERS.memories_per_lag * memory + TRAINERS.short_head:
            self._memory = None
        return Measurement(gradient, float(done.costs[:count].mean()), meeting_time)

    def _short(self, count: int, remaining: float) -> Measurement:
        chain, rng = self.chain, self.simulation.backend.rng
        starts = chain.system_states(self._starts(count))
        if self._is_warming_up:
            self._warm_updates += 1
            is_fresh = rng.random(count) < (remaining - TRAINERS.restart_until) / (1 - TRAINERS.restart_until)
            starts[is_fresh] = chain.system_states(self.pilot.origin[None])
        tails, tail_weights = np.full(count, TRAINERS.short_tail), np.ones(TRAINERS.short_tail)
        done = sweep(self._loop, starts, TRAINERS.short_head, tails, tail_weights, rng)
        gradient = self._gradient(done, np.full(count, 1 / count), remaining)
        has_run_away = done.costs[:, None] > self._runaway_cost
        ends = np.where(has_run_away, chain.system_states(self.pilot.origin[None]), done.ends)
        self._remember(chain.rows_at(ends, rng), self._visited(done))
        return Measurement(gradient, float(done.costs.mean()), TRAINERS.short_head)

    def _gradient(self, done: Sweep, weights: np.ndarray, remaining: float) -> np.ndarray:
        self.simulation.other_work += done.work
        if remaining > TRAINERS.unclip_until:
            added = slopes_beyond_edges(self._loop, done, self._units, self.simulation.backend.rng)
            done = done._replace(action_slopes=done.action_slopes + added)
        return sweep_gradient(self._loop, done, slice(None), weights)

    def _visited(self, done: Sweep) -> np.ndarray:
        rows = np.concatenate(done.inputs)[:, : len(self.chain.start)]
        return self.simulation.backend.rng.choice(rows, TRAINING.sample_size)
