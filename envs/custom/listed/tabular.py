"""A finite decision process from its arrays."""

from collections.abc import Callable
from typing import Any, Self

import gymnasium
import numpy as np
import scipy.sparse
from gymnasium import spaces

from udrl.core.stacks.layers import is_faithful, layers
from udrl.envs.custom.base import CustomEnv
from udrl.envs.custom.code.plain import as_flags
from udrl.envs.custom.listed import arrays
from udrl.envs.custom.listed.system import ListedSystem, Stretches
from udrl.errors import InputError, UnsupportedError
from udrl.support.validation import whole_number

_RESETS_TRIED = 64


class TabularSystem(ListedSystem):
    states_are_labels = True

    def __init__(
        self, transitions: Any, name: str, values: Any, start: Any, allowed: Any, actions: Any
    ) -> None:
        matrices = arrays.matrices("transitions", transitions)
        self._count = count = matrices[0].shape[0]
        if whole_number("start", start, 0) >= count:
            raise InputError(f"start={start!r} must be a state, from 0 to {count - 1}.")
        super().__init__(np.array([int(start)]), len(matrices) if actions is None else actions, 0, count - 1)
        if self.choices != len(matrices):
            raise InputError(
                f"actions={actions} has {self.choices} combinations, and transitions {len(matrices)}."
            )
        self._costs = np.where(
            self._allowed_table(allowed), arrays.costs_from(name, values, matrices), np.inf
        )
        self.forbids = bool((self._costs == np.inf).any())
        self._matrix = arrays.stacked(matrices, self._costs < np.inf)
        self._targets = self._matrix.indices.astype(np.int64)[:, None]
        self.width = int(np.diff(self._matrix.indptr).max())

    def _allowed_table(self, allowed: Any) -> np.ndarray:
        shape = (self._count, self.choices)
        if allowed is None:
            return np.ones(shape, bool)
        if callable(allowed):
            every = list(self.own_actions.every) if self.own_actions.shape else range(self.choices)
            return as_flags(
                [allowed(state, action) for state in range(self._count) for action in every]
            ).reshape(shape)
        flags = np.asarray(allowed)
        if flags.shape != shape or not np.isin(flags, [0, 1]).all():
            raise InputError(
                f"allowed has shape {flags.shape}. Give booleans of shape [state, action] = {shape}, or a function."
            )
        return flags.astype(bool)

    def stretches(self, states: np.ndarray, choices: np.ndarray) -> Stretches:
        rows, starts = choices * self._count + states[:, 0], self._matrix.indptr
        return Stretches(starts[rows], starts[rows + 1], self._targets, self._matrix.data)

    def choice_costs(self, states: np.ndarray) -> np.ndarray:
        return self._costs[states[:, 0]]


class TabularEnv(CustomEnv):
    """A finite decision process, from arrays in pymdptoolbox's layout.

    Observation:
        The number of the state, as an array of one integer.

    Action:
        The number of the action. In `step`, a forbidden one gives way to the nearest that is allowed.

    Reward:
        The expected reward of the state and action, or minus their expected cost.

    Start:
        `start`.

    Args:
        transitions: `[action][state, next state]`: an array, or a dense or sparse matrix per action.
        rewards: `[state, action]`, `[state]`, or `[action][state, next state]`. −inf forbids an action.
        costs: in place of `rewards`. inf forbids an action.
        start: the first state.
        allowed: booleans [state, action], or a function of the two numbers. Forbidden rows are not read.
        actions: a `MultiDiscrete` space or its list of sizes, whose combinations are the actions in order.
        render_mode: "rgb_array", "ansi" or None.

    Raises:
        InputError: if a shape is wrong, or a row is no probability law. It names the shape or the row.

    Example:
        ```python
        import udrl
        from udrl.envs import TabularEnv

        run, repair = [[0.9, 0.1], [0.0, 1.0]], [[1.0, 0.0], [0.8, 0.2]]
        machine = TabularEnv([run, repair], rewards=[[5, 0], [1, -2]])
        print(udrl.optimal(machine))
        ```
    """

    def __init__(
        self,
        transitions: Any,
        rewards: Any = None,
        costs: Any = None,
        start: int = 0,
        *,
        allowed: Any | Callable[[int, Any], bool] = None,
        actions: Any = None,
        render_mode: str | None = None,
    ) -> None:
        if (rewards is None) == (costs is None):
            raise InputError("Give either rewards or costs, as an array of [state, action].")
        name, values = ("rewards", rewards) if costs is None else ("costs", costs)
        super().__init__(
            TabularSystem(transitions, name, values, start, allowed, actions), render_mode, ["state"]
        )

    @classmethod
    def from_gymnasium(cls, env: gymnasium.Env | str) -> Self:
        """The continuing task of an environment that publishes its table as `env.unwrapped.P`.

        A step that ends an episode leads straight to the start distribution. Time limits are left out.

        Returns:
            An environment with the same numbers for its states and actions.

        Raises:
            UnsupportedError: if it has no table or no known start distribution, or a wrapper changes it.

        Example:
            ```python
            import gymnasium as gym

            import udrl
            from udrl.envs import TabularEnv

            print(udrl.optimal(TabularEnv.from_gymnasium(gym.make("FrozenLake-v1"))))
            ```
        """
        env = gymnasium.make(env) if isinstance(env, str) else env
        base: Any = env.unwrapped
        is_finite = all(
            isinstance(space, spaces.Discrete) for space in (base.observation_space, base.action_space)
        )
        if not (is_finite and hasattr(base, "P")):
            raise UnsupportedError(
                f"{base} publishes no table P over Discrete spaces. Describe it with StepEnv."
            )
        if changers := [layer for layer in layers(env) if layer is not base and not is_faithful(layer)]:
            raise UnsupportedError(
                f"{type(changers[0]).__name__} may change what P says. Pass env.unwrapped."
            )
        if getattr(base, "fickle_passenger", False):
            raise UnsupportedError(
                "With fickle_passenger, Taxi's step does not follow its P. Leave that out."
            )
        first = _start_distribution(base)
        return cls(*_arrays_of(base.P, first, int(base.action_space.n)), start=int(first.argmax()))

    def baselines(self) -> list[str]:
        return ["optimal"]


def _start_distribution(env: Any) -> np.ndarray:
    for name in ("initial_state_distrib", "isd"):
        if hasattr(env, name):
            return np.asarray(getattr(env, name), np.float64)
    starts = {int(env.reset(seed=seed)[0]) for seed in range(_RESETS_TRIED)}
    if len(starts) > 1:
        raise UnsupportedError(f"{env} starts at random. Give it an attribute initial_state_distrib.")
    return 1.0 * (np.arange(env.observation_space.n) == starts.pop())


def _arrays_of(
    table: Any, first: np.ndarray, actions: int
) -> tuple[list[scipy.sparse.coo_array], np.ndarray]:
    count, starts = len(first), np.flatnonzero(first).tolist()
    transitions, rewards = [], np.zeros((count, actions))
    for action in range(actions):
        entries: list[tuple[int, int, float]] = []
        for state in range(count):
            for chance, following, reward, ends in table[state][action]:
                rewards[state, action] += chance * reward
                entries += (
                    [(state, k, chance * first[k]) for k in starts] if ends else [(state, following, chance)]
                )
        rows, columns, chances = zip(*entries, strict=True)
        transitions.append(scipy.sparse.coo_array((chances, (rows, columns)), (count, count)))
    return transitions, rewards
