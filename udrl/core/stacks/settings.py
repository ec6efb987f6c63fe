"""The numbers that tune how an ordinary environment's state is found and watched, and how wrappers are tried out."""

from dataclasses import dataclass


@dataclass(frozen=True)
class DiscoverySettings:
    #: A costly experiment is made on this many of the rollouts' transitions.
    few_cases: int = 4
    #: A spot check takes this many rows of a batch, records, or sizes of a counter.
    spot_checks: int = 8
    #: No more values than this are taken one by one. So a longer dict or list is one place.
    most_entries: int = 64
    #: The relative tolerance for steps, wrappers and policies, many of which compute in single precision.
    rounding: float = 1e-5

    # Finding an ordinary environment's state.

    #: Two rollouts are random throughout, and two end with the lowest and the highest action.
    rollouts: int = 4
    #: A rollout has the first of these lengths that takes less than `seconds_per_rollout`, or else the last.
    rollout_lengths: tuple[int, ...] = (1024, 256, 64)
    seconds_per_rollout: float = 0.06
    #: Only so many steps of a rollout are kept, since each packs every place.
    transitions_per_rollout: int = 16
    #: A number that only grows may level off later, so rollouts this many times as long come before a refusal.
    lengthening: int = 8
    #: The longest period of a counter, which is a week in minutes. No longer history is made up either.
    longest_period: int = 10_080
    #: Trying a period takes a step, so a slow environment gets only as far as it can in this time.
    seconds_for_periods: float = 3.0
    #: The longest end of a history that is kept as state.
    longest_tail: int = 512
    #: A flag with at most this many values is kept though it seems not to matter, since that costs little.
    flag_values: int = 8
    #: Packed values get this many times the bytes that they usually take, up to `most_bytes`. A row that is too
    #: small starts the call again, and one that is too large slows every step.
    spare_room: int = 4
    most_bytes: int = 1 << 16

    # Watching that state during a call.

    #: One step in so many is taken a second time, with other records, which must not change it.
    steps_per_check: int = 32
    #: Long records are slow to put in place, so a check also waits one step for every so many of their bytes.
    bytes_per_step: int = 100
    #: So many constant containers and arrays are compared after every step. They share `most_bytes` equally.
    most_watched: int = 16
    #: All constants are compared whenever the steps have taken this many times as long as that does.
    time_between_comparisons: float = 50

    # Trying out wrappers and policies.

    #: The search for reachable states follows this many directions, and takes the best of so many tries in each
    #: step. That gets further than a stable system would in millions of steps.
    directions: int = 8
    tries_per_step: int = 16
    #: It takes this many steps, and returns as many near states and as many far ones. Other samples of
    #: observations and of actions have this size too.
    probes: int = 96
    #: An unbounded action is tried up to this size.
    largest_action: float = 10.0
    #: A policy's answers to batches are compared on so many rows with those to single rows, or with `predict`. A
    #: model's wrappers are tried on every finite action if there are no more.
    compared_rows: int = 512


DISCOVERY = DiscoverySettings()
