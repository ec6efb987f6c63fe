"""Trained Stable-Baselines3 models as controllers.

SB3's `get_distribution` returns one object that it keeps changing, which threads cannot share. So the
distributions are built here from the networks' outputs.
"""

from typing import Any

import numpy as np
import torch
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.dqn.policies import DQNPolicy
from stable_baselines3.sac.policies import SACPolicy
from stable_baselines3.td3.policies import TD3Policy
from torch.distributions import Normal

from udrl.core.policies.controllers import Controller, FunctionController, ModuleController
from udrl.core.system import System
from udrl.errors import InputError, UnsupportedError


class SB3Controller(ModuleController):
    """The stochastic policy that was trained, not the greedy one. Value networks get a zero gradient."""

    module: Any

    def __init__(self, policy: Any, system: System, normalizer: Any) -> None:
        super().__init__(policy, system.actions)
        self._normalization = None
        if normalizer is not None and normalizer.norm_obs:
            spread = np.sqrt(normalizer.obs_rms.var + normalizer.epsilon)
            self._normalization = (
                torch.tensor(normalizer.obs_rms.mean),
                torch.tensor(spread),
                normalizer.clip_obs,
            )

    def normalized(self, observations: torch.Tensor) -> torch.Tensor:
        if self._normalization is None:
            return observations
        mean, spread, limit = self._normalization
        return ((observations - mean) / spread).clamp(-limit, limit).float()

    def forward(self, observations: torch.Tensor) -> Any:
        policy, observations = self.module, self.normalized(observations)
        if isinstance(policy, SACPolicy):
            mean, log_std, _ = policy.actor.get_action_dist_params(observations)
            return Normal(mean, log_std.exp(), validate_args=False)
        if isinstance(policy, TD3Policy):
            low, high = torch.tensor(policy.action_space.low), torch.tensor(policy.action_space.high)  # type: ignore
            return low + (policy.actor(observations) + 1) * (high - low) / 2
        output = policy.action_net(
            policy.mlp_extractor.forward_actor(policy.pi_features_extractor(observations))
        )
        return output if self.actions.finite else Normal(output, policy.log_std.exp(), validate_args=False)

    def finish(self, draws: np.ndarray) -> np.ndarray:
        if isinstance(self.module, SACPolicy):
            return self.module.unscale_action(np.tanh(draws))
        return np.clip(draws, self.module.action_space.low, self.module.action_space.high)

    def greedy(self, observations: np.ndarray) -> np.ndarray:
        with torch.no_grad():
            return self.module.q_net(self.normalized(torch.tensor(observations))).argmax(dim=-1).numpy()


def sb3_controller(model: Any, system: System) -> Controller:
    policy = getattr(model, "policy", model)
    trained_on = (
        policy.observation_space.shape,
        policy.action_space.shape,
        getattr(policy.action_space, "n", 0),
    )
    wanted = (system.observation_space.shape, system.action_space.shape, getattr(system.action_space, "n", 0))
    if trained_on != wanted:
        raise InputError(
            f"The policy was made for {policy.observation_space} and {policy.action_space}, but the system "
            f"has {system.observation_space} and {system.action_space}. Use a policy made for this system."
        )
    if hasattr(policy, "controller"):
        return policy.controller()
    if not isinstance(policy, ActorCriticPolicy | SACPolicy | TD3Policy | DQNPolicy):
        raise UnsupportedError(f"{type(policy).__name__} is not supported. Wrap it in a torch module.")
    if getattr(getattr(policy, "actor", policy), "use_sde", False):
        raise UnsupportedError("gSDE keeps its noise for many steps, so it is not Markov. Use use_sde=False.")
    normalizer = model.get_vec_normalize_env() if model is not policy else None
    controller = SB3Controller(policy, system, normalizer)
    if isinstance(policy, DQNPolicy):  # it has no score, so it can only be evaluated
        return FunctionController(controller.greedy, system.actions, system.observe(system.start[None]))
    return controller
