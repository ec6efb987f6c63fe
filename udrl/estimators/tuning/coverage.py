"""Checks that an estimate sees all of the system, and says so where it cannot afford to.

Pairs meet at once in a part of the system that never moves, so meeting times say nothing about it. Where moves are
listed, the rare ones are forced. Otherwise the coordinates that hardly changed are watched for longer.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from udrl.compiled.user.native import StaleFormError
from udrl.core.chains.base import sampled
from udrl.errors import UnstableError
from udrl.estimators.driver.method import BLOCKS, Method
from udrl.estimators.driver.pilot_result import PilotResult, Plan
from udrl.estimators.settings import PILOT, RUN
from udrl.estimators.tuning.paths import sample_paths
from udrl.estimators.tuning.rare_moves import RareMoves, forks, rare_moves
from udrl.simulation.backend import Backend, OutOfTimeError, StateFunction
from udrl.simulation.table import TableFullError
from udrl.support.tolerances import FEW


class SlowPart(NamedTuple):
    """A part of the system that the pilot hardly saw move."""

    description: str
    #: The length of block in which the replications would see it often enough.
    block_to_see: int
    #: How long its effect lasts.
    duration: int
    #: The length of block that allows for both.
    block: int
    #: How long the pilot must run on to measure it.
    pilot_steps: int


def check_coverage(
    backend: Backend, pilot: PilotResult, f: StateFunction, plan: Plan
) -> tuple[PilotResult, SlowPart | None]:
    """The pilot's result with any cautions, and the slow part that it must be extended for, if that is affordable."""
    cautions: list[str] = []
    if backend.chain.moves is None:
        part = _still_coordinate(backend, pilot, plan, cautions)
    else:
        part = _weighty_rare_moves(backend, pilot, f, plan, cautions)
    if part is None:
        return replace(pilot, cautions=tuple(cautions)), None

    blocks = (1 + BLOCKS) * plan.replications
    work = plan.work if plan.work < math.inf else RUN.seconds * backend.steps_per_second
    affordable = max(1, int(work * backend.pace / blocks))
    if part.block <= affordable:
        return pilot, part

    caution = (
        f"{part.description}. The replications are too short to see enough of that, so the interval is rough. For a "
        f"sound one, give budget={2 * blocks * part.block / backend.pace:.0e} in place of replications."
    )
    least_block = max(pilot.least_block, min(part.block_to_see, affordable))
    horizon = max(pilot.horizon, part.duration)
    return replace(pilot, least_block=least_block, horizon=horizon, cautions=(caution,)), None


def _weighty_rare_moves(
    backend: Backend, pilot: PilotResult, f: StateFunction, plan: Plan, cautions: list[str]
) -> SlowPart | None:
    rare: list[RareMoves] = []
    with backend.aside() as trial, warning_on_failure(cautions, "rare moves"):
        if f != backend.chain.f:
            trial.use(f, 1)
        rare = rare_moves(trial, pilot.states, FEW / (PILOT.chains * pilot.horizon))
    if not rare:
        return None

    usual_block = _usual_block(backend, pilot)
    averages = sampled(backend.chain, f, pilot.states).reshape(PILOT.chains, -1).mean(axis=1)
    stderr = averages.std() * math.sqrt(pilot.horizon / (plan.replications * BLOCKS * usual_block))
    weighty = [
        moves
        for moves in rare
        if moves.effect > PILOT.share_of_error * stderr or moves.rate * moves.mean_time > PILOT.share_of_time
    ]
    if not weighty:
        return None

    to_see = _block_to_see(min(moves.rate for moves in weighty), plan)
    duration = math.ceil(max(moves.slow_time for moves in weighty))
    block = max(to_see, duration)
    if block <= PILOT.worth_a_change * max(usual_block, pilot.horizon):
        return None
    worst = max(weighty, key=lambda moves: moves.effect)
    description = f"{worst}, and take about {worst.mean_time:,.0f} steps or more to wear off"
    return SlowPart(description, to_see, duration, block, pilot_steps=block)


def _still_coordinate(
    backend: Backend, pilot: PilotResult, plan: Plan, cautions: list[str]
) -> SlowPart | None:
    chain = backend.chain
    still = np.flatnonzero(_changes(pilot.states, PILOT.chains)[: chain.observed_size] < FEW)
    if len(still) == 0 or chain.moments(chain.start[None]) is not None:  # such a chain knows what is constant
        return None

    # Watch for as many steps in all as the replications will take.
    usual_block = _usual_block(backend, pilot)
    chains = max(min(plan.replications, backend.batch_size), PILOT.walkers)
    steps = max(BLOCKS * usual_block * plan.replications // chains, PILOT.states_per_chain)
    with backend.aside() as trial:
        ends = np.resize(pilot.ends, (chains, len(chain.start)))
        states, _ = sample_paths(trial, trial.encode(ends), steps, PILOT.states_per_chain)
    changes = _changes(states, chains)[still]
    stillest, watched = f"Coordinate {still[changes.argmin()]} of the state", chains * steps
    if changes.min() == 0:
        cautions.append(
            f"{stillest} never changed in {watched:,} steps. If it can, the interval leaves that out: raise "
            "replications, or give a start with another value."
        )
        return None
    if _wears_off(
        backend, states, still, pilot.typical, PILOT.worth_a_change * max(usual_block, pilot.horizon)
    ):
        return None

    # A change may last until the next one.
    block = max(_block_to_see(changes.min() / watched, plan), math.ceil(watched / changes.min()))
    if block <= PILOT.worth_a_change * pilot.horizon:
        return None
    description = f"{stillest} changes only about once in {block:,} steps"
    return SlowPart(description, _block_to_see(1 / block, plan), block, block, pilot_steps=2 * block)


def _wears_off(
    backend: Backend, states: np.ndarray, columns: np.ndarray, typical: np.ndarray, steps: int
) -> bool:
    """Whether the states in which these coordinates are unusual lose that within so many steps."""
    unusual = states[:, columns] != typical[columns]
    rows = [np.flatnonzero(column)[: PILOT.forks_per_event] for column in unusual.T]
    changed = states[np.concatenate(rows)]
    _, times = forks(backend, changed, np.tile(typical, (len(changed), 1)), 2 * steps)
    return bool(times.max() <= steps)


def _changes(states: np.ndarray, chains: int) -> np.ndarray:
    """How often each coordinate differs between one state of a chain's sample and the next."""
    paths = states.reshape(chains, -1, states.shape[1])
    return (paths[:, 1:] != paths[:, :-1]).sum(axis=(0, 1))


def _usual_block(backend: Backend, pilot: PilotResult) -> int:
    return max(pilot.block_length, backend.shortest_block)


def _block_to_see(rate: float, plan: Plan) -> int:
    """A replication corrects its bias for what happens in one block, so the blocks must show this rate."""
    return math.ceil(RUN.enough_values / (rate * plan.replications))


def unseen_moves(
    backend: Backend, pilot: PilotResult, method: Method, replications: int
) -> tuple[str, float] | None:
    """A warning of the moves that the tuned method will still hardly see, and the error that they all cause."""
    if backend.chain.moves is None:
        return None
    unseen, steps = [], method.planned_steps()
    for moves in rare_moves(backend, pilot.states, FEW / (replications * method.block_length)):
        # A move that outlasts a replication counts only if it happens within the lag.
        sightings = moves.rate * replications * (steps if moves.slow_time <= steps else method.block_length)
        if sightings < FEW:
            unseen.append((moves.effect / math.sqrt(max(sightings, 1)), moves))
    if not unseen:
        return None
    _, worst = max(unseen, key=lambda each: each[0])
    total = sum(error for error, _ in unseen)
    message = (
        f"{worst}, too rarely for the replications to see, and yet shift the long-run average by about "
        f"{total:.2g} or more. The standard error is widened to allow for that. udrl.exact does not miss them."
    )
    return message, total


@contextmanager
def warning_on_failure(failures: list[str], sought: str, escape_is_fatal: bool = False) -> Iterator[None]:
    """A search that fails adds a warning to `failures` and raises no error, since it goes where no replication does."""
    try:
        yield
    except (StaleFormError, TableFullError, OutOfTimeError):
        raise  # these say nothing about the chain: the call starts again, or ends
    except UnstableError as error:
        if escape_is_fatal:
            raise
        failures.append(
            "The chain is stable only near where it ran, and the estimate is for the time before it escapes. "
            f"In the search for {sought}: {error}"
        )
    except Exception as error:
        failures.append(
            f"The search for {sought} failed, so the result does not allow for any. In a state that the chain can "
            f"reach, though seldom, the policy, the step or f raised {type(error).__name__}: {error}"
        )
