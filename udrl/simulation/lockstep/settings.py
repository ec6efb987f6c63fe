"""The numbers that tune the lockstep engine. None of them changes what is estimated."""

from dataclasses import dataclass


@dataclass(frozen=True)
class LockstepSettings:
    #: A ride starts with room for this many lanes for each parent, which doubles when it runs out.
    lanes_per_parent: int = 16
    #: The same for the riders that a parent spawns in the whole ride.
    riders_per_parent: int = 64
    #: The units of work that threads share. More would leave each with too few lanes.
    fewest_units: int = 8
    #: An ordinary environment is so slow that the usual trials would take much of a short call. So its trials are
    #: this many times smaller, though never below `smallest_trial`.
    trial_divisor: int = 8
    smallest_trial: int = 8
    #: A pool of random numbers starts with enough for this many ticks, and doubles with each refill.
    first_pool_ticks: int = 8
    #: It stops at this many numbers. That is some milliseconds of work, after which Ctrl-C gets its turn.
    largest_pool: int = 1 << 17
    #: A state this large is on its way to overflow, so its chain is taken to be unstable.
    runaway: float = 1e30


LOCKSTEP = LockstepSettings()
