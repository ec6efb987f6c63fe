"""The numbers that tune `costate` and `damped`."""

from dataclasses import dataclass


@dataclass(frozen=True)
class CostateSettings:
    #: The forks at a path's end are noisier than the sweep, so paths are long. These are the fewest and the
    #: most blocks in one.
    blocks_per_path: tuple[int, int] = (2, 16)
    #: Between those, a path has about this many events, since its journal must fit in memory.
    events_per_path: int = 400_000
    #: The size of the journal for one batch of paths.
    journal_bytes: int = 1 << 25
    #: The gradient's terms are taken at every this many events, since close ones add little.
    events_per_sample: int = 4
    #: A channel that would fire fewer times than this in the whole estimate is left to forks.
    fewest_firings: int = 30
    #: However short the estimate, the sweep follows a channel from this share of its ceiling.
    highest_floor: float = 1e-3
    #: In training it follows a channel from this share, since many updates add up to a long estimate.
    training_floor: float = 1e-7
    #: A trial of this many replications refuses a sweep whose costates change the cost rate by more than
    #: `most_growth` times the cost. Beyond that the tails are so heavy that no interval can be trusted.
    trial_replications: int = 8
    most_growth: float = 1000
    #: This many of the pilot's states give the size of the cost.
    states_for_cost: int = 1024
    #: In training, an estimate hands on about this many of its states to the trainer.
    visited_states: int = 512


@dataclass(frozen=True)
class DampedSettings:
    #: The default memory, in services. A longer one has less bias and more noise.
    services_remembered: int = 150
    #: The default clip, in the average cost per server. It trades the two in the same way.
    clip_in_costs: int = 70
    #: The clip treats a channel as if it had at least this share of its ceiling, so that it binds slow ones too.
    clip_floor: float = 0.01
    #: The sweep follows a channel from this share of its ceiling, which only keeps it from dividing by 0.
    floor: float = 1e-7
    #: A path's last memory leans on the critic alone, so a path is this many memories long.
    memories_per_path: int = 16
    #: In training a path has at most this many events, so that an update has several.
    events_per_path: int = 1 << 17
    #: The size of the journal for one batch of paths.
    journal_bytes: int = 1 << 23
    #: The gradient's terms are taken at every this many events, since close ones add little.
    events_per_sample: int = 6


COSTATE = CostateSettings()
DAMPED = DampedSettings()
