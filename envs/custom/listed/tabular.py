"""A finite decision process from its arrays."""

from collections.abc import Callable
from typing import Any, Self

import gymnasium
import numpy as np

from udrl.envs.custom.base import CustomEnv
from udrl.envs.custom.code.plain import as_flags
from udrl.envs.custom.listed import arrays
from udrl.envs.custom.listed.labels import Labels, aligned, depth
from udrl.envs.custom.listed.published import published_arrays
from udrl.envs.custom.listed.system import ListedSystem, Spans
from udrl.errors import InputError
from udrl.support.validation import whole_number


class TabularSystem(ListedSystem):
    states_are_labels = True

    def __init__(
        self, transitions: Any, name: str, values: Any, start: Any, allowed: Any, actions: Any
    ) -> None:
        states, choices = Labels(), Labels()
        axes = {1: [states], 2: [states, choices], 3: [choices, states, states]}
        matrices = arrays.matrices("transitions", aligned("transitions", transitions, axes[3]))
        values = aligned(name, values, axes.get(depth(values), []))
        self._count = count = matrices[0].shape[0]
        if whole_number("start", start, 0) >= count:
            raise InputError(f"start={start!r} must be a state, from 0 to {count - 1}.")
        super().__init__(np.array([int(start)]), len(matrices) if actions is None else actions, 0, count - 1)
        if self.choices != len(matrices):
            raise InputError(
                f"actions={actions} has {self.choices} combinations, and transitions {len(matrices)}."
            )
        is_allowed = self._allowed_table(aligned("allowed", allowed, axes[2]))
        self._costs = arrays.costs_from(name, values, matrices, is_allowed)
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
        if flags.shape == shape and not (is_flag := np.isin(flags, [0, 1])).all():
            state, action = np.argwhere(~is_flag)[0]
            raise InputError(
                f"allowed[{state}, {action}] is {arrays.shown(flags[state, action])}. Give True or False."
            )
        if flags.shape != shape:
            raise InputError(
                f"allowed has shape {flags.shape}. Give booleans of shape [state, action] = {shape}, or a function."
            )
        return flags.astype(bool)

    def spans(self, states: np.ndarray, choices: np.ndarray) -> Spans:
        rows, starts = choices * self._count + states[:, 0], self._matrix.indptr
        return Spans(starts[rows], starts[rows + 1], self._targets, self._matrix.data)

    def choice_costs(self, states: np.ndarray) -> np.ndarray:
        return self._costs[states[:, 0]]


class TabularEnv(CustomEnv):
    """A finite decision process, from arrays in pymdptoolbox's layout.

    pandas objects are matched by their labels, and the states are numbered in the order of the first matrix's rows.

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
            UnsupportedError: if it has no table or no known start distribution, or if a wrapper or its own `step`
                does otherwise than the table says.

        Example:
            ```python
            import gymnasium as gym

            import udrl
            from udrl.envs import TabularEnv

            print(udrl.optimal(TabularEnv.from_gymnasium(gym.make("FrozenLake-v1"))))
            ```
        """
        env = gymnasium.make(env) if isinstance(env, str) else env
        transitions, rewards, start = published_arrays(env)
        return cls(transitions, rewards, start=start)

    def baselines(self) -> list[str]:
        return ["optimal"]
