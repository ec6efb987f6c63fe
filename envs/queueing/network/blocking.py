"""What a full buffer does beyond making jobs wait: it changes the routing, and under a poor policy it jams.

A job whose next buffer is full stays, is served again, and draws its destination again. Every class has a way
out, so some job can always move. Only a policy that will not move it makes a deadlock.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from udrl.core.channels import Channels
from udrl.core.couplings import choose
from udrl.envs.queueing.network.spec import UNLIMITED, NetworkSpec
from udrl.errors import CouplingError, UnstableError

#: A real share may differ by this much from the description's without a warning.
_TOLERATED_SHIFT = 0.01
_WALKERS = 128
# A walk has this many steps for each place in the buffers that block, within these limits.
_STEPS_PER_PLACE, _FEWEST_STEPS, _MOST_STEPS = 6, 64, 2000
# Each walker has its own taste in events, with logarithms of this spread. Arrivals get a lead, to fill buffers.
_TASTE_SPREAD, _ARRIVALS_LEAD = 3.0, 2.0
# A policy may wait for a queue to grow, so it is also shown up to 2 to this power of extra arrivals.
_LARGEST_BURST_POWER = 20
# A long run is in a deadlock if its buffer is full for this share of the time.
_NEARLY_ALWAYS = 0.99


def rerouting_doubts(spec: NetworkSpec, jobs: np.ndarray, endings: np.ndarray) -> list[str]:
    """`endings` is [states, classes]: the rate at which services end, times the state's share of the time."""
    # The last column is for the jobs that leave, or return to their own class. They always can.
    described = np.column_stack([spec.onward, spec.exits + spec.routing.diagonal()])
    flows = described * (endings.T @ np.column_stack([jobs < spec.buffers, np.ones(len(jobs))]))
    doubts = []
    for k in np.flatnonzero(flows.any(axis=1)):
        shares = flows[k] / flows[k].sum()
        if abs(described[k] - shares).max() > _TOLERATED_SHIFT:
            j = np.argmax(described[k] - shares)
            origin, target = spec.classes[k], spec.classes[j]
            doubts.append(
                f"classes.{origin}.routing.{target} is {spec.onward[k, j]:.3g}, but the real share is about "
                f"{shares[j]:.3f}: a job that finds {target} full is served again, and draws its route again. To keep "
                f"the share, raise classes.{target}.buffer, or route to a class of its own that feeds only {target}."
            )
    return doubts


class Deadlock(NamedTuple):
    spec: NetworkSpec
    jobs: np.ndarray
    #: The class whose buffer stays full.
    full: int

    def check_stability(self) -> None:
        spec = self.spec
        is_stuck = _blocked_jobs(spec, self.jobs[None])[0]
        if (is_stuck & (spec.buffers == UNLIMITED) & (spec.abandonment_rates == 0)).any():
            raise UnstableError(self._message("The queue behind it then grows for ever."))

    def doubt(self, jobs: np.ndarray, weights: np.ndarray) -> str:
        """What to say of a result from these states. If they have missed the deadlock, there is no result."""
        if weights @ (jobs[:, self.full] >= self.spec.buffers[self.full]) < _NEARLY_ALWAYS:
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


class Walkers:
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

    def tastes(self) -> np.ndarray:
        """[walkers, channels]"""
        noise = self.rng.standard_normal((_WALKERS, self._channels.size))
        return np.exp(_TASTE_SPREAD * noise + _ARRIVALS_LEAD * self.is_arrival)

    def step(self, states: np.ndarray, tastes: np.ndarray) -> np.ndarray:
        """A state stays as it is if no event with a taste above 0 can happen there."""
        weights = tastes * (self._rates(states) > 0)
        moving = np.flatnonzero(weights.any(axis=1))
        chances = weights[moving] / weights[moving].sum(axis=1, keepdims=True)
        following = states.copy()
        following[moving] += self._channels.draw(choose(chances, self.rng.random(len(moving))), self.rng)
        return following


def find_deadlock(walkers: Walkers, start: np.ndarray) -> Deadlock | None:
    """Fill the buffers, stop the arrivals and see what stays blocked, and then see whether arrivals free that."""
    spec = walkers.spec
    if not spec.blockers.any():
        return None
    places = spec.buffers[spec.blockers.any(axis=0)].sum(dtype=np.float64)
    steps = int(np.clip(_STEPS_PER_PLACE * places, _FEWEST_STEPS, _MOST_STEPS))
    states, tastes = np.tile(start, (_WALKERS, 1)), walkers.tastes()
    for _ in range(steps):
        states = walkers.step(states, tastes)
    standstill = _standstill(walkers, states, steps)
    return None if standstill is None else _lasting(walkers, standstill, steps)


def _standstill(walkers: Walkers, states: np.ndarray, steps: int) -> np.ndarray | None:
    """A state that one of these drains to, in which jobs are blocked and nothing moves."""
    for _ in range(_STEPS_PER_PLACE * steps):
        states = states[_blocked_jobs(walkers.spec, states).any(axis=1)]
        if len(states) == 0:
            return None
        before, states = states, walkers.step(states, ~walkers.is_arrival)
        if (is_still := (states == before).all(axis=1)).any():
            return states[is_still][states[is_still].sum(axis=1).argmin()]
    return None


def _lasting(walkers: Walkers, standstill: np.ndarray, steps: int) -> Deadlock | None:
    spec, size = walkers.spec, len(walkers.spec.classes)
    stays_full = spec.blockers[_blocked_jobs(spec, standstill[None])[0]].any(axis=0)
    bursts = 2 ** walkers.rng.integers(_LARGEST_BURST_POWER, size=(_WALKERS, size))
    bursts *= (spec.arrival_rates > 0) & (walkers.rng.random(bursts.shape) < 0.5)
    states, tastes = np.tile(standstill, (_WALKERS, 1)), walkers.tastes()
    states[:, :size] = np.minimum(states[:, :size] + bursts, spec.buffers)
    for _ in range(steps):
        states = walkers.step(states, tastes)
        stays_full &= (states[:, :size] >= spec.buffers).all(axis=0)
        if not stays_full.any():
            return None
    # In a line of full buffers, the one to serve is the one that is not blocked itself.
    is_blocked = spec.blocked(standstill[None, :size])[0]
    return Deadlock(
        spec, standstill[:size], min(np.flatnonzero(stays_full).tolist(), key=is_blocked.__getitem__)
    )


def _blocked_jobs(spec: NetworkSpec, states: np.ndarray) -> np.ndarray:
    jobs = states[:, : len(spec.classes)]
    return spec.blocked(jobs) & (jobs > 0)
