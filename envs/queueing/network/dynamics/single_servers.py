"""Who serves whom in a plain network.

A server is busy if it chose a class and the faster servers that chose it too have left it a job. So the classes do not
interact, and the mean over a random policy's choices has a recursion. `pools` gives the same means, but it goes through
the joint choices, which takes two or three times as long on small networks and grows exponentially with shared classes.
"""

from typing import NamedTuple

import numpy as np

from udrl.compiled.jit import inline
from udrl.envs.queueing.network.choices import Choices
from udrl.envs.queueing.network.dynamics.layout import INDEX, Layout
from udrl.envs.queueing.network.spec import NetworkSpec

_CELL = np.dtype([("option", INDEX), ("job_class", INDEX)])
_SHARED_CLASS = np.dtype([("job_class", INDEX), ("first_cell", INDEX), ("servers", INDEX)])


class SingleServers(NamedTuple):
    cells: np.ndarray
    shared_classes: np.ndarray  # those with several servers
    scratch_size: int

    @classmethod
    def of(cls, spec: NetworkSpec, choices: Choices, layout: Layout) -> "SingleServers":
        activities = [cell.activity for cell in layout.cells]
        cells = [(choices.options.index(a), spec.activity_classes[a]) for a in activities]
        shared = [
            (k, activities.index(claims[0]), len(claims))
            for k, claims in enumerate(spec.claims)
            if len(claims) > 1
        ]
        most_servers = max(map(len, spec.claims))
        return cls(np.array(cells, _CELL), np.array(shared, _SHARED_CLASS), most_servers * (most_servers + 1))


@inline
def _add_server(laws: np.ndarray, before: int, after: int, jobs: int, chance: float) -> float:
    """One step of the recursion, for a server that chooses the class with this chance.

    `laws[before + c]` is the chance that the faster servers take c jobs, for each c below `jobs`. The same with this
    server included is written from `after` on. Returns the chance that the faster ones leave it a job.
    """
    one_is_left = one_fewer = 0.0
    for c in range(jobs):
        own = laws[np.uintp(before + c)]
        laws[np.uintp(after + c)] = (1 - chance) * own + chance * one_fewer
        one_is_left += own
        one_fewer = own
    return one_is_left


@inline
def fill_busy(
    servers: SingleServers, available: np.ndarray, shares: np.ndarray, laws: np.ndarray, busy: np.ndarray
) -> None:
    """The chance that each cell is busy, when each option is taken with its probability in `shares`."""
    for c in range(len(servers.cells)):
        busy[c] = shares[servers.cells[c].option] * min(available[servers.cells[c].job_class], 1.0)
    for shared in servers.shared_classes:
        jobs = int(available[shared.job_class])
        if 0 < jobs < shared.servers:
            for c in range(jobs):
                laws[c] = c == 0
            for cell in range(shared.first_cell, shared.first_cell + shared.servers):
                busy[cell] *= _add_server(laws, 0, 0, jobs, busy[cell])


@inline
def fill_slopes(
    servers: SingleServers,
    available: np.ndarray,
    shares: np.ndarray,
    laws: np.ndarray,
    weights: np.ndarray,
    slopes: np.ndarray,
) -> None:
    """The gradient of weights · busy in the shares."""
    for c in range(len(servers.cells)):
        slopes[servers.cells[c].option] = weights[c] * min(available[servers.cells[c].job_class], 1.0)
    for shared in servers.shared_classes:
        cells, jobs = servers.cells[shared.first_cell :], int(available[shared.job_class])
        if 0 < jobs < shared.servers:
            for c in range(jobs):
                laws[c] = c == 0
            for n in range(shared.servers - 1):
                _add_server(laws, n * jobs, (n + 1) * jobs, jobs, shares[cells[n].option])
            # The mean weight of the busy servers after the n-th, if c jobs are gone by then.
            later = laws[shared.servers * jobs :]
            for c in range(jobs + 1):
                later[c] = 0.0
            for n in range(shared.servers - 1, -1, -1):
                option = cells[n].option
                slopes[option] = 0.0
                for c in range(jobs):
                    gain = weights[shared.first_cell + n] + later[c + 1] - later[c]
                    slopes[option] += laws[n * jobs + c] * gain
                    later[c] += shares[option] * gain
