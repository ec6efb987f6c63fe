"""A replica of an environment, whose dynamics are replaced by a script.

We choose the state that each step leads to. So the wrappers can be shown any state, and we see both what
they hand to the dynamics and what they make of the result.
"""

import contextlib
import copy
import io
import threading
from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np

from udrl.core.stacks.layers import (
    STEPPING,
    bases,
    inside,
    is_transparent,
    is_vector_of_members,
    layers,
    system_in,
)
from udrl.core.stacks.replicas import Muted, Replicas
from udrl.core.system import System

# What a subclass of a video recorder would call.
_RECORDING = (
    *("start_recording", "stop_recording", "_start_video_recorder", "_stop_recording"),
    *("_capture_frame", "_render_frame"),
)
# The switches with which SB3's and Gymnasium's normalizers stop updating their statistics.
_UPDATING = ("training", "_update_running_mean")
_IN_USE = threading.RLock()


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """Step replicas within this. It keeps threads apart, and drops what wrappers print."""
    with _IN_USE, contextlib.redirect_stdout(io.StringIO()):
        yield


class Step(NamedTuple):
    """One step, with an entry for each member of the environment."""

    observations: list[Any]
    rewards: np.ndarray
    terminated: np.ndarray
    #: Whether the episode ended in any way, so that the observation may be the next episode's.
    ended: np.ndarray
    #: What the dynamics were given. There are more or fewer entries if they did not run just once.
    given_states: list[np.ndarray]
    given_actions: list[np.ndarray]


class ScriptedReplica:
    def __init__(self, env: Any) -> None:
        replicas = Replicas()
        self.env = replicas(env)
        self._is_vector = hasattr(type(env), "step_wait") or "num_envs" in dir(env)
        #: How many members it has.
        self.members = env.num_envs if self._is_vector else 1
        self._targets = np.zeros((0, 0))
        self._states: list[np.ndarray] = []
        self._actions: list[np.ndarray] = []
        self._is_reset = False
        for layer in layers(self.env):
            if not is_transparent(layer):
                replicas.detach_methods(layer)
            _quieten(layer)
        for base in bases(self.env):
            if (system := system_in(base)) is not None:
                vars(system).update(step=self._move, paid_step=partial(System.paid_step, system))
            else:
                self._replace_dynamics(base)

    def frozen(self) -> Self:
        """With its normalizers stopped at their present statistics."""
        for layer in layers(self.env):
            vars(layer).update({name: False for name in _UPDATING if name in vars(layer)})
        return self

    def step(self, actions: np.ndarray, targets: np.ndarray) -> Step:
        """Take one action in each member, and let the dynamics lead to `targets`."""
        self._targets = targets
        if not self._is_reset:
            self.env.reset()
        self._states, self._actions = [], []
        observations, rewards, *endings, infos = self.env.step(
            actions.copy() if self._is_vector else actions[0].copy()
        )
        ended = np.atleast_1d(np.any(endings, axis=0))
        terminated = np.atleast_1d(endings[0])
        if len(endings) == 1:  # SB3 tells the two kinds of ending apart in the infos
            terminated = ended & [not info.get("TimeLimit.truncated", False) for info in infos]
        self._is_reset = not ended.any()
        rows = _rows(observations, self.members) if self._is_vector else [observations]
        return Step(
            copy.deepcopy(rows), np.array(rewards, ndmin=1), terminated, ended, self._states, self._actions
        )

    def _move(self, states: np.ndarray, actions: np.ndarray, rng: Any = None) -> np.ndarray:
        """It stands in for `System.step`: it notes its arguments, and returns the next of the targets."""
        rows = np.arange(len(self._states), len(self._states) + len(states)) % len(self._targets)
        self._states += list(states.copy())
        self._actions += list(np.array(actions))
        return self._targets[rows]

    def _replace_dynamics(self, base: Any) -> None:
        """For a base without a system, whose states are its observations."""

        def step(action: Any) -> tuple[Any, ...]:
            [observation] = _observed(base, self._move(self._targets[:1], np.array([action])))
            return observation, 0.0, False, False, {}

        def step_vector() -> tuple[Any, ...]:
            observations, count = _observed(base, self._move(self._targets, base.actions)), base.num_envs
            return observations, np.zeros(count), np.zeros(count, bool), [{} for _ in range(count)]

        if hasattr(type(base), "step_wait"):  # one of SB3's vectors
            base.step_async = partial(setattr, base, "actions")
            base.step_wait = step_vector
            base.reset = lambda: _observed(base, self._targets)
        else:
            base.step = step
            base.reset = lambda **options: (_observed(base, self._targets)[0], {})


def with_own_step(system: System) -> System:
    """A replica's system as it is by now, with its own step again."""
    own = copy.copy(system)
    vars(own).pop("step", None)
    vars(own).pop("paid_step", None)
    return own


def _quieten(layer: Any) -> None:
    """Keep a layer from recording, and from ending episodes."""
    fields = vars(layer)
    fields |= {name: Muted() for name in _RECORDING if hasattr(type(layer), name)}
    if is_transparent(layer) and inside(layer) and not is_vector_of_members(layer):
        [inner] = inside(layer)
        fields |= {name: partial(_forward, inner, name) for name in STEPPING if hasattr(type(layer), name)}


def _forward(layer: Any, method: str, *arguments: Any, **options: Any) -> Any:
    return getattr(layer, method)(*arguments, **options)


def _observed(base: Any, rows: np.ndarray) -> np.ndarray:
    space = base.observation_space
    return rows.reshape(len(rows), *space.shape).astype(space.dtype)


def _rows(batch: Any, count: int) -> list[Any]:
    if isinstance(batch, dict):
        return [{key: values[row] for key, values in batch.items()} for row in range(count)]
    return list(batch)
