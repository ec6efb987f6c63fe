"""Lists a long, narrow system many steps at a time, since a call for each step would cost more than the solve."""

import numpy as np

from udrl.compiled.states import StateIndex, distinct
from udrl.solvers.graph import NONE, reachable, sparse_rows
from udrl.solvers.listing import Lister, Listing, within
from udrl.solvers.settings import SOLVERS


class Prefetcher:
    """Lists batches of states. If each batch is the one before it plus the same shift, it lists later ones too."""

    def __init__(self, lister: Lister) -> None:
        self._lister = lister
        self._last = self._shift = np.zeros(0, np.int64)
        #: How many batches in a row have had the same shift, and how many must. Poor guesses raise that.
        self._steady, self._patience = 0, 1

    def list(
        self, states: np.ndarray, low: np.ndarray, high: np.ndarray, seen: StateIndex, most: float
    ) -> tuple[np.ndarray, Listing]:
        """These states, perhaps followed by unseen ones within the box that they lead to, and their listing.

        It lists up to `most` states, and beyond the first cut no more than have been seen, so that it wastes little.
        """
        shift = states - self._last if states.shape == self._last.shape else np.zeros(0, np.int64)
        self._steady = self._steady + 1 if shift.size and np.array_equal(shift, self._shift) else 0
        self._last, self._shift = states, shift
        steps = int(min(most, max(len(seen), SOLVERS.first_radius), self._lister.batch)) // len(states)
        if self._steady >= self._patience and steps > 1:
            guesses = distinct(states + shift * np.arange(1, steps)[:, None, None])[0]
            guesses = guesses[within(guesses, low, high) & (seen.find(guesses) == NONE)]
            if (bounds := self._lister.bounds) is not None:
                guesses = guesses[within(guesses[:, : len(bounds.low)], bounds.low, bounds.high)]
            listed = self._with_guesses(states, guesses)
            if listed is None or len(listed[0]) < len(guesses) / 2:
                self._patience *= 2
            if listed is not None:
                self._last = states + shift * (steps - 1)
                return listed
        return states, self._lister(states.astype(self._lister.start.dtype))

    def _with_guesses(self, certain: np.ndarray, guesses: np.ndarray) -> tuple[np.ndarray, Listing] | None:
        """The certain states and the guesses that they lead to, with their listing. None if listing fails."""
        states = np.concatenate([certain, guesses])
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
