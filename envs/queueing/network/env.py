"""Queueing networks as environments."""

from typing import Any

import numpy as np

from udrl.core.env import SystemEnv
from udrl.envs.queueing.network.spec import MOST_CLASSES, NetworkSpec
from udrl.envs.queueing.network.system import Network
from udrl.errors import InputError
from udrl.support.validation import one_of, whole_number

#: The arrival rate and server 2's rate. I and B: imbalanced and balanced. L, M, H: light, medium, heavy.
CRISS_CROSS_REGIMES = {
    "IL": (0.3, 1.5),
    "BL": (0.3, 1.0),
    "IM": (0.6, 1.5),
    "BM": (0.6, 1.0),
    "IH": (0.9, 1.5),
    "BH": (0.9, 1.0),
}


class NetworkEnv(SystemEnv):
    """`udrl/Network-v0`: your own multiclass queueing network.

    ## Observation space
    The number of jobs of each class, in the order of the description.

    ## Action space
    One choice per server: a position in its `rates`, or the position after them to idle if it
    `may_idle`. A server that chooses a class with no free job does nothing in that step.

    ## Reward
    Minus the holding costs of the jobs present.

    ## Starting state
    Empty.

    ## Arguments
    - `network`: the path of a TOML file, or a dict of the same shape.
    """

    system: Network

    def __init__(self, network: Any = None, render_mode: str | None = None) -> None:
        spec = NetworkSpec(network)
        super().__init__(Network(spec), render_mode, spec.classes)

    def action_masks(self) -> np.ndarray:
        """Which options of each server in turn are of any use now."""
        coordinates, levels = self.system.action_masks()
        return self._state[0, coordinates] > levels


class CrissCrossEnv(NetworkEnv):
    """`udrl/CrissCross-v0`: server 1 serves classes 1 and 3 or idles, and class 1 goes on to server 2.

    ## Arguments
    - `regime`: IL, BL, IM, BM, IH or BH. The rest is as in `NetworkEnv`.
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

    ## Arguments
    - `stations`: at least 2. The rest is as in `NetworkEnv`.
    """

    def __init__(self, stations: int = 2, render_mode: str | None = None) -> None:
        size = 3 * whole_number("stations", stations, 2)
        if size > MOST_CLASSES:
            raise InputError(f"stations={stations!r} is too many; give at most {MOST_CLASSES // 3}.")
        classes: dict[str, dict[str, Any]] = {
            str(k): {"routing": {str(k + 3): 1}} if k + 3 <= size else {} for k in range(1, size + 1)
        }
        classes[str(size - 2)]["routing"] = {"2": 1}
        classes["1"]["arrival_rate"] = classes["3"]["arrival_rate"] = 9 / 140
        rates = [(1 / 8, 1 / 2, 1 / 4), (1 / 6, 1 / 7, 1)]
        servers = {
            str(s + 1): {"rates": {str(3 * s + i + 1): rate for i, rate in enumerate(rates[s % 2])}}
            for s in range(size // 3)
        }
        super().__init__({"classes": classes, "servers": servers}, render_mode)
