"""Facts about the columns and rows of an array of steps."""

import numpy as np
import pandas as pd


def is_whole(values: np.ndarray) -> bool:
    return bool(np.all(values == np.round(values)))


def spread(values: np.ndarray) -> np.ndarray:
    """Each column's standard deviation, or 1 for a constant column."""
    return np.where(np.ptp(values, axis=0) > 0, values.std(axis=0), 1.0)


def distinct_rows(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Sorted distinct rows and how often each occurs. Hashing is many times faster than `np.unique`."""
    counts = pd.DataFrame(values).value_counts(sort=False).sort_index()
    return counts.index.to_frame().to_numpy(np.float64, copy=True), counts.to_numpy(np.float64, copy=True)
