"""Adam steps that are limited in size, and taken back when they turn out badly."""

import math
from collections import deque
from typing import Any, NamedTuple

import numpy as np
import torch

from udrl.agents.policies import AgentPolicy
from udrl.agents.trainers.gradients import GradientSource, Measurement
from udrl.agents.trainers.hindsight import Hindsight
from udrl.agents.trainers.steps import SHARPENING, LimitedStep, weights_of
from udrl.core.chains.base import Chain
from udrl.core.chains.controlled import ControlledChain
from udrl.core.chains.eventful import EventLoop
from udrl.errors import CouplingError
from udrl.estimators.driver.survey import Survey
from udrl.estimators.results import add_to_grad

# A step's divergence is judged on every few of the latest states.
_KL_STATES, _KL_SPACING = 512, 4
# Instability can show a few steps late, so each failure in a row goes further back.
_HISTORY = 8
_MOST_FAILURES = 6
# A step after which pairs take this many times longer to meet, and this many steps more, is taken back.
_SLOWDOWN, _SLOWDOWN_STEPS = 6.0, 100
# So is one after which the slowest take this share of the time that any pair is waited for.
_SHARE_OF_PATIENCE = 0.15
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
# The gradient is too noisy if it cuts the learning rate to this.
_CRAMPED_RATE = 0.01


class _Checkpoint(NamedTuple):
    weights: dict[str, Any]
    survey: Survey


class Updater:
    def __init__(self, policy: AgentPolicy, source: GradientSource, max_kl: float) -> None:
        self._policy, self.source, self._max_kl = policy, source, max_kl
        self.ample_work = source.ample_work
        policy.standardize(_observed(source.chain, source.tuner.survey.states))
        self._hindsight = Hindsight(policy, source)
        self._controller = policy.controller()
        self._good: deque[_Checkpoint] = deque([self._checkpoint()], maxlen=_HISTORY)
        self._pending: np.ndarray | None = None
        self._caution = 1.0
        self._squares, self._variances = np.zeros(1), np.zeros(1)
        self._failures, self._is_sharpened = 0, False
        self.recoveries = 0
        self.kl = 0.0

    @property
    def work(self) -> int:
        return self.source.work

    @property
    def method(self) -> str:
        uses = self.source.uses
        return max(uses, key=uses.__getitem__, default=self.source.tuner.method.name)

    def summary(self) -> str:
        uses, bias = self.source.uses, self.source.tuner.method.bias
        verdict = f"biased: {bias}" if bias else "unbiased"
        summary = f"the {self.method} gradient ({verdict}), from {self.work:,} simulated transitions"
        if len(uses) > 1:
            shares = " and ".join(f"{name} for {count}" for name, count in uses.most_common())
            summary += f". Trials of their noise chose {shares} updates"
        if self._is_sharpened:
            summary += f". Its logits were then multiplied by {SHARPENING:g}, after a trial by simulation"
        return summary

    def advice(self) -> str | None:
        """What to tell the user if noise has cut the learning rate."""
        is_noisy = self.peak_rate() < _CRAMPED_RATE
        return self.source.recipe.noise_advice if is_noisy else None

    def peak_rate(self) -> float:
        return min(self.source.recipe.learning_rate, self.tolerable_rate())

    def update(self, work: float, remaining: float) -> dict[str, Any]:
        measurement = self._step_and_measure(work, remaining)
        figures = {"method": self.source.tuner.method.name, "recoveries": self.recoveries}
        if measurement is None:
            return figures
        self._hindsight.note(measurement.cost)
        return figures | {
            "average_cost": measurement.cost,
            "gradient_norm": float(np.linalg.norm(measurement.gradient)),
            "meeting_time": measurement.meeting_time,
            "kl": self.kl,
        }

    def finish(self) -> None:
        self._hindsight.restore_best()
        # A network's pairs take ever longer to meet as its policy sharpens.
        is_network = isinstance(self.source.chain, EventLoop)
        if self.source.recipe.sharpens and self._policy.actions.finite and not is_network:
            self._is_sharpened = self._hindsight.try_sharper()

    def _step_and_measure(self, work: float, remaining: float) -> Measurement | None:
        """Step along the last gradient, and measure the next one there. None if the step was taken back."""
        try:
            if self._pending is not None:
                self._step(self._pending, self._entropy_bonus(remaining))
            measurement = self.source.measure(work)
            if self._has_slowed():
                raise CouplingError(
                    "Chains take far longer to meet than they did: the policy is nearly unstable."
                )
        except CouplingError:
            self._go_back()
            if self._failures > _MOST_FAILURES:
                raise
            return None
        except BaseException:
            self._policy.load_state_dict(self._good[-1].weights)
            raise
        self._good.append(self._checkpoint())
        self._failures, self._caution = 0, min(1.0, _RECOVERY * self._caution)
        gradient = self._clipped(measurement.gradient)
        weight = _NEWEST_WEIGHT if self._squares.any() else 1.0
        self._squares = self._squares + weight * (gradient**2 - self._squares)
        if self._pending is not None:  # the true gradient changes little from one step to the next
            variances = (gradient - self._pending) ** 2 / 2
            self._variances = self._variances + _NEWEST_WEIGHT * (variances - self._variances)
        self._pending = gradient
        return measurement

    def _has_slowed(self) -> bool:
        """A few very slow pairs hardly move the mean, but they set the length of every later replication."""
        good, now = self._good[-1].survey, self.source.tuner.survey
        most_mean = _SLOWDOWN * good.meeting_times.mean() + _SLOWDOWN_STEPS
        most_tail = _SHARE_OF_PATIENCE * self.source.patience * good.slow_meeting + _SLOWDOWN_STEPS
        return bool(now.meeting_times.mean() > most_mean or now.slow_meeting > most_tail)

    def tolerable_rate(self) -> float:
        """The learning rate above which noise in the gradient would undo what it teaches.

        Noisy Adam steps raise the cost by about rate / 4 · Σ variance / √(mean square), over the weights.
        """
        excess = float((self._variances / np.sqrt(self._squares + 1e-300)).sum())
        if excess == 0 or self.source.cost_spread == 0:
            return math.inf
        return _TOLERATED_NOISE * self.source.recipe.noise_tolerance * self.source.cost_spread / excess

    def _checkpoint(self) -> _Checkpoint:
        return _Checkpoint(weights_of(self._policy), self.source.tuner.survey)

    def _go_back(self) -> None:
        for _ in range(min(2 ** (self._failures + 1) - 1, len(self._good) - 1)):
            self._good.pop()
        self._policy.load_state_dict(self._good[-1].weights)
        self.source.tuner.survey, self._pending = self._good[-1].survey, None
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
        bonus = self.source.recipe.softness * max(remaining - _LAST_PART, 0)
        # Among many actions, a softmax settles on the best constant one before it can tell states apart.
        if max(self._policy.actions.sizes, default=0) > _FEW_ACTIONS and not self.source.recipe.tremble:
            bonus = max(bonus, _ENTROPY_BONUS * (2 * remaining - 1))  # it ends halfway
        return bonus * self.source.cost_spread

    def _step(self, gradient: np.ndarray, entropy_bonus: float) -> None:
        parameters, optimizer = self._controller.parameters(), self._policy.optimizer
        optimizer.zero_grad()
        add_to_grad(parameters, gradient)
        latest = self.source.tuner.survey.states[-_KL_SPACING * _KL_STATES :: _KL_SPACING]
        states = _observed(self.source.chain, latest)
        if entropy_bonus:
            shares = self._controller(states)
            assert isinstance(shares, torch.Tensor)
            entropy = -(shares * shares.clamp(min=1e-300).log()).sum(dim=1).mean()
            (-entropy_bonus * entropy).backward()
        limited = LimitedStep(self._policy, self._controller, states)
        self._adam_step()
        self.kl = limited.shorten(self._max_kl, self._caution)

    @torch.no_grad()
    def _adam_step(self) -> None:
        hidden, share = self._policy.hidden_parameters(), self.source.recipe.hidden_rate
        origins = [parameter.clone() for parameter in hidden]
        self._policy.optimizer.step()
        for parameter, origin in zip(hidden, origins, strict=True):
            parameter.copy_(origin.lerp(parameter, share))


def _observed(chain: Chain, states: np.ndarray) -> np.ndarray:
    """What the policy sees of them, which for a binned model is values in place of codes."""
    assert isinstance(chain, ControlledChain)
    return chain.system.observe(chain.system_states(states))
