"""Joins one environment with each of several policies."""

from typing import Any

import gymnasium

from udrl.core.chains.base import Chain
from udrl.core.chains.density import for_one_call
from udrl.core.closing import closed_loop
from udrl.core.simulators.system import Simulator
from udrl.core.wrappers import made, simulated_system
from udrl.envs.custom.simulator_env import SimulatorEnv
from udrl.errors import InputError


class SharedEnv:
    """An environment that is made, and if need be wrapped as a simulator, only once for all its policies."""

    def __init__(self, env: Any) -> None:
        self._given, self._env = env, None

    def chain(self, policy: Any) -> Chain:
        """A chain is taken as it is."""
        if isinstance(policy, Chain):
            return for_one_call(policy)
        if self._env is None:
            self._env = self._made()
        return closed_loop(self._env, policy)

    def _made(self) -> Any:
        if self._given is None:
            raise InputError(
                "env=None needs every policy to be a chain, as from udrl.closed_loop. Give an environment."
            )
        env = made(self._given)
        if not isinstance(env, gymnasium.Env):
            return env
        system = simulated_system(env, self._given)
        return SimulatorEnv.around(system) if isinstance(system, Simulator) else env
