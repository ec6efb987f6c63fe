"""A Gymnasium environment over any system, and what it gives the `udrl` command."""

import copy
import math
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import gymnasium
import numpy as np

from udrl.core.abilities import HasClosedForm, ListsMoves
from udrl.core.drawing import bar_image, bar_text
from udrl.core.policy_maps import PolicyView, default_map
from udrl.core.system import System, permitted
from udrl.errors import InputError
from udrl.support.validation import one_of, whole_number

if TYPE_CHECKING:
    from matplotlib.figure import Figure

EPISODE_STEPS = 1000

#: Up to this many coordinates, an exact solve is quick enough to do unasked.
QUICK_COORDINATES = 2
# For the optimum, so must the actions be few: the independent choices, and their combinations.
_QUICK_CHOICES, _QUICK_ACTIONS = 4, 256
# The search for a constant action evaluates the formula hundreds of times. This allows a 6 × 6 lattice.
_SEARCHABLE_COORDINATES = 36

# Transitions to train for. Those from a table are the cheapest, and a larger state needs more of them.
_CONTINUOUS_STEPS = 10**7
_TABLE_STEPS = 10**8
_STEPS_PER_COORDINATE = 5 * 10**7


class NamedPolicy(NamedTuple):
    label: str
    #: Anything that `closed_loop` takes.
    policy: Any


class Rule(NamedTuple):
    """A policy that the command takes by name, as NAME or NAME:DETAIL."""

    #: (environment, detail) -> the policy. The detail is "" if none was typed.
    make: Callable[[Any, str], NamedPolicy]
    #: What stands for the detail where rules are listed, if it takes one.
    detail: str = ""
    #: The error on an environment that lacks the rule. It may use {name}, {system} and {rules}.
    refusal: str = "The rule {name!r} is not for {system}."
    #: Whether, without a detail, it solves for the best of its kind. That can take long, so it comes last.
    searches: bool = False


class SystemEnv(gymnasium.Env[np.ndarray, Any]):
    """The reward is minus the cost of the state and action that the step starts from.

    The task never terminates. Episodes are truncated so that evaluators return: by `gym.make`'s time
    limit or, for an environment that was built directly, after `max_episode_steps` steps. Set that
    attribute to None for no limit.

    The command knows an environment only by `rules`, `baselines`, `training_estimator`, `training_steps`
    and `policy_map`. Their defaults suit any system.
    """

    _max_episode_steps: int | None = EPISODE_STEPS
    #: The system that pays the duration, if there is one.
    _timer: System | None = None
    #: Its own rules by name. The command adds "optimal" and "constant", which need only the solvers.
    rules: ClassVar[Mapping[str, Rule]] = {}
    metadata: ClassVar[dict[str, Any]] = {"render_modes": ["rgb_array", "ansi"], "render_fps": 30}  # type: ignore[misc]

    def __init__(
        self, system: System, render_mode: str | None = None, labels: Sequence[str] | None = None
    ) -> None:
        self.system = system
        self.observation_space = system.observation_space
        self.action_space = system.action_space
        self.render_mode = render_mode and one_of("render_mode", render_mode, self.metadata["render_modes"])
        self.labels = coordinate_names(labels, system.observation_space.shape[0])
        self._state, self._steps = system.start[None].copy(), 0

    @property
    def max_episode_steps(self) -> int | None:
        """When an environment that was built directly truncates. None is never."""
        return self._max_episode_steps

    @max_episode_steps.setter
    def max_episode_steps(self, steps: int | None) -> None:
        self._max_episode_steps = episode_limit(steps)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        super().reset(seed=seed)
        self._state, self._steps = self.system.start[None].copy(), 0
        return observations(self.system, self._state)[0], {}

    def step(self, action: Any) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        actions = permitted(self.system, self._state, self.system.actions.checked(action, 1))
        info = {}
        if self._timer is not None:  # with the noise that the step is about to draw
            _, durations = self._timer.paid_step(self._state, actions, copy.deepcopy(self.np_random))
            info["duration"] = durations.item()
        self._state, costs = self.system.paid_step(self._state, actions, self.np_random)
        self._steps += 1
        truncated = self.spec is None and self._steps >= (self.max_episode_steps or math.inf)
        return observations(self.system, self._state)[0], -float(costs[0]), False, truncated, info

    def render(self) -> Any:
        return self.draw(self.system.observe(self._state)[0]) if self.render_mode else None

    def draw(self, observation: np.ndarray) -> np.ndarray | str:
        return bar_text(self.labels, observation) if self.render_mode == "ansi" else bar_image(observation)

    def baselines(self) -> list[str]:
        """The rules that a policy is compared with, unless others are named."""
        if has_quick_optimum(self.system):
            return ["optimal"]
        return ["constant"] if has_best_constant(self.system) else []

    def training_estimator(self) -> tuple[str, str | None]:
        """The estimator to train with, unless one is named, and why. None leaves the reason to the agent."""
        return "any", None

    def training_steps(self) -> int:
        """The transitions to train for, unless a number is given."""
        system = self.system
        if not system.actions.finite:
            return _CONTINUOUS_STEPS
        if isinstance(system, ListsMoves) and system.moves.fits_table:
            return _TABLE_STEPS
        return _STEPS_PER_COORDINATE * len(system.start)

    def policy_map(self, policy: PolicyView) -> "Figure":
        """A picture of what a policy does in the states that it visits."""
        return default_map(self.system, self.labels, policy)


def coordinate_names(labels: Sequence[str] | None, size: int) -> list[str]:
    if labels is None:
        return [f"x{j + 1}" for j in range(size)]
    names = [labels] if isinstance(labels, str) else list(labels)
    if not (len(names) == size and all(isinstance(name, str) for name in names)):
        raise InputError(f"labels={labels!r} must be a name for each of the state's {size} coordinates.")
    return names


def episode_limit(steps: int | None) -> int | None:
    """Gymnasium writes no limit as -1."""
    return None if steps in (None, -1) else whole_number("max_episode_steps", steps)


def has_quick_optimum(system: System) -> bool:
    sizes = system.actions.sizes
    few_actions = (
        system.actions.finite and len(sizes) <= _QUICK_CHOICES and math.prod(sizes) <= _QUICK_ACTIONS
    )
    return isinstance(system, ListsMoves) and few_actions and len(system.start) <= QUICK_COORDINATES


def has_best_constant(system: System) -> bool:
    """Whether `best_constant_action` applies, and is quick."""
    searchable = not system.actions.finite and len(system.start) <= _SEARCHABLE_COORDINATES
    return isinstance(system, HasClosedForm) and searchable


def observations(system: System, states: np.ndarray) -> np.ndarray:
    """Always a fresh array, since callers keep them."""
    return system.observe(states).astype(system.observation_space.dtype)
