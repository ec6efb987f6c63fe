"""A user's functions of batches must treat each row by itself, and a coupling must keep each chain's law."""

from collections.abc import Callable

import numpy as np
import torch

from udrl.core.chains.base import Chain
from udrl.core.vetting.chance import differ
from udrl.core.vetting.settings import VETTING
from udrl.errors import InputError
from udrl.support.tolerances import COMPOUNDED_ROUNDING, SINGLE_ROUNDING


@torch.no_grad()
def check_rows(chain: Chain, states: np.ndarray) -> None:
    check_sampler("The sampler", chain.sample, states)
    check_by_row("f", chain.f, states)
    draws = chain.sample(states, np.random.default_rng(0))
    if np.isfinite(draws).all():
        check_by_row("The log density", lambda x, y: chain.log_density(x, y).numpy(), states, draws)


def check_by_row(name: str, function: Callable[..., np.ndarray], *arguments: np.ndarray) -> None:
    """A function of batches must give a row the same value whatever else is in its batch."""
    whole = function(*arguments)
    tolerance = COMPOUNDED_ROUNDING * abs(whole[np.isfinite(whole)]).max(initial=0)
    # Not a single row, which a harmless squeeze() would not survive.
    for rows in ([0, 0, 0], [-1, len(whole) // 2, -1], [*reversed(range(len(whole))), 0]):
        part = function(*(each[rows] for each in arguments))
        same = np.isclose(part, whole[rows], rtol=0, atol=tolerance, equal_nan=True)
        if not same.all():
            row = rows[same.argmin()]
            raise InputError(
                f"{name} gives {whole[row]:.6g} at the state {arguments[0][row]} in one batch, and "
                f"{part[same.argmin()]:.6g} in another. It must be a fixed function of each row alone: look for "
                "a mean or a sum over the batch, an index like states[0], or random numbers."
            )


def check_sampler(name: str, sample: Callable[..., np.ndarray], *arguments: np.ndarray) -> None:
    """`sample(*arguments, rng)` must follow its generator, and give a row the same law in every batch."""
    rng, count = np.random.default_rng(0), len(arguments[0])

    def draws(rows: np.ndarray, seed: int) -> np.ndarray:
        """`rows` is [copies, group], and the draws are [copies, group · d]."""
        following = sample(*(each[rows.ravel()] for each in arguments), np.random.default_rng(seed))
        return following.reshape(len(rows), -1)

    every = np.resize(np.arange(count), VETTING.draws)
    if not np.allclose(draws(every, 0), draws(every, 0), rtol=SINGLE_ROUNDING, atol=0, equal_nan=True):
        raise InputError(
            f"{name} gives different draws for the same generator. Take all randomness from its rng, and none from "
            "np.random, torch or a generator of its own. Put what it remembers into the state."
        )

    groups = np.unique(np.linspace(0, count - 1, VETTING.few_states).astype(int))
    rows = np.tile(groups, (VETTING.rows, 1))
    first = draws(rows, 0)
    if np.array_equal(first, draws(rows, 1)) and not is_close(first, first[0]).all():
        raise InputError(
            f"{name} gives the same draws whatever generator it gets, so it must be seeding one of its own. "
            "Take all randomness from its rng."
        )

    # One draw for the whole batch may have a rare effect, which takes many batches to show.
    batches = VETTING.many_batches if _draws_once(sample, arguments) else VETTING.tries
    by_group = np.hsplit(first, len(groups))
    alone = ((by_group[group], draws(rows[:, group], 1)) for group in (0, -1))
    again = ((first, draws(rows, seed)) for seed in range(1, batches))
    if any(differ(*pair, VETTING.level, rng, SINGLE_ROUNDING) for pairs in (alone, again) for pair in pairs):
        raise InputError(
            f"{name} does not treat its rows independently: the law of a step depends on the batch. Draw one number "
            "per row, as in rng.normal(size=states.shape), and reduce along axis 1 only."
        )


def _draws_once(sample: Callable[..., np.ndarray], arguments: tuple[np.ndarray, ...]) -> bool:
    """Whether it takes some numbers from its generator, and no more for many rows than for two."""
    unused, few, many = (np.random.default_rng(0) for _ in range(3))
    for rng, count in ((few, 2), (many, VETTING.rows)):
        sample(*(each[np.arange(count) % len(each)] for each in arguments), rng)
    return many.random() == few.random() != unused.random()


def check_coupling(chain: Chain, states: np.ndarray) -> None:
    rng, last = np.random.default_rng(0), len(states) - 1
    # The states are sorted, so these pairs are far apart, less so, and near.
    x, y = states[[0, 3 * last // 4, last // 2]], states[[last, last // 4, 5 * last // 8]]
    is_suspect = changed_law(chain, x, y, VETTING.draws // len(x), VETTING.suspicion, rng)
    if is_suspect and (fault := changed_law(chain, x, y, VETTING.long_trial, VETTING.level, rng)):
        raise InputError(fault)
    if fault := comes_apart(chain, np.repeat(states, VETTING.tries, axis=0), rng):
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


def is_close(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    return np.isclose(one, other, rtol=SINGLE_ROUNDING, atol=SINGLE_ROUNDING, equal_nan=True)
