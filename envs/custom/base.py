"""What the systems and environments that are made from a user's own description have in common."""

import copy
from typing import Any, Self

import numpy as np
from gymnasium import spaces

from udrl.core.actions import Actions
from udrl.core.env import SystemEnv
from udrl.core.metrics.recosted import measured
from udrl.core.stacks.probes import reachable_states
from udrl.core.system import System, allowed_actions, forbids
from udrl.core.vetting.settings import VETTING
from udrl.core.vetting.systems import any_actions
from udrl.errors import InputError, UnsupportedError
from udrl.support.spaces import SMALL_BOX, box, points_in
from udrl.support.tolerances import DOUBLE_ROUNDING
from udrl.support.validation import whole_number


class CustomSystem(System):
    """A policy may treat the combinations of its finite choices as one choice."""

    is_flattened = False

    def __init__(self, start: np.ndarray, actions: Any, low: Any, high: Any) -> None:
        self.start, self.size = start, len(start)
        self.observation_space, self.action_space = _box(low, high, start), _action_space(actions)
        #: The actions as the user wrote them. `actions` differs from it in a flat or planned form.
        self.own_actions = Actions(self.action_space)

    @property
    def is_small(self) -> bool:
        return points_in(self.observation_space) <= SMALL_BOX

    def cost_arguments(self, states: np.ndarray, actions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.observe(states), self.own_actions.every[actions] if self.is_flattened else actions

    def combinations(self) -> np.ndarray:
        """For a `NativeSystem`."""
        every = self.own_actions.every if self.is_flattened else np.zeros((0, 0))
        return every.reshape(len(every), len(self.own_actions.sizes) * self.is_flattened).astype(np.float64)

    def check_bounds(self, states: np.ndarray, function: str) -> None:
        bounds, seen = self.observation_space, self.observe(states)
        slack = DOUBLE_ROUNDING * (1 + abs(seen)) if seen.dtype.kind == "f" else 0
        outside = ((seen + slack < bounds.low) | (seen - slack > bounds.high)).any(axis=1)
        if outside.any():
            raise InputError(
                f"{function} reached the state {seen[outside][0]}, which is not between low={bounds.low} and "
                f"high={bounds.high}. They do not clip it: keep the state within them in {function}, or widen them."
            )

    def flat(self) -> Self:
        twin = self._acting_in(spaces.Discrete(len(self.own_actions.every)))
        twin.is_flattened = twin.actions.shape != self.own_actions.shape
        return twin

    def _acting_in(self, space: spaces.Space) -> Self:
        twin = copy.copy(self)
        vars(twin).pop("actions", None)
        twin.action_space = space
        return twin


class CustomEnv(SystemEnv):
    def _take_duration(self, duration: Any) -> None:
        if duration is None:
            return
        if not callable(duration):
            raise InputError(f"duration={duration!r} must be a function that takes what the cost takes.")
        system = self.system
        self._timer, system.timed_by = measured(system, duration, "the duration"), duration
        states = reachable_states(system)
        actions = any_actions(system, len(states))
        try:
            allowed = system.cost(states, actions) < np.inf
            times = self._timer.cost(states[allowed], actions[allowed])
        except (ArithmeticError, LookupError):  # far out, under actions that no policy need take
            return
        if (times < 0).any():
            state, action = (each[allowed][times.argmin()] for each in (states, actions))
            raise InputError(
                f"The duration is {times.min():g} at the state {state} and the action {action}. It must be at least 0."
            )

    def action_masks(self) -> np.ndarray:
        """Which actions are allowed now.

        Returns:
            A flag per action. For `MultiDiscrete`, one for each option of each choice in turn, which is set if
            some allowed action has that option.

        Raises:
            UnsupportedError: if the actions are continuous.
        """
        actions = self.system.actions
        if not actions.finite:
            raise UnsupportedError(f"Actions in {self.action_space} have no masks.")
        if not forbids(self.system) and actions.count > VETTING.masked_actions:
            return np.ones(actions.width, bool)
        allowed = actions.every[allowed_actions(self.system, self._state)[0]]
        options = allowed.reshape(-1, len(actions.sizes)) + actions.offsets[:-1]
        return np.bincount(options.ravel(), minlength=actions.width) > 0


def _action_space(actions: Any) -> spaces.Space:
    if isinstance(actions, list | tuple | np.ndarray):
        return spaces.MultiDiscrete([whole_number("each entry of actions", count) for count in actions])
    return actions if isinstance(actions, spaces.Space) else spaces.Discrete(whole_number("actions", actions))


def _box(low: Any, high: Any, start: np.ndarray) -> spaces.Box:
    try:
        low_bound, high_bound = (np.array(bound) if np.ndim(bound) else bound for bound in (low, high))
        space = box(low_bound, high_bound, start.shape, start.dtype.type)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"low={low!r} and high={high!r} must be numbers, or one per coordinate: {error}"
        ) from error
    if not space.contains(start):
        raise InputError(f"start={start} must lie between low={low!r} and high={high!r}.")
    return space
