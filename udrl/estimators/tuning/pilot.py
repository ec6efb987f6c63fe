"""The pilot run. It uses its own random stream, so what is tuned from it adds no bias."""

from dataclasses import replace

import numpy as np

from udrl.core.chains.base import Chain, evaluate
from udrl.core.vetting.calls import vet
from udrl.errors import CouplingError, InputError, UnstableError
from udrl.estimators.driver.survey import Survey, step_limit
from udrl.estimators.tuning.features import standardization
from udrl.simulation.backend import APART, Backend

CHAINS = 32
_STATES_PER_CHAIN = 32
_PROBES = 4 * CHAINS
_FIRST_HORIZON = 32
# Counts that are still rising steadily this far from the start are taken to rise for ever.
_FAR = 2048


def run_pilot(
    backend: Backend, start: np.ndarray, max_steps: int | None = None, differentiated: bool = False
) -> Survey:
    """Survey the chain, or raise `CouplingError` if its copies do not meet."""
    backend.chain.check_stability()
    vet(backend.chain, differentiated=differentiated)
    backend.max_steps = max_steps or backend.patience
    codes, horizon = _warm_up(backend, start)
    states, ends = sample_paths(backend, codes, horizon, _STATES_PER_CHAIN)
    vet(backend.chain, states, differentiated)
    typical = typical_state(backend.chain, states)
    backend.max_steps = max_steps or step_limit(horizon)
    probes = states[backend.rng.choice(len(states), _PROBES, replace=False)]
    return Survey(states, ends, typical, meeting_times(backend, probes, typical), horizon)


def run_on(backend: Backend, survey: Survey, steps: int, states_per_chain: int) -> Survey:
    """The survey with a longer sample, from running its chains on."""
    states, ends = sample_paths(backend, backend.encode(survey.ends), steps, states_per_chain)
    return replace(survey, states=states, ends=ends)


def meeting_times(backend: Backend, states: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """How long a chain from each of the states takes to meet one from the reference."""
    return backend.meet(backend.encode(states), backend.encode(reference[None]))[1]


def sample_paths(
    backend: Backend, codes: np.ndarray, steps: int, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """About `count` evenly spaced states of the next `steps` steps, chain after chain, and their ends."""
    every = max(1, steps // count)
    run = backend.advance(backend.begin(codes, steps, every), steps)
    return backend.decode(run.samples.reshape(-1, codes.shape[1])), backend.decode(run.states)


def typical_state(chain: Chain, states: np.ndarray) -> np.ndarray:
    """Of the states whose f is nearest the average, the most central."""
    values = evaluate(chain, chain.f, states)
    if not np.isfinite(values).all():
        raise InputError(f"f is not finite at the state {states[~np.isfinite(values)][0]}. It must be.")
    gaps = abs(values - values.mean())
    candidates = states[gaps <= np.quantile(gaps, 0.1)]
    center, spread = standardization(states)
    return candidates[np.square((candidates - center) / spread).sum(axis=1).argmin()]


def _warm_up(backend: Backend, start: np.ndarray) -> tuple[np.ndarray, int]:
    """Double the horizon until chains that have run that long meet fresh ones in as long again."""
    origin = backend.copies(start, CHAINS)
    horizon, escapes = _FIRST_HORIZON, 0
    run = backend.advance(backend.begin(origin), horizon)
    while True:
        before = backend.decode(run.states).astype(np.float64)
        met = backend.advance_pairs(run, backend.begin(origin), 2 * horizon) != APART
        after = backend.decode(backend.advance(run, 2 * horizon).states)
        if met.mean() >= 0.85:
            return run.states, horizon
        escapes = escapes + 1 if not met.any() and _escaping(start, before, after) else 0
        far = start.dtype.kind == "i" and abs(after - start).max() > _FAR * max(
            1, backend.max_steps / backend.patience
        )
        if escapes >= 2 and (far or horizon >= backend.max_steps // 64):
            raise UnstableError(
                f"The system is unstable: chains drift away at a steady speed, to {_shown(after[0])} after "
                f"{2 * horizon:,} steps, so there is no long-run average. Use a policy that keeps it stable, "
                "or lower the load. If it does settle further out, raise max_steps."
            )
        if horizon >= backend.max_steps:
            raise CouplingError(
                f"Only {met.sum()} of {CHAINS} coupled pairs met within {horizon:,} steps (one chain is at "
                f"{_shown(after[0])}). The system is unstable or mixes very slowly (then raise max_steps), "
                "or its coupling never makes states equal, as shared noise on continuous states does not."
            )
        horizon *= 2


def _escaping(start: np.ndarray, before: np.ndarray, after: np.ndarray) -> bool:
    """Whether some coordinate grows in every chain, and as quickly as it did before."""
    earlier, lately = abs(before - start), abs(after) - abs(before)
    steady = lately.mean(axis=0) > 0.75 * earlier.mean(axis=0)
    return bool((steady & (lately.mean(axis=0) > 2 * lately.std(axis=0))).any())


def _shown(state: np.ndarray) -> str:
    return np.array2string(state, threshold=12, precision=3)
