"""Statistical tests of a chain's sampler, density and coupling against each other."""

from collections.abc import Iterator
from itertools import islice

import numpy as np
import scipy.special
import scipy.stats
import torch

from udrl.compiled.jit import generator
from udrl.core.chains.base import Chain, as_chain, flat_gradient
from udrl.errors import CouplingError, InputError, UnsupportedError
from udrl.estimators.tuning.pilot import Pilot
from udrl.simulation.backend import StateFunction
from udrl.simulation.choice import open_backend
from udrl.support.threads import single_threaded
from udrl.support.validation import seed_sequence, whole_number

# Per test. With a few hundred tests, a sound chain fails about once in 10,000 checks.
_LEVEL = 1e-7
_STATES, _STEPS_BETWEEN, _GROUPS, _PROJECTIONS, _METROPOLIS_STEPS = 4, 100, 32, 4, 20


def check(chain: Chain, *, samples: int = 20_000, seed: int | None = 0, max_steps: int | None = None) -> None:
    """Test a chain's sampler, density and coupling against each other. Passing is evidence, not proof.

    It tests, with `samples` draws at each of a few states, that the sampler uses the generator it is given;
    that the log density describes the sampler; that each coupled chain keeps the sampler's law; and that
    pairs meet, within `max_steps`, and then stay together.

    Raises:
        InputError: naming each fault, unless the chain passes.

    Example:
        ```python
        import udrl

        udrl.check(udrl.envs.MM1Chain(arrival_rate=1, service_rate=2), samples=2000)
        ```
    """
    samples, rng = whole_number("samples", samples, 1000), generator(seed_sequence(seed))
    with single_threaded():
        states = _some_states(as_chain(chain), rng)
        faults = [*_sampler_faults(chain, states)]
        for tests in (_density_faults, _score_faults, _coupling_faults):
            try:
                faults += islice(tests(chain, states, samples, rng), 1)
            except CouplingError as error:
                faults.append(str(error))
        if not faults:
            try:
                Pilot(open_backend(chain, "auto", rng), max_steps).run(chain.start)
            except CouplingError as error:
                faults.append(f"Coupled chains do not meet. {error}")
    if faults:
        raise InputError("\n".join(["The chain failed its check.", *(f"- {fault}" for fault in faults)]))


def _some_states(chain: Chain, rng: np.random.Generator) -> np.ndarray:
    """The start, some states a little way on, and a neighbour of the last."""
    states = np.tile(chain.start, (_STATES - 1, 1))
    for _ in range(_STEPS_BETWEEN):
        states = chain.sample(states, rng)
    return np.concatenate([chain.start[None], states, chain.sample(states[-1:], rng)])


def _sampler_faults(chain: Chain, states: np.ndarray) -> Iterator[str]:
    batch = np.repeat(states, 50, axis=0)
    first, second = (chain.sample(batch, np.random.default_rng(0)) for _ in range(2))
    if not (np.isfinite(first).all() and np.isfinite(chain.f(first)).all()):
        yield "The sampler or f gives values that are not finite."
    elif not np.array_equal(first, second):
        yield "The sampler gives different draws for the same generator. Take all randomness from its rng."


@torch.no_grad()
def _density_faults(
    chain: Chain, states: np.ndarray, samples: int, rng: np.random.Generator
) -> Iterator[str]:
    for state in states if chain.has_whole_density else ():

        def log_density(draws: np.ndarray, state: np.ndarray = state) -> np.ndarray:
            return chain.log_density(np.tile(state, (len(draws), 1)), draws).numpy()

        draws = chain.sample(np.tile(state, (samples, 1)), rng)
        values, position, counts = np.unique(draws, axis=0, return_inverse=True, return_counts=True)
        densities = log_density(values)
        if not np.isfinite(densities).all():
            draw = values[~np.isfinite(densities)][0]
            yield f"The sampler steps from {state} to {draw}, where the log density is not finite."
        common = counts >= 20
        if common.sum() > 1:  # a density may be off by a factor, so compare shares
            expected = counts[common].sum() * scipy.special.softmax(densities[common].astype(np.float64))
            if scipy.stats.chisquare(counts[common], expected).pvalue < _LEVEL:
                worst = (abs(counts[common] - expected) / np.sqrt(expected)).argmax()
                yield (
                    f"The density does not match the sampler: from {state}, {values[common][worst]} was drawn "
                    f"{counts[common][worst]:,} times where the density predicts {expected[worst]:,.0f}."
                )
        smooth = draws[counts[position.ravel()] == 1]
        if (
            draws.dtype.kind == "f"
            and len(smooth) > samples // 4
            and _drifts_under_metropolis(smooth, log_density, rng)
        ):
            yield f"The density does not match the sampler: from {state}, the draws follow another law."


def _drifts_under_metropolis(draws: np.ndarray, log_density: StateFunction, rng: np.random.Generator) -> bool:
    """Metropolis steps towards a density leave its own draws' law unchanged, and move any other."""
    low, high, spread = draws[:200].min(axis=0), draws[:200].max(axis=0), draws[:200].std(axis=0)
    inside = draws[200:][((draws[200:] >= low) & (draws[200:] <= high)).all(axis=1)]
    reference, moved = inside[::2], inside[1::2].copy()
    for _ in range(_METROPOLIS_STEPS):
        proposal = moved + rng.standard_normal(moved.shape) * spread * 1.5 / np.sqrt(len(spread))
        proposal = np.where(
            ((proposal >= low) & (proposal <= high)).all(axis=1, keepdims=True), proposal, moved
        )
        accepted = log_density(proposal) - log_density(moved) > -rng.standard_exponential(len(moved))
        moved[accepted] = proposal[accepted]
    return _differ(reference, moved, rng)


def _score_faults(chain: Chain, states: np.ndarray, samples: int, rng: np.random.Generator) -> Iterator[str]:
    """The score has mean zero under the density's own law."""
    try:
        chain.check_differentiable()
    except UnsupportedError:
        return
    origins = np.repeat(states, samples // _GROUPS, axis=0)
    scores = np.array(
        [
            flat_gradient(chain, chain.log_density(origins, chain.sample(origins, rng)).mean())
            for _ in range(_GROUPS)
        ]
    )
    if not np.isfinite(scores).all():
        yield "The gradient of the log density is not finite on some of the sampler's draws."
    elif not chain.log_density(origins[:2], chain.sample(origins[:2], rng)).requires_grad:
        yield "The log density does not depend on the parameters. Compute it from them, in torch."
    elif scores.any():
        mixtures = scores @ rng.standard_normal((scores.shape[1], _PROJECTIONS))
        if (scipy.stats.ttest_1samp(mixtures, 0).pvalue < _LEVEL).any():
            worst = abs(scores.mean(axis=0)).argmax()
            yield (
                f"The score in parameter {worst} has mean {scores[:, worst].mean():.3g}, not 0. The density lacks a "
                "normalizing term that depends on the parameters, or the sampler uses other values of them."
            )


def _coupling_faults(
    chain: Chain, states: np.ndarray, samples: int, rng: np.random.Generator
) -> Iterator[str]:
    together = np.repeat(states, samples // len(states), axis=0)
    if not np.array_equal(*chain.coupled_sample(together, together.copy(), rng)):
        yield "The coupling lets a pair that has met come apart. Equal states must take equal steps."
    for pair in zip(states, np.roll(states, 1, axis=0), strict=True):
        origins = [np.tile(state, (samples, 1)) for state in pair]
        for name, origin, draws in zip(
            ("first", "second"), origins, chain.coupled_sample(origins[0], origins[1], rng), strict=True
        ):
            if _differ(draws, chain.sample(origin, rng), rng):
                yield (
                    f"The coupling changes the law of the {name} chain, from the pair {pair[0]} and {pair[1]}. "
                    "If it is the default coupling, the log density is wrong, or lacks a term that depends on "
                    "the present state."
                )


def _differ(first: np.ndarray, second: np.ndarray, rng: np.random.Generator) -> bool:
    """Kolmogorov-Smirnov tests along a few coordinates and random directions."""
    size = first.shape[1]
    spread = np.maximum(first.std(axis=0), 1e-12)
    directions = np.hstack(
        [np.eye(size)[:, :_PROJECTIONS], rng.standard_normal((size, _PROJECTIONS)) / spread[:, None]]
    )
    # Summed row by row, so that equal states get exactly equal values.
    return any(
        scipy.stats.ks_2samp(
            (first * direction).sum(axis=1), (second * direction).sum(axis=1), method="asymp"
        ).pvalue
        < _LEVEL
        for direction in directions.T
    )
