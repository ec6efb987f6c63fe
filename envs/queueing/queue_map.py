"""The policy map of a queueing system: the probability of one option, over two queues."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from udrl.core.policy_maps import PolicyView, plane
from udrl.support.plotting import new_figure

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# An axis runs this many times as far as the longest queue that was seen, and over at least so many jobs.
_REACH, _FEWEST_JOBS = 1.5, 10


class QueueMap(NamedTuple):
    figure: "Figure"
    axes: "Axes"
    #: [height, width, d]: the state in each cell.
    states: np.ndarray


def queue_map(
    policy: PolicyView, labels: list[str], option: int, across: int, up: int, title: str
) -> QueueMap:
    """`across` and `up` are the classes on the axes. The other queues are at their medians."""
    longest = policy.visited.max(axis=0)[[across, up]]
    width, height = np.maximum(_REACH * longest, _FEWEST_JOBS).astype(int)
    states = plane(policy.visited, across, np.arange(width), up, np.arange(height))
    shares = policy.probabilities(states)[:, option].reshape(height, width)
    figure, axes = new_figure(f"jobs: {labels[across]}", f"jobs: {labels[up]}", title)
    figure.colorbar(axes.imshow(shares, origin="lower", aspect="auto", cmap="Blues", vmin=0, vmax=1))
    return QueueMap(figure, axes, states.reshape(height, width, -1))
