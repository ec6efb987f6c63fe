"""The wrappers that an SB3 model was trained in, which must stand between it and the system too.

A model that learned on log(1 + x) has to be shown log(1 + x). So a copy of its wrappers is run on each batch.
"""

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NoReturn

import gymnasium
import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common.vec_env import SubprocVecEnv

from udrl.core.actions import Actions
from udrl.core.policies.setting import Setting
from udrl.core.stacks.layers import bases, is_transparent, layers, normalizer_of, runs_only, system_in
from udrl.core.stacks.probes import random_actions, reachable_states
from udrl.core.stacks.scripted import ScriptedReplica, Step, quietly
from udrl.core.stacks.settings import DISCOVERY
from udrl.core.system import System, forbids, permitted
from udrl.errors import UnsupportedError

LOAD_WITH_WRAPPERS = "load the model with env= an environment that is wrapped as in training"
# Wrappers that run only this code change nothing but rewards, which a policy does not see.
_REWARD_CODE = {"gymnasium": {"Wrapper", "RewardWrapper", "NormalizeReward"}}


class ModelWrappers:
    """Runs a copy of the wrappers, which must be a function of one observation and one of one action.

    Attributes:
        changes_observations: whether the model sees anything but the raw observation.
        changes_actions: whether the dynamics get anything but the model's action.
        table: for few enough finite actions, what the dynamics get for each of `actions.every`.
    """

    def __init__(self, env: Any) -> None:
        self.actions = Actions(env.action_space)
        changing = (type(layer).__name__ for layer in layers(env) if not is_transparent(layer))
        self.names = ", ".join(dict.fromkeys(changing))
        self._env, self._copy, self._system = env, ScriptedReplica(env).frozen(), system_in(bases(env)[0])
        self._observations = self._some_observations()
        is_listed = self.actions.finite and self.actions.count <= DISCOVERY.compared_rows
        if is_listed:
            self._tried = self.actions.every
        else:
            self._tried = random_actions(self.actions, DISCOVERY.probes, np.random.default_rng(0))
        self._effects = self._effects_of(self._tried)
        self.table = self._effects if is_listed else None
        self.changes_actions = not _alike(self._effects, self._tried)
        self.changes_observations = self.check(self._observations)
        self._affine_map = (
            self._fit_affine_map() if self.changes_actions and not self.actions.finite else None
        )

    @property
    def is_differentiable(self) -> bool:
        return not self.changes_actions or self._affine_map is not None

    def is_outdated(self, observations: np.ndarray) -> bool:
        """Whether the wrappers now do otherwise than their copy, as a normalizer does that has run on."""
        if self._env is None:
            return False
        present = copy.copy(self)
        present._copy = ScriptedReplica(self._env).frozen()
        actions = self._tried[np.arange(len(observations)) % len(self._tried)]
        shown, effects = self._run(observations, actions)
        shown_now, effects_now = present._run(observations, actions)
        return not (all(map(_alike, shown, shown_now)) and _alike(effects, effects_now))

    def check(self, observations: np.ndarray) -> bool:
        """Whether they change these observations. It runs them in two orders, and refuses if the order matters."""
        count = max(len(observations), len(self._tried))
        rng, seen = np.random.default_rng(0), []
        for _ in range(2):
            rows = rng.permutation(count) % len(observations)
            chosen = rng.permutation(count) % len(self._tried)
            shown, effects = self._run(observations[rows], self._tried[chosen])
            if not _alike(effects, self._effects[chosen]):
                self._refuse("what an action does depends on the state, on the past or on chance")
            seen.append([shown[at] for at in np.unique(rows, return_index=True)[1]])
        if not all(map(_alike, *seen)):
            self._refuse("what the model sees depends on the past or on chance, as with stacked frames")
        pairs = zip(seen[0], observations, strict=True)
        return not all(np.shape(one) == raw.shape and _alike(one, raw) for one, raw in pairs)

    def observe(self, observations: np.ndarray) -> Any:
        """The batch that the model sees: an array, or a dict of them."""
        if not self.changes_observations:
            return observations
        rows, _ = self._run(observations, self._tried[np.zeros(len(observations), int)])
        if isinstance(rows[0], dict):
            return {key: np.array([row[key] for row in rows]) for key in rows[0]}
        return np.array(rows)

    def act(self, actions: torch.Tensor) -> torch.Tensor:
        """[batch, size]: what the dynamics get for the model's actions."""
        if not self.changes_actions:
            return actions
        if self._affine_map is not None:
            return actions.double() @ self._affine_map[:-1] + self._affine_map[-1]
        values = actions.detach().numpy().reshape(-1, *self.actions.shape).astype(self._tried.dtype)
        return torch.from_numpy(self._effects_of(values))

    def masks(self, observations: np.ndarray) -> np.ndarray:
        """What the environment's `action_masks` gives at each observation."""
        masks, members = [], self._copy.members
        with self._running():
            source = mask_source(self._copy.env)
            for observation in observations:
                self._step(np.tile(observation, (members, 1)), self._tried[[0] * members])
                masks.append(np.hstack(source.action_masks()).astype(bool))
        return np.array(masks)

    def _effects_of(self, actions: np.ndarray) -> np.ndarray:
        return self._run(self._observations[np.zeros(len(actions), int)], actions)[1]

    def _run(self, observations: np.ndarray, actions: np.ndarray) -> tuple[list[Any], np.ndarray]:
        """What the model is shown for each observation, and what the dynamics get for each action."""
        count, members = len(actions), self._copy.members
        shown, effects = [], []
        with self._running():
            for first in range(0, count, members):
                rows = np.arange(first, first + members) % count
                step = self._step(observations[rows], actions[rows])
                shown += step.observations
                effects += self._passed_on(step, actions[rows])
        return shown[:count], np.array(effects[:count]).reshape(count, -1)

    @contextmanager
    def _running(self) -> Iterator[None]:
        with quietly():
            try:
                yield
            finally:
                # The next step would ask what is allowed where this one ended, which may be a made-up state.
                if self._system is not None and forbids(self._system):
                    self._copy.env.reset()

    def _step(self, observations: np.ndarray, actions: np.ndarray) -> Step:
        """Take the actions, and let them lead to these observations."""
        states = observations
        if self._system is not None:
            states = np.tile(self._system.start, (len(observations), 1))
            states[:, : observations.shape[1]] = observations
        try:
            step = self._copy.step(actions, states)
        except Exception as error:
            self._refuse(f"a copy of them fails at {observations[0]} ({type(error).__name__}: {error})")
        if len(step.given_actions) != len(actions):
            self._refuse("a step of the model is not one step of the system")
        return step

    def _passed_on(self, step: Step, chosen: np.ndarray) -> list[np.ndarray]:
        """What the wrappers passed on. That the environment itself replaces a forbidden action is not their doing."""
        system = self._system
        if system is None or not self.actions.finite or self.actions.space != system.action_space:
            return step.given_actions
        replaced = permitted(system, np.array(step.given_states), chosen)
        return [
            own if _alike(given, usual) else given
            for own, usual, given in zip(chosen, replaced, step.given_actions, strict=True)
        ]

    def _some_observations(self) -> np.ndarray:
        if self._system is not None:
            return self._system.observe(reachable_states(self._system))
        space = copy.deepcopy(bases(self._env)[0].observation_space)
        space.seed(0)
        return np.array([np.ravel(space.sample()) for _ in range(DISCOVERY.probes)])

    def _fit_affine_map(self) -> torch.Tensor | None:
        """The map of continuous actions as a matrix with a last row of offsets, if it is affine."""
        count = 4 * self.actions.width + DISCOVERY.probes  # far more equations than unknowns
        tried = random_actions(self.actions, count, np.random.default_rng(1))
        inputs, effects = np.column_stack([tried.reshape(count, -1), np.ones(count)]), self._effects_of(tried)
        matrix = np.linalg.lstsq(inputs, effects.astype(np.float64))[0]
        fits = abs(inputs @ matrix - effects).max() <= DISCOVERY.rounding * abs(effects).max()
        return torch.from_numpy(matrix) if fits else None

    def _refuse(self, reason: str) -> NoReturn:
        raise UnsupportedError(
            f"The model's own environment is wrapped in {self.names}, and {reason}. So its policy is not a function "
            "of the state. Train it without that wrapper, or make what it remembers part of the state."
        )

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_env": None}


def wrappers_to_apply(model: Any, setting: Setting) -> ModelWrappers | None:
    """Those of the model's own environment that the setting lacks. A `VecNormalize` around them is not included."""
    env = getattr(model, "env", None)
    if env is None:
        return None
    _check_subprocesses(bases(env)[0])
    normalizer = normalizer_of(env)
    suspects = [
        layer
        for layer in layers(env)
        if not (layer is normalizer or is_transparent(layer) or runs_only(layer, _REWARD_CODE))
    ]
    if not suspects:
        return None
    base = bases(suspects[0])[0]
    # If the setting plainly has them too, even wrappers with noise or a memory do no harm.
    if setting.is_stepped or setting.interface is not None:
        if set(map(type, suspects)) <= set(map(type, _all_layers(setting.env))):
            return None
    elif setting.observation_space.shape == model.observation_space.shape != base.observation_space.shape:
        return None
    if setting.interface is not None:
        raise UnsupportedError(
            f"The model's own environment is wrapped in {type(suspects[0]).__name__}, and this one is not. Pass the "
            "environment with the wrappers that the model was trained with."
        )
    wrappers = ModelWrappers(suspects[0])
    return None if _are_in_system(wrappers, base, model, setting) else wrappers


def _all_layers(env: Any) -> list[Any]:
    """Those within a `SimulatorEnv` too."""
    original = getattr(system_in(bases(env)[0]), "original", None)
    return [*layers(env), *(layers(original.env) if original is not None else ())]


def _are_in_system(wrappers: ModelWrappers, base: Any, model: Any, setting: Setting) -> bool:
    """Whether the system already includes the wrappers, as one does that was fitted to data logged through them."""
    # For each space that they change: the system's, the one inside them, and the one outside.
    changed: list[tuple[Any, Any, Any]] = []
    if wrappers.changes_observations:
        changed.append((setting.observation_space, base.observation_space, model.observation_space))
    if wrappers.changes_actions:
        changed.append((setting.actions.space, base.action_space, model.action_space))
    if not changed or setting.is_stepped or type(system_in(base)) is type(system_in(bases(setting.env)[0])):
        return False
    fits_inside = all(same_range(ours, inside) for ours, inside, _ in changed)
    fits_outside = all(same_range(ours, outside) for ours, _, outside in changed)
    if fits_inside == fits_outside:
        raise UnsupportedError(
            f"The model's own environment is wrapped in {wrappers.names}, and it cannot be told whether this system "
            "describes it with that or without. Pass a function or a torch module that does what is needed."
        )
    return fits_outside


def _check_subprocesses(base: Any) -> None:
    if isinstance(base, SubprocVecEnv) and not (base.closed or base.waiting):
        for kind in (gymnasium.ObservationWrapper, gymnasium.ActionWrapper):
            if any(base.env_is_wrapped(kind)):
                raise UnsupportedError(
                    f"The model's own environment has an {kind.__name__} in another process, where udrl cannot "
                    f"apply it. Save the model, and {LOAD_WITH_WRAPPERS}, in a DummyVecEnv."
                )


def mask_source(env: Any) -> Any:
    """The outermost layer that has `action_masks`, or None. A system's method of that name gives no masks."""
    with_masks = (layer for layer in layers(env) if "action_masks" in dir(layer))
    return next((layer for layer in with_masks if not isinstance(layer, System)), None)


def same_range(one: spaces.Space, other: spaces.Space) -> bool:
    """Whether they are equal but for the type of their numbers."""
    if isinstance(one, spaces.Box) and isinstance(other, spaces.Box) and one.shape == other.shape:
        return np.allclose(one.low, other.low) and np.allclose(one.high, other.high)
    return one == other


def _alike(one: Any, other: Any) -> bool:
    if isinstance(one, dict):
        return isinstance(other, dict) and all(_alike(one[key], other[key]) for key in one)
    one, other = np.ravel(one), np.ravel(other)
    return one.shape == other.shape and (
        bool((one == other).all()) or np.allclose(one, other, DISCOVERY.rounding, 0)
    )
