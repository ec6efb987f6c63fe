"""The numbers that tune how an ordinary environment's state is found and watched, and how wrappers are tried."""

from dataclasses import dataclass


@dataclass(frozen=True)
class DiscoverySettings:
    #: Steps before anything is noted, so that what the first steps work out, such as a cache, counts as constant.
    warm_up_steps: int = 3
    #: Two rollouts are random throughout, and two end with the lowest and the highest action.
    rollouts: int = 4
    #: A rollout has the first of these lengths that takes less than `seconds_per_rollout`, or else the last.
    rollout_lengths: tuple[int, ...] = (1024, 256, 64)
    seconds_per_rollout: float = 0.06
    #: Only so many steps of a rollout are kept, and so many ends of episodes, since each packs every place.
    transitions_per_rollout: int = 16
    endings_per_rollout: int = 2
    #: A number that only grows may level off later. Before an environment is refused for one, its rollouts are
    #: made this many times as long: once in any case, and again while that takes less than `patience_seconds`.
    lengthening: int = 8
    patience_seconds: float = 2.0
    #: A number that moves by less than this share of its range has levelled off.
    least_drift: float = 1e-9
    #: The costlier experiments use only this many transitions.
    few_transitions: int = 4
    #: A counter is tried at about each of these sizes, which no rollout reaches.
    far_values: tuple[int, ...] = tuple(10**power for power in range(2, 8))
    #: It is also tried at the largest so many numbers that the environment's code and settings name. A rollout
    #: reaches those below `least_named` by itself.
    most_named: int = 32
    least_named: int = 32
    #: A history is tried up to this length.
    longest_history: int = 4096
    #: Larger values are not tried once a step takes this many times as long as usual, and at least `slow_seconds`.
    slowdown: float = 30
    slow_seconds: float = 0.003
    #: The longest period of a counter, which is a week in minutes, and the longest end of a history that is kept.
    longest_period: int = 10_080
    longest_tail: int = 512
    #: A flag with at most this many values is kept though it seems not to matter, since that costs little.
    flag_values: int = 8
    #: Packed values get this many times the bytes that they usually take, within `room_bounds`. A row that is too
    #: small starts the call again, and one that is too large slows every step.
    spare_room: int = 4
    room_bounds: tuple[int, int] = (128, 1 << 16)
    #: To see whether all episodes are alike, as many are played as fit into this time, within `episode_bounds`.
    seconds_for_episodes: float = 0.25
    episode_bounds: tuple[int, int] = (8, 256)
    #: A longer dict or list is one place, whose entries are not told apart.
    most_entries: int = 64
    #: The search for generators looks at no more values than this.
    most_searched: int = 2000

    #: One step in so many is taken a second time, with other records, which must not change it.
    steps_per_check: int = 32
    #: Long records are slow to put in place, so a check also waits one step for every so many of their bytes.
    bytes_per_step: int = 100
    #: A spot check of a batch, of steps or of a metric's values, takes this many rows. Each has a fixed cost.
    spot_checks: int = 8
    #: The checks cycle through the records of about this many different times.
    record_samples: int = 8
    #: A check moves a periodic counter on by this many periods. It is a prime, so that a longer period shows.
    periods_skipped: int = 1009
    #: So many constant containers and arrays, of at most so many bytes, are compared after every step.
    most_watched: int = 16
    most_watched_bytes: int = 4096
    #: All constants are compared whenever the steps have taken this many times as long as that does.
    time_between_comparisons: float = 50
    #: Only the latest so many counterexamples are replayed, since each is tried with the values of all the others.
    most_counterexamples: int = 32

    #: The search for reachable states follows this many directions, for so many steps, and takes the best of so
    #: many tries in each. That gets further than a stable system would in millions of steps.
    directions: int = 8
    search_steps: int = 96
    tries_per_step: int = 16
    #: It returns this many of the nearest states, as many of the others, and at most as many extreme ones.
    states_of_each_kind: int = 96
    #: Where no system is known, this many observations are drawn from the space in their place.
    sampled_observations: int = 128
    #: A model's wrappers are tried on every finite action if there are at most so many, and otherwise on a sample.
    most_listed_actions: int = 256
    sampled_actions: int = 32
    #: An unbounded action is tried up to this size.
    largest_action: float = 10.0
    #: A policy's first so many answers to batches are compared with its answers to single rows, or with `predict`.
    first_rows: int = 512
    #: After that, so many rows are compared of each batch that reaches further out than any before.
    rows_further_out: int = 64
    #: The relative tolerance for steps, policies and wrappers, which mostly compute in single precision.
    rounding: float = 1e-5
    #: A longer collection in a wrapper is taken for a log. Its replica shares its entries, which are slow to copy.
    most_copied_entries: int = 1024


DISCOVERY = DiscoverySettings()
