"""Read when each customer of a log came and left, and check that the stays make sense."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from udrl.errors import InputError
from udrl.learned.data.reading.calendar import DAY
from udrl.learned.data.reading.dates import AmbiguousDates, Times
from udrl.learned.data.reading.table import Table, counted
from udrl.learned.data.reading.times import read_times
from udrl.learned.data.settings import LOGS
from udrl.learned.data.sources.durations import checked_duration, read_stays
from udrl.learned.data.sources.timeline import direction, roughly

_IF_REAL = " If such stays are real, give longest_stay='24h'."
_OF_STAYS = "A length of stay belongs in stay=."


@dataclass(frozen=True)
class VisitColumns:
    """See `Transitions.from_events`."""

    arrival: list[str]
    departure: list[str]
    stay: str | None
    stay_unit: str | None

    def __post_init__(self) -> None:
        if self.stay is None and self.stay_unit is not None:
            raise InputError(f"stay_unit={self.stay_unit!r} needs a column of stays. Name it with stay=.")
        if self.stay is not None and self.departure not in ([], ["departure"]):
            raise InputError(f"Give departure={self.departure} or stay={self.stay!r}, but not both.")
        if not self.arrival or not self.ending or self.arrival == self.ending:
            raise InputError(f"arrival={self.arrival} and {self.ending} must each name their own column.")

    @property
    def ending(self) -> list[str]:
        return self.departure if self.stay is None else [self.stay]

    @property
    def share_a_date(self) -> bool:
        """Whether each has its own time of day, beside one date."""
        return set() < set(self.arrival) & set(self.ending) < set(self.arrival)


def read_both(table: Table, columns: VisitColumns, order: str | None) -> tuple[Times, Times]:
    """The arrivals and the departures. A date in either settles the order of day and month for both."""

    def read(names: list[str], date_order: str | None) -> Times:
        return read_times(table, [table[name] for name in names], date_order)

    try:
        arrivals = read(columns.arrival, order)
    except AmbiguousDates:
        if columns.stay is not None:
            raise
        arrivals = read(columns.arrival, read(columns.departure, None).date_order)
    intervals = np.diff(arrivals.values[~np.isnan(arrivals.values)])
    if arrivals.kind == "time of day" and (direction(intervals) * intervals < -DAY / 4).any():
        raise InputError(
            f"{table.source}: {columns.arrival} holds times of several days, without their dates. Name the date's "
            "column too, in arrival= and in any departure=."
        )
    if columns.stay is not None:
        stays = read_stays(table, table[columns.stay], columns.stay_unit, arrivals.kind)
        return arrivals, arrivals._replace(values=arrivals.values + stays)
    departures = read(columns.departure, order or arrivals.date_order)
    if arrivals.kind != departures.kind:
        raise InputError(
            f"{table.source}: {columns.arrival} holds a {arrivals.kind} and {columns.departure} a {departures.kind}. "
            f"Give both as times of one kind. {_OF_STAYS}"
        )
    return arrivals, departures


class Visits:
    """The rows that count, and a note on each kind of row that does not. `span` is the log's, without outliers.

    Attributes:
        ends: the departures, which are infinite for those who are still there.
    """

    def __init__(
        self,
        table: Table,
        columns: VisitColumns,
        arrivals: Times,
        departures: Times,
        span: tuple[float, float],
        longest_stay: Any,
    ) -> None:
        starts, (first, last) = arrivals.values, span
        self._table, self._kind = table, arrivals.kind
        # Without a limit, no stay is known to be either too long or right.
        self._limit = (
            np.nan if longest_stay is None else checked_duration("longest_stay", longest_stay, self._kind)
        )
        self._is_overnight = (departures.values < starts) & columns.share_a_date
        self._is_suspect = np.zeros(len(table), dtype=bool)
        self.ends = departures.values + DAY * self._is_overnight
        self.is_kept, self.notes = np.ones(len(table), dtype=bool), list[str]()
        self._stays = stays = self.ends - starts
        if not (stays > 0).any() or 2 * (stays < 0).sum() >= (~np.isnan(stays)).sum():
            raise InputError(
                f"{table.source}: most rows leave before they arrive, stay for no time, or lack a time. Check "
                f"{columns.arrival} and {columns.ending}. {_OF_STAYS}"
            )
        self._leave_out(np.isnan(starts), "without an arrival")
        self._leave_out(stays < 0, "with the departure before the arrival")
        # Databases write a date such as 9999-12-31 for "not yet".
        very_long = max(last - first, LOGS.very_long_stay * np.median(stays[stays > 0]))
        is_placeholder = self.ends - np.fmax(starts, last) > very_long
        self._note(is_placeholder, "Took a departure long after the log's end for none, in {}")
        stays[is_placeholder] = np.nan
        if columns.share_a_date:
            self._check_midnights(arrivals.local % DAY == 0, departures.local % DAY == 0)
        self._leave_out(stays > self._limit, f"with a stay above longest_stay={longest_stay!r}")
        if not (stays > 0).any():
            raise InputError(f"No stay is left. {' '.join(self.notes)}")
        if longest_stay is None:
            is_very_long = stays > LOGS.very_long_stay * np.quantile(stays[stays > 0], 0.75)
            self._leave_out(
                is_very_long & (starts < first), "with a very long stay, from long before the rest"
            )
            self._check_long_stays(is_very_long & self.is_kept)

        is_open = np.isnan(stays)
        is_gone = is_open & (last - starts > np.nanmax(stays))
        self._leave_out(is_gone, "without a departure, from too long ago to be still there")
        self._note(is_open, "Counted {} without a departure, near the log's end, as still there")
        self.ends[is_open] = np.inf

    def _check_midnights(self, came_at_midnight: np.ndarray, left_at_midnight: np.ndarray) -> None:
        """With one date for both times, the stays within a day show which of the others to believe."""
        stays, is_unconfirmed = self._stays, ~(self._stays <= self._limit)
        same_day = stays[(stays > 0) & ~self._is_overnight & ~came_at_midnight & ~left_at_midnight]
        if not len(same_day):
            return
        longest = np.quantile(same_day, 1 - LOGS.negligible)
        for rows in (came_at_midnight, left_at_midnight):
            has_long_stays = (rows & is_unconfirmed & (stays > longest)).any()
            if has_long_stays and stays[rows & (stays > 0)].mean() > LOGS.far * same_day.mean():
                self._leave_out(rows, "in which the time 0:00 seems to stand for none", _IF_REAL)
        if (self._is_overnight & self.is_kept).sum() < len(same_day):
            self._is_suspect = self._is_overnight & is_unconfirmed & (stays > LOGS.far * longest)
            is_early = self._is_suspect & (DAY - stays < longest)  # as when two clocks differ a little
            if 2 * is_early.sum() >= self._is_suspect.sum():
                self._leave_out(is_early, "with the departure shortly before the arrival", _IF_REAL)

    def _check_long_stays(self, is_very_long: np.ndarray) -> None:
        """A few stays may hold much of the occupancy. If their dates were only inferred, the user has to decide."""
        stays, kind, is_long = self._stays, self._kind, is_very_long | (self._is_suspect & self.is_kept)
        shares = stays / np.nansum(stays)
        if shares[is_long].sum() <= LOGS.doubtful_share:
            return
        others = stays[~is_long & (stays >= 0)]
        fault = (
            f"{shares[is_long].sum():.0%} of the occupancy comes from {counted(is_long.sum(), 'row')} with a stay of "
            f"{roughly(stays[is_long].min(), kind)} or more, {self._first(is_long)}. The others stay for "
            f"{roughly(others.mean(), kind)} on average."
        )
        limit = roughly(others.max(), kind, upwards=True)
        fix = f"leave them out with longest_stay={limit if kind == 'number' else repr(limit)}"
        if shares[is_very_long & self._is_overnight].sum() > LOGS.doubtful_share:
            raise InputError(
                f"{fault} Their departure is earlier in the day than their arrival. If it is on the next day, give "
                f"longest_stay='24h'. If it is a fault, {fix}."
            )
        self.notes.append(f"{fault} If the long stays are faults, {fix}.")

    def _leave_out(self, rows: np.ndarray, cause: str, fix: str = "") -> None:
        self._note(rows, f"Left out {{}} {cause}", fix)
        self.is_kept[rows], self._stays[rows] = False, np.nan

    def _note(self, rows: np.ndarray, what: str, fix: str = "") -> None:
        if (rows := rows & self.is_kept).any():
            self.notes.append(f"{what.replace('{}', counted(rows.sum(), 'row'))}, {self._first(rows)}.{fix}")

    def _first(self, rows: np.ndarray) -> str:
        return f"the first at {self._table.place(rows.argmax())}"
