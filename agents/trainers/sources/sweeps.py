"""The `pathwise` gradient in training: one backward sweep an update, from chains that go on."""

import math
from dataclasses import replace

import numpy as np
import torch

from udrl.agents.trainers.recipes import RECIPES, WARM_SWEEPS
from udrl.agents.trainers.sources.base import Measurement, Source
from udrl.agents.trainers.sources.lagging import LaggedStarts, lagged_starts
from udrl.agents.trainers.sources.simulation import Simulation
from udrl.estimators.driver.survey import Survey
from udrl.estimators.slopes.checks import check_slopes
from udrl.estimators.slopes.sweep import Sweep, measured_memory, random_tails, sweep, sweep_gradient
from udrl.estimators.slopes.traced import TracedLoop
from udrl.estimators.tuning.pilot import sample_paths, whole_cycles

# torch takes about as long over a step of so many numbers as over a step of one.
_AMPLE_NUMBERS, _FEWEST_PATHS, _MOST_PATHS = 1024, 32, 128
_SHORTEST_HEAD, _LONGEST_MEMORY = 16, 256
# The slopes are tested and their memory is measured again whenever the updates have grown by this factor.
_FIRST_REVIEW, _REVIEW_GROWTH = 25, 1.6
# The strength of the pull on clipped actions, and the least and most that one is moved by, in its spreads.
_ESCAPE, _NEAREST, _FURTHEST = 1.0, 0.1, 10.0
_DRAW_IN = 0.1
_LAST_ESCAPE = 0.2
_WARM_STEPS, _RESTARTS = 20, 1.0
_NOTED_STATES = 256


class Sweeping(Source):
    """What the sweeps of a warm-up have in common with those after it."""

    recipe, method = RECIPES["pathwise"], "pathwise"

    def __init__(self, simulation: Simulation, survey: Survey) -> None:
        """Raises `NoSlopesError` if the step, the cost or the policy jumps."""
        super().__init__(simulation, survey)
        self._loop = self._tested_loop()
        self._ample_paths = int(np.clip(_AMPLE_NUMBERS // len(self._loop.lowest), _FEWEST_PATHS, _MOST_PATHS))

    def _tested_loop(self) -> TracedLoop:
        states, rng = self.chain.system_states(self.survey.states), self.simulation.backend.rng
        loop = TracedLoop(self.chain, states, rng)
        check_slopes(loop, states, rng)
        return loop

    def _gradient(self, done: Sweep, weights: np.ndarray, remaining: float) -> np.ndarray:
        self.simulation.other_work += done.work
        if remaining > _LAST_ESCAPE:
            done = done._replace(action_slopes=done.action_slopes + self._escape(done))
        return sweep_gradient(self._loop, done, slice(None), weights)

    @torch.no_grad()
    def _escape(self, done: Sweep) -> np.ndarray:
        loop, rng, slopes = self._loop, self.simulation.backend.rng, done.action_slopes
        pulls = np.zeros_like(slopes)
        time, path, column = np.nonzero(slopes == 0)
        if len(time) == 0:
            return pulls
        inputs, noise, rows = done.inputs[time, path], done.noise[time, path], np.arange(len(time))
        units = self.simulation.action_units[column]
        shifts = rng.choice([-1, 1], len(rows)) * units * np.exp(rng.uniform(*np.log([_NEAREST, _FURTHEST]), len(rows)))
        moved = inputs.copy()
        moved[rows, loop.size + column] += shifts

        def outputs(points: np.ndarray) -> np.ndarray:
            return loop.system.plain_step(loop.inputs_of(*np.split(points, [loop.size], axis=1)), noise)

        changes = outputs(moved) - outputs(inputs)
        secants = (changes * done.output_slopes[time, path]).sum(axis=1) / shifts
        usual = abs(slopes).sum() / max(np.count_nonzero(slopes), 1)
        pulls[time, path, column] = _ESCAPE * secants - _DRAW_IN * usual * np.sign(shifts) * changes.any(axis=1)
        return pulls

    def _visited(self, done: Sweep) -> np.ndarray:
        rows = np.concatenate(done.inputs)[:, : len(self.chain.start)]
        return self.simulation.backend.rng.choice(rows, _NOTED_STATES)


class WarmSweeps(Sweeping):
    """Its paths keep starting afresh, and their tails are cut short, so the policy need not be stable."""

    recipe = WARM_SWEEPS

    def __init__(self, simulation: Simulation, survey: Survey) -> None:
        super().__init__(simulation, survey)
        self.ample_work = 2 * _WARM_STEPS * self._ample_paths

    def measure(self, work: float, remaining: float) -> Measurement:
        chain, rng = self.chain, self.simulation.backend.rng
        self.simulation.backend.cancellation.check()
        count = int(np.clip(work / (2 * _WARM_STEPS), _FEWEST_PATHS, _MOST_PATHS))
        starts = chain.system_states(self._starts(count))
        starts[rng.random(count) < _RESTARTS] = chain.system_states(self.survey.origin[None])
        done = sweep(self._loop, starts, _WARM_STEPS, np.full(count, _WARM_STEPS), np.ones(_WARM_STEPS), rng)
        gradient = self._gradient(done, np.full(count, 1 / count), remaining)
        self._remember(chain.rows_at(done.ends, rng), self._visited(done))
        return Measurement(gradient, float(done.costs.mean()), _WARM_STEPS)


class SweepSource(Sweeping):
    def __init__(self, simulation: Simulation, survey: Survey) -> None:
        super().__init__(simulation, survey)
        self._memory, self._next_review = self._measured_memory(), float(_FIRST_REVIEW)

    @property
    def ample_work(self) -> float:  # type: ignore[override]
        return self._ample_paths * self._work_per_path

    @property
    def _head(self) -> int:
        return max(self._memory, _SHORTEST_HEAD)

    @property
    def _work_per_path(self) -> float:
        return self._head + self._memory + self.survey.slow_meeting + 2 * self.survey.meeting_times.mean()

    def measure(self, work: float, remaining: float) -> Measurement:
        chain, backend = self.chain, self.simulation.followed(self.survey)
        if self.uses[self.method] >= self._next_review:
            self._next_review *= _REVIEW_GROWTH
            self._loop = self._tested_loop()
            self._memory = self._measured_memory()
        count = int(np.clip(work / self._work_per_path, _FEWEST_PATHS, _MOST_PATHS))
        lag = whole_cycles(backend, self.survey.slow_meeting)
        backend.max_steps = self.simulation.request.max_steps or self._step_limit()
        codes = backend.encode(self._starts(count))
        starts = lagged_starts(backend, backend.advance(backend.begin(codes), lag).states, codes, lag)
        # All paths share one tail, since torch pays for each step and not for each path.
        (tail,), tail_weights = random_tails(self._memory, 1, backend.rng)
        states, tails = chain.system_states(starts.codes), np.full(len(starts.codes), tail)
        head = whole_cycles(backend, self._head)
        done = sweep(self._loop, states, head, tails, tail_weights, backend.rng, starts.leaders)
        gradient = self._gradient(done, starts.weights / count, remaining)
        self._remember(backend.decode(starts.codes[:count]), self._visited(done), starts.meeting_times)
        self.survey = replace(self.survey, horizon=lag)
        return Measurement(gradient, float(done.costs[:count].mean()), float(starts.meeting_times.mean()))

    def _measured_memory(self) -> int:
        states = self.chain.system_states(self.survey.states)
        memory, work = measured_memory(self._loop, states, _LONGEST_MEMORY, self.simulation.backend.rng)
        self.simulation.other_work += work
        return memory
