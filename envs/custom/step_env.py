"""A user's own system as an environment, from a step function and a cost."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from gymnasium import spaces

from udrl.envs.custom.base import CustomEnv
from udrl.envs.custom.forms import step_system
from udrl.envs.custom.system import StepSystem
from udrl.support.progress import shown_progress


class StepEnv(CustomEnv):
    """Your own system as an environment with known dynamics.

    The functions are compiled if numba takes them and gives what Python gives, and run as they are if not.
    They must be fixed functions of their arguments, with all randomness in `noise`. Coupled chains share the
    noise, which must make their states equal or draw them together, or else be Gaussian.

    Observation:
        The state.

    Action:
        A number below `actions`, one such number per choice, or a point that is clipped to its `Box`. In
        `step`, a forbidden action gives way to the nearest one that is allowed.

    Reward:
        Minus the cost. A cost function is averaged over finite noise.

    Start:
        `start`.

    Args:
        step: (state, action, noise) -> the next state, as a tuple or an array.
        cost: a function of (state), (state, action) or (state, action, noise). An infinite cost forbids the
            action. If it is None, `step` returns (the next state, the cost).
        start: the first state. Integers make the states integers, so write 0.0 for continuous ones.
        actions: the number of actions, a `gymnasium.spaces.MultiDiscrete` or its list of sizes, or a `Box`.
        noise: a dict of values and probabilities, a frozen `scipy.stats` distribution, a function that
            draws one value from a NumPy generator, or a torch distribution. If the last has parameters that
            require a gradient, `closed_loop(..., wrt="dynamics")` differentiates in them. A list of
            these is drawn independently, and handed over as a tuple.
        low: the least value that `step` gives each coordinate: one number, or one each.
        high: likewise the greatest. The two set the scale of the agent's inputs, and clip nothing.
        render_mode: "rgb_array", "ansi" or None.
        allowed: (state, action) -> whether that finite action is allowed. The other functions get only those that are.
        batched: whether `step`, `cost` and `allowed` take and give batches, in NumPy or in torch. States are then
            [batch, d]. A function for the noise may take (generator, count).
        duration: the time that a step takes, as a function like `cost`. Long-run averages are then per unit of time,
            and `step` gives it as `info["duration"]`.
        labels: a name for each coordinate, for tables and pictures.

    Attributes:
        compiled: whether `step` and `cost` now run compiled.
        in_python: which of the functions run in Python and why, or None.

    Raises:
        InputError: if an argument is malformed, `step` returns a state that does not match `start`, or a
            function has a memory or random numbers of its own.
        UnsupportedError: if the actions are of another kind of space.

    Example:
        ```python
        import udrl
        from udrl.envs import StepEnv


        def step(stock, order, demand):
            return (min(max(stock[0] + order - demand, 0), 8),)


        def cost(stock, order, demand):
            return stock[0] + 4 * max(demand - stock[0] - order, 0)


        env = StepEnv(step, cost, start=[0], actions=3, noise={0: 0.3, 1: 0.3, 2: 0.2, 3: 0.2})
        print(udrl.optimal(env))
        ```
    """

    system: StepSystem

    @shown_progress(stage="trying the functions")
    def __init__(
        self,
        step: Callable[..., Any],
        cost: Callable[..., float] | None,
        start: Any,
        actions: int | list[int] | spaces.Space,
        noise: Any,
        low: Any = -np.inf,
        high: Any = np.inf,
        render_mode: str | None = None,
        allowed: Callable[..., bool] | None = None,
        *,
        batched: bool = False,
        duration: Callable[..., float] | None = None,
        labels: Sequence[str] | None = None,
    ) -> None:
        super().__init__(
            step_system(step, cost, start, actions, noise, low, high, allowed, batched), render_mode, labels
        )
        self._take_duration(duration)

    @property
    def compiled(self) -> bool:
        return self.system.runner.compiled is not None

    @property
    def in_python(self) -> str | None:
        return self.system.in_python
