"""Ways to draw from two laws at once, so that each draw keeps its law and the two are often equal."""

from collections.abc import Callable

import numpy as np

from udrl.errors import CouplingError

Sampler = Callable[[np.ndarray, np.random.Generator], np.ndarray]
LogDensity = Callable[[np.ndarray, np.ndarray], np.ndarray]
Shareable = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]

_LARGEST_BATCH = 1 << 16
_MOST_ROUNDS = 200


def maximal_coupling(
    sample: Sampler,
    log_density: LogDensity,
    x: np.ndarray,
    y: np.ndarray,
    rng: np.random.Generator,
    shareable: Shareable | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Draw from p(x, ·) and p(y, ·), row by row, equal with the highest possible probability.

    The draw for x is kept for y with probability min(1, p(y, ·) / p(x, ·)). Otherwise y draws, by
    rejection, from the part of its law that x does not cover. `shareable(x, y, draws)`, which must be
    symmetric in x and y, can rule out draws at which the two densities are not comparable.
    """

    def covered(own: np.ndarray, other: np.ndarray, draws: np.ndarray) -> np.ndarray:
        # One call serves both, since for the few rows of a late round a call's fixed cost is most of its time.
        both = log_density(np.concatenate([own, other]), np.concatenate([draws, draws]))
        below = both[: len(own)] - rng.standard_exponential(len(own)) <= both[len(own) :]
        return below if shareable is None else below & shareable(own, other, draws)

    from_x = sample(x, rng)
    from_y = from_x.copy()
    pending = np.flatnonzero(~covered(x, y, from_x) & (x != y).any(axis=1))
    tries = 1
    for _ in range(_MOST_ROUNDS):
        if len(pending) == 0:
            return from_x, from_y
        rows = np.repeat(pending, tries)
        draws = sample(y[rows], rng)
        accepted = ~covered(y[rows], x[rows], draws).reshape(len(pending), tries)
        done = accepted.any(axis=1)
        first = np.arange(len(pending)) * tries + accepted.argmax(axis=1)
        from_y[pending[done]] = draws[first[done]]
        pending = pending[~done]
        # Nearly equal laws reject almost every draw, so ask for more at a time.
        tries = max(1, min(4 * tries, _LARGEST_BATCH // max(len(pending), 1)))
    raise CouplingError(
        f"The maximal coupling of states {x[pending[0]]} and {y[pending[0]]} rejects every draw. The log "
        "density probably does not describe the sampler: run udrl.check on the chain."
    )


def shared_noise(
    sample: Sampler, x: np.ndarray, y: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Draw for x and for y with the same random numbers."""
    seed = rng.integers(1 << 63)
    from_x, from_y = (sample(states, np.random.default_rng(seed)) for states in (x, y))
    # A row may get other numbers if the rows before it use more of them.
    return from_x, np.where((x == y).all(axis=1, keepdims=True), from_x, from_y)


def choose(probabilities: np.ndarray, uniforms: np.ndarray) -> np.ndarray:
    """One index per row by inversion. Sharing the uniforms couples two such draws."""
    sums = probabilities.cumsum(axis=1)
    return (sums[:, :-1] <= uniforms[:, None] * sums[:, -1:]).sum(axis=1)
