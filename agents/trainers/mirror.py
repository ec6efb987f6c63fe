"""Mirror descent on exact advantages.

A gradient step saturates a softmax before it has told states apart. So each state gets a target of its own,

    softmax( log π − step · A / spread of A under π ),

and the network is fitted to those. The spread makes the step free of units, and frees a state that is sure
of the wrong action.
"""

import math
from typing import Any

import numpy as np
import torch

from udrl.agents.policies import AgentPolicy, MlpPolicy
from udrl.agents.settings import TRAINERS, TRAINING
from udrl.agents.trainers.steps import LimitedStep, weights_of
from udrl.agents.trainers.table import ActionTable, Evaluation
from udrl.agents.trainers.trainer import Handover
from udrl.compiled.jit import generator
from udrl.core.chains.loop import ClosedLoop
from udrl.errors import CouplingError, UnsupportedError
from udrl.estimators.driver.forks import systematic_sample
from udrl.solvers.region import Limits
from udrl.support.tolerances import SINGLE_ROUNDING


class MirrorDescent:
    """A timestep is one state drawn from the policy's stationary law, to weight the fit. Nothing is simulated."""

    method = "exact"
    handover: Handover | None = None

    def __init__(
        self,
        policy: AgentPolicy,
        chain: ClosedLoop,
        limits: Limits,
        max_kl: float,
        seed: np.random.SeedSequence,
        reason: str,
    ) -> None:
        self.reason = reason
        self._policy, self._chain, self._max_kl, self._rng = policy, chain, max_kl, generator(seed)
        self._table = ActionTable(chain, limits)
        self._now = self._table.evaluate()
        self._first_cost, self._result = self._now.cost, ""
        policy.standardize(self._drawn_states(self._weights(TRAINERS.uniform_share), TRAINING.batch_states))
        self._good = self._best = weights_of(policy)
        self._best_cost, self._solved_at = self._now.cost, 1.0
        self.work = self._recoveries = self._failures = 0
        self._step_share, self.has_arrived = 1.0, False

    def summary(self) -> str:
        states, _ = self._table.size
        return f"mirror descent on an exactly solved table of {states:,} states, with nothing simulated{self._result}"

    def advice(self) -> None:
        return None

    def batch_size(self, budget: float) -> float:
        return min(budget / TRAINING.enough_updates, TRAINERS.ample_draws)

    def peak_rate(self) -> float:
        return min(TRAINERS.fitting_rate, self._policy.greatest_rate)

    def update(self, work: float, remaining: float) -> dict[str, Any]:
        draws = math.ceil(work)
        self.work += draws
        if self.has_arrived:
            return self._figures(kl=0.0)
        try:
            kl = self._step(draws, max(remaining - TRAINERS.floor_until, 0) / (1 - TRAINERS.floor_until))
            if self._solved_at - remaining >= self._gap_between_solves():
                self._solve(remaining)
        except BaseException:
            self._policy.load_state_dict(self._good)
            raise
        return self._figures(kl)

    def finish(self) -> bool:
        """The fit leaves every action some chance, so sharper forms of the best policy are tried too."""
        try:
            self._try()
            soft = self._best
            for factor in TRAINERS.mirror_sharpenings:
                cost = self._best_cost
                self._policy.load_state_dict(soft)
                self._policy.sharpen(factor)
                self._try()
                if cost - self._best_cost <= TRAINERS.worth_sharpening * abs(cost):
                    break
        finally:
            self._policy.load_state_dict(self._best)
        self._result = f". Its exact cost is {self._best_cost:.6g}, and was {self._first_cost:.6g} before"
        return True  # even the first policy is then known to be about the best

    def _figures(self, kl: float) -> dict[str, Any]:
        return {
            "method": self.method,
            "average_cost": self._now.cost,
            "kl": kl,
            "recoveries": self._recoveries,
        }

    def _gap_between_solves(self) -> float:
        states, transitions = self._table.size
        share = states / TRAINERS.solved_states + transitions / TRAINERS.solved_transitions
        return min(share, 1 / TRAINERS.fewest_solves)

    def _try(self) -> Evaluation | None:
        """Evaluate the policy, and keep it if it is the best so far. None if it is unstable."""
        try:
            evaluation = self._table.evaluate()
        except (CouplingError, UnsupportedError):
            return None
        if evaluation.cost <= self._best_cost:
            self._best, self._best_cost = weights_of(self._policy), evaluation.cost
        return evaluation

    def _solve(self, remaining: float) -> None:
        self._solved_at = remaining
        if (evaluation := self._try()) is not None:
            self._now, self._good = evaluation, weights_of(self._policy)
            self._failures, self._step_share = 0, min(1.0, 2 * self._step_share)
            # In a whole table, states that the policy avoids may yet lead to something better.
            left = -evaluation.law @ evaluation.advantages.min(axis=1)
            is_negligible = left <= TRAINERS.negligible_gain * abs(evaluation.cost)
            self.has_arrived = is_negligible and not evaluation.is_whole
            return
        self._policy.load_state_dict(self._good)
        self._recoveries += 1
        self._failures += 1
        self._step_share /= 4
        if self._failures > TRAINING.most_failures:
            raise CouplingError(
                "Every step from the present policy, however short, spreads beyond the table."
            )

    def _weights(self, uniform_share: float) -> np.ndarray:
        law = self._now.law.clip(0)
        law = law / law.sum()
        return (1 - uniform_share) * law + uniform_share / len(law) if self._now.is_whole else law

    def _drawn_states(self, weights: np.ndarray, count: int) -> np.ndarray:
        return self._chain.system.observe(self._now.states[self._draw(weights, count)])

    def _draw(self, weights: np.ndarray, count: int) -> np.ndarray:
        chosen, _ = systematic_sample(weights, count, self._rng)
        return chosen

    def _step(self, draws: int, early: float) -> float:
        """`early` falls from 1 to 0. Returns the KL divergence."""
        visits = self._rng.multinomial(draws, self._weights(TRAINERS.uniform_share * early))
        observations = self._drawn_states(visits, TRAINING.batch_states)
        limited = LimitedStep(self._policy, self._chain.controller, observations)
        if isinstance(self._policy, MlpPolicy) and self._policy.has_own_logits:
            rows = np.arange(len(visits))
            self._policy.set_logits(
                self._chain.system.observe(self._now.states), self._targets(rows, visits, early)
            )
        else:
            self._fit(np.sqrt(visits), early)
        return limited.shorten(self._max_kl, self._step_share)

    def _fit(self, weights: np.ndarray, early: float) -> None:
        rows = np.flatnonzero(weights)
        weights = weights[rows]
        if len(rows) > TRAINING.batch_states:
            chosen, weights = np.unique(self._draw(weights, TRAINING.batch_states), return_counts=True)
            rows = rows[chosen]
        shares = torch.from_numpy(weights / weights.sum())[:, None]
        states, targets = self._now.states[rows], self._targets(rows, weights, early).exp() * shares
        for _ in range(TRAINERS.fitting_steps):
            self._policy.optimizer.zero_grad()
            (-(targets * self._log_chances(states)).sum()).backward()
            self._policy.optimizer.step()

    def _log_chances(self, states: np.ndarray) -> torch.Tensor:
        return (self._chain.system.actions.chances(self._chain.controls(states)) + 1e-300).log()

    @torch.no_grad()
    def _targets(self, rows: np.ndarray, weights: np.ndarray, early: float) -> torch.Tensor:
        """Log probabilities."""
        advantages = self._now.advantages[rows]
        allowed = advantages < np.inf
        last_floor = math.log(TRAINERS.least_chance)
        floor = last_floor + early * (TRAINERS.first_floor - last_floor)
        logits = self._log_chances(self._now.states[rows]).numpy().clip(floor)
        chances, advantages = np.exp(logits) * allowed, np.where(allowed, advantages, 0.0)
        chances /= chances.sum(axis=1, keepdims=True)
        advantages -= (chances * advantages).sum(axis=1, keepdims=True)
        spreads = np.sqrt((chances * advantages**2).sum(axis=1, keepdims=True))
        tie = SINGLE_ROUNDING * np.average(abs(advantages).max(axis=1), weights=weights) + 1e-300
        logits -= TRAINERS.mirror_step * advantages / (spreads + tie)
        targets = torch.from_numpy(np.where(allowed, logits, -np.inf)).log_softmax(dim=1)
        return targets.clamp(min=floor).masked_fill(torch.from_numpy(~allowed), 2 * last_floor)
