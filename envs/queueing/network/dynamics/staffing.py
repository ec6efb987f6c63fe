"""Who serves whom: the expected number of busy servers, for each activity and phase of service.

Given the action, servers get jobs in three parts, at a cost that does not depend on their number.

1. Round by round, each server or pool takes jobs of the class that it chose. The faster go first.
2. In a network with pools, spare servers take any jobs that still wait, unless they have chosen to idle.
3. They then take over the jobs of slower servers, which starts part 2 again.

Of a class's jobs, those furthest through their service get the fastest servers.

Under a random policy the choices interact, so each team's assignments are gone through one by one. A *claim* is
one option in part 1. The search forks only at claims that would get a job, into taking and refusing them.
"""

from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np
import torch

from udrl.compiled.jit import inline, kernel
from udrl.envs.queueing.network.choices import Choices, by_urgency
from udrl.envs.queueing.network.spec import NO_ACTIVITY, NetworkSpec
from udrl.errors import UnsupportedError

_MOST_ASSIGNMENTS = 1 << 14
_NONE = -1
# The columns of `Roster.teams`.
_PLACES, _CHOICES, _CLAIMS, _OVERFLOWS = range(4)


class Roster(NamedTuple):
    """A *place* is an activity, numbered by team, class and speed. A *cell* is a place and a phase."""

    teams: np.ndarray  # [teams + 1, 4]: where each one's places, choices, claims and overflows begin
    places: np.ndarray  # [places + 1, 5]: server, class, first cell, first slower place, end of the class
    choices: np.ndarray  # team by team
    claims: np.ndarray  # [claims, 4]: choice, option, server, and place or _NONE for idling
    overflows: np.ndarray  # the places for part 2, the most urgent first
    counts: np.ndarray  # per server
    first_options: np.ndarray  # [choices + 1]
    first_phases: np.ndarray  # per class: the coordinate that counts its jobs in phase 1
    blockers: np.ndarray  # [pairs, 3]: a class that can be blocked, a class that it feeds, and its buffer
    width: int  # of a row of the scratch

    @property
    def scratch_size(self) -> int:
        return len(_Sheet._fields) * self.width


def roster_of(
    spec: NetworkSpec, choices: Choices, phases: list[int], first_phases: np.ndarray
) -> tuple[Roster, np.ndarray]:
    """The roster, and [cells, 2] with the activity and the phase of each cell."""
    activities, team_of = spec.activities, [choices.teams[each.server] for each in spec.activities]
    order = sorted((a for claims in spec.claims for a in claims), key=team_of.__getitem__)
    place_of = {a: place for place, a in enumerate(order)} | {NO_ACTIVITY: _NONE}
    cells = [(a, phase) for a in order for phase in range(phases[activities[a].job_class])]
    first_cells = accumulate((phases[activities[a].job_class] for a in order), initial=0)
    places = []
    for a, first_cell in zip(order, first_cells, strict=False):
        server, k, rate = activities[a]
        end = place_of[spec.claims[k][-1]] + 1
        slower = sum(activities[b].rate < rate for b in spec.claims[k])
        places.append((server, k, first_cell, end - slower, end))
    places.append((0, 0, len(cells), 0, 0))

    choice_teams = choices.teams[choices.servers]
    owners = np.repeat(np.arange(len(choices.sizes)), choices.sizes)
    claims = [
        (choice, option, choices.servers[choice], place_of[a])
        for option, (choice, a) in enumerate(zip(owners, choices.options, strict=True))
    ]
    claims.sort(key=lambda claim: (choice_teams[claim[0]], choices.rounds[claim[0]], claim[3]))
    overflows = sorted(by_urgency(spec), key=team_of.__getitem__) if spec.has_pools else []
    members = team_of, choice_teams, choice_teams[owners], [team_of[a] for a in overflows]
    boundaries = np.arange(choices.teams.max() + 2)
    roster = Roster(
        teams=np.column_stack([np.searchsorted(np.sort(each), boundaries) for each in members]),
        places=np.array(places, np.uintp),
        choices=np.argsort(choice_teams, kind="stable").astype(np.uintp),
        claims=np.array(claims, np.int64),
        overflows=np.array([place_of[a] for a in overflows], np.uintp),
        counts=spec.counts.astype(np.float64),
        first_options=choices.first_options,
        first_phases=first_phases,
        blockers=spec.blocking_pairs,
        width=max(len(claims), len(cells)),
    )
    return roster, np.array(cells)


class _Sheet(NamedTuple):
    """The scratch, by name."""

    spare: np.ndarray  # per server. It is −inf once it has chosen to idle.
    left: np.ndarray  # per class: jobs without a server
    busy: np.ndarray  # per place
    picked: np.ndarray  # per choice: its option, or _NONE
    chance: np.ndarray  # per choice: of that option, or else of all that were not refused
    untried: np.ndarray  # per choice: its possible options that were not refused
    live: np.ndarray  # per choice: its possible options
    available: np.ndarray  # per class: its jobs, unless it is blocked
    refused: np.ndarray  # per claim
    cells: np.ndarray  # of one assignment


@inline
def _sheet(scratch: np.ndarray, n: int) -> _Sheet:
    return _Sheet(
        scratch[:n],
        scratch[n:],
        scratch[2 * n :],
        scratch[3 * n :],
        scratch[4 * n :],
        scratch[5 * n :],
        scratch[6 * n :],
        scratch[7 * n :],
        scratch[8 * n :],
        scratch[9 * n :],
    )


@inline
def _span(roster: Roster, team: int, column: int) -> Any:
    return range(np.uintp(roster.teams[team, column]), np.uintp(roster.teams[team + 1, column]))


@inline
def _prepare(roster: Roster, state: np.ndarray, shares: np.ndarray, sheet: _Sheet) -> None:
    for k in range(len(roster.first_phases)):
        sheet.available[k] = state[k]
    blockers = roster.blockers
    for pair in range(len(blockers)):
        sheet.available[blockers[pair, 0]] = 0.0
    for pair in range(len(blockers)):
        if state[blockers[pair, 1]] < blockers[pair, 2]:
            sheet.available[blockers[pair, 0]] = state[blockers[pair, 0]]
    for choice in range(len(roster.choices)):
        sheet.live[choice] = 0.0
    for claim in range(len(roster.claims)):
        sheet.live[np.uintp(roster.claims[claim, 0])] += shares[np.uintp(roster.claims[claim, 1])] > 0
        sheet.refused[claim] = 0.0


@inline
def _take(sheet: _Sheet, place: int, server: int, k: int) -> None:
    taken = max(min(sheet.spare[server], sheet.left[k]), 0.0)
    sheet.busy[place] += taken
    sheet.spare[server] -= taken
    sheet.left[k] -= taken


@inline
def _follow_choices(roster: Roster, team: int, shares: np.ndarray, sheet: _Sheet) -> int:
    """Part 1, taking every claim that is not refused. Returns the last that could be refused too, or _NONE."""
    places, claims, fork = roster.places, roster.claims, _NONE
    for place in _span(roster, team, _PLACES):
        server, k = places[place, 0], places[place, 1]
        sheet.busy[place], sheet.spare[server], sheet.left[k] = 0.0, roster.counts[server], sheet.available[k]
    for member in _span(roster, team, _CHOICES):
        choice = roster.choices[member]
        sheet.picked[choice], sheet.chance[choice], sheet.untried[choice] = _NONE, 1.0, sheet.live[choice]
    for claim in _span(roster, team, _CLAIMS):
        choice, option, server = np.uintp(claims[claim, 0]), claims[claim, 1], np.uintp(claims[claim, 2])
        share, place = shares[np.uintp(option)], claims[claim, 3]
        if share <= 0 or sheet.picked[choice] != _NONE or sheet.spare[server] <= 0:
            continue
        if place != _NONE and sheet.left[places[np.uintp(place), 1]] <= 0:
            continue
        if sheet.refused[claim]:
            sheet.chance[choice] = max(sheet.chance[choice] - share, 0.0)
            sheet.untried[choice] -= 1
            continue
        sheet.picked[choice], sheet.chance[choice] = option, share
        if sheet.untried[choice] > 1:
            fork = int(np.int64(claim))
        if place == _NONE:
            sheet.spare[server] = -np.inf
        else:
            _take(sheet, np.uintp(place), server, places[np.uintp(place), 1])
    return fork


@inline
def _overflow(roster: Roster, team: int, sheet: _Sheet) -> None:
    """Parts 2 and 3. Each takeover speeds a job up, so they come to an end."""
    places, has_changed = roster.places, True
    while has_changed:
        has_changed = False
        for member in _span(roster, team, _OVERFLOWS):
            place = roster.overflows[member]
            _take(sheet, place, places[place, 0], places[place, 1])
        for member in _span(roster, team, _OVERFLOWS):
            place = roster.overflows[member]
            server, slower = places[place, 0], places[place, 4]
            while slower > places[place, 3] and sheet.spare[server] > 0 and not has_changed:
                slower -= np.uintp(1)
                moved = min(sheet.spare[server], sheet.busy[slower])
                sheet.busy[slower] -= moved
                sheet.spare[places[slower, 0]] += moved
                sheet.busy[place] += moved
                sheet.spare[server] -= moved
                has_changed = moved > 0


@inline
def _split_by_phase(roster: Roster, team: int, state: np.ndarray, sheet: _Sheet) -> None:
    places, ahead = roster.places, 0.0  # the class's jobs that faster servers have
    for place in _span(roster, team, _PLACES):
        first, busy = places[place, 2], sheet.busy[place]
        phases = np.int64(places[place + np.uintp(1), 2] - first)
        sheet.cells[first] = busy
        if phases == 1:
            continue
        coordinate, further = roster.first_phases[places[place, 1]], 0.0  # its jobs in later phases
        for phase in range(phases - 1, 0, -1):
            jobs = state[coordinate + phase - 1]
            served = max(min(ahead + busy, further + jobs) - max(ahead, further), 0.0)
            sheet.cells[np.int64(first) + phase] = served
            sheet.cells[first] -= served
            further += jobs
        ahead = 0.0 if place + np.uintp(1) == places[place, 4] else ahead + busy


@inline
def _add_slopes(roster: Roster, team: int, sheet: _Sheet, value: float, slopes: np.ndarray) -> None:
    """The gradient of `value`, which is in proportion to each choice's chance. Rows of shares sum to 1."""
    claims = roster.claims
    for claim in _span(roster, team, _CLAIMS):
        choice, option = claims[claim, 0], claims[claim, 1]
        if sheet.picked[choice] == option:
            slopes[option] += value / sheet.chance[choice]
        elif sheet.picked[choice] == _NONE and sheet.refused[claim]:
            slopes[option] -= value / sheet.chance[choice]


@inline
def staff(
    roster: Roster, state: np.ndarray, shares: np.ndarray, scratch: np.ndarray, cells: Any, slopes: Any
) -> bool:
    """Add the busy servers to `cells` or, given `slopes`, add the gradient of cells · busy servers to those.

    Returns False if the assignments are too many.
    """
    sheet = _sheet(scratch, roster.width)
    _prepare(roster, state, shares, sheet)
    for team in range(len(roster.teams) - 1):
        first = roster.places[roster.teams[team, _PLACES], 2]
        end = roster.places[roster.teams[team + 1, _PLACES], 2]
        assignments, fork = 0, 0
        while fork != _NONE:
            fork, chance = _follow_choices(roster, team, shares, sheet), 1.0
            _overflow(roster, team, sheet)
            _split_by_phase(roster, team, state, sheet)
            for member in _span(roster, team, _CHOICES):
                chance *= sheet.chance[roster.choices[member]]
            if len(slopes) == 0:
                for cell in range(first, end):
                    cells[cell] += chance * sheet.cells[cell]
            elif chance > 0:
                value = 0.0
                for cell in range(first, end):
                    value += cells[cell] * sheet.cells[cell]
                _add_slopes(roster, team, sheet, chance * value, slopes)
            if fork != _NONE:
                for claim in range(fork, roster.teams[team + 1, _CLAIMS]):
                    sheet.refused[np.uintp(claim)] = claim == fork
            assignments += 1
            if assignments > _MOST_ASSIGNMENTS:
                return False
    return True


@kernel
def _staff_all(roster: Roster, states: Any, shares: Any, scratch: Any, cells: Any, slopes: Any) -> int:
    """Returns a row with too many assignments, or _NONE."""
    for i in range(len(states)):
        if not staff(roster, states[i], shares[i], scratch, cells[i], slopes[i]):
            return i
    return _NONE


def _run(roster: Roster, states: np.ndarray, shares: np.ndarray, cells: Any, slopes: Any) -> None:
    inputs = np.require(states, np.int64, ["C", "W"]), np.require(shares, np.float64, ["C", "W"])
    row = _staff_all(roster, *inputs, np.empty(roster.scratch_size), cells, slopes)
    if row != _NONE:
        raise UnsupportedError(
            f"With the jobs {states[row, : len(roster.first_phases)]} the policy's random choices can assign the "
            f"servers in more than {_MOST_ASSIGNMENTS:,} ways, too many to average over. Merge like servers into "
            "a pool with count, or give a function that returns the likeliest action."
        )


def busy_servers(roster: Roster, states: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """[batch, cells], when each option is taken with the probability in `shares`."""
    cells = np.zeros((len(states), roster.places[-1, 2]))
    _run(roster, states, shares, cells, np.zeros((len(states), 0)))
    return cells


class BusyServers(torch.autograd.Function):
    """`busy_servers`, differentiable in the shares."""

    @staticmethod
    def forward(context: Any, roster: Roster, states: np.ndarray, shares: torch.Tensor) -> torch.Tensor:
        context.inputs = roster, states.copy(), shares.detach().numpy()
        return torch.from_numpy(busy_servers(*context.inputs))

    @staticmethod
    def backward(context: Any, weights: torch.Tensor) -> tuple[None, None, torch.Tensor]:  # type: ignore[override]
        roster, states, shares = context.inputs
        slopes = np.zeros(shares.shape)
        _run(roster, states, shares, np.array(weights.numpy(), order="C"), slopes)
        return None, None, torch.from_numpy(slopes)
