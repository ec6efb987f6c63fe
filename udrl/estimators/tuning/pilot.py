"""The pilot run. It uses its own random stream, so what is tuned from it adds no bias."""

from dataclasses import dataclass, replace

import numpy as np
import torch

from udrl.core.chains.base import evaluate
from udrl.errors import CouplingError, InputError, UnstableError
from udrl.estimators.methods.branch import draw_forks
from udrl.estimators.tuning.features import standardization
from udrl.simulation.backend import APART, Backend

CHAINS = 32
_FIRST_HORIZON = 32
# Counts that are still rising steadily this far from the start are taken to rise for ever.
_FAR = 2048
# Room for the slowest of any number of pairs, in units of the time by which nearly all have met.
_PATIENCE = 200


@dataclass(frozen=True)
class Survey:
    """What is known about a chain before the replications start."""

    states: np.ndarray  # roughly stationary
    typical: np.ndarray
    meeting_times: np.ndarray  # of stationary states with the typical one
    horizon: int  # how long the chain took to forget where it started
    fork_time: float = 0.0  # the mean meeting time of neighbouring states

    @property
    def slow_meeting(self) -> int:
        """A time by which most pairs have met, stretched if the rest have a long tail."""
        times = self.meeting_times.astype(np.float64)
        return max(1, int(np.quantile(times, 0.9)), int(1.5 * (times @ times) / max(times.sum(), 1)))

    @property
    def max_steps(self) -> int:
        return max(_PATIENCE * max(self.horizon, self.slow_meeting), 10_000)


def survey(backend: Backend, start: np.ndarray, max_steps: int | None = None) -> tuple[Survey, np.ndarray]:
    """Survey the chain. Also returns the encoded states at which the pilot's chains stopped."""
    backend.chain.check_stability()
    backend.max_steps = max_steps or backend.patience
    codes, horizon = _warm_up(backend, start)
    paths, codes = sample_paths(backend, codes, horizon, 32)
    states = paths.reshape(-1, paths.shape[2])
    typical = typical_state(backend, states)
    backend.max_steps = max_steps or max(_PATIENCE * horizon, 10_000)
    probes = backend.encode(states[backend.rng.choice(len(states), 4 * CHAINS, replace=False)])
    _, times = backend.meet(probes, np.repeat(backend.encode(typical[None]), len(probes), axis=0))
    return Survey(states, typical, times, horizon), codes


def with_fork_time(backend: Backend, found: Survey) -> Survey:
    with torch.no_grad():
        forks = draw_forks(backend.chain, found.states, np.ones(len(found.states)), 256, backend.rng)
    times = (
        backend.meet(backend.encode(forks.left), backend.encode(forks.right))[1] if len(forks.left) else [0]
    )
    return replace(found, fork_time=float(np.mean(times)))


def sample_paths(
    backend: Backend, codes: np.ndarray, steps: int, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """About `count` evenly spaced states from each chain's next `steps` steps, and where the chains end."""
    every = max(1, steps // count)
    run = backend.advance(backend.begin(codes, steps, every), steps)
    states = backend.decode(run.samples.reshape(-1, codes.shape[1]))
    return states.reshape(len(codes), -1, states.shape[1]), run.states


def typical_state(backend: Backend, states: np.ndarray) -> np.ndarray:
    """Of the states whose f is nearest the average, the most central."""
    values = evaluate(backend.chain, backend.chain.f, states)
    if not np.isfinite(values).all():
        raise InputError(f"f is not finite at the state {states[~np.isfinite(values)][0]}. It must be.")
    gaps = abs(values - values.mean())
    candidates = states[gaps <= np.quantile(gaps, 0.1)]
    center, spread = standardization(states)
    return candidates[np.square((candidates - center) / spread).sum(axis=1).argmin()]


def _warm_up(backend: Backend, start: np.ndarray) -> tuple[np.ndarray, int]:
    """Double the horizon until chains that have run that long meet fresh ones in as long again."""
    origin = np.repeat(backend.encode(start[None]), CHAINS, axis=0)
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
