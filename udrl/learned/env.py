"""An environment over a model that was learned from data."""

import gymnasium

from udrl.core.env import SystemEnv
from udrl.learned.assembly import learned_system
from udrl.learned.model import DynamicsModel
from udrl.learned.system import Cost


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
