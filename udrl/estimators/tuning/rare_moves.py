"""Forces a chain's rare moves, and measures with coupled pairs what each costs and how long it takes to wear off."""

from typing import NamedTuple

import numpy as np
import torch

from udrl.core.chains.base import batches
from udrl.estimators.driver.forks import systematic_sample
from udrl.estimators.driver.pilot_result import size_biased_mean
from udrl.estimators.settings import PILOT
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
def rare_moves(backend: Backend, sample: np.ndarray, below: float) -> list[RareMoves]:
    """Force the moves whose rate per step in this stationary sample is below this, and see what they do."""
    chain = backend.chain
    assert chain.moves is not None
    count = min(len(sample), _MOST_STATES, next(batches(chain, _MOST_STATES)).stop)
    states = sample[np.linspace(0, len(sample) - 1, count).astype(int)]
    chances = chain.probabilities(states).numpy() * ~chain.moves.leads_to(states, states)
    rates = chances.mean(axis=0)
    rare = np.flatnonzero((rates > PILOT.rarest) & (rates < below))
    if len(rare) == 0:
        return []
    # Each power of ten gets as many forks, since the rarest moves can matter most.
    decades = np.floor(np.log10(rates[rare]))
    groups = [rare[decades == decade] for decade in np.unique(decades)]
    limit = int(PILOT.side_trial_share * backend.patience)
    with backend.aside() as trial:
        # Within a group, each state and move is drawn in proportion to how often it happens.
        drawn = [
            systematic_sample(chances[:, moves].T.ravel(), PILOT.forks_per_event, trial.rng)[0]
            for moves in groups
        ]
        forced = np.concatenate([moves[each // count] for moves, each in zip(groups, drawn, strict=True)])
        origins = states[np.concatenate(drawn) % count]
        successors = chain.moves.successor(origins, forced)
        sums, times = forks(trial, successors, chain.sample(origins, trial.rng), limit)

    measured = []
    for moves, rows in zip(groups, np.split(np.arange(len(origins)), len(groups)), strict=True):
        rate, sizes, lives = float(rates[moves].sum()), abs(sums[rows]), times[rows]
        # A fork that was stopped may last until the next such move.
        fork_rates = np.where(lives >= _STOPPED * limit, np.maximum(rate, 1 / np.maximum(lives, 1)), rate)
        effect, worst = float((fork_rates * sizes).mean()), rows[sizes.argmax()]
        slow_time = size_biased_mean(lives)
        measured.append(RareMoves(rate, effect, lives.mean(), slow_time, origins[worst], successors[worst]))
    return measured


def forks(
    backend: Backend, states: np.ndarray, others: np.ndarray, steps: int
) -> tuple[np.ndarray, np.ndarray]:
    """G and the meeting time of each state with another. Pairs are stopped after so many steps."""
    with backend.aside() as trial:
        trial.max_steps = 2 * steps
        x = trial.encode(states)
        sums, times, _ = trial.follow(x, trial.in_phase(trial.encode(others), x), horizon=steps)
    return sums, times.astype(np.float64)
