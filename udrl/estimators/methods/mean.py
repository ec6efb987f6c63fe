"""The stationary mean: H is the average over a block of the back end's function."""

import numpy as np

from udrl.estimators.driver.lagged import Blocks, LaggedEstimator
from udrl.estimators.driver.method import Settings
from udrl.simulation.backend import Backend


class Mean(LaggedEstimator):
    def __init__(self, backend: Backend, settings: Settings, groups: int) -> None:
        super().__init__(backend, settings, groups)
        self.every = backend.stride

    def output_size(self) -> int:
        return 1

    def add(self, blocks: Blocks) -> None:
        averages = (
            self.backend.values(blocks.samples).mean(axis=1)
            if self.every
            else blocks.totals / self.settings.L
        )
        self.sums[:, 0] += np.bincount(blocks.groups, blocks.weights * averages, len(self.sums))
