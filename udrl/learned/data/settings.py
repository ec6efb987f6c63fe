"""The numbers that decide how a log is read, and what in it gets a warning."""

from dataclasses import dataclass


@dataclass(frozen=True)
class LogSettings:
    """The thresholds for every kind of log."""

    # How much is looked at.
    #: This many rows show what a file holds. Its header is among the first so many.
    head_rows: int = 200
    #: A sheet's closing totals, averages and notes fit in this many rows at its foot.
    foot_rows: int = 8
    #: A summary describes this many columns, which keeps it to a few lines.
    shown_columns: int = 8
    #: A statistic of a longer column is taken from a sample of this size, since sorting is slow.
    sample_size: int = 10_000

    # When a pattern holds.
    #: What holds for this share of the rows is more than chance, which puts half of them in order or on a grid.
    beyond_chance: float = 0.75
    #: If this share of the rows have a date, the others have lost theirs. If fewer do, a date may hold for those below.
    dated_share: float = 0.75
    #: If this share of the times repeat, they are only coarser than the steps, as dates are for hourly rows.
    repeated_share: float = 0.75
    #: What holds for this share holds for the whole log. The rest may be gaps or placeholders.
    nearly_all: float = 0.9
    #: This share of a step, of the stays or of the usual rate of arrivals is as good as none.
    negligible: float = 0.01
    #: An interval within this share of a step is one step. Loggers are late, times are rounded, and months differ.
    jitter: float = 0.25

    # What gets a warning.
    #: Up to this many different values at each end of a column can be outliers. More are a pattern.
    most_outliers: int = 8
    #: Columns that shift by one in each step may be lags, if there are at most this many. More are likelier an episode.
    few_lags: int = 8
    #: A value or a stay is far from the others if it is beyond this many times their own extent.
    far: float = 3
    #: A stay is very long above this many times the upper quartile. An exponential stay is so once in 1e18.
    very_long_stay: float = 30
    #: A time without arrivals is suspect if it lasts this many long waits. Random arrivals seldom leave one.
    gap_waits: float = 5
    #: Rows that are doubtful, or seem to be missing, may move the mean occupancy by this share without a warning.
    doubtful_share: float = 0.02

    # What is refused.
    #: A column with more labels than this more likely holds names or free text.
    most_labels: int = 64
    #: A week of five-minute steps fits in this many lags.
    most_lags: int = 2500
    #: The lagged columns may hold this many numbers. With those of the next states, they take 4 GB.
    most_history: int = 250_000_000
    #: More counts of customers than this mean a mistake in `every` or in the dates, and would fill the memory.
    most_steps: int = 20_000_000


LOGS = LogSettings()
