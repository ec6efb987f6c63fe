"""Small measurements on a back end, which the pilot's stages and the trainers share."""

import math
from dataclasses import replace

import numpy as np

from udrl.core.chains.base import Chain, sampled
from udrl.estimators.critics.features import standardization
from udrl.estimators.driver.pilot_result import PilotResult
from udrl.estimators.settings import PILOT
from udrl.simulation.backend import Backend
from udrl.simulation.table import finite_f


def whole_cycles(backend: Backend, steps: float) -> int:
    """The steps, rounded up to a whole number of the clock's cycles."""
    return backend.period * math.ceil(int(steps) / backend.period)


def stride_over_cycle(longest: int, period: int) -> int:
    """The longest stride, up to this one, at which samples fall on all times of a cycle alike."""
    return next(stride for stride in range(max(longest, 1), 0, -1) if math.gcd(stride, period) == 1)


def sample_paths(
    backend: Backend, codes: np.ndarray, steps: int, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """About `count` evenly spaced states of the next `steps` steps, chain after chain, and their ends."""
    every = stride_over_cycle(steps // count, backend.period)
    run = backend.advance(backend.begin(codes, steps, every), steps)
    return backend.decode(run.samples.reshape(-1, codes.shape[1])), backend.decode(run.states)


def run_on(backend: Backend, pilot: PilotResult, steps: int, states_per_chain: int) -> PilotResult:
    """The pilot's result with a longer sample, from running its chains on."""
    states, ends = sample_paths(backend, backend.encode(pilot.ends), steps, states_per_chain)
    return replace(pilot, states=states, ends=ends)


def meeting_times(backend: Backend, states: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """How long a chain from each of the states takes to meet one from the reference."""
    y = backend.encode(reference[None])
    return backend.meet(backend.in_phase(backend.encode(states), y), y)[1]


def typical_state(chain: Chain, states: np.ndarray) -> np.ndarray:
    """Of the states whose f is nearest the average, the most central."""
    values = finite_f(sampled(chain, chain.f, states), states)
    gaps = abs(values - values.mean())
    candidates = states[gaps <= np.quantile(gaps, PILOT.near_average)]
    center, spread = standardization(states)
    return candidates[np.square((candidates - center) / spread).sum(axis=1).argmin()]
