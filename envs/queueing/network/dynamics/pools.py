"""Who serves whom in a network that is not plain: the mean number of busy servers in each cell.

Given the action, servers get jobs in three parts, at a cost that does not depend on their number.

1. Round by round, each server or pool takes jobs of the class that it chose. The faster go first.
2. In a network with pools, spare servers take any jobs that still wait, unless they have chosen to idle.
3. They then take over the jobs of slower servers, which starts part 2 again.

Of a class's jobs, those furthest through their service get the fastest servers.

Under a random policy the choices interact, so each team's assignments are gone through one by one. A *claim* is
one option in part 1. The search forks only at claims that would get a job, into taking and refusing them.
"""

from typing import Any, NamedTuple

import numpy as np

from udrl.compiled.jit import inline
from udrl.envs.queueing.network.choices import Choices, by_urgency
from udrl.envs.queueing.network.dynamics.layout import INDEX, Cell, Layout
from udrl.envs.queueing.network.spec import NO_ACTIVITY, NetworkSpec

MOST_ASSIGNMENTS = 1 << 14
_NONE = -1

# Where a team's rows begin in each table. They end where those of the next team begin.
_TEAM = np.dtype([(name, INDEX) for name in ("activity", "cell", "choice", "claim", "overflow")])
# Activities are numbered here in the order of their cells.
_ACTIVITY = np.dtype(
    [
        ("server", INDEX),
        ("count", INDEX),  # of that server
        ("job_class", INDEX),
        ("first_cell", INDEX),
        ("phases", INDEX),
        ("phase_one", INDEX),  # the coordinate that counts the class's jobs in phase 1
        ("first_slower", INDEX),  # the class's first activity with a lower rate
        ("end_of_class", INDEX),
    ]
)
# The activity is _NONE for the option to idle.
_CLAIM = np.dtype([("choice", INDEX), ("option", INDEX), ("server", INDEX), ("activity", np.int32)])
# The scratch, by name. It has enough rows for the longest of these columns.
_WORK = np.dtype(
    [
        ("spare", float),  # per server. It is −inf once the server has chosen to idle.
        ("left", float),  # per class: jobs without a server
        ("busy", float),  # per activity
        ("in_cell", float),  # per cell: busy servers
        ("refused", float),  # per claim
        ("picked", float),  # per choice: its option, or _NONE
        ("chance", float),  # per choice: of that option, or else of all that were not refused
        ("possible", float),  # per choice: its options with a chance above 0
        ("untried", float),  # per choice: those of them that were not refused
    ]
)


class Pools(NamedTuple):
    """Every table goes team by team."""

    teams: np.ndarray  # with one more row, for where the last team ends
    activities: np.ndarray
    choices: np.ndarray
    claims: np.ndarray  # in the order of part 1
    overflows: np.ndarray  # the activities for part 2, the most urgent first
    scratch_size: int

    @classmethod
    def of(cls, spec: NetworkSpec, choices: Choices, layout: Layout) -> "Pools":
        order = spec.by_team(spec.in_turn)
        numbers = {a: number for number, a in enumerate(order)} | {NO_ACTIVITY: _NONE}
        activities = []
        for a in order:
            server, k, rate = spec.activities[a]
            end = numbers[spec.claims[k][-1]] + 1
            slower = sum(spec.activities[b].rate < rate for b in spec.claims[k])
            phases = layout.cells.index(Cell(a, 0)), layout.services[k].phases, layout.later_phases[k].start
            activities.append((server, spec.counts[server], k, *phases, end - slower, end))

        activity_teams, choice_teams = spec.teams[spec.activity_servers], spec.teams[choices.servers]
        owners = np.repeat(np.arange(len(choices.sizes)), choices.sizes)
        claims = [
            (choice, option, choices.servers[choice], numbers[a])
            for option, (choice, a) in enumerate(zip(owners, choices.options, strict=True))
        ]
        claims.sort(key=lambda claim: (choice_teams[claim[0]], choices.rounds[claim[0]], claim[3]))
        overflows = spec.by_team(by_urgency(spec)) if spec.has_pools else []

        cell_teams = activity_teams[[cell.activity for cell in layout.cells]]
        members = activity_teams, cell_teams, choice_teams, choice_teams[owners], activity_teams[overflows]
        teams = [tuple((each < team).sum() for each in members) for team in range(spec.teams.max() + 2)]
        return cls(
            teams=np.array(teams, _TEAM),
            activities=np.array(activities, _ACTIVITY),
            choices=np.argsort(choice_teams, kind="stable").astype(INDEX),
            claims=np.array(claims, _CLAIM),
            overflows=np.array([numbers[a] for a in overflows], INDEX),
            scratch_size=len(_WORK.descr) * max(len(claims), len(layout.cells)),
        )


@inline
def _take(activity: Any, number: int, work: np.ndarray) -> None:
    """Give an activity as many of its class's jobs as its server can still take."""
    taken = max(min(work[activity.server].spare, work[activity.job_class].left), 0.0)
    work[number].busy += taken
    work[activity.server].spare -= taken
    work[activity.job_class].left -= taken


@inline
def _follow_choices(
    pools: Pools, first: Any, end: Any, available: np.ndarray, shares: np.ndarray, work: np.ndarray
) -> int:
    """Part 1, taking every claim that is not refused. Returns the last that could be refused too, or _NONE."""
    for a in range(first.activity, end.activity):
        activity = pools.activities[a]
        work[a].busy = 0.0
        work[activity.server].spare = activity.count
        work[activity.job_class].left = available[activity.job_class]
    for member in range(first.choice, end.choice):
        choice = work[pools.choices[member]]
        choice.picked, choice.chance, choice.untried = _NONE, 1.0, choice.possible
    fork = _NONE
    for c in range(first.claim, end.claim):
        claim = pools.claims[c]
        choice, share, number = work[claim.choice], shares[claim.option], np.uintp(claim.activity)
        if share <= 0 or choice.picked != _NONE or work[claim.server].spare <= 0:
            continue
        if claim.activity != _NONE and work[pools.activities[number].job_class].left <= 0:
            continue
        if work[c].refused:
            choice.chance = max(choice.chance - share, 0.0)
            choice.untried -= 1
            continue
        choice.picked, choice.chance = claim.option, share
        if choice.untried > 1:
            fork = int(np.int64(c))
        if claim.activity == _NONE:
            work[claim.server].spare = -np.inf
        else:
            _take(pools.activities[number], number, work)
    return fork


@inline
def _overflow(pools: Pools, first: Any, end: Any, work: np.ndarray) -> None:
    """Parts 2 and 3. Each takeover speeds a job up, so they come to an end."""
    has_changed = True
    while has_changed:
        has_changed = False
        for member in range(first.overflow, end.overflow):
            a = pools.overflows[member]
            _take(pools.activities[a], np.uintp(a), work)
        for member in range(first.overflow, end.overflow):
            a = pools.overflows[member]
            activity = pools.activities[a]
            server, slower = work[activity.server], np.uintp(activity.end_of_class)
            while slower > activity.first_slower and server.spare > 0 and not has_changed:
                slower -= np.uintp(1)
                moved = min(server.spare, work[slower].busy)
                work[slower].busy -= moved
                work[pools.activities[slower].server].spare += moved
                work[a].busy += moved
                server.spare -= moved
                has_changed = moved > 0


@inline
def _split_by_phase(pools: Pools, first: Any, end: Any, state: np.ndarray, work: np.ndarray) -> None:
    ahead = 0.0  # the class's jobs that faster servers have
    for a in range(first.activity, end.activity):
        activity, busy = pools.activities[a], work[a].busy
        work[activity.first_cell].in_cell = busy
        if activity.phases == 1:
            continue
        further = 0.0  # the class's jobs in later phases
        for phase in range(activity.phases - 1, 0, -1):
            jobs = state[activity.phase_one + phase - 1]
            served = max(min(ahead + busy, further + jobs) - max(ahead, further), 0.0)
            work[activity.first_cell + phase].in_cell = served
            work[activity.first_cell].in_cell -= served
            further += jobs
        is_slowest = a + np.uintp(1) == activity.end_of_class
        ahead = 0.0 if is_slowest else ahead + busy


@inline
def _add_slopes(
    pools: Pools, first: Any, end: Any, work: np.ndarray, value: float, slopes: np.ndarray
) -> None:
    """The gradient of `value`, which is in proportion to each choice's chance. A choice's shares sum to 1."""
    for c in range(first.claim, end.claim):
        claim = pools.claims[c]
        choice = work[claim.choice]
        if choice.picked == claim.option:
            slopes[claim.option] += value / choice.chance
        elif choice.picked == _NONE and work[c].refused:
            slopes[claim.option] -= value / choice.chance


@inline
def search(
    pools: Pools,
    state: np.ndarray,
    available: np.ndarray,
    shares: np.ndarray,
    scratch: np.ndarray,
    cells: np.ndarray,
    slopes: np.ndarray,
) -> bool:
    """Go through the assignments, when each option is taken with its probability in `shares`.

    If `slopes` is empty, the mean busy servers are written to `cells`. Otherwise `cells` holds weights, and the
    gradient of weights · busy servers in the shares is added to `slopes`. Returns False for too many assignments.
    """
    work = scratch.view(_WORK)
    for choice in range(len(pools.choices)):
        work[choice].possible = 0.0
    for c in range(len(pools.claims)):
        work[pools.claims[c].choice].possible += shares[pools.claims[c].option] > 0
        work[c].refused = False
    if len(slopes) == 0:
        for cell in range(pools.teams[-1].cell):
            cells[cell] = 0.0

    for team in range(len(pools.teams) - 1):
        first, end = pools.teams[team], pools.teams[team + 1]
        for _ in range(MOST_ASSIGNMENTS):
            fork = _follow_choices(pools, first, end, available, shares, work)
            _overflow(pools, first, end, work)
            _split_by_phase(pools, first, end, state, work)
            chance = 1.0
            for member in range(first.choice, end.choice):
                chance *= work[pools.choices[member]].chance
            if len(slopes) == 0:
                for cell in range(first.cell, end.cell):
                    cells[cell] += chance * work[cell].in_cell
            elif chance > 0:
                value = 0.0
                for cell in range(first.cell, end.cell):
                    value += cells[cell] * work[cell].in_cell
                _add_slopes(pools, first, end, work, chance * value, slopes)
            if fork == _NONE:
                break
            for later in range(fork, np.int64(end.claim)):
                work[np.uintp(later)].refused = later == fork
        else:
            return False
    return True
