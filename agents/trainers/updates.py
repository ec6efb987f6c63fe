"""Training by Adam on the gradients of a `Source`.

An update steps along the last gradient, and then measures the next one at the new weights. If that measurement shows
the policy to be unstable, the step is taken back and later ones are shorter.
"""

import math
from contextlib import nullcontext
from dataclasses import replace
from statistics import fmean
from typing import Any

import numpy as np
import torch
from torch.distributions import Normal

from udrl.agents.policies import AgentPolicy, MlpPolicy
from udrl.agents.policies.amounts import SmoothSteps
from udrl.agents.settings import TRAINING
from udrl.agents.trainers.recipes import bias_of
from udrl.agents.trainers.record import Checkpoint, Record
from udrl.agents.trainers.selection import PolicySelection
from udrl.agents.trainers.sources.base import Measurement, Source
from udrl.agents.trainers.sources.simulation import shows_instability
from udrl.agents.trainers.steps import GradientNoise, LimitedStep, weights_of
from udrl.agents.trainers.trainer import Handover
from udrl.estimators.results import add_to_grad

_NOISE_ADVICE = (
    "The unbiased gradient is noisy here for a budget this size, so training will be slow. Train for longer, "
    'or use estimator="damped" (on a network) or "truncated", which are biased but far less noisy.'
)


class Updater:
    """A `Trainer`. `first` has the weights that the call began with, before any sharpening was undone."""

    has_arrived = False
    handover: Handover | None = None

    def __init__(self, policy: AgentPolicy, source: Source, reason: str, first: dict[str, Any]) -> None:
        self._policy, self.source, self.reason = policy, source, reason
        policy.standardize(self._observed(source.pilot.states))
        for group in policy.optimizer.param_groups:
            group["betas"] = source.recipe.betas
        self._smooth_steps = None
        if isinstance(policy, MlpPolicy) and policy.trains_last_layer and source.chooses_amounts():
            self._smooth_steps = SmoothSteps(policy.last_layer, policy.optimizer)
        self._first = Checkpoint(first, source.pilot)
        self._record = Record(self._checkpoint(), float(source.first_costs.std()))
        self._noise = GradientNoise()
        self._costs: list[float] = []
        #: Sentences for the summary, beside the source's.
        self._findings: list[str] = []
        #: The gradient at the present weights, for the next update to step along.
        self._gradient: np.ndarray | None = None
        #: The share of each step that is kept. It falls after a failure.
        self._step_share = 1.0
        self._failures_in_a_row = self._recoveries = 0
        self._kl = self._share_per_update = 0.0
        self._has_judged_noise = False

    @property
    def work(self) -> int:
        return self.source.simulation.work

    @property
    def method(self) -> str:
        uses = self.source.later_uses()
        return max(uses, key=uses.__getitem__, default=self.source.method)

    def summary(self) -> str:
        bias = bias_of(self.method)
        verdict = f"biased: {bias}" if bias else "unbiased"
        summary = f"the {self.method} gradient ({verdict}), from {self.work:,} simulated transitions"
        return ". ".join([summary, *self.source.findings(), *self._findings])

    def advice(self) -> str | None:
        """What to tell the user if noise has cut the learning rate. That is judged once in each call."""
        source = self.source
        if self._has_judged_noise or source.uses.total() < TRAINING.few_updates:
            return None
        self._has_judged_noise = True
        if source.recipe.is_baseline or bias_of(source.method):
            return None
        return _NOISE_ADVICE if self._tolerable_rate() < TRAINING.least_useful_rate else None

    def batch_size(self, budget: float) -> float:
        recipe = self.source.recipe
        most_updates = math.inf if recipe.has_small_updates else TRAINING.most_updates
        return float(budget / np.clip(budget / self.source.ample_work, recipe.fewest_updates, most_updates))

    def peak_rate(self) -> float:
        recipe = self.source.recipe
        rate = recipe.learning_rate
        if recipe.has_small_updates:
            shortfall = recipe.fewest_updates * self._share_per_update
            rate *= math.sqrt(max(shortfall, 1))
        return min(rate, self._policy.greatest_rate, self._tolerable_rate())

    def update(self, work: float, remaining: float) -> dict[str, Any]:
        self._share_per_update = (1 - remaining) / max(self.source.uses.total(), 1)
        self._reconsider_source(remaining)
        measurement = self._step_and_measure(work, remaining)
        figures = {"method": self.source.method, "recoveries": self._recoveries}
        if measurement is None:
            return figures
        gradient_norm = 0.0
        if measurement.gradient is not None:
            gradient_norm = float(np.linalg.norm(measurement.gradient))
            self._watch_cost(measurement.cost, remaining)
        self._costs.append(measurement.cost)
        return figures | {
            "average_cost": fmean(self._costs[-1 - int(TRAINING.logged_share * len(self._costs)) :]),
            "gradient_norm": gradient_norm,
            "meeting_time": measurement.meeting_time,
            "kl": self._kl,
        }

    def finish(self) -> bool:
        selection = PolicySelection(self._policy, self.source, self._first)
        has_gained, findings = selection.choose(self._record.better_than_latest())
        self._findings += findings
        return has_gained

    def _reconsider_source(self, remaining: float) -> None:
        source, reason = self.source.reconsidered(remaining)
        if reason is not None:
            source.uses = self.source.uses
            self._findings.append(f"Its first {source.uses.total():,} updates followed {self.source.method}")
            self.source, self.reason, self._gradient = source, reason, None
            self._noise.forget_sizes()

    def _step_and_measure(self, work: float, remaining: float) -> Measurement | None:
        """None if the step was taken back."""
        try:
            if self._gradient is not None:
                self._step(self._gradient, remaining)
            self._adapt_policy(remaining)
            measurement = self.source.measure(work, remaining)
        except BaseException as error:
            if not shows_instability(error):
                self._policy.load_state_dict(self._record.latest.weights)
                raise
            self._go_back()
            if self._failures_in_a_row > TRAINING.most_failures:
                raise
            return None
        self._record.add(self._checkpoint())
        self._failures_in_a_row = 0
        self._step_share = min(1.0, TRAINING.recovery * self._step_share)
        if measurement.gradient is not None:
            gradient = self._noise.clipped(measurement.gradient)
            self._noise.add(gradient, self._gradient)
            self._gradient = gradient
        return measurement

    def _step(self, gradient: np.ndarray, remaining: float) -> None:
        policy, recipe, controller = self._policy, self.source.recipe, self.source.chain.controller
        observations = self._latest_observations()
        if recipe.normalizes:
            gradient = gradient / (self._noise.usual_length or 1.0)
        policy.optimizer.zero_grad()
        add_to_grad(controller.parameters(), gradient)
        before = self._add_penalties(observations, remaining)
        limited = LimitedStep(policy, controller, observations, before, of_means=recipe.narrowing > 0)
        with nullcontext() if self._smooth_steps is None else self._smooth_steps.around_step():
            policy.step(policy.optimizer, recipe.hidden_rate)
        if recipe.decay:
            policy.decay_hidden_part(recipe.decay * remaining * policy.optimizer.param_groups[0]["lr"])
        self._kl = limited.shorten(self.source.simulation.request.max_kl, self._step_share)

    def _add_penalties(self, observations: np.ndarray, remaining: float) -> Any:
        """Add the gradient of the entropy bonus, or of the penalty on means beyond the bounds. Returns the controls."""
        policy, recipe = self._policy, self.source.recipe
        bonus = recipe.entropy_bonus(remaining) if recipe.entropy_bonus else 0.0
        weight = (bonus if policy.actions.finite else recipe.bounds_penalty) * self.source.cost_spread
        with torch.set_grad_enabled(weight > 0):
            controls: Any = self.source.chain.controller(observations)
        if weight > 0 and policy.actions.finite:
            (-weight * policy.entropy(controls, recipe.barrier)).backward()
        elif isinstance(controls, Normal) and controls.loc.requires_grad and weight > 0:
            (weight * policy.overshoot(controls)).backward()
        return controls

    def _adapt_policy(self, remaining: float) -> None:
        """Scale its inputs to the states that it now visits, and narrow its spread."""
        recipe = self.source.recipe
        is_due = self.source.uses.total() % TRAINING.review_updates == 0
        if recipe.has_small_updates and is_due and remaining > TRAINING.explore_until:
            self._policy.rescale(self._latest_observations())
        if recipe.narrowing:  # no further than sharpening would
            self._policy.narrow(max(remaining**recipe.narrowing, 1 / max(TRAINING.sharpenings)))

    def _tolerable_rate(self) -> float:
        """The learning rate above which noise in the gradient would undo what it teaches."""
        harm, source = self._noise.harm, self.source
        if harm == 0 or source.cost_spread == 0:
            return math.inf
        return source.recipe.tolerated_noise * source.cost_spread / harm

    def _watch_cost(self, cost: float, remaining: float) -> None:
        """Chains that go on from update to update meet no partner that could show that a policy has collapsed."""
        is_early = remaining >= TRAINING.early_until
        if self._record.note_cost(cost, math.inf if is_early else self.source.recipe.tolerated_rise):
            self._go_back()

    def _go_back(self) -> None:
        """Each failure in a row goes twice as far back."""
        self._record.drop(2 ** (self._failures_in_a_row + 1) - 1)
        weights, pilot = self._record.latest
        self._policy.load_state_dict(weights)
        # A looser coupling that was found on the way stays.
        self.source.pilot = replace(pilot, loosening=self.source.pilot.loosening)
        if self._failures_in_a_row:  # failing again at stable weights means that the limit was too tight
            self.source.patience *= 2
        self._gradient = None
        _drop_momentum(self._policy.optimizer)
        if self._smooth_steps is not None:
            _drop_momentum(self._smooth_steps.optimizer)
        self._step_share /= 2
        self._failures_in_a_row += 1
        self._recoveries += 1

    def _checkpoint(self) -> Checkpoint:
        return Checkpoint(weights_of(self._policy), self.source.pilot)

    def _latest_observations(self) -> np.ndarray:
        spacing = TRAINING.remembered_states // TRAINING.batch_states
        return self._observed(self.source.pilot.states[-TRAINING.remembered_states :: spacing])

    def _observed(self, states: np.ndarray) -> np.ndarray:
        """What the policy sees of them, which for a binned model is values in place of codes."""
        chain = self.source.chain
        return chain.system.observe(chain.system_states(states))


def _drop_momentum(adam: torch.optim.Optimizer) -> None:
    for state in adam.state.values():
        state["exp_avg"].zero_()
