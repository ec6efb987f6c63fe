"""A quadratic critic that follows a changing policy."""

import math
from typing import NamedTuple

import numpy as np

from udrl.core.chains.eventful import EventLoop
from udrl.estimators.critics.equations import ChannelCritic, Equations

# The states that it remembers, and the most products to spend on those of one update.
_MEMORY, _PRODUCTS = 50_000, 4e8
# A long excursion can leave the equations nearly singular for a while. A solution whose gains move by
# more than this share is passed over, though only so many times in a row.
_LARGEST_CHANGE, _MOST_PASSES = 0.5, 20
_COMPARED_STATES = 64


class RunningCritic(NamedTuple):
    critic: ChannelCritic
    equations: Equations
    unsolved: int = 0  # states that were added since they were last solved
    passes: int = 0


def informed_critic(old: RunningCritic | None, chain: EventLoop, states: np.ndarray) -> RunningCritic:
    """A first one from these states, or else the old one after them."""
    if old is None:
        equations = Equations.of(chain, chain.f, states)
        return RunningCritic(equations.critic(chain), equations)
    features = old.equations.features
    states = states[:: math.ceil(len(states) * features**2 / _PRODUCTS)]
    equations = old.equations.added(chain, chain.f, states, kept=math.exp(-len(states) / _MEMORY))
    if old.unsolved + len(states) < 4 * features:  # solving would take longer than adding has
        return old._replace(equations=equations, unsolved=old.unsolved + len(states))
    critic = equations.critic(chain)
    assert critic.gains is not None and old.critic.gains is not None
    before, after = (gains.at(states[:_COMPARED_STATES]) for gains in (old.critic.gains, critic.gains))
    if (
        np.linalg.norm(after - before) > _LARGEST_CHANGE * np.linalg.norm(before)
        and old.passes < _MOST_PASSES
    ):
        return RunningCritic(old.critic, equations, passes=old.passes + 1)
    return RunningCritic(critic, equations)
