"""Makes sure that an estimate sees all of the system, and says so where it cannot afford to."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from udrl.core.chains.base import sampled
from udrl.estimators.driver.method import BLOCKS, Method
from udrl.estimators.driver.pilot_result import PilotResult, Plan
from udrl.estimators.tuning.failures import reported
from udrl.estimators.tuning.forced import Rarity, Sample, forks, rarities
from udrl.estimators.tuning.pilot import CHAINS, PilotRun, sample_paths
from udrl.simulation.backend import Backend, StateFunction

# A run has hardly seen what happens fewer times than the first of these. Replications aim for the second.
_FEW_SIGHTINGS, _ENOUGH_SIGHTINGS = 30, 200
# Without a budget, replications are lengthened until they take about this long.
_SECONDS = 20
# Rare moves matter if they are worth this share of the standard error, or of the time.
_SHARE_OF_ERROR, _SHARE_OF_TIME = 0.5, 0.01
# A longer pilot can bring further rare moves to light.
_MOST_PILOTS = 3
# A pilot is made again only if it must be at least this many times as long.
_MUCH_LONGER = 2
_WATCHERS, _LOOKS = 1024, 16
_FORKS_PER_COORDINATE = 4


def covering_pilot(pilot_run: PilotRun, start: np.ndarray, f: StateFunction, plan: Plan) -> PilotResult:
    """Run the pilot, for longer if it hardly saw a part of the system move."""
    pilot = pilot_run.run(start)
    lengthen = _for_still_coordinates if pilot_run.backend.chain.moves is None else _for_rare_moves
    for _ in range(_MOST_PILOTS):
        longer = lengthen(pilot_run, pilot, f, plan)
        if longer is pilot or longer.cautions:
            return longer
        pilot = longer
    return pilot


class Overlooked(NamedTuple):
    worst: Rarity
    size: float  # the error that they all cause

    def __str__(self) -> str:
        return (
            f"{self.worst}, too rarely for the replications to see, and yet shift the long-run average by about "
            f"{self.size:.2g} or more. The standard error is widened to allow for that. udrl.exact does not miss them."
        )


def overlooked(backend: Backend, pilot: PilotResult, method: Method, replications: int) -> Overlooked | None:
    """The moves that the replications will hardly see. Many rare ones of a kind add up to a common one."""
    if backend.chain.moves is None:
        return None
    unseen, steps = [], method.planned_steps()
    below = _FEW_SIGHTINGS / (replications * method.block_length)
    for rarity in rarities(backend, Sample.of(backend.chain, pilot.states), below):
        # One that outlasts a replication counts only if it happens within the lag.
        sightings = rarity.rate * replications * (steps if rarity.slow_time <= steps else method.block_length)
        if sightings < _FEW_SIGHTINGS:
            unseen.append((rarity.effect / math.sqrt(max(sightings, 1)), rarity))
    if not unseen:
        return None
    return Overlooked(max(unseen, key=lambda each: each[0])[1], sum(size for size, _ in unseen))


def _for_rare_moves(pilot_run: PilotRun, pilot: PilotResult, f: StateFunction, plan: Plan) -> PilotResult:
    backend = pilot_run.backend
    block_length = _block_length(backend, pilot)
    rare: list[Rarity] = []
    failures: list[str] = []
    with backend.aside() as trial, reported(failures, "rare moves"):
        if f != backend.chain.f:
            trial.use(f, 1)
        rare = rarities(
            trial, Sample.of(backend.chain, pilot.states), _FEW_SIGHTINGS / (CHAINS * pilot.horizon)
        )
    if not rare:
        return replace(pilot, cautions=tuple(failures)) if failures else pilot
    averages = sampled(backend.chain, f, pilot.states).reshape(CHAINS, -1).mean(axis=1)
    stderr = averages.std() * math.sqrt(pilot.horizon / (plan.replications * BLOCKS * block_length))
    weighty = [
        each
        for each in rare
        if each.effect > _SHARE_OF_ERROR * stderr or each.rate * each.mean_time > _SHARE_OF_TIME
    ]
    if not weighty:
        return pilot
    to_see = _block_to_see(min(each.rate for each in weighty), plan)
    slowest = max(weighty, key=lambda each: each.slow_time)
    needed = max(to_see, math.ceil(slowest.slow_time))
    if needed <= _MUCH_LONGER * max(block_length, pilot.horizon):
        return pilot
    affordable = _affordable_block(backend, plan)
    if needed <= affordable:
        return replace(pilot_run.run_from(pilot.ends, needed), least_block=needed)
    worst = max(weighty, key=lambda each: each.effect)
    caution = (
        f"{worst}, and take about {worst.mean_time:,.0f} steps or more to wear off. The replications are too short "
        f"to see enough of that, so the interval is rough. {_advice(needed / backend.pace, plan)}"
    )
    return replace(
        pilot,
        least_block=max(pilot.least_block, min(to_see, affordable)),
        horizon=max(pilot.horizon, math.ceil(slowest.slow_time)),
        cautions=(caution,),
    )


def _for_still_coordinates(
    pilot_run: PilotRun, pilot: PilotResult, f: StateFunction, plan: Plan
) -> PilotResult:
    """Without a list of moves, all that can be done is to watch for longer."""
    backend, chain = pilot_run.backend, pilot_run.backend.chain
    still = np.flatnonzero(_changes(pilot.states, CHAINS)[: chain.observed_size] < _FEW_SIGHTINGS)
    if len(still) == 0 or chain.moments(chain.start[None]) is not None:  # such a chain knows what is constant
        return pilot
    steps, affordable = _block_length(backend, pilot), _affordable_block(backend, plan)
    with backend.aside() as trial:
        ends = np.resize(pilot.ends, (_WATCHERS, len(chain.start)))
        # As many steps as the replications will take.
        watched = max(BLOCKS * steps * plan.replications // _WATCHERS, _LOOKS)
        states, _ = sample_paths(trial, trial.encode(ends), watched, _LOOKS)
    changes = _changes(states, _WATCHERS)[still]
    needed = _block_to_see(max(changes.min(), 1) / (_WATCHERS * watched), plan)
    if changes.min() == 0:
        caution = (
            f"Coordinate {still[changes.argmin()]} of the state never changed in {_WATCHERS * watched:,} steps. If "
            "it can, the interval leaves that out: raise replications, or give a start with another value."
        )
        return replace(pilot, cautions=(caution,))
    longest = _MUCH_LONGER * max(steps, pilot.horizon)
    if _wears_off(backend, states, still, pilot.typical, longest):
        return pilot
    # A change may last until the next one.
    needed = max(needed, math.ceil(_WATCHERS * watched / changes.min()))
    if needed <= _MUCH_LONGER * pilot.horizon:
        return pilot
    if needed <= affordable:
        return replace(pilot_run.run_from(pilot.ends, 2 * needed), least_block=needed)
    caution = (
        f"Coordinate {still[changes.argmin()]} of the state changes only about once in {needed:,} steps. The "
        "replications are too short to see enough of that, so the interval is rough. "
        + _advice(needed / backend.pace, plan)
    )
    least_block = min(_block_to_see(1 / needed, plan), affordable)
    return replace(pilot, least_block=least_block, horizon=needed, cautions=(caution,))


def _wears_off(
    backend: Backend, states: np.ndarray, columns: np.ndarray, typical: np.ndarray, steps: int
) -> bool:
    """Whether the states in which these coordinates are unusual lose that within so many steps."""
    unusual = states[:, columns] != typical[columns]
    rows = [np.flatnonzero(column)[:_FORKS_PER_COORDINATE] for column in unusual.T]
    changed = states[np.concatenate(rows)]
    _, times = forks(backend, changed, np.tile(typical, (len(changed), 1)), 2 * steps)
    return bool(times.max() <= steps)


def _changes(states: np.ndarray, chains: int) -> np.ndarray:
    """How often each coordinate differs between one state of a chain's sample and the next."""
    paths = states.reshape(chains, -1, states.shape[1])
    return (paths[:, 1:] != paths[:, :-1]).sum(axis=(0, 1))


def _block_length(backend: Backend, pilot: PilotResult) -> int:
    return max(pilot.block_length, backend.shortest_block)


def _block_to_see(rate: float, plan: Plan) -> int:
    """A replication corrects its bias for what happens in one block, the lag."""
    return math.ceil(_ENOUGH_SIGHTINGS / (rate * plan.replications))


def _affordable_block(backend: Backend, plan: Plan) -> int:
    work = plan.work if plan.work < math.inf else _SECONDS * backend.steps_per_second
    return max(1, int(work * backend.pace / ((1 + BLOCKS) * plan.replications)))


def _advice(block_length: float, plan: Plan) -> str:
    work = 2 * (1 + BLOCKS) * block_length * plan.replications
    return f"For a sound one, give budget={work:.0e} in place of replications."
