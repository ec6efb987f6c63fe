"""The system's part of a tick, for each way in which a chain can state its step."""

from abc import ABC, abstractmethod
from contextlib import AbstractContextManager, nullcontext

import numpy as np

from udrl.compiled.lockstep.lanes import Tick
from udrl.compiled.lockstep.moving import NativeSystem, share_noise
from udrl.compiled.lockstep.noise_sums import NoiseSums
from udrl.core.abilities import HasNativeForm, HasNoise, IsSimulator
from udrl.core.chains.base import Chain
from udrl.core.chains.controlled import ControlledChain
from udrl.core.chains.state_action import StateActionChain
from udrl.core.system import check_paid
from udrl.simulation.lockstep.pools import Pools


class Mover(ABC):
    #: None if it runs in Python.
    native: NativeSystem | None = None
    #: Whether any number of lanes can follow one leader. Otherwise lanes are single, or come in pairs.
    shares_noise = False
    in_python: str | None = "the system is stepped by NumPy or torch"

    def new_noise(self, count: int, rng: np.random.Generator) -> tuple[np.ndarray, int]:
        """A pool with at least so many draws, and the row at which they begin."""
        return np.zeros((0, 0)), 0

    def noise_sums(self) -> NoiseSums:
        return NoiseSums.none()

    def running(self, rng: np.random.Generator) -> AbstractContextManager[None]:
        """Its moves are made within this."""
        return nullcontext()

    @abstractmethod
    def move(self, tick: Tick, pools: Pools, pays: bool) -> None:
        """Fill in the next states and, if it `pays`, the costs."""


class ChainMover(Mover):
    """By the chain's own sampler and coupling."""

    def __init__(self, chain: Chain) -> None:
        self._chain = chain

    def move(self, tick: Tick, pools: Pools, pays: bool) -> None:
        count, rng = tick.lanes.live[0], pools.rng
        states, following = tick.states[:count].copy(), tick.following[:count]
        actions = self._actions(tick, states)
        tick.lanes.costs[:count] = self._costs(states, actions, rng) if pays else 0.0
        if tick.lanes.leaders[count - 1] == count - 1:
            following[:] = self._step(states, actions, rng)
            return
        x, y, x_actions, y_actions = (
            np.ascontiguousarray(each[side::2]) for each in (states, actions) for side in range(2)
        )
        following[::2], following[1::2] = self._coupled_step(x, y, x_actions, y_actions, rng)
        if tick.config.fresh and (separate := rng.random(len(y)) < tick.config.fresh).any():
            following[1::2][separate] = self._step(y[separate], y_actions[separate], rng)

    def _actions(self, tick: Tick, states: np.ndarray) -> np.ndarray:
        return states[:, :0]

    def _costs(self, states: np.ndarray, actions: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return self._chain.draw_f(states, rng)

    def _step(self, states: np.ndarray, actions: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return self._chain.sample(states, rng)

    def _coupled_step(
        self,
        x: np.ndarray,
        y: np.ndarray,
        x_actions: np.ndarray,
        y_actions: np.ndarray,
        rng: np.random.Generator,
    ) -> tuple[np.ndarray, np.ndarray]:
        return self._chain.coupled_sample(x, y, rng)


class SystemMover(ChainMover):
    """By the system's step and coupling, under the actions that the lanes chose."""

    _chain: ControlledChain

    def _actions(self, tick: Tick, states: np.ndarray) -> np.ndarray:
        return chosen_actions(self._chain, tick)

    def _costs(self, states: np.ndarray, actions: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        costs = self._chain.system.cost(states, actions)
        check_paid(self._chain.system, states, actions, costs)
        return costs

    def _step(self, states: np.ndarray, actions: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return self._chain.system.step(states, actions, rng)

    def _coupled_step(
        self,
        x: np.ndarray,
        y: np.ndarray,
        x_actions: np.ndarray,
        y_actions: np.ndarray,
        rng: np.random.Generator,
    ) -> tuple[np.ndarray, np.ndarray]:
        return self._chain.system.coupled_step(x, y, x_actions, y_actions, rng)


class NoiseMover(Mover):
    """By a step that takes its noise as an argument."""

    shares_noise = True

    def __init__(self, chain: ControlledChain, native: NativeSystem | None) -> None:
        assert isinstance(chain.system, HasNoise)
        self._chain, self._system, self.native = chain, chain.system, native
        if isinstance(chain.system, HasNativeForm | IsSimulator):
            self.in_python = chain.system.in_python

    def new_noise(self, count: int, rng: np.random.Generator) -> tuple[np.ndarray, int]:
        if self.native is None:
            return self._system.draw_noise(count, rng), 0
        listed = self.native.listed_noise
        matrix = np.empty((len(listed) + count, listed.shape[1]))
        matrix[: len(listed)] = listed
        self._system.fill_noise(matrix[len(listed) :], rng)  # type: ignore[attr-defined]
        return matrix, len(listed)

    def running(self, rng: np.random.Generator) -> AbstractContextManager[None]:
        copies = self._chain.simulator
        return nullcontext() if copies is None else copies.running(int(rng.integers(1 << 62)))

    def noise_sums(self) -> NoiseSums:
        return NoiseSums.none() if self.native is None else self._system.noise_sums()  # type: ignore[attr-defined]

    def move(self, tick: Tick, pools: Pools, pays: bool) -> None:
        lanes, count = tick.lanes, tick.lanes.live[0]
        share_noise(tick.config, lanes, tick.supply)
        states = self._chain.system_states(tick.states[:count], copy=self._chain.simulator is None)
        actions = chosen_actions(self._chain, tick)
        noise = pools.noise[lanes.noise_rows[:count]]
        following, costs = self._system.advance(states, actions, noise, lanes.leaders[:count], pools.rng)
        check_paid(self._chain.system, states, actions, costs)
        tick.following[:count, : tick.config.size], lanes.costs[:count] = following, costs


def chosen_actions(chain: ControlledChain, tick: Tick) -> np.ndarray:
    """As the system takes them."""
    chosen, actions = tick.lanes.chosen[: tick.lanes.live[0]], chain.system.actions
    if actions.finite:
        return chosen.astype(np.int64).reshape(len(chosen), *actions.shape)
    return chain.controller.finish(chosen.copy()) if isinstance(chain, StateActionChain) else chosen.copy()
