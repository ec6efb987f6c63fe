"""Find the counts whose size stops mattering, such as a queue once all of its servers are busy.

A new policy often lets a queue grow far longer than the log ever saw it. A slope that was fitted to
noise then becomes a large error in a drift. So a column's upper part is treated as one value, unless
the data prefer otherwise by the Bayesian information criterion.
"""

import copy
import math

import numpy as np

from udrl.learned.categorical import CategoricalNetwork
from udrl.learned.data.transitions import Transitions
from udrl.learned.information import merged_rows
from udrl.learned.training import mean_loss, polish

# Pooling less of the data than this would always pass for harmless, whether or not it is.
_QUANTILES = (0.5, 0.75)
# A loss beyond this, in nats per step, is too large for a refit to win back.
_HOPELESS = 0.005


def pooled_statistics(
    network: CategoricalNetwork, data: Transitions, rng: np.random.Generator
) -> dict[str, np.ndarray]:
    """The statistics of a network that was fitted to `data`, with `high` lowered where that loses nothing."""
    rows = merged_rows(network, data)
    # A column's upper part is worth about two parameters for each free probability.
    tolerance = (len(network.increments) - 1) * math.log(len(data)) / len(data)
    loss = mean_loss(network, rows)
    for column, values in enumerate(data.states.T):
        for level in np.unique(np.quantile(values, _QUANTILES, method="lower")):
            high = network.statistics["high"].copy()
            if level >= high[column]:
                break
            high[column] = level
            simpler = CategoricalNetwork(network.statistics | {"high": high}, network.hidden)
            simpler.members = copy.deepcopy(network.members)
            if tolerance < mean_loss(simpler, rows) - loss < tolerance + _HOPELESS:
                polish(simpler, rows, rng)
            if (simpler_loss := mean_loss(simpler, rows)) <= loss + tolerance:
                network, loss = simpler, simpler_loss
                break
    return network.statistics
