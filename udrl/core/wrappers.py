"""From an environment, however it is wrapped, to the system behind it."""

from typing import Any

import gymnasium

from udrl.core.simulators.system import Simulator
from udrl.core.stacks.layers import bases, inside, is_transparent, layers, normalizer_of, system_in
from udrl.core.system import System
from udrl.core.vetting.environments import ChangedStepError, check_action_space, check_whole
from udrl.errors import InputError, UnsupportedError


def made(env: Any) -> Any:
    """The environment of an id, or of a function that makes one."""
    if isinstance(env, str):
        try:
            return gymnasium.make(env)
        except gymnasium.error.UnregisteredEnv as error:
            raise UnknownIdError(f"Gymnasium has no environment {env!r}. {error}") from error
    return env() if _is_factory(env) else env


class UnknownIdError(InputError, gymnasium.error.NameNotFound, gymnasium.error.NamespaceNotFound):
    """It is also what Gymnasium raises."""


def system_of(env: Any) -> System:
    """The known dynamics behind an environment, a vector of them, an id or a factory.

    A `VecNormalize` around it is looked through: it changes what a policy sees, and not the system.
    """
    env = made(env)
    base = bases(env)[0]
    if (system := system_in(base)) is None or isinstance(system, Simulator):
        raise UnsupportedError(
            f"{type(base).__name__} has no known dynamics, and this call needs them. Describe your system with "
            "udrl.envs.StepEnv, or learn it from data with udrl.learned.fit_dynamics and LearnedEnv. "
            "udrl.stationary_mean and UnbiasedPG take it as it is."
        )
    check_action_space(base, system)
    check_whole(env, system)
    return system


def simulated_system(env: Any, given: Any = None) -> System:
    """Known dynamics if the environment has them and its wrappers change nothing, and otherwise copies of it.

    `given` is what the user gave, from which `env` was made.
    """
    system, cause = system_in(bases(env)[0]), None
    if isinstance(system, Simulator):
        _check_outer_layers(
            env, list(layers(env)), "Wrap the environment first, and then hand it to SimulatorEnv"
        )
        return system.latest()
    if system is not None:
        try:
            return system_of(env)
        except ChangedStepError as error:
            if not error.can_be_simulated or system.timed_by is not None:  # copies would know no duration
                raise
            cause = error.cause
    first, *others = members(env)
    vectors = [layer for layer in layers(env) if not isinstance(layer, gymnasium.Env)]
    _check_outer_layers(env, vectors, "Use a wrapper of the single environment in its place")
    simulator = Simulator.of(first, given if _is_factory(given) and first is env else None, cause=cause)
    for number, other in enumerate(others, start=1):
        if not simulator.is_like(other):
            raise UnsupportedError(
                f"Members 0 and {number} of the vector environment have different settings, so it may have no one "
                "long-run average. Pass one member."
            )
    return simulator


def members(env: Any) -> list[gymnasium.Env]:
    """The single environments in it, each with its wrappers."""
    if isinstance(env, gymnasium.Env):
        return [env]
    if not inside(env):
        raise UnsupportedError(
            f"Got a {type(env).__name__} where an environment is needed. Give a gymnasium.Env, its id, a function "
            "that makes one, or a vector whose members are in this process, such as a DummyVecEnv."
        )
    return [member for inner in inside(env) for member in members(inner)]


def _check_outer_layers(env: Any, outer: list[Any], fix: str) -> None:
    for layer in outer:
        if layer is not normalizer_of(env) and not is_transparent(layer):
            raise UnsupportedError(f"{type(layer).__name__} is no part of the copies that udrl steps. {fix}.")


def _is_factory(env: Any) -> bool:
    return isinstance(env, type) or (callable(env) and not hasattr(env, "step"))
