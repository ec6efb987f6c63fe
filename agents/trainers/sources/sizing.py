"""How many parents an update has, for how long they run, and how often they spawn riders."""

import numpy as np

from udrl.agents.settings import TRAINERS, TRAINING
from udrl.estimators.driver.pilot_result import size_biased_mean
from udrl.estimators.driver.riders import spawning_rate
from udrl.estimators.tuning.paths import whole_cycles
from udrl.simulation.backend import Backend, Ride


class RideSizer:
    """Sizes each ride from the ones before it."""

    def __init__(self, backend: Backend, states: np.ndarray, life: float, ample_riders: int) -> None:
        self._ample_riders = ample_riders
        #: How long riders last: on average, and with each weighted by its own life.
        self.life = self.weighted_life = max(life, 1.0)
        self._least_work = TRAINERS.update_seconds * backend.steps_per_second
        #: The chance that two draws of an action differ, on average over the states.
        self._disagreement = 1 / spawning_rate(backend, states, 1.0)
        #: The root mean square of the advantages.
        self.spread = 0.0

    @property
    def ample_work(self) -> float:
        return max(self._ample_riders * (self.life + 1 / self._per_step), self._least_work)

    @property
    def rate(self) -> float:
        return self._per_step / self._disagreement

    @property
    def _per_step(self) -> float:
        return min(TRAINERS.riders_per_step, TRAINERS.riders_per_parent / self.life)

    def sizes(self, backend: Backend, work: float, least_steps: float) -> tuple[int, int]:
        """How many parents spawn, and for how many steps."""
        if backend.holds_gil:
            work = max(work, TRAINERS.lanes_per_tick * least_steps)
        parent_steps = work / (1 + self._per_step * self.life)
        fewest = max(TRAINERS.parents[0], backend.fewest_chains)
        parents = int(np.clip(parent_steps / least_steps, fewest, TRAINERS.parents[1]))
        return parents, whole_cycles(backend, max(parent_steps / parents, 1))

    def note(self, ride: Ride, steps: int, advantages: np.ndarray) -> None:
        # The weights of a parent's riders in one step add up to half of its disagreement, on average.
        disagreement = 2 * ride.weights.sum() / (len(ride.ends) * steps)
        self._disagreement += TRAINING.newest_weight * (disagreement - self._disagreement)
        if len(ride.lives):
            self.life += TRAINING.newest_weight * (ride.lives.mean() - self.life)
            self.weighted_life += TRAINING.newest_weight * (size_biased_mean(ride.lives) - self.weighted_life)
            spread = float(np.sqrt(np.square(advantages).mean()))
            self.spread += (TRAINING.newest_weight if self.spread else 1.0) * (spread - self.spread)
