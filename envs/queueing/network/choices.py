"""What a network's action is made of.

A single server makes one choice, among its classes and perhaps idling. A pool makes several, one per round,
and so puts its classes in order.
"""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from udrl.envs.queueing.network.spec import NO_ACTIVITY, OUTSIDE, NetworkSpec

# The rates under a random policy are a sum over the joint choices of a team. Our own policies keep to this many.
_MOST_JOINT_CHOICES = 512
# Summing over this many takes as long as the rest of an event.
_JOINT_CHOICES_PER_EVENT = 4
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
        #: Per server: a number that it shares with those that it is linked to by common classes.
        self.teams = _teams(spec)
        #: Per choice: whether our own policies may leave it to chance.
        self.is_free = np.ones(len(self.sizes), bool)
        #: Roughly how many times as long an event then takes.
        self.slowdown = 1.0
        if not spec.is_plain:
            self._limit_chance()
        #: Per option: logits that hold each of the other choices to the order of urgency. The free ones have 0.
        self.held_logits = self._held_logits(by_urgency(spec))

    def _limit_chance(self) -> None:
        joint_choices = np.ones(self.teams.max() + 1)
        for choice in np.argsort(self.rounds, kind="stable"):
            team = self.teams[self.servers[choice]]
            self.is_free[choice] = joint_choices[team] * self.sizes[choice] <= _MOST_JOINT_CHOICES
            if self.is_free[choice]:
                joint_choices[team] *= self.sizes[choice]
        self.slowdown += (joint_choices - 1).sum() / _JOINT_CHOICES_PER_EVENT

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
    in_turn = [a for claims in spec.claims for a in claims]
    urgencies = spec.waiting_costs[spec.activity_classes] * spec.activity_rates
    return sorted(in_turn, key=lambda a: -urgencies[a])


def _teams(spec: NetworkSpec) -> np.ndarray:
    places = spec.activity_servers, spec.activity_classes
    skills = coo_array((np.ones(len(spec.activities)), places)).tocsr()
    return connected_components(skills @ skills.T, directed=False)[1]
