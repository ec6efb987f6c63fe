"""Forces a chain's rare moves, and measures with coupled pairs what each costs and how long it takes to wear off."""

from typing import NamedTuple

import numpy as np
import torch

from udrl.core.chains.base import Chain, batches
from udrl.estimators.driver.forks import systematic_sample
from udrl.estimators.driver.pilot_result import size_biased_mean
from udrl.estimators.settings import CHECKS, PILOT
from udrl.simulation.backend import Backend

_MOST_STATES = 256
# A pair that has run for this share of its limit was stopped. A stride may end it a little early.
_STOPPED = 0.99


class RareMoves(NamedTuple):
    """Moves of about the same rate, as measured by a few forks."""

    rate: float  # of all of them together, per step
    effect: float  # on the long-run average of the back end's function, in size
    mean_time: float  # that one takes to wear off
    slow_time: float  # the same, with the long ones weighted by their length
    origin: np.ndarray  # an example of the move
    successor: np.ndarray

    def __str__(self) -> str:
        origin, successor = (np.array2string(state, threshold=12) for state in (self.origin, self.successor))
        return f"Moves like {origin} -> {successor} happen about once in {1 / self.rate:,.0f} steps"


@torch.no_grad()
def chances_of_change(chain: Chain, sample: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Some states of the sample, and in each the probability of every move that leads to another state."""
    assert chain.moves is not None
    count = min(len(sample), _MOST_STATES, next(batches(chain, _MOST_STATES)).stop)
    states = sample[np.linspace(0, len(sample) - 1, count).astype(int)]
    return states, chain.probabilities(states).numpy() * ~chain.moves.leads_to(states, states)


def rare_moves(backend: Backend, sample: np.ndarray, below: float) -> list[RareMoves]:
    """Force the moves whose rate per step in this stationary sample is below this, and see what they do."""
    states, chances = chances_of_change(backend.chain, sample)
    rates = chances.mean(axis=0)
    rare = np.flatnonzero((rates > CHECKS.rarest) & (rates < below))
    if len(rare) == 0:
        return []
    # Each power of ten gets as many forks, since the rarest moves can matter most.
    decades = np.floor(np.log10(rates[rare]))
    groups = [rare[decades == decade] for decade in np.unique(decades)]
    limit = int(PILOT.side_trial_share * backend.patience)
    with backend.aside() as trial:
        forced = [_forced(trial, states, chances, moves) for moves in groups]
        origins, successors = map(np.concatenate, zip(*forced, strict=True))
        with torch.no_grad():
            ordinary = trial.chain.sample(origins, trial.rng)
        sums, times = forks(trial, successors, ordinary, limit)

    measured = []
    for moves, rows in zip(groups, np.split(np.arange(len(origins)), len(groups)), strict=True):
        rate, sizes, lives = float(rates[moves].sum()), abs(sums[rows]), times[rows]
        # A fork that was stopped may last until the next such move.
        fork_rates = np.where(lives >= _STOPPED * limit, np.maximum(rate, 1 / np.maximum(lives, 1)), rate)
        effect, worst = float((fork_rates * sizes).mean()), rows[sizes.argmax()]
        slow_time = size_biased_mean(lives)
        measured.append(RareMoves(rate, effect, lives.mean(), slow_time, origins[worst], successors[worst]))
    return measured


def _forced(
    backend: Backend, states: np.ndarray, chances: np.ndarray, moves: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """States, and where these moves take them, in proportion to how often that happens."""
    assert backend.chain.moves is not None
    chosen, _ = systematic_sample(chances[:, moves].T.ravel(), CHECKS.forks_per_decade, backend.rng)
    which, rows = np.divmod(chosen, len(states))
    return states[rows], backend.chain.moves.successor(states[rows], moves[which])


def forks(
    backend: Backend, states: np.ndarray, others: np.ndarray, steps: int
) -> tuple[np.ndarray, np.ndarray]:
    """G and the meeting time of each state with another. Pairs are stopped after so many steps."""
    with backend.aside() as trial:
        trial.max_steps = 2 * steps
        x = trial.encode(states)
        sums, times, _ = trial.follow(x, trial.in_phase(trial.encode(others), x), horizon=steps)
    return sums, times.astype(np.float64)
