"""History and the clock move exactly, so no family models them.

A family is given steps in which those columns stand still, and `Layout.following` then moves them.
"""

import numpy as np

from udrl.learned.data.layout import Layout
from udrl.learned.data.transitions import Transitions


def held(layout: Layout, states: np.ndarray, next_states: np.ndarray) -> np.ndarray:
    """The next states as a family sees them."""
    return np.hstack([next_states[:, : layout.named], states[:, layout.named :]])


def advanced(layout: Layout, states: np.ndarray, drawn: np.ndarray) -> np.ndarray:
    """The reverse of `held`: the next states that a family's draws stand for."""
    return layout.following(states, drawn[:, : layout.named])


def more_state(layout: Layout) -> str:
    """The advice for a model that remembers too little. It names only the options that are left to try."""
    clock = ', or a clock with cycle="day" or a number of steps' * (layout.period is None)
    order = " If the rows have gaps or are out of order, name their column with time=." * (
        layout.step_seconds is None
    )
    return f"The state may lack a column: add history with lags={layout.lags + 1}{clock}.{order}"


def held_steps(data: Transitions) -> Transitions:
    """The data as a family sees them."""
    if data.layout.width == data.layout.named:
        return data
    steps = data[:]
    steps.next_states = held(data.layout, data.states, data.next_states)
    return steps
