"""Statistical tests of a chain's sampler, density and coupling against each other."""

from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np
import scipy.special
import scipy.stats
import torch

from udrl.compiled.jit import generator
from udrl.core.chains.base import Chain, flat_gradient, sampled, walk_from
from udrl.core.chains.density import for_one_call
from udrl.core.vetting.calls import vet
from udrl.core.vetting.chains import changed_law, comes_apart
from udrl.core.vetting.chance import differ
from udrl.core.vetting.settings import VETTING
from udrl.core.vetting.systems import restarting
from udrl.errors import CouplingError, InputError, UnsupportedError
from udrl.estimators.rewrites import rewrite_faults
from udrl.estimators.tuning.pilot import PilotRun
from udrl.simulation.backend import StateFunction
from udrl.simulation.choice import open_backend
from udrl.support.progress import shown_progress
from udrl.support.threads import single_threaded
from udrl.support.tolerances import FEW
from udrl.support.validation import seed_sequence, whole_number


@shown_progress(stage="checking the chain")
def check(
    chain: Any,
    *,
    samples: int = 20_000,
    seed: int | None = 0,
    max_steps: int | None = None,
    against: Any = None,
) -> None:
    """Test a chain's sampler, density and coupling against each other. Passing is evidence, not proof.

    It tests, with `samples` draws at each of a few states, that the sampler uses the generator it is given;
    that the log density describes the sampler; that each coupled chain keeps the sampler's law; and that
    pairs meet, within `max_steps`, and then stay together. It also runs the quicker tests that every estimate
    starts with, those of a gradient included if the chain has parameters.

    With `against`, an ordinary Gymnasium environment, it tests in their place that the chain's system is a faithful
    rewrite of that. The original takes `samples` steps, and the rewrite repeats each from the same observation. Their
    costs and next observations must agree on average. The actions are the chain's policy's, with a quarter of them
    random. If the rewritten environment is given in place of a chain, they are all random.

    Raises:
        InputError: naming each fault, unless the chain passes.

    Example:
        ```python
        import udrl

        udrl.check(udrl.envs.MM1Chain(arrival_rate=1, service_rate=2), samples=2000)
        ```
    """
    samples, rng = (
        whole_number("samples", samples, VETTING.fewest_samples),
        generator(seed_sequence(seed)),
    )
    with single_threaded():
        if against is None:
            heading = "The chain failed its check."
            faults = _chain_faults(for_one_call(chain), samples, max_steps, rng)
        else:
            heading = "The rewrite differs from the original."
            faults = rewrite_faults(chain, against, samples, rng)
    if faults:
        raise InputError("\n".join([heading, *(f"- {fault}" for fault in dict.fromkeys(faults))]))


@restarting
def _chain_faults(chain: Chain, samples: int, max_steps: int | None, rng: np.random.Generator) -> list[str]:
    walk = walk_from(chain, chain.start, *VETTING.check_walks, rng)
    # The start, some states a little way on, and a neighbour of the last.
    states = np.concatenate([chain.start[None], walk[-1], chain.sample(walk[-1][-1:], rng)])
    faults = [*_sampler_faults(chain, states)] or [*_vetting_faults(chain, np.concatenate(walk))]
    for tests in (_density_faults, _score_faults, _coupling_faults):
        try:
            faults += islice(tests(chain, states, samples, rng), 1)
        except CouplingError as error:
            faults.append(str(error))
        except (RuntimeError, ValueError):
            if not faults:  # otherwise it follows from one of them
                raise
    if not faults:
        try:
            PilotRun(open_backend(chain, "auto", rng), max_steps).run(chain.start)
        except CouplingError as error:
            faults.append(f"Coupled chains do not meet. {error}")
    return faults


def _is_differentiable(chain: Chain) -> bool:
    try:
        chain.check_differentiable()
    except UnsupportedError:
        return False
    return True


def _vetting_faults(chain: Chain, states: np.ndarray) -> Iterator[str]:
    try:
        vet(chain, states, _is_differentiable(chain))
    except (InputError, CouplingError) as error:
        yield str(error)


def _sampler_faults(chain: Chain, states: np.ndarray) -> Iterator[str]:
    batch = np.repeat(states, VETTING.rows, axis=0)
    first, second = (chain.sample(batch, np.random.default_rng(0)) for _ in range(2))
    if not (np.isfinite(first).all() and np.isfinite(sampled(chain, chain.f, first)).all()):
        yield "The sampler or f gives values that are not finite."
    elif not np.array_equal(first, second):
        yield "The sampler gives different draws for the same generator. Take all randomness from its rng."


@torch.no_grad()
def _density_faults(
    chain: Chain, states: np.ndarray, samples: int, rng: np.random.Generator
) -> Iterator[str]:
    if not chain.has_whole_density:
        return
    for state in states:

        def log_density(draws: np.ndarray, state: np.ndarray = state) -> np.ndarray:
            return chain.log_density(np.tile(state, (len(draws), 1)), draws).numpy()

        draws = chain.sample(np.tile(state, (samples, 1)), rng)
        values, counts = np.unique(draws, axis=0, return_counts=True)
        densities = log_density(values)
        if not np.isfinite(densities).all():
            draw = values[~np.isfinite(densities)][0]
            yield f"The sampler steps from {state} to {draw}, where the log density is not finite."
        common = counts >= FEW
        if common.sum() > 1:  # a density may be off by a factor, so compare shares
            expected = counts[common].sum() * scipy.special.softmax(densities[common].astype(np.float64))
            if scipy.stats.chisquare(counts[common], expected).pvalue < VETTING.level:
                worst = (abs(counts[common] - expected) / np.sqrt(expected)).argmax()
                yield (
                    f"The density does not match the sampler: from {state}, {values[common][worst]} was drawn "
                    f"{counts[common][worst]:,} times where the density predicts {expected[worst]:,.0f}."
                )
        smooth = _smooth_part(draws)
        if len(smooth) > VETTING.smooth_share * samples and _drifts_under_metropolis(
            smooth, log_density, rng
        ):
            yield f"The density does not match the sampler: from {state}, the draws follow another law."


def _smooth_part(draws: np.ndarray) -> np.ndarray:
    """The largest set of draws that have the same atoms in some coordinates, and none in the others."""
    if draws.dtype.kind != "f":
        return draws[:0]
    atoms = np.full(draws.shape, np.inf)
    for column, coordinates in enumerate(draws.T):
        values, counts = np.unique(coordinates, return_counts=True)
        repeated = np.isin(coordinates, values[counts > 1])
        atoms[repeated, column] = coordinates[repeated]
    _, kinds = np.unique(atoms, axis=0, return_inverse=True)
    sizes = np.bincount(kinds.ravel(), np.isinf(atoms).any(axis=1))
    return draws[kinds.ravel() == sizes.argmax()] if sizes.any() else draws[:0]


def _drifts_under_metropolis(draws: np.ndarray, log_density: StateFunction, rng: np.random.Generator) -> bool:
    """Metropolis steps towards a density leave its own draws' law unchanged, and move any other."""
    first, rest = np.split(draws, [VETTING.rows])
    low, high = first.min(axis=0), first.max(axis=0)
    width = VETTING.proposal_width * (low < high) * first.std(axis=0) / np.sqrt(len(low))
    inside = rest[((rest >= low) & (rest <= high)).all(axis=1)]
    reference, moved = inside[::2], inside[1::2].copy()
    for _ in range(VETTING.metropolis_steps):
        proposal = moved + rng.standard_normal(moved.shape) * width
        is_inside = ((proposal >= low) & (proposal <= high)).all(axis=1, keepdims=True)
        proposal = np.where(is_inside, proposal, moved)
        accepted = log_density(proposal) - log_density(moved) > -rng.standard_exponential(len(moved))
        moved[accepted] = proposal[accepted]
    return len(moved) > 0 and differ(reference, moved, VETTING.level, rng)


def _score_faults(chain: Chain, states: np.ndarray, samples: int, rng: np.random.Generator) -> Iterator[str]:
    """The score has mean zero under the density's own law."""
    if not _is_differentiable(chain):
        return
    origins = np.repeat(states, samples // FEW, axis=0)
    densities = (chain.log_density(origins, chain.sample(origins, rng)) for _ in range(FEW))
    scores = np.array([flat_gradient(chain, each.mean()) for each in densities])
    if not np.isfinite(scores).all():
        yield "The gradient of the log density is not finite on some of the sampler's draws."
    elif scores.any():
        mixtures = scores @ rng.standard_normal((scores.shape[1], VETTING.directions))
        if (scipy.stats.ttest_1samp(mixtures, 0).pvalue < VETTING.level).any():
            worst = abs(scores.mean(axis=0)).argmax()
            yield (
                f"The score in parameter {worst} has mean {scores[:, worst].mean():.3g}, not 0. The density lacks a "
                "normalizing term that depends on the parameters, or the sampler uses other values of them."
            )


def _coupling_faults(
    chain: Chain, states: np.ndarray, samples: int, rng: np.random.Generator
) -> Iterator[str]:
    if fault := comes_apart(chain, np.repeat(states, samples // len(states), axis=0), rng):
        yield fault
    for x, y in zip(states, np.roll(states, 1, axis=0), strict=True):
        if fault := changed_law(chain, x[None], y[None], samples, VETTING.level, rng):
            yield fault
