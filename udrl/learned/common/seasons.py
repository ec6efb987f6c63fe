"""A state's usual level and spread at each time of its cycle.

Where the spread follows the cycle, as traffic's does, a small excess at night stands for a large one by day. A network
cannot see that in the data's own units, and sees it plainly in standard scores for the time.
"""

from collections.abc import Mapping
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from udrl.learned.common.settings import FITTING
from udrl.learned.data.transitions import Transitions


class Seasons(NamedTuple):
    """[times, state columns] each. They leave the clock, which is the last column, as it is."""

    levels: Tensor
    spreads: Tensor

    @classmethod
    def of(cls, data: Transitions) -> Self | None:
        """None unless the log shows a spread that follows its cycle."""
        if (layout := data.layout).period is None:
            return None
        clock = data.states[:, -1].astype(np.int64)
        if np.bincount(clock, minlength=layout.period).min() < FITTING.fewest_cycles:
            return None
        by_time = [data.states[clock == time, : layout.named] for time in range(layout.period)]
        levels, spreads = (
            np.array([figure(each, axis=0) for each in by_time]) for figure in (np.mean, np.std)
        )
        is_constant = np.ptp(data.states[:, : layout.named], axis=0) == 0
        floored = np.maximum(spreads, FITTING.least_seasonal_spread * spreads.max(axis=0))
        spreads = np.where(is_constant | ~spreads.any(axis=0), 1.0, floored)
        if (spreads.max(axis=0) < FITTING.seasonal_ratio * spreads.min(axis=0)).all():
            return None

        def whole(table: np.ndarray, of_clock: float) -> Tensor:
            history = [np.roll(table, lag, axis=0) for lag in range(layout.lags)]
            return torch.tensor(np.hstack([*history, np.full((len(table), 1), of_clock)]))

        return cls(whole(levels, 0.0), whole(spreads, 1.0))

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> Self | None:
        return cls(*torch.tensor(arrays["seasons"])) if "seasons" in arrays else None

    def arrays(self) -> dict[str, np.ndarray]:
        return {"seasons": torch.stack(list(self)).numpy()}

    def at(self, states: Tensor, ahead: int = 0) -> tuple[Tensor, Tensor]:
        """The levels and the spreads so many steps after each state."""
        times = (states[..., -1].round().long() + ahead) % len(self.levels)
        return self.levels[times], self.spreads[times]

    def scores(self, states: Tensor) -> Tensor:
        levels, spreads = self.at(states)
        return (states - levels) / spreads

    def scored(self, data: Transitions) -> Transitions:
        """Steps in standard scores. Columns that stand still in `data` do so here too."""
        states, scored = torch.tensor(data.states), data[:]
        levels, spreads = (each.numpy() for each in self.at(states, ahead=1))
        scored.states = self.scores(states).numpy()
        moves = (data.next_states != data.states).any(axis=0)
        scored.next_states = np.where(moves, (data.next_states - levels) / spreads, scored.states)
        return scored
