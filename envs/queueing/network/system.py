"""What every queueing network has, whichever of the two forms of dynamics it runs on.

Service is preemptive, and a step is one tick of a clock that is at least as fast as all events together.
"""

import copy
from abc import abstractmethod
from typing import NamedTuple, Self

import numpy as np
import torch
from gymnasium import spaces

from udrl.core.abilities import Controls
from udrl.core.channels import Channels
from udrl.core.moves import Increments
from udrl.core.system import IncrementSystem
from udrl.envs.queueing.network.blocking import Deadlock, Walkers, find_deadlock, rerouting_doubts
from udrl.envs.queueing.network.choices import Choices
from udrl.envs.queueing.network.spec import NO_ACTIVITY, ROUNDING, UNLIMITED, NetworkSpec
from udrl.errors import UnstableError
from udrl.support.spaces import box

# The stable start spreads at least this much of a server's time over all its options.
_LEAST_SPARE_TIME = 0.01
# A rate can only rise at the expense of doing nothing, so its score needs steps in which nothing happens.
_SLACK_FOR_RATE_GRADIENTS = 0.25
_STATES_AT_ONCE = 1 << 15


class Effort(NamedTuple):
    """What a network's dynamics say of a batch of states. Rates are per unit of time."""

    busy: np.ndarray  # [batch, activities]: servers
    endings: np.ndarray  # [batch, classes]: the rate at which services end, even if the job cannot move on
    arrivals: np.ndarray  # [batch, classes]
    abandonments: np.ndarray  # [batch, classes]


class Traffic(NamedTuple):
    """Expectations over the policy, in each of a batch of states. Rates are per unit of time.

    All are [batch, classes] but `busy`, which is [batch, servers].
    """

    jobs: np.ndarray
    #: Those without a server. No server works on a class that is blocked.
    waiting: np.ndarray
    #: From outside, the lost ones included.
    arrivals: np.ndarray
    losses: np.ndarray
    #: Arrivals that are admitted, and jobs that are routed in from any class, its own included.
    entries: np.ndarray
    #: Services after which the job moves on.
    completions: np.ndarray
    abandonments: np.ndarray
    busy: np.ndarray


class Network(IncrementSystem):
    """A state begins with the jobs of each class, which are all that a policy sees."""

    is_built_in = True
    #: Per channel: whether it belongs to a stream of arrivals.
    _is_arrival: np.ndarray

    def __init__(self, spec: NetworkSpec, choices: Choices | None = None) -> None:
        self.spec, self.choices = spec, choices or Choices(spec)
        highest = spec.buffers if (spec.buffers < UNLIMITED).all() else np.inf
        self.observation_space = box(0, highest, (len(spec.classes),), np.int64)
        self.action_space = spaces.MultiDiscrete(self.choices.sizes)
        #: The classes that arrive from outside.
        self.streams = np.flatnonzero(spec.arrival_rates)
        #: The classes that abandon.
        self.impatient = np.flatnonzero(spec.abandonment_rates)
        rates = spec.arrival_rates[self.streams], spec.activity_rates, spec.abandonment_rates[self.impatient]
        self.rates = torch.from_numpy(np.concatenate(rates))
        self._levels = self._mask_levels()
        self._slack = 0.0
        self._listed_for: tuple[bytes, float] | None = None

    @property
    @abstractmethod
    def clock_rate(self) -> float:
        """Steps per unit of time."""

    @abstractmethod
    def channel_rates(self, states: np.ndarray, controls: torch.Tensor) -> torch.Tensor: ...

    @abstractmethod
    def _list_channels(self) -> Channels: ...

    @abstractmethod
    def _effort(self, states: np.ndarray, controls: torch.Tensor) -> Effort: ...

    def channels(self) -> Channels:
        fingerprint = self.rates.detach().numpy().tobytes(), self._slack  # an optimizer may change the rates
        if fingerprint != self._listed_for:
            self._channels, self._listed_for = self._list_channels(), fingerprint
        return self._channels

    @torch.no_grad()
    def traffic(self, states: np.ndarray, controls: torch.Tensor) -> Traffic:
        """What goes on in these states, when each option is taken with its probability in `controls`."""
        spec, jobs = self.spec, self.observe(states)
        busy, endings, arrivals, abandonments = self._effort(states, controls)
        has_room, returns = jobs < spec.buffers, spec.routing.diagonal()
        return Traffic(
            jobs=jobs.astype(np.float64),
            waiting=(jobs - busy @ np.eye(len(spec.classes))[spec.activity_classes]).clip(0),
            arrivals=arrivals,
            losses=arrivals * ~has_room,
            entries=(arrivals + endings @ spec.onward) * has_room + endings * returns,
            completions=endings * (spec.exits + returns + has_room @ spec.onward.T),
            abandonments=abandonments,
            busy=busy @ np.eye(len(spec.servers))[spec.activity_servers],
        )

    def rate_names(self) -> list[tuple[str | None, str]]:
        """(server, class) for each of `rates` but those of abandonment, which come last. Streams have no server."""
        spec = self.spec
        arrivals = [(None, spec.classes[k]) for k in self.streams]
        services = [(spec.servers[each.server], spec.classes[each.job_class]) for each in spec.activities]
        return [*arrivals, *services]

    def parameters(self) -> list[torch.Tensor]:
        return [self.rates]

    def differentiable(self) -> Self:
        twin = copy.copy(self)
        twin.rates = torch.nn.Parameter(self.rates.detach().clone())
        twin._slack = _SLACK_FOR_RATE_GRADIENTS
        twin.moves = Increments(self.moves.increments, self.moves.fits_table)
        return twin

    def check_stability(self, control: np.ndarray | None) -> None:
        load, shares = self.spec.allocation
        if load >= 1 - ROUNDING:
            busy = np.bincount(self.spec.activity_servers, shares)
            raise UnstableError(
                f"The network is unstable under every policy: however the work is shared, its load is {load:.4g} "
                f"(servers.{self.spec.servers[busy.argmax()]} is the busiest). Raise the rates or a count, or "
                "lower an arrival_rate, until the load is below 1."
            )

    def check_for_jams(self, controls: Controls) -> None:
        if deadlock := self._deadlock(controls):
            deadlock.check_stability()

    @torch.no_grad()
    def doubts(self, controls: Controls, states: np.ndarray, weights: np.ndarray) -> list[str]:
        spec, jobs = self.spec, self.observe(states)
        if not spec.onward[:, spec.buffers < UNLIMITED].any():
            return []
        if deadlock := self._deadlock(controls):
            return [deadlock.doubt(jobs, weights)]
        parts = np.array_split(states, 1 + len(states) // _STATES_AT_ONCE)
        endings = np.concatenate([self._effort(part, controls(part)).endings for part in parts])
        return rerouting_doubts(spec, jobs, weights[:, None] * endings)

    def _deadlock(self, controls: Controls) -> Deadlock | None:
        def rates(states: np.ndarray) -> np.ndarray:
            with torch.no_grad():
                return self.channel_rates(states, controls(states)).numpy()

        return find_deadlock(Walkers(self.spec, self.channels(), self._is_arrival, rates), self.start)

    def useful_options(self, observations: np.ndarray) -> np.ndarray:
        classes = self.choices.classes
        is_open = (observations[:, classes] > self._levels) & ~self.spec.blocked(observations)[:, classes]
        return is_open | (np.array(self.choices.options) == NO_ACTIVITY)

    def action_masks(self) -> tuple[np.ndarray, np.ndarray]:
        return self.choices.classes.clip(0), self._levels

    def option_blockers(self) -> list[list[int]]:
        pairs = self.spec.blocking_pairs.tolist()
        options = enumerate(self.choices.classes)
        return [[option, full, buffer] for option, own in options for k, full, buffer in pairs if k == own]

    def starting_weights(self) -> np.ndarray:
        """Serve in proportion to the queues. Servers that share classes split their time by the load's plan."""
        options = np.array(self.choices.options)
        weights = np.zeros((len(options), len(self.spec.classes) + 1))
        weights[:, -1] = self.choices.held_logits
        serves = options != NO_ACTIVITY
        if len(self.spec.activities) == len(self.spec.classes):
            weights[serves, self.choices.classes[serves]] = 1.0
            return weights
        load, shares = self.spec.allocation
        # Each option also gets an even part of half of its server's spare time, so that none is ruled out.
        own_options = np.repeat(self.actions.sizes, self.actions.sizes)
        spare = max(1 - load, _LEAST_SPARE_TIME) / (2 * own_options)
        weights[:, -1] += np.log(np.where(serves, shares[options], 0.0) + spare)
        return weights

    def _mask_levels(self) -> np.ndarray:
        """Per option: the jobs that go to faster servers that serve nothing else. Idling is never masked."""
        spec, levels = self.spec, {NO_ACTIVITY: -np.inf}
        for claims in spec.claims:
            taken = 0
            for a in claims:
                levels[a], server = taken, spec.activities[a].server
                if len(spec.skills[server]) == 1 and not spec.may_idle[server]:
                    taken += spec.counts[server]
        return np.array([levels[a] for a in self.choices.options], np.float64)


def move_increments(channels: Channels) -> np.ndarray:
    """Each outcome is followed by a move that stays put, and last comes one more."""
    increments = np.zeros((2 * len(channels.owners) + 1, channels.increments.shape[1]))
    increments[:-1:2] = channels.increments
    return increments
