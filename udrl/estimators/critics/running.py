"""A quadratic critic that follows a changing policy."""

import math
from typing import NamedTuple

import numpy as np

from udrl.core.chains.eventful import EventLoop
from udrl.estimators.critics.equations import ChannelCritic, Equations

# It remembers at least so many states, and this share of all that it has seen, since a policy settles.
_LEAST_MEMORY, _REMEMBERED_SHARE = 40_000, 0.15
# The most to spend on the states of one update.
_PRODUCTS = 3e8
# A long excursion can leave the equations nearly singular for a while. A solution whose gains move by
# more than this share is passed over, though only so many times in a row.
_LARGEST_CHANGE, _MOST_PASSES = 0.5, 8
_COMPARED_STATES = 64
_NEW_SHARE = 0.05


class RunningCritic(NamedTuple):
    critic: ChannelCritic
    equations: Equations
    seen: int = 0
    solved_at: int = 0  # the states that it had seen then
    passes: int = 0


def informed_critic(old: RunningCritic | None, chain: EventLoop, states: np.ndarray) -> RunningCritic:
    """A first one from these states, or else the old one after them."""
    if old is None:
        equations = Equations.of(chain, chain.f, states)
        return RunningCritic(equations.critic(chain), equations)
    features = old.equations.features
    states = states[:: math.ceil(len(states) * features**2 / _PRODUCTS)]
    memory = max(_LEAST_MEMORY, _REMEMBERED_SHARE * old.seen)
    equations = old.equations.added(chain, chain.f, states, kept=math.exp(-len(states) / memory))
    new = old._replace(equations=equations, seen=old.seen + len(states))
    # Solving waits until there is something new, and until it takes less time than adding has.
    if new.seen - new.solved_at < max(_NEW_SHARE * memory, 4 * features):
        return new
    critic = equations.critic(chain)
    assert critic.gains is not None and old.critic.gains is not None
    before, after = (gains.at(states[:_COMPARED_STATES]) for gains in (old.critic.gains, critic.gains))
    if (
        np.linalg.norm(after - before) > _LARGEST_CHANGE * np.linalg.norm(before)
        and old.passes < _MOST_PASSES
    ):
        return new._replace(solved_at=new.seen, passes=old.passes + 1)
    return new._replace(critic=critic, solved_at=new.seen, passes=0)
