"""Which sums of the noise have a known mean."""

from collections.abc import Iterable

import numpy as np

from udrl.compiled.lockstep.noise_sums import NoiseSums
from udrl.core.vetting.settings import VETTING
from udrl.envs.custom.noise.laws import Law


def sums_of(laws: Iterable[tuple[Law, slice]]) -> NoiseSums:
    """From each law and its columns in a row of the noise."""
    followed: list[tuple[int, int, bool, float]] = []
    means: list[float] = []
    for law, columns in laws:
        for column, (lowest, own) in enumerate(_means(law), columns.start):
            followed.append((column, len(means), lowest is not None, lowest or 0.0))
            means.extend(own)
    if not followed:
        return NoiseSums.none()
    positions, places, is_counted, lowest_values = map(np.array, zip(*followed, strict=True))
    return NoiseSums(positions, places, is_counted, lowest_values, np.array(means))


def _means(law: Law) -> list[tuple[float | None, list[float]]]:
    """For each number of a draw: its lowest value and the chances from there on, or else None and its mean."""
    if law.table is None:
        return [(None, [mean]) for mean in law.known_means]
    assert law.row_type is not None
    chances = law.table.probabilities
    found: list[tuple[float | None, list[float]]] = []
    for values in law.row_type.matrix(law.table.values).T:
        if not np.isfinite(values).all():
            return []
        lowest = float(values.min())
        if (values % 1 == 0).all() and values.max() - lowest < VETTING.few_values:
            found.append((lowest, np.bincount((values - lowest).astype(np.int64), chances).tolist()))
        else:
            found.append((None, [float(chances @ values)]))
    return found
