"""A queueing network's description: reading it, checking it, and finding its load."""

import codecs
import numbers
import os
import re
import tomllib
from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from udrl.errors import InputError
from udrl.support.validation import one_of, positive_number, real_number, whole_number

FORMAT_VERSION = 1
MOST_CLASSES = 64
MOST_SERVERS = 64
MOST_BYTES = 1 << 20
#: The buffer of a class that has none.
UNLIMITED = np.iinfo(np.int64).max
#: A sum of shares this close to 1 counts as 1.
ROUNDING = 1e-9
_QUOTED_CHARACTERS = 80  # of a faulty line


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
        self._read_servers(servers)
        self._check_flows()
        #: Plain data that describes the same network.
        self.description = _plain(description)

    def _read_classes(self, classes: Mapping[str, Any]) -> None:
        size = len(classes)
        self.arrival_rates = np.zeros(size)
        self.holding_costs = np.ones(size)
        self.buffers = np.full(size, UNLIMITED)
        self.routing = np.zeros((size, size))
        for k, (name, entry) in enumerate(classes.items()):
            key = f"classes.{name}"
            _table(key, entry, ["arrival_rate", "holding_cost", "buffer", "routing"])
            self.arrival_rates[k] = real_number(f"{key}.arrival_rate", entry.get("arrival_rate", 0), 0)
            self.holding_costs[k] = real_number(f"{key}.holding_cost", entry.get("holding_cost", 1), 0)
            if "buffer" in entry:
                self.buffers[k] = min(whole_number(f"{key}.buffer", entry["buffer"]), UNLIMITED)
            for target, share in _table(f"{key}.routing", entry.get("routing", {}), self.classes).items():
                self.routing[k, self.classes.index(target)] = real_number(f"{key}.routing.{target}", share, 0)
            if self.routing[k].sum() > 1 + ROUNDING:
                raise InputError(
                    f"{key}.routing sums to {self.routing[k].sum():g}. Give probabilities that sum to at most 1; "
                    "the remaining jobs leave."
                )
        routed = self.routing.sum(axis=1)
        self.exits = np.where(routed > 1 - ROUNDING, 0.0, 1 - routed)

    def _read_servers(self, servers: Mapping[str, Any]) -> None:
        #: In the order of the description. They are also the servers' choices.
        self.activities: list[Activity] = []
        self.may_idle: list[bool] = []
        for s, (name, entry) in enumerate(servers.items()):
            key = f"servers.{name}"
            _table(key, entry, ["rates", "may_idle"])
            rates = _table(f"{key}.rates", entry.get("rates", {}), self.classes)
            if not rates:
                raise InputError(
                    f"{key}.rates is missing or empty. Write rates = {{ {self.classes[0]} = 1.5 }}, say."
                )
            for job, rate in rates.items():
                checked_rate = positive_number(f"{key}.rates.{job}", rate)
                self.activities.append(Activity(s, self.classes.index(job), checked_rate))
            may_idle = entry.get("may_idle", False)
            if not isinstance(may_idle, bool):
                raise InputError(f"{key}.may_idle={may_idle!r} must be true or false, without quotes.")
            self.may_idle.append(may_idle)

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

    @cached_property
    def allocation(self) -> tuple[float, np.ndarray]:
        """The least possible load on the busiest server, and each activity's share of time that gives it.

        Arrivals to a limited buffer can be turned away, so they need no capacity.
        """
        from scipy.optimize import linprog  # slow to import

        offered = np.where(self.buffers == UNLIMITED, self.arrival_rates, 0.0)
        flows = np.linalg.solve(np.eye(len(offered)) - self.routing.T, offered)
        # The unknowns are each activity's share of time and, last, the load, which is minimized. Each
        # class is served as fast as it flows in, and no server is busier than the load.
        unknowns = len(self.activities) + 1
        output = np.zeros((len(self.classes), unknowns))
        busy = np.zeros((len(self.servers), unknowns))
        for a, activity in enumerate(self.activities):
            output[activity.job_class, a] = activity.rate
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


def read_toml(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as file:
            raw = file.read(MOST_BYTES + 1)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror or error}. Check the path.") from error
    if len(raw) > MOST_BYTES:
        raise InputError(f"{path} is larger than {MOST_BYTES:,} bytes, so it is no network description.")
    encoding = "utf-16" if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8-sig"
    try:
        text = raw.decode(encoding).replace("\r\n", "\n").replace("\r", "\n")
    except UnicodeDecodeError as error:
        line = raw[: error.start].count(b"\n") + 1
        raise InputError(f"Line {line} of {path} is not UTF-8. Save the file as UTF-8.") from error
    try:
        return tomllib.loads(text.replace("\N{NO-BREAK SPACE}", " "))  # pasted from a document
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        number = re.search(r"line (\d+)", str(error))
        faulty = text.split("\n")[int(number[1]) - 1] if number else ""
        has_decimal_comma = re.search(r"\d,\d", faulty)
        fix = "Numbers take a decimal point, like 0.5." if has_decimal_comma else "Mend or remove it."
        raise InputError(
            f"{path} is not valid TOML: {error}: {faulty[:_QUOTED_CHARACTERS]!r}. {fix}"
        ) from error


def _table(key: str, value: Any, allowed: list[str]) -> Mapping[str, Any]:
    if not isinstance(value, Mapping):
        raise InputError(f"{key}={value!r} must be a table, with keys among: {', '.join(allowed)}.")
    for name in value:
        one_of(f"In {key}, the key", name, allowed)
    return value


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
