"""`closed_loop`: joins an environment and a policy, and tests both."""

from typing import Any

import numpy as np
import torch
from torch.distributions import Distribution

from udrl.core.abilities import (
    HasChannels,
    HasDifferentiableForm,
    HasFlatForm,
    HasNoise,
    HasParameters,
    HasPlannedForm,
    IsSimulator,
    ListsMoves,
)
from udrl.core.chains.base import Chain
from udrl.core.chains.controlled import ControlledChain
from udrl.core.chains.eventful import EventLoop
from udrl.core.chains.loop import CarryingLoop, ClosedLoop
from udrl.core.chains.state_action import StateActionChain
from udrl.core.policies.recognition import controller_for
from udrl.core.policies.setting import Setting
from udrl.core.system import System
from udrl.core.vetting.policies import check_policy, undisturbed
from udrl.core.vetting.states import near_start
from udrl.core.vetting.systems import restarting
from udrl.core.wrappers import made, simulated_system
from udrl.errors import UnsupportedError
from udrl.support.threads import single_threaded
from udrl.support.validation import one_of


@single_threaded()
def closed_loop(env: Any, policy: Any, *, wrt: str = "policy") -> Chain:
    """The chain that `env` follows under `policy`. Its f is the cost, which is minus the reward.

    Args:
        env: any Gymnasium environment, wrapped or vectorized, its id, or a function that makes one. Unless udrl
            knows its dynamics, it is run as a `udrl.envs.SimulatorEnv`. A `VecNormalize` around it normalizes
            what an SB3 model sees. The cost is never normalized.
        policy: an `UnbiasedPG` agent; a trained SB3 model; a torch module from a batch of raw
            observations to logits, a distribution or continuous actions; a constant action; or, for
            evaluation only, a function from observations to actions or their probabilities.
            It must be a fixed function of one observation, so it returns chances and never draws.
            The chain follows later changes to the weights, and to an SB3 model's normalizer.
        wrt: what gradients are taken in: "policy", or "dynamics" for the system's own parameters.

    Returns:
        A `Chain`, for the estimators and `exact`.

    Raises:
        UnsupportedError: if the environment cannot be copied, or learns or drifts.
        InputError: if it has noise that udrl cannot control, if the policy does not fit it, or if that is no
            fixed function of the observation.

    Example:
        ```python
        import udrl

        chain = udrl.closed_loop("udrl/NModel-v0", lambda jobs: int(jobs[0] <= 4))
        print(udrl.exact(chain))
        ```
    """
    env, given = made(env), env
    system = simulated_system(env, given)
    if one_of("wrt", wrt, ["policy", "dynamics"]) == "dynamics":
        system = _differentiable(system)
    # Three rows, so that a policy of the wrong shape fails here and now.
    start = system.observe(np.tile(system.start, (3, 1)))
    with torch.no_grad(), undisturbed(policy):
        interface = system.interface if isinstance(system, IsSimulator) else None
        setting = Setting(system.observation_space, system.actions, start[:1], env, interface=interface)
        controller = controller_for(policy, setting)
        if controller.is_joint and isinstance(system, HasFlatForm):
            system = system.flat()
        if controller.plans > 1:
            system = _planned(system, controller.plans)
        chain = _kind_of_chain(system, controller(start), wrt)(system, controller, wrt)
        states = None if controller.foreign_code is None else restarting(near_start, catches_up=False)(chain)
    chain.env = env
    if states is not None:
        check_policy(chain, states)
    return chain


def _kind_of_chain(system: System, output: torch.Tensor | Distribution, wrt: str) -> type[ControlledChain]:
    """A row holds the action too where a gradient needs the policy's density in place of the step's."""
    if isinstance(output, Distribution):
        return StateActionChain
    has_only_noise = isinstance(system, HasNoise) and not isinstance(system, ListsMoves)
    if wrt == "policy" and system.actions.finite and has_only_noise:
        return CarryingLoop
    return EventLoop if isinstance(system, HasChannels) else ClosedLoop


def _planned(system: System, plans: int) -> System:
    if not isinstance(system, HasPlannedForm):
        raise UnsupportedError(
            f"An agent with plans={plans} runs only on a StepEnv, not on {type(system).__name__}. Make it with "
            'policy_kwargs={"plans": 1}.'
        )
    return system.planned(plans)


def _differentiable(system: System) -> System:
    if not isinstance(system, HasParameters):
        raise UnsupportedError(
            f'{type(system).__name__} has no parameters of its own. wrt="dynamics" works on queueing '
            "networks, learned models, and a StepEnv whose noise is a torch distribution that requires a gradient."
        )
    return system.differentiable() if isinstance(system, HasDifferentiableForm) else system
