"""Make sure that a model has one long-run law, and tune the estimators to it."""

import numpy as np

from udrl.compiled.jit import generator
from udrl.core.chains.controlled import ControlledChain
from udrl.core.chains.state_action import StateActionChain
from udrl.errors import CouplingError, UnstableError
from udrl.estimators.driver.job import Job
from udrl.estimators.driver.method import Method
from udrl.estimators.driver.pilot_result import Plan
from udrl.estimators.tuning.tuner import Tuner
from udrl.learned.backtest.drift import changes
from udrl.learned.backtest.result import is_in_runs
from udrl.learned.common.system import LearnedSystem
from udrl.learned.data.transitions import Transitions
from udrl.learned.model import DynamicsModel
from udrl.simulation.choice import open_backend

# The pilot's default limits. They are lower than the core's, since every new state costs a call of the model.
_TABLE_PATIENCE, _BATCHED_PATIENCE = 1 << 17, (1 << 9, 1 << 13)
_SETTLINGS_PER_LOG = 8  # how many times over a log should outlast the model's settling
# Chains from this many logged states must meet the pilot's, within this many of its blocks.
_LOGGED_STARTS, _BLOCKS_TO_MEET = 64, 20


def check_model(model: DynamicsModel) -> None:
    """The faults that show without simulation."""
    data = model.data
    if model.calibration.noiseless:
        raise CouplingError(
            "The model has no noise: in the data, the state and the action determine the next state. Coupled "
            "chains cannot meet without it. Simulate such a system directly, or log it with its disturbances."
            + _notes(data)
        )
    frozen = (data.states == data.next_states).all(axis=0) & (np.ptp(data.states, axis=0) > 0)
    if frozen.any():
        raise CouplingError(
            f"The model never mixes: {data.state_names[frozen.argmax()]!r} takes several values, but never "
            "changes in a step. Fit one model for each of its values, or leave the column out."
        )


def tuned_job(
    chain: ControlledChain, method: Method, plan: Plan, seed: np.random.SeedSequence
) -> tuple[Job, tuple[str, ...]]:
    """Tune the method, and see that chains from all over the log meet those of the pilot.

    Returns the job, and the pilot's cautions.
    """
    backend = open_backend(chain, "auto", generator(seed))
    assert isinstance(chain.system, LearnedSystem)
    # A log says little about a long run that takes as long as the log itself to settle.
    by_data = int(np.clip(len(chain.system.data) // _SETTLINGS_PER_LOG, *_BATCHED_PATIENCE))
    backend.patience = _TABLE_PATIENCE if backend.tabulates else by_data
    try:
        tuner = Tuner(method, backend, plan)
        job = tuner.job(backend)
        # The pilot starts in one place, so it would miss a second mode that it cannot reach.
        backend.max_steps = method.max_steps or max(
            _BLOCKS_TO_MEET * job.method.block_length, 2 * backend.patience
        )
        logged, typical = _logged_pairs(chain, job.method.start, backend.rng)
        backend.meet(backend.encode(logged), backend.encode(typical))
        backend.max_steps = job.method.max_steps
    except UnstableError as error:
        raise UnstableError(f"{_trend(chain.system.data)}{error}") from error
    except CouplingError as error:
        raise CouplingError(
            f"{_trend(chain.system.data)}Under this policy the model never mixes, or too slowly to tell: "
            f"it may wander off, or have modes that do not connect. {error}{_notes(chain.system.data)}"
        ) from error
    return job, tuner.pilot.cautions


def _logged_pairs(
    chain: ControlledChain, start: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """States of the chain from all over the log, and for each a copy of the start with the same clock."""
    system = chain.system
    assert isinstance(system, LearnedSystem)
    logged = system.states_of(rng.choice(system.data.states, _LOGGED_STARTS))
    if isinstance(chain, StateActionChain):
        logged = chain.act_together(logged, logged, rng)[0]
    copies, clock = np.tile(start, (_LOGGED_STARTS, 1)), system.layout.width - 1
    if system.layout.period is not None:
        copies[:, clock] = logged[:, clock]
    return logged, copies


def _trend(data: Transitions) -> str:
    found = changes(data) if is_in_runs(data) else []
    if not found:
        return ""
    return f"{found[0]} A trend has no long-run average: model its changes, or a steady part of the log. "


def _notes(data: Transitions) -> str:
    """What looked wrong in the data is often the cause."""
    return "".join(f" {note}" for note in data.notes)
