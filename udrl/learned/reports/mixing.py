"""Make sure that a model has one long-run law, and tune the estimators to it."""

from typing import Any

import numpy as np

from udrl.compiled.jit import generator
from udrl.core.chains.controlled import ControlledChain
from udrl.core.chains.state_action import StateActionChain
from udrl.errors import CouplingError, UnstableError
from udrl.estimators.driver.job import Job
from udrl.estimators.driver.method import Method
from udrl.estimators.driver.pilot_result import Plan
from udrl.estimators.settings import PILOT
from udrl.estimators.tuning.tuner import Tuner
from udrl.learned.backtest.drift import changes
from udrl.learned.backtest.result import is_in_runs
from udrl.learned.common.settings import REPORTING
from udrl.learned.common.system import LearnedSystem
from udrl.learned.data.transitions import Transitions
from udrl.learned.model import DynamicsModel
from udrl.learned.reports.estimator import CoupledReport, learned_parts
from udrl.learned.reports.uncoupled import UncoupledReport
from udrl.simulation.choice import open_backend


def check_model(model: DynamicsModel) -> None:
    """The faults that show without simulation."""
    data = model.data
    if model.calibration.noiseless and data.actions is None:  # otherwise the policy may bring the noise
        raise CouplingError(
            "The model has no noise: in the data, each state determines the next. Coupled "
            "chains cannot meet without it. Simulate such a system directly, or log it with its disturbances."
            + _notes(data)
        )
    frozen = (data.states == data.next_states).all(axis=0) & (np.ptp(data.states, axis=0) > 0)
    if frozen.any():
        raise CouplingError(
            f"The model never mixes: {data.state_names[frozen.argmax()]!r} takes several values, but never "
            "changes in a step. Fit one model for each of its values, or leave the column out."
        )


def report_job(
    chain: ControlledChain, max_steps: Any, plan: Plan, seed: np.random.SeedSequence
) -> tuple[Job, tuple[str, ...]]:
    """The unbiased method for a report, tuned. If a column without noise keeps pairs apart, it is the biased one."""
    system = chain.system
    assert isinstance(system, LearnedSystem)
    try:
        return tuned_job(chain, CoupledReport(max_steps=max_steps), plan, seed)
    except CouplingError as error:
        if isinstance(error, UnstableError) or not system.has_noiseless_column:
            raise
    logged = _logged_states(chain, REPORTING.uncoupled_paths, np.random.default_rng(seed.spawn(1)[0]))
    return tuned_job(chain, UncoupledReport(logged=logged, max_steps=max_steps, critic=False), plan, seed)


def tuned_job(
    chain: ControlledChain, method: Method, plan: Plan, seed: np.random.SeedSequence
) -> tuple[Job, tuple[str, ...]]:
    """Tune the method. Returns the job, and the pilot's cautions."""
    backend = open_backend(chain, "auto", generator(seed))
    data = learned_parts(backend)[1].data
    if backend.tabulates:
        backend.patience = REPORTING.table_patience
    elif method.runs_pairs:
        backend.patience = int(np.clip(len(data) // REPORTING.settlings_per_log, *REPORTING.patience))
    else:
        backend.patience = max(REPORTING.patience)
    try:
        tuner = Tuner(method, backend, plan)
        job = tuner.job(backend)
        if method.runs_pairs:
            _check_one_mode(job, method.max_steps)
    except UnstableError as error:
        raise UnstableError(f"{_trend(data)}{error}") from error
    except CouplingError as error:
        raise CouplingError(
            f"{_trend(data)}Under this policy the model never mixes, or too slowly to tell: "
            f"it may wander off, or have modes that do not connect. {error}{_notes(data)}"
        ) from error
    return job, tuner.pilot.cautions


def _check_one_mode(job: Job, max_steps: int | None) -> None:
    """Chains from all over the log must meet the pilot's, which starts in one place and could miss a second mode."""
    backend, method = job.backend, job.method
    chain, system = learned_parts(backend)
    logged = _logged_states(chain, REPORTING.logged_starts, backend.rng)
    starts, clock = np.tile(method.start, (len(logged), 1)), system.layout.width - 1
    if system.layout.period is not None:
        starts[:, clock] = logged[:, clock]
    backend.max_steps = max_steps or max(PILOT.long_horizons * method.block_length, 2 * backend.patience)
    backend.meet(backend.encode(logged), backend.encode(starts))
    backend.max_steps = method.max_steps


def _logged_states(chain: ControlledChain, count: int, rng: np.random.Generator) -> np.ndarray:
    """States of the chain from all over the log."""
    system = chain.system
    assert isinstance(system, LearnedSystem)
    states = system.states_of(rng.choice(system.data.states, count))
    return chain.act(states, rng) if isinstance(chain, StateActionChain) else states


def _trend(data: Transitions) -> str:
    found = changes(data) if is_in_runs(data) else []
    if not found:
        return ""
    return f"{found[0]} A trend has no long-run average: model its changes, or a steady part of the log. "


def _notes(data: Transitions) -> str:
    """What looked wrong in the data is often the cause."""
    return "".join(f" {note}" for note in data.notes)
