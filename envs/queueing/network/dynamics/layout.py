"""What a network's state holds.

First come the jobs of each class, which are all that a policy sees. Then come each class's jobs in every phase of
service but the first, and last the phase of each arrival stream that has several.
"""

from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from udrl.envs.queueing.network.dynamics.phases import coxian
from udrl.envs.queueing.network.spec import NetworkSpec

#: In place of the coordinate of a phase that the state does not hold.
IMPLIED = -1
#: The type of a position in a compiled table. It is unsigned, which spares numba the check for a negative index.
INDEX = np.uint32


class Cell(NamedTuple):
    """The servers of one activity that work on jobs in one phase."""

    activity: int
    phase: int


class Layout:
    def __init__(self, spec: NetworkSpec) -> None:
        self._buffers, classes = spec.buffers, len(spec.classes)
        #: Per class: the law of a service time, and of a gap between arrivals. Both have mean 1.
        self.services = [coxian(scv) for scv in spec.service_scvs]
        self.gaps = [coxian(scv) for scv in spec.arrival_scvs]

        bounds = list(accumulate((law.phases - 1 for law in self.services), initial=classes))
        #: Per class: the coordinates that count its jobs in phases 1, 2 and so on.
        self.later_phases = [range(first, end) for first, end in pairwise(bounds)]
        phased_streams = [k for k in spec.streams.tolist() if self.gaps[k].phases > 1]
        #: The coordinate with the phase of each stream that has several, by its class.
        self.gap_coordinates = {k: coordinate for coordinate, k in enumerate(phased_streams, bounds[-1])}
        self.size = bounds[-1] + len(phased_streams)

        #: They go by team, then by class, and then in the order in which the activities get jobs.
        self.cells = [
            Cell(a, phase)
            for a in spec.by_team(spec.in_turn)
            for phase in range(self.services[spec.activity_classes[a]].phases)
        ]

    def coordinate(self, k: int, phase: int) -> int:
        """Where the state counts the jobs of class k in this phase."""
        return self.later_phases[k][phase - 1] if phase else IMPLIED

    def nearest_states(self, points: np.ndarray) -> np.ndarray:
        states, classes = points.clip(0), len(self.services)
        states[:, :classes] = unplaced = np.minimum(states[:, :classes], self._buffers)
        for k, coordinates in enumerate(self.later_phases):
            for coordinate in coordinates:
                states[:, coordinate] = np.minimum(states[:, coordinate], unplaced[:, k])
                unplaced[:, k] -= states[:, coordinate]
        for k, coordinate in self.gap_coordinates.items():
            states[:, coordinate] = np.minimum(states[:, coordinate], self.gaps[k].phases - 1)
        return states
