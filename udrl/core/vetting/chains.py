"""A user's own chain must step each row by itself, with the generator it is given, alone or coupled."""

import math
from collections.abc import Callable

import numpy as np
import torch

from udrl.core.chains.base import Chain
from udrl.core.vetting.settings import VETTING
from udrl.errors import InputError


def check_sampler(chain: Chain, states: np.ndarray) -> None:
    calls, copies = VETTING.sampler_calls
    _, level = VETTING.close_test

    def draws(origins: np.ndarray, seed: int) -> np.ndarray:
        return chain.sample(origins, np.random.default_rng(seed))

    varied = np.repeat(states, copies // calls, axis=0)
    if not np.array_equal(draws(varied, 0), draws(varied, 0), equal_nan=True):
        raise InputError(
            "The sampler gives different draws for the same generator. Take all randomness from its rng, and "
            "none from np.random, torch or a generator of its own."
        )
    state = states[len(states) // 2]
    first, *others = (draws(np.tile(state, (copies, 1)), seed) for seed in range(calls))
    if not np.isfinite(first).all():
        return  # the estimate reports that
    if (first != first[0]).any() and all(np.array_equal(first, other) for other in others):
        raise InputError(
            "The sampler gives the same draws whatever generator it gets, so it must be seeding one of its own. "
            "Take all randomness from its rng."
        )
    rng = np.random.default_rng(0)
    if any(differ(first, other, level, rng) for other in others):
        raise InputError(
            f"The sampler's draws from {state} share their noise within a batch. Each row is a chain of its own: "
            "draw one number per row, as in rng.normal(size=states.shape)."
        )


@torch.no_grad()
def check_rows(chain: Chain, states: np.ndarray) -> None:
    check_by_row("f", chain.f, states)
    draws = chain.sample(states, np.random.default_rng(0))
    if np.isfinite(draws).all():
        check_by_row("The log density", lambda x, y: chain.log_density(x, y).numpy(), states, draws)


def check_by_row(name: str, function: Callable[..., np.ndarray], *arguments: np.ndarray) -> None:
    """A function of batches must give a row the same value whatever else is in its batch."""
    whole = function(*arguments)
    tolerance = VETTING.batch_rounding * abs(whole[np.isfinite(whole)]).max(initial=0)
    # Not a single row, which a harmless squeeze() would not survive.
    for rows in ([0, 0, 0], [-1, len(whole) // 2, -1]):
        part = function(*(each[rows] for each in arguments))
        same = np.isclose(part, whole[rows], rtol=0, atol=tolerance, equal_nan=True)
        if not same.all():
            row = rows[same.argmin()]
            raise InputError(
                f"{name} gives {whole[row]:.6g} at the state {arguments[0][row]} in one batch, and "
                f"{part[same.argmin()]:.6g} in another. It must be a fixed function of each row alone: look for "
                "a mean or a sum over the batch, an index like states[0], or random numbers."
            )


def check_coupling(chain: Chain, states: np.ndarray) -> None:
    rng, last = np.random.default_rng(0), len(states) - 1
    # The states are sorted, so these pairs are far apart, less so, and near.
    x, y = states[[0, 3 * last // 4, last // 2]], states[[last, last // 4, 5 * last // 8]]
    is_suspect = changed_law(chain, x, y, *VETTING.quick_test, rng)
    if is_suspect and (fault := changed_law(chain, x, y, *VETTING.close_test, rng)):
        raise InputError(fault)
    repeats, _ = VETTING.sampler_calls
    if fault := comes_apart(chain, np.repeat(states, repeats, axis=0), rng):
        raise InputError(fault)


def comes_apart(chain: Chain, states: np.ndarray, rng: np.random.Generator) -> str | None:
    if np.array_equal(*chain.coupled_sample(states, states.copy(), rng), equal_nan=True):
        return None
    return "The coupling lets a pair that has met come apart. Equal states must take equal steps."


def changed_law(
    chain: Chain, x: np.ndarray, y: np.ndarray, draws: int, level: float, rng: np.random.Generator
) -> str | None:
    """The fault, if a chain of one of these pairs steps otherwise when it is coupled."""
    coupled = chain.coupled_sample(np.repeat(x, draws, axis=0), np.repeat(y, draws, axis=0), rng)
    for name, origins, steps in zip(("first", "second"), (x, y), coupled, strict=True):
        for pair, together in enumerate(np.split(steps, len(x))):
            if differ(together, chain.sample(np.tile(origins[pair], (draws, 1)), rng), level, rng):
                return (
                    f"The coupling changes the law of the {name} chain, from the pair {x[pair]} and {y[pair]}. If "
                    "it is the default coupling, the log density does not match the sampler, lacks a term that "
                    "depends on the present state, or is not -inf for a step that cannot happen. Or the sampler "
                    "lets the rows of a batch act on each other."
                )
    return None


def differ(first: np.ndarray, second: np.ndarray, level: float, rng: np.random.Generator) -> bool:
    """Kolmogorov-Smirnov tests, each at this level, along a few coordinates and random directions."""
    both, size = np.concatenate([first, second]).astype(np.float64), first.shape[1]
    if not np.isfinite(both).all():
        return False
    views = list(both.T[rng.permutation(size)[: VETTING.projections]])
    if size > 1:
        spread = np.maximum(both.std(axis=0), 1e-12)
        # Summed row by row, so that equal states get exactly equal values.
        views += [
            (both * (rng.standard_normal(size) / spread)).sum(axis=1) for _ in range(VETTING.projections)
        ]
    limit = math.sqrt(math.log(2 / level) / 2 * (1 / len(first) + 1 / len(second)))
    steps = np.repeat([1 / len(first), -1 / len(second)], [len(first), len(second)])
    for values in views:
        order = values.argsort()
        # Values that differ only by rounding are tied: a coupling may compute an atom in another way.
        tie = VETTING.batch_rounding**2 * np.ptp(values) + VETTING.batch_rounding**3 * abs(values).max()
        distinct = np.diff(values[order]) > tie
        if abs(steps[order].cumsum()[:-1][distinct]).max(initial=0) > limit:
            return True
    return False
