"""Queueing networks as environments."""

from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from udrl.core.env import Rule, SystemEnv
from udrl.core.policy_maps import PolicyView
from udrl.envs.queueing.network.rules import command_rules, suitable_rules
from udrl.envs.queueing.network.settings import NETWORK
from udrl.envs.queueing.network.spec import MOST_CLASSES, NetworkSpec
from udrl.envs.queueing.network.system import Network
from udrl.envs.queueing.queue_map import queue_map
from udrl.errors import InputError
from udrl.support.validation import one_of, whole_number

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: The arrival rate and server 2's rate. I and B: imbalanced and balanced. L, M, H: light, medium, heavy.
CRISS_CROSS_REGIMES = {
    "IL": (0.3, 1.5),
    "BL": (0.3, 1.0),
    "IM": (0.6, 1.5),
    "BM": (0.6, 1.0),
    "IH": (0.9, 1.5),
    "BH": (0.9, 1.0),
}

# The re-entrant line. Each station's three service times add up to 14, so its load is 0.9.
_CLASSES_PER_STATION = 3
_REENTRANT_ARRIVAL_RATE = 9 / 140
_ODD_STATION_RATES = (1 / 8, 1 / 2, 1 / 4)
_EVEN_STATION_RATES = (1 / 6, 1 / 7, 1)


class NetworkEnv(SystemEnv):
    """`udrl/Network-v0`: your own multiclass queueing network.

    Observation:
        The number of jobs of each class, in the order of the description.

    Action:
        One choice per server: a position in its `rates`, or the position after them to idle if it
        `may_idle`. A server that chooses a class with no free job does nothing in that step. A pool, which
        is a server with a `count`, names its classes in order: one choice for each but the last (and for that
        too if it may idle), and at most `count` choices. In a network with pools, all spare servers then
        take any job that waits, unless they have chosen to idle.

    Reward:
        Minus the cost per unit of time: of the jobs present, and of losses and abandonments at their present rates.

    Start:
        Empty.

    Args:
        network: the path of a TOML file, or a dict of the same shape.
        render_mode: "rgb_array", "ansi" or None.

    Raises:
        InputError: if the file cannot be read, or the description has a mistake. It names the key.

    Example:
        ```python
        import gymnasium as gym

        import udrl

        desk = {
            "classes": {"calls": {"arrival_rate": 0.3, "holding_cost": 2}, "mail": {"arrival_rate": 0.2}},
            "servers": {"clerk": {"rates": {"calls": 1.0, "mail": 1.5}}},
        }
        print(udrl.optimal(gym.make("udrl/Network-v0", network=desk)))
        ```
    """

    system: Network
    rules: ClassVar[dict[str, Rule]] = command_rules()

    def __init__(self, network: Any = None, render_mode: str | None = None) -> None:
        spec = NetworkSpec(network)
        super().__init__(Network(spec), render_mode, spec.classes)

    def action_masks(self) -> np.ndarray:
        """Which options are of any use now: those of a class that has a job for the server, and is not blocked.

        Returns:
            A flag for each option of each choice in turn.
        """
        return self.system.useful_options(self.system.observe(self._state))[0]

    def baselines(self) -> list[str]:
        """The optimum where that is quick to solve for and needs no phases, and the rules."""
        has_phases = len(self.system.start) > len(self.labels)
        return [*([] if has_phases else super().baselines()), *suitable_rules(self.system.spec)]

    def training_estimator(self) -> tuple[str, str]:
        spec = self.system.spec
        classes, pooled = len(spec.classes), spec.counts[spec.is_pool].sum()
        if classes > NETWORK.most_classes_unbiased:
            return "damped", f"on {classes} classes the unbiased gradients are too noisy to train as well"
        if pooled > NETWORK.most_pooled_unbiased:
            return "damped", f"with {pooled} servers in pools the unbiased gradients allow too few updates"
        return "auto", f"it is unbiased, and on up to {NETWORK.most_classes_unbiased} classes precise too"

    def training_steps(self) -> int:
        is_unbiased = self.training_estimator()[0] == "auto"
        events = NETWORK.unbiased_training_events if is_unbiased else NETWORK.damped_training_events
        return int(events / self.system.choices.slowdown)

    def policy_map(self, policy: PolicyView) -> "Figure":
        """How likely the server with the most options is to choose its first class."""
        spec, actions = self.system.spec, self.system.actions
        if len(spec.classes) == 1:
            return super().policy_map(policy)
        choice = int(np.argmax(actions.sizes))
        server = self.system.choices.servers[choice]
        own = [activity.job_class for activity in spec.activities if activity.server == server]
        others = [k for k in range(len(spec.classes)) if k not in own]
        across, up = (own + others)[:2]
        title = f"Probability that server {spec.servers[server]} chooses class {self.labels[across]}"
        return queue_map(policy, self.labels, actions.offsets[choice], across, up, title).figure


class CrissCrossEnv(NetworkEnv):
    """`udrl/CrissCross-v0`: server 1 serves classes 1 and 3 or idles, and class 1 goes on to server 2.

    Observation:
        The numbers of jobs of classes 1, 2 and 3.

    Action:
        One choice per server. For server 1, 0 serves class 1, 1 serves class 3, and 2 idles. For
        server 2 it is always 0.

    Reward:
        Minus the number of jobs present.

    Start:
        Empty.

    Args:
        regime: IL, BL, IM, BM, IH or BH. The first letter sets server 2's rate (I 1.5, B 1), and the
            second the arrival rate of classes 1 and 3 (L 0.3, M 0.6, H 0.9). Server 1's rate is 2.
        render_mode: "rgb_array", "ansi" or None.

    Raises:
        InputError: if the regime is unknown.

    Example:
        ```python
        import gymnasium as gym

        import udrl

        env = gym.make("udrl/CrissCross-v0", regime="IL")
        chain = udrl.closed_loop(env, udrl.envs.rule(env, "cmu"))
        print(udrl.stationary_mean(chain, replications=100, seed=0))
        ```
    """

    def __init__(self, regime: str = "BM", render_mode: str | None = None) -> None:
        arrival_rate, second_rate = CRISS_CROSS_REGIMES[one_of("regime", regime, CRISS_CROSS_REGIMES)]
        classes = {
            "1": {"arrival_rate": arrival_rate, "routing": {"2": 1}},
            "2": {},
            "3": {"arrival_rate": arrival_rate},
        }
        servers = {"1": {"rates": {"1": 2, "3": 2}, "may_idle": True}, "2": {"rates": {"2": second_rate}}}
        super().__init__({"classes": classes, "servers": servers}, render_mode)


class ReentrantEnv(NetworkEnv):
    """`udrl/Reentrant-v0`: Dai & Gluzman's extended six-class network, a row of stations of three classes.

    Classes 1 and 3 arrive, and class k becomes k + 3. At the last station the first class re-enters as
    class 2, and the other two leave. Every station has load 0.9.

    Observation:
        The number of jobs of each class, station by station.

    Action:
        One choice per station: which of its three classes to serve.

    Reward:
        Minus the number of jobs present.

    Start:
        Empty.

    Args:
        stations: from 2 to 21.
        render_mode: "rgb_array", "ansi" or None.
        family: 1, or 2 for the line in which only class 1 arrives, and the last station's second class
            re-enters too, as class 3.

    Raises:
        InputError: if `stations` or `family` is out of range.

    Example:
        ```python
        import gymnasium as gym

        import udrl

        env = gym.make("udrl/Reentrant-v0", stations=3)
        env.reset(seed=0)
        for _ in range(100):
            jobs, reward, *_ = env.step([0, 0, 0])
        print(jobs, reward)
        ```
    """

    def __init__(self, stations: int = 2, render_mode: str | None = None, family: int = 1) -> None:
        count = whole_number("stations", stations, 2)
        most = MOST_CLASSES // _CLASSES_PER_STATION
        if count > most:
            raise InputError(f"stations={stations!r} is too many; give at most {most}.")
        if family not in (1, 2):
            raise InputError(f"family={family!r} must be 1 or 2.")
        super().__init__(_reentrant_line(count, family), render_mode)


def _reentrant_line(stations: int, family: int) -> dict[str, Any]:
    classes: dict[str, Any] = {}
    servers = {}
    for station in range(1, stations + 1):
        first_class = _CLASSES_PER_STATION * (station - 1) + 1
        own_rates = _ODD_STATION_RATES if station % 2 else _EVEN_STATION_RATES
        rates = {}
        for k, rate in enumerate(own_rates, start=first_class):
            rates[str(k)] = rate
            if station < stations:
                classes[str(k)] = {"routing": {str(k + _CLASSES_PER_STATION): 1}}
            else:
                place = k - first_class + 1
                classes[str(k)] = {"routing": {str(place + 1): 1}} if place <= family else {}
        servers[str(station)] = {"rates": rates}
    for name in ("1", "3") if family == 1 else ("1",):
        classes[name]["arrival_rate"] = _REENTRANT_ARRIVAL_RATE
    return {"classes": classes, "servers": servers}
