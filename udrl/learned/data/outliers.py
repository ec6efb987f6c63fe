"""Find values that are no measurements: a logger's code for "missing", such as -9999, or a wild reading."""

import re
from collections.abc import Sequence

import numpy as np

from udrl.learned.data.settings import LOGS

_NINES = re.compile(r"-99+(\.9+)?|9999+(\.9+)?|999\.9+")


def missing_codes(values: np.ndarray) -> list[float]:
    """The numbers of all nines that cannot belong with the rest of the column."""
    return _nines(values, _levels(values))


def outlier_notes(names: Sequence[str], columns: Sequence[np.ndarray]) -> tuple[str, ...]:
    """A warning for each column in which a few values lie far from all others."""
    notes = []
    for name, values in zip(names, columns, strict=True):
        levels = _levels(values)
        outliers = _nines(values, levels) or _far_ends(levels) or _lone_negative(levels)
        if outliers:
            others = values[~np.isin(values, outliers)]
            texts = [repr(outlier).removesuffix(".0") for outlier in outliers]
            codes = texts[0] if len(texts) == 1 else f"[{', '.join(texts)}]"
            notes.append(
                f"{name!r} is {' and '.join(texts)} in {len(values) - len(others):,} of {len(values):,} values, and "
                f"otherwise from {others.min():.4g} to {others.max():.4g}. If that is a code for a missing value, or a "
                f"fault, leave those steps out: read the log with missing={{{name!r}: {codes}}}."
            )
    return tuple(notes)


def _levels(values: np.ndarray) -> np.ndarray:
    """The different values, sorted. A long column gives only a sample, and all values beyond the sample's range."""
    sample = values[:: len(values) // LOGS.sample_size + 1]
    sample = sample[~np.isnan(sample)]
    is_beyond = (values < sample.min(initial=np.inf)) | (values > sample.max(initial=-np.inf))
    return np.union1d(sample, values[is_beyond])


def _nines(values: np.ndarray, levels: np.ndarray) -> list[float]:
    ends = np.union1d(levels[: LOGS.most_outliers], levels[-LOGS.most_outliers :]).tolist()
    nines = [end for end in ends if _NINES.fullmatch(f"{end:.7g}")]
    if not nines:
        return []
    others = values[~np.isin(values, nines) & ~np.isnan(values)]
    if len(others) == 0:
        return []
    low, high = others.min(), others.max()
    reach = LOGS.far * (high - low) or np.inf  # Beside a constant, only the sign tells.
    return [code for code in nines if code < low - reach or code > high + reach or code < 0 <= low]


def _far_ends(levels: np.ndarray) -> list[float]:
    """A few levels at each end that lie far from the rest, which must be too many to be outliers themselves."""
    most = LOGS.most_outliers
    for below, above in sorted(np.ndindex(most + 1, most + 1), key=sum, reverse=True):
        end = len(levels) - above
        if end - below > most:
            low, rest, high = levels[:below], levels[below:end], levels[end:]
            reach = LOGS.far * (rest[-1] - rest[0])
            if (low < rest[0] - reach).all() and (high > rest[-1] + reach).all():
                return [*low.tolist(), *high.tolist()]
    return []


def _lone_negative(levels: np.ndarray) -> list[float]:
    """The one whole negative number in a column of amounts, if the gap to them is far wider than their own gaps."""
    if len(levels) < 3 or not (levels[0] < 0 <= levels[1] and levels[0].is_integer()):
        return []
    gaps = np.diff(levels)
    return [float(levels[0])] if gaps[0] > LOGS.far * np.median(gaps[1:]) else []
