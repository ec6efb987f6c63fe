"""The N-model: two classes of jobs, and two servers of which the second can help the first."""

from typing import Any

import numpy as np
import torch
from gymnasium import spaces

from udrl.core.env import SystemEnv
from udrl.core.moves import STAY, Increments
from udrl.core.system import IncrementSystem
from udrl.errors import UnstableError
from udrl.support.validation import positive_number, vector

ARRIVAL_SHARES = np.array([1.3, 0.4])
#: Server 1 on class 1, server 2 on class 1, server 2 on class 2.
SERVICE_RATES = np.array([1.0, 0.5, 1.0])
# Each service has its own stretch of the uniform, which it completes in or idles through. So chains
# that share the uniform share their arrivals, and their services wherever both are at work.
_INCREMENTS = np.array([(1, 0), (0, 1), (-1, 0), (0, 0), (-1, 0), (0, 0), (0, -1), (0, 0)])
_CONTESTED_MOVES = [4, 6]


def _rates(load: float, x1: int, x2: int, action: int) -> np.ndarray:
    helping = x1 >= 2 and (action == 0 or x2 == 0)
    working = np.array([x1 >= 1, helping, x2 >= 1 and not helping])
    services = np.column_stack([working, ~working]) * SERVICE_RATES[:, None]
    return np.concatenate([load * ARRIVAL_SHARES, services.ravel()])


class _NModelMoves(Increments):
    def rivals(self, states: np.ndarray, probabilities: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Only server 2's services depend on the action, and only while the policy is undecided."""
        completes, idles = probabilities[:, _CONTESTED_MOVES], probabilities[:, np.add(_CONTESTED_MOVES, 1)]
        importance = np.zeros_like(probabilities)
        importance[:, _CONTESTED_MOVES] = completes * idles / (completes + idles)
        return importance, np.broadcast_to(STAY, probabilities.shape)


class NModel(IncrementSystem):
    def __init__(self, load: float, holding_costs: Any) -> None:
        self.load = positive_number("load", load)
        self.holding_costs = vector("holding_costs", holding_costs, size=2, minimum=0)
        self.observation_space = spaces.Box(0, np.inf, (2,), np.int64)
        self.action_space = spaces.Discrete(2)
        self.start = np.zeros(2, np.int64)
        self.moves = _NModelMoves(_INCREMENTS)
        # [min(x1, 2), min(x2, 1), action, move]: longer queues have the same rates.
        rates = np.array([_rates(self.load, *case) for case in np.ndindex(3, 2, 2)]).reshape(3, 2, 2, -1)
        self._law = rates / rates.sum(axis=-1, keepdims=True)

    def chances(self, states: np.ndarray, actions: np.ndarray) -> np.ndarray:
        return self._law[np.minimum(states[:, 0], 2), np.minimum(states[:, 1], 1), actions]

    def state_cost(self, states: np.ndarray) -> np.ndarray:
        return states @ self.holding_costs

    def cost(self, states: np.ndarray, actions: np.ndarray) -> np.ndarray:
        return self.state_cost(states)

    def probabilities(self, states: np.ndarray, controls: torch.Tensor) -> torch.Tensor:
        law = torch.from_numpy(self._law[np.minimum(states[:, 0], 2), np.minimum(states[:, 1], 1)])
        return law[:, 0] * controls[:, :1] + law[:, 1] * controls[:, 1:]

    def check_stability(self, control: np.ndarray | None) -> None:
        if self.load >= 1:
            raise UnstableError(
                f"With load={self.load:g} the queues are unstable under every policy, so there is no long-run "
                "average. Give a load below 1."
            )

    def starting_weights(self) -> np.ndarray:
        """Helping class 1 for 60% of the time is stable at every load below 1. A fair coin is not."""
        return np.array([[0.0, 0.0, np.log(0.6)], [0.0, 0.0, np.log(0.4)]])


class NModelEnv(SystemEnv):
    """`udrl/NModel-v0`: the uniformized N-model, with preemption and unbounded queues.

    ## Observation space
    The numbers of class 1 and class 2 jobs.

    ## Action space
    0 gives class 1 priority at server 2, and 1 gives it to class 2. Server 2 never idles needlessly.

    ## Reward
    Minus holding_costs · observation.

    ## Starting state
    Empty.

    ## Arguments
    - `load`: the traffic intensity. The arrival rates are 1.3 · load and 0.4 · load.
    - `holding_costs`: per job and step, for each class.
    """

    def __init__(
        self, load: float = 0.9, holding_costs: Any = (10, 1), render_mode: str | None = None
    ) -> None:
        super().__init__(NModel(load, holding_costs), render_mode, ["class 1", "class 2"])
