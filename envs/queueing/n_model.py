"""The N-model: two classes of jobs, and two servers of which the second can help the first."""

import math
from collections.abc import Callable
from functools import cache, partial
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import torch
from gymnasium import spaces

from udrl.core.closing import closed_loop
from udrl.core.env import NamedPolicy, Rule, SystemEnv
from udrl.core.moves import STAY, Increments
from udrl.core.policy_maps import PolicyView
from udrl.core.system import IncrementSystem
from udrl.envs.queueing.queue_map import queue_map
from udrl.errors import UnstableError
from udrl.solvers.evaluation import exact
from udrl.support.spaces import box
from udrl.support.validation import parse_value, positive_number, vector, whole_number

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: The action that gives class 1 priority at server 2.
HELP = 0
ARRIVAL_SHARES = np.array([1.3, 0.4])
#: Server 1 on class 1, server 2 on class 1, server 2 on class 2.
SERVICE_RATES = np.array([1.0, 0.5, 1.0])
# Each service has its own part of the uniform, which it completes in or idles through. So chains
# that share the uniform share their arrivals, and their services wherever both are at work.
_INCREMENTS = np.array([(1, 0), (0, 1), (-1, 0), (0, 0), (-1, 0), (0, 0), (0, -1), (0, 0)])
# The moves in which server 2 completes a job of each class, and those in which it idles instead.
_SERVER_2_COMPLETES, _SERVER_2_IDLES = [4, 6], [5, 7]

_LARGEST_THRESHOLD = 512
# A smaller relative fall in the cost is within the exact solver's error.
_LEAST_GAIN = 1e-7


def _rates(load: float, x1: int, x2: int, action: int) -> np.ndarray:
    """The rate of each of `_INCREMENTS`. Server 1 takes the first job of class 1."""
    helping = x1 >= 2 and (action == HELP or x2 == 0)
    working = np.array([x1 >= 1, helping, x2 >= 1 and not helping])
    services = np.column_stack([working, ~working]) * SERVICE_RATES[:, None]
    return np.concatenate([load * ARRIVAL_SHARES, services.ravel()])


class _NModelMoves(Increments):
    def alternatives(self, states: np.ndarray, probabilities: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Only server 2's services depend on the action, and only while the policy is undecided."""
        completes = probabilities[:, _SERVER_2_COMPLETES]
        idles = probabilities[:, _SERVER_2_IDLES]
        importance = np.zeros_like(probabilities)
        importance[:, _SERVER_2_COMPLETES] = completes * idles / (completes + idles)
        return importance, np.broadcast_to(STAY, probabilities.shape)


class NModel(IncrementSystem):
    is_built_in = True

    def __init__(self, load: float, holding_costs: Any) -> None:
        self.load = positive_number("load", load)
        self.holding_costs = vector("holding_costs", holding_costs, size=2, minimum=0)
        self.observation_space = box(0, np.inf, (2,), np.int64)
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


def threshold_policy(threshold: int) -> Callable[[np.ndarray], np.ndarray]:
    """Server 2 helps only while there are more than `threshold` class 1 jobs."""
    return partial(_threshold_actions, threshold)


def _threshold_actions(threshold: int, observations: np.ndarray) -> np.ndarray:
    return np.where(observations[..., 0] > threshold, HELP, 1 - HELP)


def best_threshold(system: NModel) -> int:
    """By exact evaluation, taking the cost to fall and then rise with the threshold."""
    system.check_stability(None)

    @cache
    def cost(threshold: int) -> float:
        if not _is_stable(system, threshold):
            return math.inf
        return exact(closed_loop(system, threshold_policy(threshold))).mean

    def falling(threshold: int) -> bool:
        return cost(threshold) == math.inf or cost(threshold + 1) < cost(threshold) * (1 - _LEAST_GAIN)

    # Double the bracket until it holds the best, and then halve it.
    low, high = 1, 4
    while high < _LARGEST_THRESHOLD and falling(high):
        low, high = high + 1, 2 * high
    while low < high:
        # Round up where there is room, since barely stable policies are slow to solve.
        middle = (low + high + 1) // 2 if high - low > 1 else low
        if falling(middle):
            low = middle + 1
        else:
            high = middle
    return low


def _is_stable(system: NModel, threshold: int) -> bool:
    """While class 2 is backed up, class 1 is a birth-death chain, and must leave server 2 free often enough."""
    first_arrivals, second_arrivals = system.load * ARRIVAL_SHARES
    load_alone = first_arrivals / SERVICE_RATES[0]
    load_helped = first_arrivals / SERVICE_RATES[:2].sum()
    # That chain's stationary weight up to the threshold, and above it.
    below = (load_alone ** np.arange(threshold + 1)).sum()
    above = load_alone**threshold * load_helped / (1 - load_helped)
    # A policy that leaves class 2 under a quarter of the spare capacity cannot be best, and is slow to solve.
    margin = 1 + (1 - system.load) / 4
    return SERVICE_RATES[2] * below / (below + above) > second_arrivals * margin


def _threshold_rule(env: "NModelEnv", detail: str) -> NamedPolicy:
    if detail:
        level = whole_number("threshold", parse_value(detail), 0)
        return NamedPolicy(f"threshold (x1 > {level})", threshold_policy(level))
    level = best_threshold(env.system)
    return NamedPolicy(f"best threshold (x1 > {level})", threshold_policy(level))


class NModelEnv(SystemEnv):
    """`udrl/NModel-v0`: the uniformized N-model, with preemption and unbounded queues.

    Observation:
        The numbers of class 1 and class 2 jobs.

    Action:
        0 gives class 1 priority at server 2, and 1 gives it to class 2. Server 2 never idles needlessly.

    Reward:
        Minus holding_costs · observation.

    Start:
        Empty.

    Args:
        load: the traffic intensity. The arrival rates are 1.3 · load and 0.4 · load. From 1 on the
            environment still steps, but has no long-run average.
        holding_costs: per job and step, for each class.
        render_mode: "rgb_array", "ansi" or None.

    Raises:
        InputError: if the load is not above 0, or the costs are not two numbers of at least 0.

    Example:
        ```python
        import gymnasium as gym

        import udrl

        env = gym.make("udrl/NModel-v0", load=0.5)
        print(udrl.optimal(env))
        ```
    """

    system: NModel
    rules: ClassVar[dict[str, Rule]] = {
        "threshold": Rule(
            _threshold_rule, "N", "Thresholds are for the N-model. Give one of: {rules}.", searches=True
        )
    }

    def __init__(
        self, load: float = 0.9, holding_costs: Any = (10, 1), render_mode: str | None = None
    ) -> None:
        super().__init__(NModel(load, holding_costs), render_mode, ["class 1", "class 2"])

    def baselines(self) -> list[str]:
        """The optimum, and the best threshold."""
        return ["optimal", "threshold"]

    def policy_map(self, policy: PolicyView) -> "Figure":
        """How likely server 2 is to help, and where the optimal policy starts to."""
        title = "Probability that server 2 helps class 1"
        figure, axes, states = queue_map(policy, self.labels, HELP, across=0, up=1, title=title)
        if policy.optimal is None:
            return figure
        # Where server 2 has work in only one class, the action makes no difference.
        arbitrary = (states[..., 0] < 2) | (states[..., 1] == 0)
        optimal_actions = policy.optimal(states.reshape(-1, 2)).reshape(arbitrary.shape)
        helps = np.ma.masked_where(arbitrary, optimal_actions == HELP)
        if helps.any() and not helps.all():
            axes.contour(helps, [0.5], colors="C1")
            axes.plot([], [], color="C1", label="where the optimal policy switches")
            axes.legend()
        return figure
