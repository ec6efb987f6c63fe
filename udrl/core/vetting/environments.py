"""An environment's own `step` must be the system that we simulate, in every member of a vector."""

import warnings
from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import gymnasium
import numpy as np
import torch

from udrl.core.abilities import ListsMoves
from udrl.core.actions import Actions
from udrl.core.chains.controlled import ControlledChain
from udrl.core.stacks.layers import bases, inside, is_transparent, layers, normalizer_of, system_in
from udrl.core.stacks.probes import for_system, random_actions, reachable_states
from udrl.core.stacks.scripted import ScriptedReplica, Step, quietly, with_own_step
from udrl.core.system import System, permitted
from udrl.core.vetting.settings import VETTING
from udrl.core.vetting.streams import kept_streams
from udrl.errors import UnsupportedError
from udrl.support.tolerances import SINGLE_ROUNDING

_ALTERS_ITS_SYSTEM = "changes the dynamics or the costs of its system as it runs"


class ChangedStepError(UnsupportedError):
    """A layer of an environment makes its step another one than its system's."""

    def __init__(self, layer: Any, change: str) -> None:
        self.cause = f"{type(layer).__name__} {change}"
        fix = "Pass the environment without it" if inside(layer) else "Leave its step as it was"
        #: Whether copies of the environment would do. One that alters its system may have no long run.
        self.can_be_simulated = isinstance(layer, gymnasium.Env) and change != _ALTERS_ITS_SYSTEM
        if self.can_be_simulated:
            fix = "Simulate it as it is, with udrl.envs.SimulatorEnv(env)"
        super().__init__(
            f"{self.cause}, and the known dynamics leave that out. {fix}, or write the change into a "
            "udrl.envs.StepEnv or a udrl.System."
        )


def check_environment(chain: ControlledChain, states: np.ndarray) -> None:
    """Try the environment that a closed loop was made from on states that its policy leads to."""
    if chain.simulator is None:
        system = system_in(bases(chain.env)[0])
        if system is not None and len(system.start) == len(chain.system.start):
            check_layers(chain.env, system, chain.system_states(states), actions_each=1)


def check_whole(env: Any, system: System) -> None:
    """Try every member and every layer, on states near and far."""
    systems = [system_in(base) for base in bases(env)]
    if len(systems) == 1 and not _parts_to_run(env):
        return
    with kept_streams():
        states = reachable_states(system)
        for member, other in enumerate(systems):
            if other is None or (other is not system and not _same_system(system, other, states)):
                raise UnsupportedError(
                    f"Members 0 and {member} of the vector environment are different systems, so it has no one "
                    "long-run average. Pass one member, or make them all alike."
                )
    check_layers(env, system, states)


def check_layers(
    env: Any, system: System, states: np.ndarray, actions_each: int = VETTING.actions_per_state
) -> None:
    """Refuse the innermost layer that changes anything in a step from these states."""
    tried: set[tuple[type, ...]] = set()
    for part in _parts_to_run(env):
        kinds = tuple(map(type, layers(part)))
        some = states
        if kinds in tried:  # another member of the vector is wrapped in the same way
            if actions_each == 1:
                continue
            some = states[:: -max(1, len(states) // VETTING.few_states)]
        tried.add(kinds)
        if _change(part, system, some, actions_each) is None:
            continue
        for layer in reversed([layer for layer in layers(part) if not is_transparent(layer)]):
            if change := _change(layer, system, some, actions_each):
                raise ChangedStepError(layer, change)


def _parts_to_run(env: Any) -> list[Any]:
    """The outermost layers that have to be run, the members of a vector before the vector's wrappers."""
    normalizer = normalizer_of(env)  # it belongs to the policy

    def search(layer: Any) -> list[Any]:
        within = [part for inner in inside(layer) for part in search(inner)]
        if layer is normalizer or is_transparent(layer):
            return within
        return [*within, layer] if len(bases(layer)) > 1 else [layer]

    return search(env)


def _change(env: Any, system: System, states: np.ndarray, actions_each: int) -> str | None:
    """What the environment does otherwise than the system, or None."""
    with kept_streams(), warnings.catch_warnings(action="ignore"), quietly():
        path, actions = _test_path(system, states, actions_each)
        try:
            return next(_changes(ScriptedReplica(env), system, path, actions), None)
        except Exception as error:
            return f"fails when a copy of it is stepped ({type(error).__name__}: {error})"


def _test_path(system: System, states: np.ndarray, actions_each: int) -> tuple[np.ndarray, np.ndarray]:
    """States to visit and the action in each. Every other step is one that the system could take."""
    rng, finite = np.random.default_rng(0), system.actions.finite
    if finite and np.prod(system.actions.sizes, dtype=float) <= actions_each:
        chosen = np.concatenate([system.actions.every] * len(states))
    else:
        chosen = random_actions(system.actions, actions_each * len(states), rng)
    states = states.repeat(len(chosen) // len(states), axis=0)
    chosen = permitted(system, states, chosen)
    successors = system.step(states, for_system(system, chosen), rng)
    path = np.stack([states, successors], axis=1).reshape(2 * len(states), -1)
    actions = random_actions(system.actions, len(path), rng)
    actions[::2] = chosen
    return path, permitted(system, path, actions)


def _changes(
    replica: ScriptedReplica, system: System, path: np.ndarray, actions: np.ndarray
) -> Iterator[str]:
    """Lead the copies along the path, each on its own part of it."""
    steps = -(-len(path) // replica.members) + 1
    rows = (np.arange(steps + 1)[:, None] - 1 + np.arange(replica.members) * (steps - 1)) % len(path)
    costs, shown = system.cost(path, for_system(system, actions)), system.observe(path)
    is_on_path = False
    for time, (here, there) in enumerate(pairwise(rows)):
        step = replica.step(actions[here], path[there])
        if len(step.given_states) != replica.members:
            yield "changes the dynamics: a step of it is not one step of its system"
        if step.terminated.any():
            yield f"terminates an episode at {shown[there][step.terminated][0]}, and the task must go on for ever"
        if is_on_path:
            yield from _changed_inputs(step, system, path[here], actions[here], costs[here])
        is_on_path = not step.ended.any()
        for seen, true in zip(step.observations, shown[there], strict=True):
            if is_on_path and not _close(seen, true):
                yield f"changes the observation {true} to {seen}"
        if (time + 1) % VETTING.rows == 0 or time == steps - 1:
            own = system_in(bases(replica.env)[time % len(bases(replica.env))])
            if own is None or not _same_system(system, with_own_step(own), path, len(path)):
                yield _ALTERS_ITS_SYSTEM


def _changed_inputs(
    step: Step, system: System, states: np.ndarray, actions: np.ndarray, costs: np.ndarray
) -> Iterator[str]:
    for row, (state, action, cost) in enumerate(zip(states, actions, costs, strict=True)):
        if not _close(step.given_states[row], state):
            yield f"changes the dynamics: it moves the state {state} to {step.given_states[row]}"
        if not _same_effect(system, step.given_actions[row], action):
            yield f"changes the action {action} to {step.given_actions[row]} at {state}"
        if not _close(step.rewards[row], -cost):
            yield f"changes the reward at {state} from {-cost:g} to {step.rewards[row]:g}"


def _same_effect(system: System, given: np.ndarray, asked: np.ndarray) -> bool:
    """A wrapper may do to a continuous action what the system would do anyway."""
    if _close(given.ravel(), asked.ravel()):
        return True
    if system.actions.finite:
        return False
    return _close(*system.admit(torch.tensor(np.stack([given.ravel(), asked.ravel()]))).numpy())


def _same_system(one: System, other: System, states: np.ndarray, steps: int = VETTING.compared_rows) -> bool:
    if (one.observation_space, one.action_space) != (other.observation_space, other.action_space):
        return False
    listed = isinstance(one, ListsMoves) and isinstance(other, ListsMoves)
    states = np.resize(states, (2 * len(states) if listed else steps, states.shape[1]))
    actions = for_system(one, random_actions(one.actions, len(states), np.random.default_rng(0)))

    def behaviour(system: System) -> Iterator[np.ndarray]:
        yield system.cost(states, actions)
        yield system.step(states, actions, np.random.default_rng(0))
        if listed and isinstance(system, ListsMoves):  # it shows differences too small to sample
            controls = torch.from_numpy(system.actions.controls(actions))
            yield system.probabilities(states, controls).detach().numpy()

    return all(map(_close, behaviour(one), behaviour(other)))


def check_action_space(base: Any, system: System) -> None:
    """Choices that were added to or taken from an environment are unknown to its system."""
    space = getattr(base, "single_action_space", None) or base.action_space
    if Actions(space).sizes != system.actions.sizes:
        raise ChangedStepError(base, f"has the action_space {space} in place of {system.actions.space}")


def _close(value: Any, true: np.ndarray) -> bool:
    value = np.asarray(value)
    if value.shape != true.shape or value.dtype.kind not in "biuf":
        return False
    return bool((value == true).all()) or np.allclose(
        value, true, rtol=SINGLE_ROUNDING, atol=0, equal_nan=True
    )
