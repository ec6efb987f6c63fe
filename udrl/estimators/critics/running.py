"""A quadratic critic that follows a changing policy."""

import math
from typing import NamedTuple

import numpy as np

from udrl.core.chains.eventful import EventLoop
from udrl.estimators.critics.equations import ChannelCritic, ChannelEquations
from udrl.estimators.critics.settings import VALUES


class RunningCritic(NamedTuple):
    critic: ChannelCritic
    equations: ChannelEquations
    #: The states that it has seen, now and when it was last solved.
    seen: int = 0
    solved_at: int = 0
    #: How many solutions in a row have been skipped.
    skips: int = 0


def informed_critic(old: RunningCritic | None, chain: EventLoop, states: np.ndarray) -> RunningCritic:
    """The old critic updated with these states, or a first one that is fitted to them."""
    if old is None:
        equations = ChannelEquations.of(chain, chain.f, states)
        return RunningCritic(equations.critic(chain), equations)
    features = old.equations.features
    states = states[:: math.ceil(len(states) * features**2 / VALUES.update_products)]
    memory = max(VALUES.least_memory, VALUES.remembered_share * old.seen)
    equations = old.equations.added(chain, chain.f, states, kept=math.exp(-len(states) / memory))
    new = old._replace(equations=equations, seen=old.seen + len(states))
    # Solving waits until there is something new, and until it takes less time than adding has.
    if new.seen - new.solved_at < max(VALUES.new_share * memory, 4 * features):
        return new
    critic = equations.critic(chain)
    assert critic.gains is not None and old.critic.gains is not None
    compared = states[: VALUES.compared_states]
    before, after = old.critic.gains.at(compared), critic.gains.at(compared)
    has_leapt = np.linalg.norm(after - before) > VALUES.largest_change * np.linalg.norm(before)
    if has_leapt and old.skips < VALUES.most_skips:
        return new._replace(solved_at=new.seen, skips=old.skips + 1)
    return new._replace(critic=critic, solved_at=new.seen, skips=0)
