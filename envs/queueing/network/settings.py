"""The numbers that tune how networks are simulated, trained and checked. None of them biases a result."""

from dataclasses import dataclass


@dataclass(frozen=True)
class NetworkSettings:
    # Simulation.
    #: A rate can only rise at the expense of doing nothing. So for a gradient in the rates, at least this share
    #: of the steps is idle.
    slack_for_rate_gradients: float = 0.25
    #: A large pool forgets its state within a few services, and not as quickly as it completes them. It counts
    #: as at most this many times faster than one of its servers.
    largest_pool_speedup: int = 16
    #: Phases and impatient queues take few values, so a table holds this many of their coordinates.
    table_dimensions: int = 5
    #: The most events that an estimate takes on unasked, unless the network is plain. Each takes several
    #: times as long as a plain one.
    usual_events: float = 1e7
    #: If this many arbitrary policies give an outcome the same rate, every policy does.
    probing_policies: int = 3
    #: The estimate for one more server reads this many states of each block, since close ones add little.
    states_per_block: int = 32

    # Random policies on teams of servers.
    #: Unless the network is plain, the rates under a random policy are a sum over the joint choices of a team.
    #: Our own policies leave at most this many to chance. Saved agents were made for this number.
    most_joint_choices: int = 512
    #: Summing over this many joint choices takes as long as the rest of an event.
    joint_choices_per_event: int = 4

    # What `udrl train` does by default.
    #: On more classes than this, the unbiased gradients are too noisy to train as well as `damped`.
    most_classes_unbiased: int = 4
    #: With more servers in pools than this, the unbiased gradients allow too few updates.
    most_pooled_unbiased: int = 50
    #: The events that the command trains for, with unbiased gradients and with `damped`. Each takes a minute or two.
    unbiased_training_events: int = 5 * 10**7
    damped_training_events: int = 10**8

    # Blocking.
    #: A real routing share may differ by this much from the description's without a warning. A long run counts as
    #: being in a deadlock if it spends no more than this share of the time outside it.
    tolerated_share: float = 0.01
    #: The search for a deadlock takes this many random walks at once.
    walks: int = 128
    #: Moving a job on takes a walk about this many events, since others come between.
    events_per_job: int = 6
    #: The most events in a walk. Every call pays for the search.
    longest_walk: int = 2000
    #: Each walk weights the channels at random, with logarithms of this standard deviation.
    weight_spread: float = 3.0
    #: A policy may wait for a queue to grow, so it is also shown up to 2 to this power of extra arrivals.
    largest_burst_power: int = 20


NETWORK = NetworkSettings()
