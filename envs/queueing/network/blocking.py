"""What a full buffer does beyond making jobs wait: it changes the routing, and under a poor policy it jams.

A job whose next buffer is full stays, is served again, and draws its destination again. Every class has a way
out, so some job can always move. Only a policy that will not move it makes a deadlock.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from udrl.core.channels import Channels
from udrl.core.couplings import choose
from udrl.envs.queueing.network.settings import NETWORK
from udrl.envs.queueing.network.spec import NetworkSpec
from udrl.errors import CouplingError, UnstableError


def rerouting_warnings(spec: NetworkSpec, jobs: np.ndarray, endings: np.ndarray) -> list[str]:
    """`endings` is [states, classes]: the rate at which services end, times the state's share of the time."""
    # The last column is for the jobs that leave, or return to their own class. They always can.
    described = np.column_stack([spec.onward, spec.exits + spec.routing.diagonal()])
    flows = described * (endings.T @ np.column_stack([jobs < spec.buffers, np.ones(len(jobs))]))
    messages = []
    for k in np.flatnonzero(flows.any(axis=1)):
        shares = flows[k] / flows[k].sum()
        if abs(described[k] - shares).max() > NETWORK.tolerated_share:
            j = np.argmax(described[k] - shares)
            origin, target = spec.classes[k], spec.classes[j]
            messages.append(
                f"classes.{origin}.routing.{target} is {spec.onward[k, j]:.3g}, but the real share is about "
                f"{shares[j]:.3f}: a job that finds {target} full is served again, and draws its route again. To keep "
                f"the share, raise classes.{target}.buffer, or route to a class of its own that feeds only {target}."
            )
    return messages


class Deadlock(NamedTuple):
    spec: NetworkSpec
    jobs: np.ndarray
    #: The class whose buffer stays full.
    full: int

    def check_stability(self) -> None:
        if (_blocked_jobs(self.spec, self.jobs[None])[0] & self.spec.may_grow).any():
            raise UnstableError(self._message("The queue behind it then grows for ever."))

    def warning(self, jobs: np.ndarray, weights: np.ndarray) -> str:
        """What to say of a result from these states. If they have missed the deadlock, there is no result."""
        if weights @ (jobs[:, self.full] < self.spec.buffers[self.full]) > NETWORK.tolerated_share:
            raise CouplingError(
                self._message("It decides the long-run cost, but is too rare for this call to measure.")
            )
        return self._message("The long-run cost is that of the jam.")

    def _message(self, consequence: str) -> str:
        name = self.spec.classes[self.full]
        return (
            f"The policy can reach a deadlock, such as the jobs {self.jobs}: {name} is full and blocks other jobs, "
            f"and no server moves it on. {consequence} Have the policy serve {name} then. action_masks() says "
            "which classes are blocked."
        )


class RandomWalks:
    """Chains that take any event that can happen, however seldom it does."""

    def __init__(
        self,
        spec: NetworkSpec,
        channels: Channels,
        is_arrival: np.ndarray,
        rates: Callable[[np.ndarray], np.ndarray],
    ) -> None:
        self.spec, self.is_arrival, self._channels, self._rates = spec, is_arrival, channels, rates
        self.rng = np.random.default_rng(0)

    def random_weights(self) -> np.ndarray:
        """[walks, channels]: each walk favours other events."""
        noise = self.rng.standard_normal((NETWORK.walks, self._channels.size))
        return np.exp(NETWORK.weight_spread * noise)

    def step(self, states: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """A state stays as it is if no event with a weight above 0 can happen there."""
        weights = weights * (self._rates(states) > 0)
        moving = np.flatnonzero(weights.any(axis=1))
        chances = weights[moving] / weights[moving].sum(axis=1, keepdims=True)
        following = states.copy()
        following[moving] += self._channels.draw(choose(chances, self.rng.random(len(moving))), self.rng)
        return following


def find_deadlock(walks: RandomWalks, start: np.ndarray) -> Deadlock | None:
    """Fill the buffers, stop the arrivals and see what stays blocked, and then see whether arrivals free that."""
    spec = walks.spec
    if len(spec.blocking_pairs) == 0:
        return None
    places = spec.buffers[np.unique(spec.blocking_pairs[:, 1])].sum(dtype=np.float64)
    # Enough to bring a job through all classes, and to fill the buffers that block.
    steps = int(min(NETWORK.events_per_job * (len(start) + places), NETWORK.longest_walk))
    states, weights = np.tile(start, (NETWORK.walks, 1)), walks.random_weights()
    for _ in range(steps):
        states = walks.step(states, weights)
    standstill = _standstill(walks, states, NETWORK.events_per_job * steps)
    return None if standstill is None else _lasting(walks, standstill, steps)


def _standstill(walks: RandomWalks, states: np.ndarray, steps: int) -> np.ndarray | None:
    """A state that one of these drains to, in which jobs are blocked and nothing moves."""
    for _ in range(steps):
        states = states[_blocked_jobs(walks.spec, states).any(axis=1)]
        if len(states) == 0:
            return None
        before, states = states, walks.step(states, ~walks.is_arrival)
        still = states[(states == before).all(axis=1)]
        if len(still):
            return still[still.sum(axis=1).argmin()]
    return None


def _lasting(walks: RandomWalks, standstill: np.ndarray, steps: int) -> Deadlock | None:
    """The deadlock, if one of the buffers that block at a standstill stays full whatever arrives."""
    spec, size = walks.spec, len(walks.spec.classes)
    origins, targets, _ = spec.blocking_pairs.T
    stays_full = np.zeros(size, bool)
    stays_full[targets[_blocked_jobs(spec, standstill[None])[0, origins]]] = True
    bursts = 2 ** walks.rng.integers(NETWORK.largest_burst_power, size=(NETWORK.walks, size))
    bursts *= (spec.arrival_rates > 0) & (walks.rng.random(bursts.shape) < 0.5)
    states, weights = np.tile(standstill, (NETWORK.walks, 1)), walks.random_weights()
    states[:, :size] = np.minimum(states[:, :size] + bursts, spec.buffers)
    for _ in range(steps):
        states = walks.step(states, weights)
        stays_full &= (states[:, :size] >= spec.buffers).all(axis=0)
        if not stays_full.any():
            return None
    # In a line of full buffers, the one to serve is the one that is not blocked itself.
    is_blocked = spec.blocked(standstill[None, :size])[0]
    full = min(np.flatnonzero(stays_full).tolist(), key=lambda k: is_blocked[k])
    return Deadlock(spec, standstill[:size], full)


def _blocked_jobs(spec: NetworkSpec, states: np.ndarray) -> np.ndarray:
    """[batch, classes]: whether the class has jobs, and they have nowhere to go."""
    jobs = states[:, : len(spec.classes)]
    return spec.blocked(jobs) & (jobs > 0)
