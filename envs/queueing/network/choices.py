"""What a network's action is made of.

A single server makes one choice, among its classes and perhaps idling. A pool makes several, one per round,
and so puts its classes in order.
"""

import numpy as np

from udrl.envs.queueing.network.settings import NETWORK
from udrl.envs.queueing.network.spec import NO_ACTIVITY, OUTSIDE, NetworkSpec

#: A lead of this much in logits makes a choice certain.
CERTAIN = 1024.0


class Choices:
    """They go server by server. Options are numbered through all of them."""

    def __init__(self, spec: NetworkSpec) -> None:
        #: Per choice: whose it is, its place among that server's, and how many options it has.
        self.servers: list[int] = []
        self.rounds: list[int] = []
        self.sizes: list[int] = []
        #: Per option: its activity, or NO_ACTIVITY for idling.
        self.options: list[int] = []
        for server, own in enumerate(spec.skills):
            options = own + [NO_ACTIVITY] * spec.may_idle[server]
            # The last option needs no choice, and each class that is served takes at least one server.
            for turn in range(max(1, min(len(options) - 1, spec.counts[server]))):
                self.servers.append(server)
                self.rounds.append(turn)
                self.sizes.append(len(options))
                self.options += options
        self.first_options = np.cumsum([0, *self.sizes])
        #: Per option: its class, or OUTSIDE for idling.
        self.classes = np.array(
            [OUTSIDE if a == NO_ACTIVITY else spec.activities[a].job_class for a in self.options]
        )
        #: Per option: it is of use only while its class has more jobs than this.
        self.mask_levels = self._mask_levels(spec)
        #: Per choice: whether our own policies may leave it to chance.
        self.is_free = np.ones(len(self.sizes), bool)
        #: Roughly how many times as long an event then takes.
        self.slowdown = 1.0
        if not spec.is_plain:
            self._limit_chance(spec.teams)
        #: Per option: logits that hold each of the other choices to the order of urgency. The free ones have 0.
        self.held_logits = self._held_logits(by_urgency(spec))

    def _mask_levels(self, spec: NetworkSpec) -> np.ndarray:
        """The jobs that go to faster servers that serve nothing else. Idling is never masked."""
        levels = {NO_ACTIVITY: -np.inf}
        for claims in spec.claims:
            taken = 0
            for a in claims:
                levels[a], server = taken, spec.activities[a].server
                if len(spec.skills[server]) == 1 and not spec.may_idle[server]:
                    taken += spec.counts[server]
        return np.array([levels[a] for a in self.options], np.float64)

    def _limit_chance(self, teams: np.ndarray) -> None:
        """Keep the joint choices of each team few enough to sum over at every event."""
        joint_choices = np.ones(teams.max() + 1)
        for choice in np.argsort(self.rounds, kind="stable"):
            team = teams[self.servers[choice]]
            self.is_free[choice] = joint_choices[team] * self.sizes[choice] <= NETWORK.most_joint_choices
            if self.is_free[choice]:
                joint_choices[team] *= self.sizes[choice]
        self.slowdown += (joint_choices - 1).sum() / NETWORK.joint_choices_per_event

    def _held_logits(self, urgent_first: list[int]) -> np.ndarray:
        """Round r prefers the server's r-th class, and then the later ones. Idling comes last."""
        logits, precedence = np.zeros(len(self.options)), [*urgent_first, NO_ACTIVITY]
        for choice in np.flatnonzero(~self.is_free):
            own = slice(*self.first_options[choice : choice + 2])
            places = np.argsort([precedence.index(a) for a in self.options[own]]).argsort()
            logits[own] = -CERTAIN * ((places - self.rounds[choice]) % self.sizes[choice])
        return logits


def by_urgency(spec: NetworkSpec) -> list[int]:
    """All activities, by waiting cost × rate. Equals go in the order in which they get jobs."""
    urgencies = spec.waiting_costs[spec.activity_classes] * spec.activity_rates
    return sorted(spec.in_turn, key=lambda a: -urgencies[a])
