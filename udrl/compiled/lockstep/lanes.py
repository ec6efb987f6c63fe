"""What the stages of a tick hand to each other."""

from typing import NamedTuple

import numpy as np

from udrl.compiled.jit import inline

#: Places in `Supply.used` and `Supply.per_lane`.
UNIFORMS, NORMALS, NOISE = range(3)
#: What `Lanes.stage` holds.
CHOOSING, MOVING = range(2)


class TickConfig(NamedTuple):
    """How a chain's rows are made up, and how its actions come about."""

    #: The system's coordinates. The rest of a row, if any, is an action.
    size: int
    #: Where each finite choice begins among the controls, and the end. Only 0 for continuous actions.
    offsets: np.ndarray
    #: Whether the policy gives controls to draw from, and not the action itself.
    draws: bool
    #: Whether a row's action is the one that is about to be taken, and not the last one.
    acts_last: bool
    #: If above 1, the first choice says which of so many runs of the others take effect.
    plans: int
    #: As in `Loosening`.
    fresh: float
    pause: float


class Lanes(NamedTuple):
    """The first `live[0]` entries of each array are in use. The states are kept beside it, in any type."""

    live: np.ndarray
    stage: np.ndarray  # [1]: the compiled stage that ran last, and so is to blame for an error
    leaders: np.ndarray  # a leader comes before its followers, and is its own leader
    tags: np.ndarray  # each lane's place in the books
    marks: np.ndarray  # for the books to use
    costs: np.ndarray
    controls: np.ndarray  # [control, lane]: the options' weights, or the means and then the spreads
    answers: np.ndarray  # [lane, number]: of a compiled rule
    chosen: np.ndarray  # [lane, choice]: the action as it was drawn
    actions: np.ndarray  # the same, as the system takes it
    noise_rows: np.ndarray
    scratch: np.ndarray  # [3, lane]


class Supply(NamedTuple):
    """Random numbers, drawn in bulk. What is left over is thrown away unseen."""

    uniforms: np.ndarray
    normals: np.ndarray
    noise: np.ndarray  # [row, number]: the listed values of the noise, and then draws
    used: np.ndarray
    per_lane: np.ndarray  # the most that one lane uses in a tick


class Tick(NamedTuple):
    """All that a tick works on."""

    config: TickConfig
    lanes: Lanes
    states: np.ndarray
    following: np.ndarray
    supply: Supply


@inline
def lasts(supply: Supply, lanes: int) -> bool:
    """Whether there is enough for a tick of this many lanes."""
    used, per_lane = supply.used, supply.per_lane
    return (
        used[UNIFORMS] + lanes * per_lane[UNIFORMS] <= len(supply.uniforms)
        and used[NORMALS] + lanes * per_lane[NORMALS] <= len(supply.normals)
        and used[NOISE] + lanes * per_lane[NOISE] <= len(supply.noise)
    )


@inline
def take(supply: Supply, kind: int, count: int) -> int:
    """Where the next `count` of this kind begin."""
    first = supply.used[kind]
    supply.used[kind] = first + count
    return first


@inline
def planned_choices(config: TickConfig, lanes: Lanes, lane: int) -> tuple[int, int]:
    """The first and the end of the choices that take effect, beside that of the plan."""
    choices = len(config.offsets) - 1
    if config.plans == 1:
        return 0, choices
    each = (choices - 1) // config.plans
    first = 1 + each * int(lanes.chosen[lane, 0])
    return first, first + each


@inline
def copy_row(target: np.ndarray, to: int, source: np.ndarray, row: int) -> None:
    for j in range(target.shape[1]):
        target[np.uintp(to), j] = source[np.uintp(row), j]


@inline
def same_rows(states: np.ndarray, one: int, other: int) -> bool:
    differences = 0
    for j in range(states.shape[1]):  # counting has no branch to mispredict
        differences += states[np.uintp(one), j] != states[np.uintp(other), j]
    return differences == 0
