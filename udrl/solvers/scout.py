"""Lists a long, narrow system many steps at a time. A call for each step would cost far more than its solve."""

import numpy as np

from udrl.compiled.states import StateIndex, distinct
from udrl.solvers.graph import NONE, reachable, sparse_rows
from udrl.solvers.listing import Lister, Listing, within

#: How many states to guess at once.
_GUESSES = 512
#: How many calls in a row must have moved the same way before it is worth a guess.
_STEADY_CALLS = 4


class Scout:
    """Where the states to be listed move steadily, it lists those ahead too, and keeps the ones that they lead to."""

    def __init__(self, lister: Lister) -> None:
        self._lister = lister
        self._last = self._shift = np.zeros(0, np.int64)
        self._steady, self._patience = 0, _STEADY_CALLS

    def list(
        self, states: np.ndarray, low: np.ndarray, high: np.ndarray, seen: StateIndex
    ) -> tuple[np.ndarray, Listing]:
        """These states, perhaps followed by unseen ones within the box, and their listing."""
        shift = states - self._last if states.shape == self._last.shape else np.zeros(0, np.int64)
        self._steady = self._steady + 1 if shift.size and np.array_equal(shift, self._shift) else 0
        self._last, self._shift = states, shift
        steps = min(_GUESSES, self._lister.batch) // len(states)
        if self._steady >= self._patience and steps > _STEADY_CALLS:
            ahead = distinct(states + shift * np.arange(1, steps)[:, None, None])[0]
            ahead = ahead[within(ahead, low, high) & self._is_declared(ahead) & (seen.find(ahead) == NONE)]
            guessed = self._guess(states, ahead)
            if guessed is None or len(guessed[0]) < len(ahead) / 2:
                self._patience *= 2
            if guessed is not None:
                return guessed
        return states, self._lister(states.astype(self._lister.start.dtype))

    def _is_declared(self, states: np.ndarray) -> np.ndarray | bool:
        space = self._lister.bounds
        return True if space is None else within(states[:, : len(space.low)], space.low, space.high)

    def _guess(self, certain: np.ndarray, ahead: np.ndarray) -> tuple[np.ndarray, Listing] | None:
        states = np.concatenate([certain, ahead])
        try:
            with np.errstate(all="ignore"):
                listing = self._lister(states.astype(self._lister.start.dtype))
        except Exception:  # a guess may be no state at all, and a real fault shows again without it
            return None
        if listing.nears_overflow:
            return None
        index = StateIndex(states.shape[1], len(states))
        index.add(states)
        sources, actions = np.divmod(listing.rows, listing.costs.shape[1])
        targets = index.find(listing.successors)
        # State 0 is made to lead to all that are certain, so that one search finds what any of them leads to.
        rows = np.concatenate([np.zeros(len(certain), np.int64), sources[targets != NONE]])
        columns = np.concatenate([np.arange(len(certain)), targets[targets != NONE]])
        real = reachable(sparse_rows(rows, columns, np.ones(len(rows)), (len(states), len(states))))
        rows, kept = (np.cumsum(real) - 1)[sources] * listing.costs.shape[1] + actions, real[sources]
        return states[real], Listing(
            listing.costs[real], rows[kept], listing.successors[kept], listing.chances[kept]
        )
