"""A trained policy in forms to hand over: a table, a plain torch module, and a picture."""

import copy
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import nn
from torch.distributions import Distribution

from udrl.agents import translation
from udrl.agents.policies import AgentPolicy, MlpPolicy
from udrl.agents.policies.base import middle_of
from udrl.compiled.blocking import blocked
from udrl.compiled.dense import MASKED
from udrl.core.actions import Actions
from udrl.core.chains.controlled import ControlledChain
from udrl.core.closing import closed_loop
from udrl.core.env import SystemEnv, coordinate_names
from udrl.core.policy_maps import PolicyView, default_map
from udrl.core.stacks.layers import bases
from udrl.errors import InputError, UnsupportedError
from udrl.estimators.quick import typical_states
from udrl.support.files import PathLike
from udrl.support.plotting import save_figure

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


def policy_frame(agent: Any, observations: Any, action_masks: Any) -> "pd.DataFrame":
    import pandas as pd  # slow to import

    size = agent.observation_space.shape[0] - agent.policy.flags
    labels = _own_labels(agent.env, size)
    if isinstance(observations, pd.DataFrame) and set(labels) <= set(observations):
        observations = observations[labels]
    rows = np.array(observations, order="C")
    rows = rows[:, None] if rows.ndim == 1 and size == 1 else np.atleast_2d(rows)
    if agent._interface is not None:
        rows = translation.as_rows(agent._interface, observations, action_masks)
    if rows.ndim != 2 or rows.shape[1] != size + agent.policy.flags or rows.dtype.kind not in "biuf":
        raise InputError(f"observations has shape {np.shape(observations)}; give rows of {size} numbers.")
    masks = action_masks if agent._interface is None else None
    chosen = agent.predict(rows, deterministic=True, action_masks=masks)[0].reshape(len(rows), -1)
    names = ["action"] if chosen.shape[1] == 1 else [f"action_{part + 1}" for part in range(chosen.shape[1])]
    frame = pd.concat(
        [pd.DataFrame(rows[:, :size], columns=labels), pd.DataFrame(chosen, columns=names)], axis=1
    )
    actions = Actions(agent.action_space)
    if actions.finite and masks is None:
        chances = np.take_along_axis(agent.action_probabilities(rows), chosen + actions.offsets[:-1], axis=1)
        frame[[name.replace("action", "probability") for name in names]] = chances
    return frame


def policy_picture(
    agent: Any, env: Any, path: PathLike | None, labels: Sequence[str] | None = None, optimal: Any = None
) -> "Figure":
    """The environment draws it, from a view of the agent. `optimal` is the optimal policy, if that is known."""
    chain, base = closed_loop(env, agent), bases(env)[0]
    assert isinstance(chain, ControlledChain)
    states = typical_states(
        chain, {"start": agent.start, "max_steps": agent.max_steps, "backend": agent.backend}
    )
    view = PolicyView(
        visited=chain.system.observe(chain.system_states(states)),
        actions=lambda observations: agent.predict(observations, deterministic=True)[0],
        probabilities=agent.action_probabilities,
        optimal=optimal,
    )
    if labels is None:
        return save_figure(base.policy_map(view), path)
    return save_figure(default_map(base.system, coordinate_names(labels, chain.observed_size), view), path)


def _own_labels(env: Any, size: int) -> list[str]:
    base = None if env is None else bases(env)[0]
    return base.labels[:size] if isinstance(base, SystemEnv) else coordinate_names(None, size)


class PlainPolicy(nn.Module):
    """It has no branch on a tensor's value and no NumPy, so that it can be traced."""

    def __init__(self, policy: AgentPolicy, gives_probabilities: bool) -> None:
        super().__init__()
        own = Actions(policy.action_space)
        if gives_probabilities and not own.finite:
            raise UnsupportedError(f"Actions in {own.space} have no probabilities. Leave that argument out.")
        self._gives_probabilities, self._own, self._sizes = gives_probabilities, own, policy.actions.sizes
        self._needs_flags, self._sees_flags = policy.masked or bool(policy.flags), bool(policy.flags)
        self._plans = getattr(policy, "plans", 1)
        # The system and the optimizer stay behind.
        left_out = {id(policy._system): None, id(policy.optimizer): None}
        policy = copy.deepcopy(policy, left_out)
        self.network = _PlainMlp(policy) if isinstance(policy, MlpPolicy) else policy
        is_joint = self._sizes != own.sizes and self._plans == 1
        self.combinations = nn.Buffer(torch.tensor(own.every)) if is_joint else None
        self.options = nn.Buffer(torch.tensor(own.controls(own.every)).float()) if is_joint else None
        self.bounds = None if own.finite else nn.Buffer(torch.stack(policy._bounds()))
        self.requires_grad_(False).eval()

    def forward(self, observations: torch.Tensor, allowed: torch.Tensor | None = None) -> torch.Tensor:
        if allowed is None and self._needs_flags:
            raise InputError(
                "Some actions may be forbidden. Give a batch of flags too, which allow each action."
            )
        if self._sees_flags:
            observations = torch.cat([observations.float(), allowed.float()], dim=1)  # type: ignore[union-attr]
        output = self.network(observations)
        output = (middle_of(output) if isinstance(output, Distribution) else output).flatten(1)
        if self.bounds is not None:
            return output.clamp(self.bounds[0], self.bounds[1]).reshape(-1, *self._own.shape)
        logits = output if allowed is None else output.masked_fill(~allowed.bool(), 2 * MASKED)
        parts = logits.split(self._sizes, dim=1)
        if self._gives_probabilities:
            return self._own_chances(torch.cat([part.softmax(dim=1) for part in parts], dim=1))
        return self._own_actions(torch.stack([part.argmax(dim=1) for part in parts], dim=1))

    def _own_chances(self, chances: torch.Tensor) -> torch.Tensor:
        if self._plans > 1:
            by_plan = chances[:, self._plans :].unflatten(1, (self._plans, -1))
            return (chances[:, : self._plans, None] * by_plan).sum(dim=1)
        return chances if self.options is None else chances @ self.options

    def _own_actions(self, choices: torch.Tensor) -> torch.Tensor:
        if self._plans > 1:
            by_plan = choices[:, 1:].unflatten(1, (self._plans, -1))
            choices = by_plan.gather(1, choices[:, :1, None].expand(-1, 1, by_plan.shape[2]))
        elif self.combinations is not None:
            choices = self.combinations[choices[:, 0]]
        return choices.reshape(-1, *self._own.shape)


class _PlainMlp(nn.Module):
    """What `MlpPolicy` computes, with its branches settled."""

    def __init__(self, policy: MlpPolicy) -> None:
        super().__init__()
        self.extractor, self.dense = policy.features_extractor, policy.network
        self.own_logits = policy.own_logits
        self._is_squashed = bool(policy.network.radius.any())
        if self.own_logits is not None:
            box = policy._labelled
            strides = np.cumprod([1, *(box.high - box.low + 1)[:0:-1]])[::-1]
            self.labelling = nn.Buffer(torch.tensor(np.array([box.low, box.high, strides], np.int64)))
        self.blockers = nn.Buffer(torch.tensor(policy.network.blockers))

    def forward(self, observations: torch.Tensor) -> torch.Tensor:
        dense = self.dense
        x = observations.float() if self.extractor is None else self.extractor(observations.float())
        if dense.sorts:
            x = torch.cat([x, x.sort(dim=1).values], dim=1)
        x = torch.where(dense.logarithmic, (x.abs() + dense.shift).log(), x)
        values = (x * dense.scale + dense.offset).clamp(-dense.limit, dense.limit)
        *hidden, last = dense.layers
        for layer in hidden:
            values = torch.cat([values, dense.activation(layer(values))], dim=1)
        outputs = last(values)
        if self._is_squashed:
            return dense.center + torch.where(dense.radius.isfinite(), dense.radius * outputs.tanh(), outputs)
        if self.own_logits is not None:
            low, high, strides = self.labelling
            offsets = observations.long().clamp(low, high) - low
            outputs = outputs + self.own_logits[(offsets * strides).sum(dim=1)]
        is_useless = observations[:, dense.mask_coordinate] <= dense.mask_level
        if len(self.blockers):
            is_useless = is_useless | blocked(self.blockers, observations, len(dense.mask_level))
        return outputs.masked_fill(is_useless, MASKED)
