"""An environment over a model that was learned from data."""

import gymnasium

from udrl.core.env import SystemEnv
from udrl.learned.assembly import learned_system
from udrl.learned.common.system import Cost
from udrl.learned.model import DynamicsModel


class LearnedEnv(SystemEnv):
    """A system known only from its log. `UnbiasedPG` trains on it, and `closed_loop` takes it.

    Observation: the model's state columns, in the data's units.

    Action: `Discrete` or `MultiDiscrete` if the logged actions are small whole numbers, and otherwise the
    `Box` that they span. A log without actions gives `Discrete(1)`.

    Reward: minus the cost.

    Start: a logged state near the middle of the data.

    Args:
        model: from `fit_dynamics` or `DynamicsModel.load`.
        cost: cost(states, actions) -> [batch], on NumPy arrays with one row per step.
        action_space: in place of the one that the log suggests.
        render_mode: as in Gymnasium.

    Raises:
        InputError: if the cost does not give one finite number per row, or the action space does not match
            the log's action columns.
        UnsupportedError: if there are more than 256 finite actions.
        UnstableError: from `step`, if the model drifts far from its data.

    Example:
        ```python
        import numpy as np

        from udrl.learned import LearnedEnv, Transitions, fit_dynamics

        path = np.random.default_rng(0).normal(size=200)
        model = fit_dynamics(Transitions(path[:-1], None, path[1:]), max_epochs=0, seed=0)
        env = LearnedEnv(model, lambda states, actions: states[:, 0] ** 2)
        env.reset(seed=0)
        print(env.step(0))
        ```
    """

    def __init__(
        self,
        model: DynamicsModel,
        cost: Cost,
        action_space: gymnasium.Space | None = None,
        render_mode: str | None = None,
    ) -> None:
        super().__init__(learned_system(model, cost, action_space), render_mode, list(model.data.state_names))
        self.model = model
