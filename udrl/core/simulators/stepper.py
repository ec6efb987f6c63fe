"""Takes one step of a copy from any state, under any seed."""

from typing import Any, NamedTuple

import numpy as np

from udrl.core.actions import Actions
from udrl.core.simulators.copying.evidence import Evidence
from udrl.core.simulators.copying.original import Copy, Original
from udrl.core.simulators.copying.places import GIVEN_STATE, Places
from udrl.core.stacks.probes import random_actions
from udrl.errors import InputError
from udrl.support.flat import Flat, flat_action_space

#: In place of an action: only reset.
RESET = None
#: The seed of a step is below this.
SEEDS = 1 << 62


class Outcome(NamedTuple):
    """After an ending, the observation and the masks are those of the reset."""

    observation: Any
    reward: Any
    masks: Any
    terminated: bool
    truncated: bool


class Stepper:
    """It makes its own copy, which must be running for all of its methods."""

    def __init__(self, original: Original, evidence: Evidence) -> None:
        self.copy, self._seeds_reset = Copy(original), evidence.seeds_reset
        #: Whether a truncation leads to a reset, as a termination does.
        self.heeds_limit = evidence.limit_reason is not None
        self._env, self._get_state, self._set_state = self.copy.env, original.get_state, original.set_state
        self.observations = Flat.of(original.observation_space)
        self.own_actions = Flat.of(original.action_space, from_zero=True)
        self.actions = Actions(flat_action_space(original.action_space))
        with self.copy.running(0):
            # What this first step works out, such as a cache, counts as constant.
            rng = np.random.default_rng(0)
            self.copy.check_methods(lambda: self.action(self.any_action(self.masks(), rng)))
            self.first = Outcome(self._checked(self.copy.reset(0)), 0.0, self.masks(), False, False)
            self.places = Places(self.copy, evidence.changing | ({GIVEN_STATE} if self._get_state else set()))
            self._seeders = [self.copy.streams[number].seed for number in sorted(evidence.noisy_streams)]
            if self._get_state is not None:
                self.places.given_state[GIVEN_STATE[-1]] = self._get_state(self._env)

    def _checked(self, observation: Any) -> np.ndarray:
        try:
            return self.observations.rows(observation).astype(np.float64).reshape(self.observations.size)
        except (LookupError, TypeError, ValueError) as error:
            raise InputError(
                f"{self.copy.original.name} gives the observation {observation!r}, which does not fit its "
                f"observation_space, {self._env.observation_space}. Make the two agree."
            ) from error

    def step(self, action: Any, seed: int) -> tuple[Any, ...]:
        """The fields of an `Outcome`, which may share memory with the copy. It may raise `Unexpected`."""
        env = self._env
        if self._set_state is not None:
            self._set_state(env, self.places.given_state[GIVEN_STATE[-1]])
        for seed_stream in self._seeders:
            seed_stream(seed)
        if action is RESET:
            observation, reward, terminated, truncated = self._reset(seed), 0.0, False, False
        else:
            observation, reward, terminated, truncated, _ = env.step(action)
            if terminated or (truncated and self.heeds_limit):
                observation = self._reset(seed)
        masks = self.masks() if self.copy.has_masks else None
        if self._get_state is not None:
            self.places.given_state[GIVEN_STATE[-1]] = self._get_state(env)
        self.places.check_step()
        return observation, reward, masks, terminated, truncated

    def _reset(self, seed: int) -> Any:
        return self.copy.reset(seed) if self._seeds_reset else self._env.reset()[0]

    def outcome(self, action: Any, seed: int) -> Outcome:
        """`step`, with the observation as a fresh row. The action is a row too, or `RESET`."""
        observation, reward, masks, terminated, truncated = self.step(self.action(action), seed)
        return Outcome(
            self._checked(observation), np.asarray(reward).item(), masks, bool(terminated), bool(truncated)
        )

    def action(self, row: np.ndarray | None) -> Any:
        """As the environment takes it."""
        return RESET if row is RESET else self.own_actions.values(row.reshape(1, -1))[0]

    def masks(self) -> np.ndarray | None:
        if not self.copy.has_masks:
            return None
        masks = self.copy.masks()
        if masks.shape != (self.actions.width,) or not self.actions.finite:
            raise InputError(
                f"{self.copy.original.name}.action_masks returned {masks}. For {self._env.action_space} it must "
                "give one flag for each finite action or, with several choices, for each option in turn."
            )
        return masks

    def any_action(self, masks: np.ndarray | None, rng: np.random.Generator) -> np.ndarray:
        return self.nearest_allowed(self.random_actions(1, rng)[0], masks)

    def random_actions(self, count: int, rng: np.random.Generator) -> np.ndarray:
        return random_actions(self.actions, count, rng).reshape(count, -1)

    def nearest_allowed(self, row: np.ndarray, masks: np.ndarray | None) -> np.ndarray:
        if masks is None:
            return row
        options = [np.flatnonzero(masks[part]) for part in self.actions.slices]
        if not all(map(len, options)):
            raise InputError(
                f"{self.copy.original.name}.action_masks allows no action in some state. Allow one."
            )
        return np.array([own[abs(own - wanted).argmin()] for own, wanted in zip(options, row, strict=True)])
