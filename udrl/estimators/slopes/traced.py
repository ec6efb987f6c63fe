"""A closed loop's policy and step, as stages that have slopes in the state and the action."""

from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from torch.distributions import Distribution, Independent, Normal

from udrl.core.abilities import HasNativeForm, HasSlopes, WrapsFunctions
from udrl.core.chains.base import Chain
from udrl.core.chains.controlled import ControlledChain
from udrl.core.chains.state_action import StateActionChain
from udrl.errors import UnsupportedError
from udrl.estimators.critics.settings import VALUES
from udrl.estimators.slopes.stages import (
    ByCompiledDifferences,
    ByDifferences,
    ByHand,
    InTorch,
    Stage,
    WithCost,
)


def check_traceable(chain: Chain) -> None:
    """Raise `UnsupportedError` unless the chain is of a kind that may have slopes."""
    if (lack := _lack(chain)) is not None:
        raise UnsupportedError(f'The pathwise gradient needs {lack}. Use method="auto".')


def is_traceable(chain: Chain) -> bool:
    return _lack(chain) is None


def _lack(chain: Chain) -> str | None:
    if not (isinstance(chain, ControlledChain) and isinstance(chain.system, HasSlopes)):
        return "a StepEnv or a Gaussian learned model"
    system = chain.system
    if system.start.dtype.kind != "f":
        return "continuous states, and start holds integers"
    if chain.wrt == "dynamics" and isinstance(system, WrapsFunctions):
        return 'wrt="policy" on a StepEnv'
    if system.actions.finite and (chain.wrt == "policy" or system.actions.count > 1):
        return f"continuous actions, not {system.action_space}"
    if isinstance(chain, StateActionChain) and not isinstance(chain.law(system.start[None]), Normal):
        return "a policy that is deterministic or gives a Normal law"
    return None


class TracedLoop:
    """A step's inputs are rows of a state and an action. Its outputs are rows of the next state and the cost."""

    def __init__(self, chain: ControlledChain, states: np.ndarray, rng: np.random.Generator) -> None:
        """`states` are typical states of the system, which give the inputs their scales."""
        self.chain, self.size = chain, states.shape[1]
        self.system: Any = chain.system
        #: Whether the policy's and the step's slopes are torch's own. If not, they are differences.
        self.in_torch = {"policy": True, "step": True}
        # A system with a single action gets a constant in its place.
        actions = spaces.Box(0, 0, (1,)) if self.system.actions.finite else self.system.action_space
        boxes: Any = self.system.observation_space, actions
        self.lowest = np.concatenate([box.low.ravel() for box in boxes], dtype=np.float64)
        self.highest = np.concatenate([box.high.ravel() for box in boxes], dtype=np.float64)
        inputs = self.inputs_at(states, rng)
        scales = inputs.std(axis=0) + VALUES.small_step * abs(inputs).mean(axis=0)
        #: How far each input usually moves, or 0 for one that the parameters cannot move.
        self.scales = np.where(scales > 0, scales, scales.max() or 1.0) * (self.lowest < self.highest)
        self.scales[: self.size] *= ~self._exogenous(states, rng)

    def normals(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """The policy's own noise."""
        is_random = isinstance(self.chain, StateActionChain)
        return rng.standard_normal((count, self.system.actions.width * is_random))

    def drawn(self, states: np.ndarray, normals: np.ndarray) -> torch.Tensor:
        """The actions before any clipping, with a gradient in the policy's parameters."""
        if self.system.actions.finite:
            return torch.zeros(len(states), 1, dtype=torch.float64)
        return _drawn_from(self.chain.controller(states), normals)

    @torch.no_grad()
    def plain_policy(self, states: np.ndarray, normals: np.ndarray) -> np.ndarray:
        return np.array(self.drawn(states, normals).detach().numpy())

    def inputs_of(self, states: np.ndarray, actions: np.ndarray) -> np.ndarray:
        """The step's inputs, with the actions clipped to their bounds."""
        clipped = actions.clip(self.lowest[self.size :], self.highest[self.size :])
        return np.concatenate([states, clipped], axis=1)

    def inputs_at(self, states: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return self.inputs_of(states, self.plain_policy(states, self.normals(len(states), rng)))

    def policy(self) -> Stage:
        """The stage from states to the actions as they are drawn, under the weights as they are now."""
        controller = self.chain.controller
        network, spread = controller.gaussian or (controller.mlp, np.zeros(0))
        if self.system.actions.finite or not self.in_torch["policy"]:
            return ByDifferences(self.plain_policy, self.scales[: self.size], self.highest[: self.size])
        if network is not None and not network.logarithmic.any():
            return ByHand(network, spread)
        return InTorch(lambda states, normals: _drawn_from(controller.traced(states), normals))

    def step(self) -> Stage:
        system = self.system
        if isinstance(system, HasNativeForm) and system.native() is not None:
            return ByCompiledDifferences(system, self.scales, self.highest)
        if not self.in_torch["step"]:
            return ByDifferences(system.plain_step, self.scales, self.highest)
        if system.traces_cost:
            return InTorch(system.traced_step)
        costs = ByDifferences(system.plain_cost, self.scales, self.highest)
        return WithCost(InTorch(system.traced_step), costs)

    def _exogenous(self, sample: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """The mask of the coordinates that change, but not with the parameters, as a clock does. They may jump.

        They are those that stay equal in pairs of paths whose actions differ or, for a model's parameters, whose noise.
        """
        pairs = VALUES.fewest_points // 2
        starts = states = np.tile(rng.choice(sample, pairs), (2, 1))
        changes, differs = np.zeros((2, self.size), bool)
        for _ in range(max(VALUES.trial_steps, self.size)):
            actions = self.plain_policy(states, np.tile(self.normals(pairs, rng), (2, 1)))
            noise = self.system.draw_noise(2 * pairs, rng)
            if self.chain.wrt == "policy":
                spread = VALUES.small_step * self.scales[self.size :]
                actions[pairs:] += spread * rng.standard_normal(actions[pairs:].shape)
                noise[pairs:] = noise[:pairs]
            states = self.system.plain_step(self.inputs_of(states, actions), noise)[:, :-1]
            changes |= (states != starts).any(axis=0)
            differs |= (states[pairs:] != states[:pairs]).any(axis=0)
        return changes & ~differs


def _drawn_from(output: Any, normals: np.ndarray) -> torch.Tensor:
    count = len(normals)
    if not isinstance(output, Distribution):
        return output.double().reshape(len(output), -1).expand(count, -1)  # type: ignore[no-any-return]
    law: Any = output.base_dist if isinstance(output, Independent) else output
    return law.loc.reshape(count, -1) + law.scale.reshape(count, -1) * torch.from_numpy(normals)  # type: ignore
