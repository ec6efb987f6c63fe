"""How long to follow a pair that a critic will finish, and how long pairs last by themselves."""

import math

import numpy as np
import torch

from udrl.estimators.driver.forks import draw_forks
from udrl.estimators.driver.pilot_result import size_biased_mean
from udrl.estimators.driver.riders import spawning_rate
from udrl.estimators.settings import RUN
from udrl.simulation.backend import APART, Backend, Run


def measured_horizon(backend: Backend, states: np.ndarray, slow_share: float = RUN.slow_delay_share) -> int:
    """A pair teaches little until the gap between its two costs changes, as after an order's lead time.

    A gap that is there from the start may last for ever. It is watched only until each coordinate could have moved.
    """
    shortest, longest = RUN.horizon_bounds
    with backend.aside() as trial:
        trial.use(trial.chain.f, 1)
        x, y = _parted(trial, states)
        delay = math.ceil(trial.pace)
        is_waiting = trial.advance_pairs(x, y, delay) == APART
        first_gaps = (x.totals - y.totals) / delay
        while (
            is_waiting.sum() > slow_share * len(is_waiting)
            and RUN.horizon_in_delays * delay < longest * trial.pace
        ):
            delay += math.ceil(delay / 4)
            is_waiting &= trial.advance_pairs(x, y, delay) == APART
            is_waiting &= np.isclose(x.totals - y.totals, delay * first_gaps, atol=0)
            if delay >= max(trial.chain.observed_size, RUN.least_watch) * trial.pace:
                is_waiting &= first_gaps == 0
    return max(RUN.horizon_in_delays * delay, int(shortest * backend.pace))


def noisy_life(horizon: int) -> float:
    """The size-biased mean life from which a system with this horizon is better trained on short pairs."""
    return float(np.clip(RUN.noisy_horizons * horizon, *RUN.noisy_bounds))


def measured_life(backend: Backend, states: np.ndarray, enough: float) -> float:
    """The size-biased mean life of pairs from these states. They are stopped once it is known to be this much."""
    with backend.aside() as trial:
        x, y = _parted(trial, states)
        until = math.ceil(enough)
        while (trial.advance_pairs(x, y, until) == APART)[x.times == until].any():
            if size_biased_mean(x.times) > enough:
                break
            until *= 2
    return size_biased_mean(x.times)


@torch.no_grad()
def _parted(backend: Backend, states: np.ndarray) -> tuple[Run, Run]:
    """Pairs as a gradient parts them, without those that are equal from the start."""
    chain, rng, count = backend.chain, backend.rng, backend.trial_size(RUN.trial_forks)
    if backend.rides:
        parents = backend.encode(rng.choice(states, count))
        firsts = backend.ride(parents, 2, spawning_rate(backend, states, 1.0), horizon=1).firsts
        left, right = np.split(chain.rows_at(np.concatenate([firsts[:, 0], firsts[:, 1]]), rng), 2)  # type: ignore
        differs = (firsts[:, 0] != firsts[:, 1]).any(axis=1)
    else:
        left, right, _ = draw_forks(chain, rng.choice(states, count), np.ones(count), count, rng)
        differs = (left != right).any(axis=1)
    return backend.begin(backend.encode(left[differs])), backend.begin(backend.encode(right[differs]))
