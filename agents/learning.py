"""One call of `learn`: its trainer, its updates, and what it tells the user."""

import math
import warnings
from contextlib import suppress
from typing import Any

import numpy as np
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.utils import update_learning_rate

from udrl.agents import callbacks
from udrl.agents.budget import Budget
from udrl.agents.settings import TRAINING
from udrl.agents.trainers.choice import open_trainer
from udrl.agents.trainers.sources.simulation import Request
from udrl.agents.trainers.stages import Stages
from udrl.agents.trainers.trainer import Trainer
from udrl.core.chains.controlled import ControlledChain
from udrl.core.env import SystemEnv
from udrl.core.stacks.layers import bases
from udrl.errors import UdrlWarning
from udrl.support.progress import current_progress
from udrl.support.threads import single_threaded
from udrl.support.timing import TimeUp, time_limit


def annealed(progress_remaining: float) -> float:
    """The default learning rate. Each trainer scales it to a peak of its own."""
    return TRAINING.highest_rate * min(1.0, TRAINING.annealing_slope * progress_remaining)


class Learning:
    """`agent` is an `UnbiasedPG`, whose counters, log and account of its training this keeps."""

    def __init__(
        self, agent: Any, budget: Budget, callback: BaseCallback, log_interval: int, is_round: bool = False
    ) -> None:
        """A round is one of several within a call, and leaves the advice on the budget to that."""
        self._is_round, self.was_stopped, self.is_short = is_round, False, True
        self._agent, self._budget, self._callback, self._log_interval = agent, budget, callback, log_interval
        self._updates = 0
        self._estimator, self._reason = agent.estimator, None
        if agent.estimator == "any" and isinstance(env := bases(agent.env)[0], SystemEnv):
            self._estimator, self._reason = env.training_estimator()

    def run(self, chain: ControlledChain, shows_progress: bool) -> None:
        self._chain = chain
        stages, progress = self._opened(chain), current_progress()
        if stages is None:
            return
        progress.stage(f"training by {stages.trainer.method}" if shows_progress else "")
        was_stopped = self.was_stopped = not self._train(stages)
        was_meant_short = self._agent.batch_size or stages.trainer.has_arrived
        is_short = self.is_short = self._updates < TRAINING.few_updates and not was_meant_short
        factor = TRAINING.enough_updates / (max(self._updates, 1) if is_short else TRAINING.few_updates)
        given, longer = self._budget.given(stages.work), self._budget.scaled(stages.work, factor)
        progress.stage("measuring the result" if shows_progress else "")
        with single_threaded():
            has_gained = stages.finish()
        self._note(stages)
        if was_stopped or self._is_round:
            return
        if is_short:
            _warn(f"{given} allowed too few updates ({self._updates}). Give about {longer}.")
        elif not has_gained:
            _warn(
                f"{given} found no better policy than the first. If there is one, it may take about {longer}."
            )

    def _opened(self, chain: ControlledChain) -> Stages | None:
        """None if the time ran out first. The policy is then as it was."""
        agent, budget = self._agent, self._budget
        request = Request(
            self._estimator,
            agent.max_kl,
            agent.backend,
            agent.n_jobs,
            agent.start,
            agent.max_steps,
            training_ends=budget.training_ends,
        )
        # Keyed by the updates so far, so that a resumed run does not repeat its random numbers.
        seed = np.random.SeedSequence(agent.seed, spawn_key=(agent._n_updates,))

        def opened(allows_table: bool) -> Trainer:
            return open_trainer(agent.policy, chain, request._replace(allows_table=allows_table), seed)

        try:
            with single_threaded(), time_limit(budget.time_limit):
                stages = Stages(agent.policy, chain, opened)
        except TimeUp:
            agent.summary = "Not trained, since the time ran out in the pilot run."
            longer = math.ceil(budget.seconds * TRAINING.enough_updates / TRAINING.few_updates)
            message = f"seconds={budget.seconds:g} ran out in the pilot run, so nothing was trained."
            if not self._is_round:
                _warn(f"{message} Give about seconds={longer}.", depth=1)
            return None
        self._note(stages)
        agent.logger.log(f"Training by {agent.method}, since {agent.reason}.")
        return stages

    def _train(self, stages: Stages) -> bool:
        """False if a callback stopped it."""
        agent, budget, callback, go_on = self._agent, self._budget, self._callback, True
        budget.begin(stages.work)
        with time_limit(budget.time_limit), suppress(TimeUp):
            while go_on and (self._updates == 0 or self._has_more_to_do(stages)):
                callback.on_rollout_start()
                steps = self._update(stages)
                current_progress().reach(1 - agent._current_progress_remaining)
                go_on = callbacks.call(callback, steps, agent.n_envs)
                callback.on_rollout_end()
                if self._log_interval and agent._n_updates % self._log_interval == 0:
                    agent.dump_logs()
        if self._log_interval and agent._n_updates % self._log_interval:
            agent.dump_logs()
        return go_on

    def _has_more_to_do(self, stages: Stages) -> bool:
        """Timesteps are counted out in any case, for the callbacks' sake. Seconds are not waited out."""
        is_idle = stages.trainer.has_arrived and self._budget.seconds < math.inf
        return self._budget.remaining(stages.work) > 0 and not is_idle

    def _update(self, stages: Stages) -> int:
        """One update. Returns the timesteps since the last."""
        agent, budget = self._agent, self._budget
        remaining = budget.remaining(agent.num_timesteps - agent._num_timesteps_at_start)
        rate = agent.lr_schedule(remaining)
        if agent.learning_rate is annealed:
            rate *= stages.trainer.peak_rate() / TRAINING.highest_rate
        update_learning_rate(agent.policy.optimizer, rate)
        work = agent.batch_size or stages.trainer.batch_size(budget.expected_timesteps(stages.work))
        with single_threaded():
            figures = stages.update(work, remaining)
        before, agent.num_timesteps = agent.num_timesteps, agent._num_timesteps_at_start + stages.work
        agent._current_progress_remaining = budget.remaining(stages.work)
        agent._n_updates += 1
        self._updates += 1
        self._note(stages)
        if advice := stages.trainer.advice():
            _warn(advice, depth=2)
        for name, value in (figures | {"learning_rate": rate, "n_updates": agent._n_updates}).items():
            agent.logger.record(f"train/{name}", value)
        return agent.num_timesteps - before

    def _note(self, stages: Stages) -> None:
        agent = self._agent
        agent.method, agent.reason = stages.trainer.method, self._reason or stages.trainer.reason
        agent.summary = f"Trained by {stages.summary()}. {self._chain.long_run or ''}".rstrip()


def _warn(message: str, depth: int = 0) -> None:
    """On behalf of the caller of `learn`, from so many calls below `run`."""
    warnings.warn(message, UdrlWarning, stacklevel=5 + depth)
