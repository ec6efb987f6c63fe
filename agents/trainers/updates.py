"""Adam steps that are limited in size, and taken back when they turn out badly."""

import math
from collections import deque
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch.distributions import Normal

from udrl.agents.policies import AgentPolicy
from udrl.agents.trainers.hindsight import Checkpoint, Hindsight
from udrl.agents.trainers.recipes import SHORT_SWEEPS, bias_of
from udrl.agents.trainers.running_cost import RunningCost
from udrl.agents.trainers.sources.base import Measurement, Source
from udrl.agents.trainers.steps import LimitedStep, weights_of
from udrl.errors import CouplingError
from udrl.estimators.results import add_to_grad
from udrl.simulation.table import TableFullError

# A step's divergence is judged on every few of the latest states.
_KL_STATES, _KL_SPACING = 512, 4
# Instability can show a few steps late, so each failure in a row goes further back.
_HISTORY = 8
_MOST_FAILURES = 6
# After a failure steps are halved, and each success lengthens them by this factor.
_RECOVERY = 1.1
# Gradients are cut to this many times their usual length.
_CLIP = 3.0
# The weight of the latest gradient in the running mean squares and variances.
_NEWEST_WEIGHT = 0.1
# Choices among more actions than this get a bonus for entropy, as a share of the cost's spread.
_FEW_ACTIONS, _ENTROPY_BONUS = 4, 0.05
# The share of the training that has no bonus at all.
_LAST_PART = 0.1
# The share of the cost's spread that noisy steps may add to the cost.
_TOLERATED_NOISE = 0.15
# The gradient is too noisy if by this update it has cut the learning rate to this.
_UPDATES_TO_JUDGE_NOISE, _CRAMPED_RATE = 20, 0.01
# A rise in the cost counts once less than this share of the training is left. The first steps may overshoot.
_WATCHING_COST = 0.8
# The inputs are rescaled every so many updates, while this share of the training is left.
_UPDATES_PER_RESCALING, _LAST_RESCALING = 25, 0.5
# Of a new Gaussian policy's spread.
_LEAST_SPREAD = 0.01


class Updater:
    has_arrived = False

    def __init__(self, policy: AgentPolicy, source: Source, reason: str, first: dict[str, Any]) -> None:
        """`first` has the weights that the call began with, before any sharpening was undone."""
        self._policy, self.source, self.reason = policy, source, reason
        policy.standardize(self._observed(source.pilot.states))
        for group in policy.optimizer.param_groups:
            group["betas"] = source.recipe.betas
        self._hindsight, self._cost = Hindsight(policy, source, first), RunningCost()
        self._good: deque[Checkpoint] = deque([self._checkpoint()], maxlen=_HISTORY)
        self._pending: np.ndarray | None = None
        self._caution, self._has_judged_noise = 1.0, False
        self._squares, self._variances = np.zeros(1), np.zeros(1)
        self._failures = self.recoveries = 0
        self.kl = self._share_per_update = 0.0

    @property
    def work(self) -> int:
        return self.source.simulation.work

    @property
    def method(self) -> str:
        uses = self.source.later_uses()
        return max(uses, key=uses.__getitem__, default=self.source.method)

    def summary(self) -> str:
        uses, bias = self.source.uses, bias_of(self.method)
        verdict = f"biased: {bias}" if bias else "unbiased"
        summary = f"the {self.method} gradient ({verdict}), from {self.work:,} simulated transitions"
        if len(uses) > 1 and SHORT_SWEEPS not in uses:
            shares = " and ".join(f"{name} for {count}" for name, count in uses.most_common())
            summary += f". Trials of their noise chose {shares} updates"
        return ". ".join([summary, *self.source.findings(), *self._hindsight.findings])

    def advice(self) -> str | None:
        """What to tell the user if noise has cut the learning rate. That is judged once in each call."""
        if self._has_judged_noise or self.source.uses.total() < _UPDATES_TO_JUDGE_NOISE:
            return None
        self._has_judged_noise = True
        return self.source.recipe.noise_advice if self.tolerable_rate() < _CRAMPED_RATE else None

    def batch_size(self, budget: float) -> float:
        return float(budget / np.clip(budget / self.source.ample_work, *self.source.recipe.updates))

    def peak_rate(self) -> float:
        recipe = self.source.recipe
        haste = math.sqrt(max(recipe.updates[0] * self._share_per_update, 1)) if recipe.hurries else 1.0
        return min(haste * recipe.learning_rate, self._policy.greatest_rate, self.tolerable_rate())

    def update(self, work: float, remaining: float) -> dict[str, Any]:
        self._share_per_update = (1 - remaining) / max(self.source.uses.total(), 1)
        self._reconsider_source(remaining)
        measurement = self._step_and_measure(work, remaining)
        figures = {"method": self.source.method, "recoveries": self.recoveries}
        if measurement is None:
            return figures
        gradient_norm = 0.0
        if measurement.gradient is not None:
            gradient_norm = float(np.linalg.norm(measurement.gradient))
            self._note_cost(measurement.cost, remaining)
        return figures | {
            "average_cost": self._cost.after(measurement.cost),
            "gradient_norm": gradient_norm,
            "meeting_time": measurement.meeting_time,
            "kl": self.kl,
        }

    def finish(self) -> bool:
        return self._hindsight.choose()

    def _note_cost(self, cost: float, remaining: float) -> None:
        """Chains that go on from update to update meet no partner that could show that a policy has collapsed."""
        better = self._hindsight.note(self._good[-1], cost, may_go_back=remaining < _WATCHING_COST)
        if better is not None:
            self._good = deque([better], maxlen=_HISTORY)
            self._go_back()

    def _reconsider_source(self, remaining: float) -> None:
        source, reason = self.source.reconsidered(remaining)
        if reason is not None:
            source.uses, self.source, self.reason = self.source.uses, source, reason
            self._hindsight.source, self._pending, self._squares = source, None, np.zeros(1)

    def _step_and_measure(self, work: float, remaining: float) -> Measurement | None:
        """Step along the last gradient, and measure the next one there. None if the step was taken back."""
        try:
            if self._pending is not None:
                self._step(self._pending, remaining)
            self._rescale(remaining)
            if self.source.recipe.narrowing:
                self._policy.narrow(max(remaining**self.source.recipe.narrowing, _LEAST_SPREAD))
            measurement = self.source.measure(work, remaining)
        except BaseException as error:
            if not isinstance(error, CouplingError) or isinstance(error, TableFullError):
                self._policy.load_state_dict(self._good[-1].weights)
                raise
            self._go_back()
            if self._failures > _MOST_FAILURES:
                raise
            return None
        self._good.append(self._checkpoint())
        self._failures, self._caution = 0, min(1.0, _RECOVERY * self._caution)
        if measurement.gradient is not None:
            self._take_in(self._clipped(measurement.gradient))
        return measurement

    def _take_in(self, gradient: np.ndarray) -> None:
        weight = _NEWEST_WEIGHT if self._squares.any() else 1.0
        self._squares = self._squares + weight * (gradient**2 - self._squares)
        if self._pending is not None:  # the true gradient changes little from one step to the next
            variances = (gradient - self._pending) ** 2 / 2
            self._variances = self._variances + _NEWEST_WEIGHT * (variances - self._variances)
        self._pending = gradient

    def _rescale(self, remaining: float) -> None:
        """The first policy's states may be nothing like those of a good one."""
        is_due = self.source.uses.total() % _UPDATES_PER_RESCALING == 0 and remaining > _LAST_RESCALING
        if is_due and self.source.recipe.rescales:
            self._policy.rescale(self._latest_observations())

    def tolerable_rate(self) -> float:
        """The learning rate above which noise in the gradient would undo what it teaches.

        Noisy Adam steps raise the cost by about rate / 4 · Σ variance / √(mean square), over the weights.
        """
        excess = float((self._variances / np.sqrt(self._squares + 1e-300)).sum())
        if excess == 0 or self.source.cost_spread == 0:
            return math.inf
        return _TOLERATED_NOISE * self.source.recipe.noise_tolerance * self.source.cost_spread / excess

    def _checkpoint(self) -> Checkpoint:
        return Checkpoint(weights_of(self._policy), self.source.pilot)

    def _go_back(self) -> None:
        for _ in range(min(2 ** (self._failures + 1) - 1, len(self._good) - 1)):
            self._good.pop()
        self._policy.load_state_dict(self._good[-1].weights)
        # A looser coupling that was found on the way stays.
        self.source.pilot = replace(self._good[-1].pilot, loosening=self.source.pilot.loosening)
        self._pending = None
        if self._failures:  # failing again at good weights means that the limit was too tight
            self.source.patience *= 2
        for state in self._policy.optimizer.state.values():
            state["exp_avg"].zero_()
        self._caution /= 2
        self._failures += 1
        self.recoveries += 1

    def _clipped(self, gradient: np.ndarray) -> np.ndarray:
        """The tails are heavy, and one huge gradient would stall Adam for a hundred steps."""
        norm, usual = np.linalg.norm(gradient), math.sqrt(self._squares.sum())
        return gradient * (_CLIP * usual / norm) if 0 < _CLIP * usual < norm else gradient

    def _entropy_bonus(self, remaining: float) -> float:
        recipe, actions = self.source.recipe, self._policy.actions
        bonus = recipe.softness * max(remaining - _LAST_PART, 0)
        if recipe.entropy_bonus:
            bonus = recipe.entropy_bonus * remaining**2
        elif max(actions.sizes, default=0) > _FEW_ACTIONS and not recipe.exploration:
            # Among many actions, a softmax settles on the best constant one before it can tell states apart.
            bonus = max(bonus, _ENTROPY_BONUS * (2 * remaining - 1))  # it ends halfway
        return bonus * self.source.cost_spread if actions.finite else 0.0

    def _step(self, gradient: np.ndarray, remaining: float) -> None:
        recipe, entropy_bonus = self.source.recipe, self._entropy_bonus(remaining)
        controller, observations = self.source.chain.controller, self._latest_observations()
        self._policy.optimizer.zero_grad()
        usual = math.sqrt(self._squares.sum()) if recipe.normalizes else 1.0
        add_to_grad(controller.parameters(), gradient / (usual or 1.0))
        restraint = recipe.restraint * self.source.cost_spread * (not self._policy.actions.finite)
        with torch.set_grad_enabled(entropy_bonus > 0 or restraint > 0):
            before: Any = controller(observations)
        if restraint > 0 and isinstance(before, Normal) and before.loc.requires_grad:
            (restraint * self._policy.overshoot(before)).backward()
        if entropy_bonus > 0:
            (-entropy_bonus * self._policy.doubt(before, recipe.barrier)).backward()
        limited = LimitedStep(self._policy, controller, observations, before, recipe.limits_means)
        self._policy.step(self._policy.optimizer, recipe.hidden_rate)
        if recipe.decay:
            self._policy.straighten(recipe.decay * remaining * self._policy.optimizer.param_groups[0]["lr"])
        self.kl = limited.shorten(self.source.simulation.request.max_kl, self._caution)

    def _latest_observations(self) -> np.ndarray:
        return self._observed(self.source.pilot.states[-_KL_SPACING * _KL_STATES :: _KL_SPACING])

    def _observed(self, states: np.ndarray) -> np.ndarray:
        """What the policy sees of them, which for a binned model is values in place of codes."""
        chain = self.source.chain
        return chain.system.observe(chain.system_states(states))
