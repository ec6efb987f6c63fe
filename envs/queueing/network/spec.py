"""A queueing network's description: checking it, and finding its load."""

import numbers
import os
from collections.abc import Callable, Mapping
from functools import cached_property, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from udrl.compiled.blocking import blocked
from udrl.envs.queueing.network.reading import read_toml
from udrl.errors import InputError
from udrl.support.tolerances import DOUBLE_ROUNDING
from udrl.support.validation import one_of, positive_number, real_number, whole_number

FORMAT_VERSION = 1
MOST_CLASSES = 64
MOST_SERVERS = 64
MOST_IN_POOL = 10_000
#: The range of a squared coefficient of variation. The least takes ten phases.
LEAST_SCV, MOST_SCV = 0.1, 20.0
#: The buffer of a class that has none.
UNLIMITED = np.iinfo(np.int64).max
#: Where arrivals come from and departures go.
OUTSIDE = -1
#: In place of an activity, for the option to idle.
NO_ACTIVITY = -1
_CLASS_KEYS = [
    "arrival_rate",
    "arrival_scv",
    "service_scv",
    "holding_cost",
    "routing",
    "buffer",
    "loss_cost",
    "abandonment_rate",
    "abandonment_cost",
]


class Activity(NamedTuple):
    """A server at work on a class. Both go by their position in the description."""

    server: int
    job_class: int
    rate: float


class NetworkSpec:
    """Arrays by class and server, from a TOML file or a mapping of the same shape."""

    def __init__(self, source: Any) -> None:
        if not isinstance(source, str | os.PathLike | Mapping):
            raise InputError(
                f"network={source!r} must be the path of a TOML file, or a dict of classes and servers."
            )
        description = source if isinstance(source, Mapping) else read_toml(Path(source))
        _table("the network", description, ["format_version", "classes", "servers"])
        if whole_number("format_version", description.get("format_version", 1)) > FORMAT_VERSION:
            raise InputError(
                f"format_version is above {FORMAT_VERSION}, the newest that this udrl reads. Upgrade udrl."
            )
        classes = _named(description, "classes", MOST_CLASSES)
        servers = _named(description, "servers", MOST_SERVERS)
        self.classes, self.servers = list(classes), list(servers)
        self._read_classes(classes)
        self._read_impatience_and_variability(classes)
        self._read_servers(servers)
        self._check_flows()
        #: Plain data that describes the same network.
        self.description = _plain(description)
        #: The classes that arrive from outside, and those that abandon.
        self.streams, self.impatient = (
            np.flatnonzero(self.arrival_rates),
            np.flatnonzero(self.abandonment_rates),
        )
        #: Per activity.
        self.activity_servers, self.activity_classes, self.activity_rates = map(
            np.array, zip(*self.activities, strict=True)
        )

    def _read_classes(self, classes: Mapping[str, Any]) -> None:
        size = len(classes)
        self.arrival_rates = np.zeros(size)
        self.holding_costs = np.ones(size)
        self.buffers = np.full(size, UNLIMITED)
        self.routing = np.zeros((size, size))
        for k, (name, entry) in enumerate(classes.items()):
            key = f"classes.{name}"
            _table(key, entry, _CLASS_KEYS)
            self.arrival_rates[k] = real_number(f"{key}.arrival_rate", entry.get("arrival_rate", 0), 0)
            self.holding_costs[k] = real_number(f"{key}.holding_cost", entry.get("holding_cost", 1), 0)
            if "buffer" in entry:
                self.buffers[k] = min(whole_number(f"{key}.buffer", entry["buffer"]), UNLIMITED)
            for target, share in _table(f"{key}.routing", entry.get("routing", {}), self.classes).items():
                self.routing[k, self.classes.index(target)] = real_number(f"{key}.routing.{target}", share, 0)
            if self.routing[k].sum() > 1 + DOUBLE_ROUNDING:
                raise InputError(
                    f"{key}.routing sums to {self.routing[k].sum():g}. Give probabilities that sum to at most 1; "
                    "the remaining jobs leave."
                )
        routed = self.routing.sum(axis=1)
        self.exits = np.where(routed > 1 - DOUBLE_ROUNDING, 0.0, 1 - routed)
        #: The routing to other classes. Only these can be full.
        self.onward = self.routing * (1 - np.eye(size))
        is_limited = self.buffers < UNLIMITED
        can_block = (self.exits == 0) & ~(self.onward[:, ~is_limited] > 0).any(axis=1)
        origins, targets = np.nonzero((self.onward > 0) & can_block[:, None])
        #: Rows of (k, j, the buffer of j). Class k is blocked once all the classes j in its rows are full.
        self.blocking_pairs = np.column_stack([origins, targets, self.buffers[targets]])

    def _read_impatience_and_variability(self, classes: Mapping[str, Any]) -> None:
        def column(key: str, default: float, check: Callable[[str, Any], float]) -> np.ndarray:
            return np.array(
                [check(f"classes.{name}.{key}", entry.get(key, default)) for name, entry in classes.items()]
            )

        not_negative = partial(real_number, minimum=0)
        self.abandonment_rates = column("abandonment_rate", 0, not_negative)
        self.abandonment_costs = column("abandonment_cost", 0, not_negative)
        self.loss_costs = column("loss_cost", 0, not_negative)
        self.service_scvs = column("service_scv", 1, _scv)
        self.arrival_scvs = column("arrival_scv", 1, _scv)
        #: Per unit of time that a job waits, with the risk that it abandons.
        self.waiting_costs = self.holding_costs + self.abandonment_rates * self.abandonment_costs
        for k, (name, entry) in enumerate(classes.items()):
            # A 0 is let through, since a user may well vary a rate down to it.
            needs = [
                ("abandonment_cost", self.abandonment_costs[k] > 0, "abandonment_rate"),
                ("loss_cost", self.loss_costs[k] > 0, "buffer"),
                ("loss_cost", self.loss_costs[k] > 0, "arrival_rate"),
                ("arrival_scv", self.arrival_scvs[k] != 1, "arrival_rate"),
            ]
            for key, is_set, needed in needs:
                if is_set and needed not in entry:
                    raise InputError(
                        f"classes.{name}.{key}={entry[key]!r} has no effect, since the class has no {needed}. "
                        f"Give classes.{name}.{needed}, or remove {key}."
                    )

    def _read_servers(self, servers: Mapping[str, Any]) -> None:
        #: In the order of the description. They are also the servers' choices.
        self.activities: list[Activity] = []
        self.may_idle: list[bool] = []
        #: Whether it has a count.
        self.is_pool: list[bool] = []
        self.counts = np.ones(len(servers), np.int64)
        for s, (name, entry) in enumerate(servers.items()):
            key = f"servers.{name}"
            _table(key, entry, ["rates", "count", "may_idle"])
            count = whole_number(f"{key}.count", entry.get("count", 1))
            if count > MOST_IN_POOL:
                raise InputError(f"{key}.count={count:,} is too many; give at most {MOST_IN_POOL:,}.")
            self.counts[s] = count
            self.is_pool.append("count" in entry)
            rates = _table(f"{key}.rates", entry.get("rates", {}), self.classes)
            if not rates:
                raise InputError(
                    f"{key}.rates is missing or empty. Write rates = {{ {self.classes[0]} = 1.5 }}, say."
                )
            for job, rate in rates.items():
                checked_rate = positive_number(f"{key}.rates.{job}", rate)
                self.activities.append(Activity(s, self.classes.index(job), checked_rate))
            may_idle = entry.get("may_idle", False)
            if not isinstance(may_idle, bool | np.bool_):
                raise InputError(f"{key}.may_idle={may_idle!r} must be true or false, without quotes.")
            self.may_idle.append(bool(may_idle))

    def _check_flows(self) -> None:
        if not self.arrival_rates.any():
            raise InputError("No class has an arrival_rate above 0, so the network stays empty. Give one.")
        served = {activity.job_class for activity in self.activities}
        leaves = self.exits > 0
        for _ in self.classes:  # a class can leave if it feeds one that can
            leaves = leaves | (self.routing @ leaves > 0)
        for k, name in enumerate(self.classes):
            if k not in served:
                raise InputError(f"classes.{name} has no server. Add it to some server's rates.")
            if not leaves[k]:
                raise InputError(
                    f"Jobs of classes.{name} can never leave. Make the routing of some class on their way sum "
                    "to less than 1."
                )

    @property
    def has_pools(self) -> bool:
        """If so, every spare server turns to classes that it did not choose, those without a count too."""
        return any(self.is_pool)

    @cached_property
    def is_plain(self) -> bool:
        """Whether it has only single servers, patient jobs, exponential times and holding costs.

        Such a network has a quicker way to assign its servers, and a clock with room for all its events at once.
        """
        is_varied = (self.service_scvs != 1).any() or (self.arrival_scvs != 1).any()
        return not (self.has_pools or is_varied or self.abandonment_rates.any() or self.loss_costs.any())

    def blocked(self, jobs: np.ndarray) -> np.ndarray:
        """[batch, classes]: whether a job of the class has nowhere to go."""
        return blocked(torch.from_numpy(self.blocking_pairs), torch.tensor(jobs), len(self.classes)).numpy()

    @property
    def may_grow(self) -> np.ndarray:
        """Per class: whether its queue has no bound while it is blocked."""
        return (self.buffers == UNLIMITED) & (self.abandonment_rates == 0)

    @cached_property
    def skills(self) -> list[list[int]]:
        """Per server: its activities."""
        servers = range(len(self.servers))
        return [[a for a, each in enumerate(self.activities) if each.server == s] for s in servers]

    @cached_property
    def claims(self) -> list[list[int]]:
        """Per class: its activities, in the order in which they get its jobs.

        The faster come first. Of equals the earlier do or, in a network with pools, those with fewer skills.
        """

        def precedence(a: int) -> tuple[float, int]:
            activity = self.activities[a]
            return -activity.rate, len(self.skills[activity.server]) * self.has_pools

        ranked = sorted(range(len(self.activities)), key=precedence)
        return [[a for a in ranked if self.activities[a].job_class == k] for k in range(len(self.classes))]

    @cached_property
    def in_turn(self) -> list[int]:
        """All activities, class by class in the order of `claims`."""
        return [a for claims in self.claims for a in claims]

    @cached_property
    def teams(self) -> np.ndarray:
        """Per server: the number of its team. Servers are in one team if common classes link them."""
        places = self.activity_servers, self.activity_classes
        skills = coo_array((np.ones(len(self.activities)), places)).tocsr()
        return connected_components(skills @ skills.T, directed=False)[1]

    def by_team(self, activities: list[int]) -> list[int]:
        """These activities team by team, and otherwise in the order given."""
        return sorted(activities, key=lambda a: self.teams[self.activity_servers[a]])

    @cached_property
    def allocation(self) -> tuple[float, np.ndarray]:
        """The least possible load on the busiest server, and each activity's share of time that gives it.

        Arrivals to a limited buffer can be turned away, and impatient jobs can be left to abandon. So neither
        need capacity, there or further on.
        """
        from scipy.optimize import linprog  # slow to import

        offered = np.where(self.buffers == UNLIMITED, self.arrival_rates, 0.0)
        is_patient = self.abandonment_rates == 0
        flows = np.linalg.solve(np.eye(len(offered)) - (self.routing * is_patient).T, offered * is_patient)
        # The unknowns are each activity's share of time and, last, the load, which is minimized. Each
        # class is served as fast as it flows in, and no server is busier than the load.
        unknowns = len(self.activities) + 1
        output = np.zeros((len(self.classes), unknowns))
        busy = np.zeros((len(self.servers), unknowns))
        for a, activity in enumerate(self.activities):
            output[activity.job_class, a] = activity.rate * self.counts[activity.server]
            busy[activity.server, a] = 1.0
        busy[:, -1] = -1.0
        scale = output.max(axis=1)  # the solver's tolerances assume numbers near 1
        plan = linprog(
            np.eye(unknowns)[-1],
            A_ub=busy,
            b_ub=np.zeros(len(busy)),
            A_eq=output / scale[:, None],
            b_eq=flows / scale,
        ).x
        return float(plan[-1]), plan[:-1]


def _table(key: str, value: Any, allowed: list[str]) -> Mapping[str, Any]:
    if not isinstance(value, Mapping):
        raise InputError(f"{key}={value!r} must be a table, with keys among: {', '.join(allowed)}.")
    for name in value:
        one_of(f"In {key}, the key", name, allowed)
    return value


def _scv(key: str, value: Any) -> float:
    if not LEAST_SCV <= real_number(key, value) <= MOST_SCV:
        raise InputError(
            f"{key}={value!r} must be from {LEAST_SCV:g} to {MOST_SCV:g}. It is the variance over the squared "
            f"mean: 1 for exponential times, and {LEAST_SCV:g} comes nearest to fixed ones."
        )
    return float(value)


def _named(description: Mapping[str, Any], key: str, most: int) -> Mapping[str, Any]:
    entries = description.get(key)
    if not isinstance(entries, Mapping) or not entries or not all(isinstance(name, str) for name in entries):
        raise InputError(f"The network needs {key}, each in a table of its own that is headed [{key}.NAME].")
    if len(entries) > most:
        raise InputError(
            f"The network has {len(entries):,} {key}, and udrl takes at most {most}. Merge some."
        )
    return entries


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _plain(entry) for key, entry in value.items()}
    if isinstance(value, numbers.Real) and not isinstance(value, int):  # such as NumPy's numbers
        return float(value)
    return value
