"""`Tuning`: what one call of `gradient` hands on to the next."""

import numpy as np

from udrl.estimators.blind_spots import BlindSpot
from udrl.estimators.driver.job import Batch
from udrl.estimators.driver.method import Method
from udrl.estimators.driver.pilot_result import Plan
from udrl.estimators.tuning.tuner import Tuner
from udrl.simulation.backend import Backend


class Tuning:
    """Lets a loop of your own around `gradient` run the pilot only once.

    Each call is tuned from the calls before it, so it stays unbiased. The parameters should change a little at a
    time. After an error, or with another method or another shape of state, the next call runs a new pilot.

    Example:
        ```python
        import torch

        import udrl

        policy = torch.nn.Linear(2, 2)
        torch.nn.init.zeros_(policy.weight)
        chain = udrl.closed_loop(udrl.envs.NModelEnv(load=0.5), policy)
        optimizer, tuning = torch.optim.Adam(policy.parameters(), 0.05), udrl.Tuning()
        for _ in range(5):
            optimizer.zero_grad()
            udrl.gradient(chain, replications=100, seed=0, tuning=tuning).backward()
            optimizer.step()
        print(udrl.exact(chain).mean)
        ```
    """

    def __init__(self) -> None:
        self._calls = 0
        self._last: tuple[Method, Tuner] | None = None
        #: What the pilot found that replications will not see.
        self._blind_spots: list[BlindSpot] = []

    def _own_seed(self, seed: np.random.SeedSequence) -> np.random.SeedSequence:
        """The same seed in every call must not bring back the samples that it was tuned on."""
        calls, self._calls = self._calls, self._calls + 1
        return np.random.SeedSequence(seed.entropy, spawn_key=(*seed.spawn_key, calls, 0)) if calls else seed

    def _resumed(self, method: Method, backend: Backend, plan: Plan) -> Tuner | None:
        """The last call's tuner, made ready for this one. It is forgotten unless `_keep` gets it back."""
        last, self._last = self._last, None
        if last is None:
            return None
        last_method, tuner = last
        if not (_is_alike(last_method, method) and tuner.fits(backend.chain)):
            return None
        tuner.resume(method, backend, plan)
        return tuner

    def _keep(self, method: Method, tuner: Tuner, batch: Batch, blind_spots: list[BlindSpot]) -> None:
        tuner.update(batch)
        self._last, self._blind_spots = (method, tuner), blind_spots


def _is_alike(one: Method, other: Method) -> bool:
    if type(one) is not type(other):
        return False
    return all(np.array_equal(getattr(one, name), getattr(other, name)) for name in one.options())
