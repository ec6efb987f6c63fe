"""The numbers that decide how a log is read, and what in it gets a warning."""

from dataclasses import dataclass


@dataclass(frozen=True)
class LogSettings:
    """The thresholds for every kind of log."""

    #: The header is looked for in this many rows. As many below it show which of the other columns to read.
    head_rows: int = 200
    #: A spreadsheet's totals stand in this many rows at the bottom.
    footer_rows: int = 8
    #: This many cells show whether a column holds numbers or dates.
    probed_cells: int = 50
    #: A statistic of a longer column is taken from a sample of this size, since sorting is slow.
    sample_size: int = 10_000
    #: In fewer values than this, an outlier or a row that equals the sum of the others may be chance.
    fewest_values: int = 10

    #: An interval within this share of a step is one step. Loggers are late, times are rounded, and months differ.
    jitter: float = 0.25
    #: A step within this share of a round duration is that duration.
    rounding: float = 0.01
    #: This share of the rows may lie off the grid of steps, or return to an earlier episode. At random times, half
    #: lie off the grid.
    irregular_share: float = 0.25
    #: A log is in order if this share of its intervals have the same sign. Times that restart with each run do.
    ordered_share: float = 0.8
    #: A pattern that holds for this share of the rows holds for the log. The rest may be gaps or placeholders.
    nearly_all: float = 0.9
    #: If a day has two rows or more, at least this share of the rows repeat the date above or leave it empty.
    repeated_date_share: float = 0.45
    #: A cycle is refused if the log has steps at less than this share of its times.
    least_cycle_share: float = 0.1

    #: An outlier is further from the other values than this many times their range.
    outlier_ranges: float = 3
    #: Each end of a column has at most this many different outliers. More are a tail.
    most_outliers: int = 3
    #: A lone negative number among amounts is an outlier if it lies this many usual gaps below them.
    outlier_gaps: float = 10

    #: A column with more labels than this more likely holds names or free text.
    most_labels: int = 64
    #: A week of five-minute steps fits in this many lags.
    most_lags: int = 2500
    #: The lagged columns may hold this many numbers. With those of the next states, they take 4 GB.
    most_history: int = 250_000_000
    #: If more columns than this shift by one in each step, a row is more likely an episode than a state with lags.
    most_shifted_columns: int = 8


@dataclass(frozen=True)
class EventSettings:
    """The thresholds for a log with one row per customer."""

    #: Doubtful rows get a warning if they move the mean occupancy by more than this share.
    doubtful_share: float = 0.02
    #: This share of the customers may be missing without a warning, as on holidays or before the first row.
    missing_share: float = 0.05

    #: Where arrivals at an end of the log come at under this share of the usual rate, their dates are outliers.
    outlier_rate: float = 0.01
    #: Under this share they may be a quiet season, so they are kept, with a warning.
    quiet_rate: float = 0.1
    #: A time without arrivals is suspect if it lasts this many times as long as a long wait between arrivals.
    gap_waits: float = 5
    #: Fewer waits than this do not show what a long one is.
    fewest_waits: int = 50

    #: A stay is very long above this many times the upper quartile. An exponential stay is so once in 1e18.
    very_long_stay: float = 30
    #: A stay across midnight is suspect above this many times the stays that begin and end on one day.
    overnight_ratio: float = 3
    #: This quantile stands for the longest stay within one day, since the very longest may be faults.
    longest_quantile: float = 0.99
    #: More steps than this mean a mistake in `every` or in the dates, and would fill the memory.
    most_steps: int = 20_000_000


LOGS = LogSettings()
EVENTS = EventSettings()
