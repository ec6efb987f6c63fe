"""The numbers that tune the back ends, and the sweeps of `costate` and `damped` over their journals.

Only those of the last section change what is estimated. The others change how long that takes.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class SimulationSettings:
    # Choosing a back end.
    #: A table with more dimensions than this outgrows the processor's cache, so compiled code goes before it.
    cached_table_dimensions: int = 2
    #: Beside a compiled step, a table is worth filling if some short walks find no more moves than this.
    affordable_moves: int = 1 << 20
    #: The number of those walks, and their steps.
    trial_walks: tuple[int, int] = (16, 128)

    # Dividing the work.
    #: A kernel returns after this many multiplications, or about a twentieth of a second, so that Ctrl-C works.
    #: A unit of work is about as long, since each costs some milliseconds of Python, which threads cannot share.
    operations_per_call: int = 1 << 29
    #: What a step and an event cost, in multiplications. A policy network adds one for each of its weights.
    operations_per_step: int = 256
    operations_per_event: int = 2048
    #: An estimate has at least this many units, for threads to share. More would leave each with too few chains.
    fewest_units: int = 8

    # Running pairs until they meet.
    #: Pairs run in windows, so that those that have met drop out. The steps of the first, and the growth of each.
    windows: tuple[int, float] = (4096, 4)
    #: Pairs that close in run to the end of their window, so theirs are short.
    closing_windows: tuple[int, float] = (16, 1.25)
    #: A costly function is evaluated about this often before a pair meets, which is enough to follow it.
    evaluations_per_pair: int = 16
    #: It is evaluated at least once in this many steps, unless states are so wide that this would be slow.
    longest_stride: int = 32
    #: Beside the cost of such an evaluation, an event is worth this many steps.
    steps_per_event: int = 2
    #: A table sums any function for free, so its stride only thins the states that are recorded.
    table_stride: int = 4

    # The pilot's trials.
    #: One trial may take this share of an estimate's usual work.
    pilot_share: float = 0.01
    #: An ordinary environment is so slow that its trials have this many times fewer chains than the usual.
    trial_divisor: int = 8
    #: Neither of those cuts a trial to fewer chains than this, which would say too little.
    smallest_trial: int = 8

    # The table.
    #: When a chain waits for a row, the table is filled this many steps ahead, or until it has this many more rows.
    lookahead_steps: int = 12
    lookahead_rows: int = 1024

    # The lockstep engine.
    #: A ride starts with room for this many lanes for each parent, and for this many riders in all. Either doubles
    #: when it runs out. Spare lanes take time, and spare riders do not.
    lanes_per_parent: int = 16
    riders_per_parent: int = 64
    #: A pool of random numbers starts with enough for this many ticks, and doubles with each refill.
    first_pool_ticks: int = 8
    #: It stops at this many numbers. That is some milliseconds of work, after which Ctrl-C gets its turn.
    largest_pool: int = 1 << 17
    #: A state this large is on its way to overflow, so its chain is taken to be unstable.
    runaway: float = 1e30

    # The sweeps.
    #: A path's end is its weakest part, where `costate` has noisy forks and `damped` has only the critic. So a path
    #: has this many blocks, or memories.
    blocks_per_path: int = 16
    #: Where its length is free, it has at most this many events, since its journal must fit in memory.
    events_per_path: int = 400_000
    #: A batch of paths has a journal of this size for each chain that the back end likes to advance at once.
    journal_bytes_per_chain: int = 1 << 15
    #: The gradient's terms are taken at every this many events, since close ones add little. They add more on the
    #: small networks that `costate` is for.
    costate_stride: int = 4
    damped_stride: int = 6
    #: The sweep follows a channel from this share of its ceiling, which keeps it from dividing by 0.
    floor: float = 1e-7
    #: `costate` is refused if its costates change the cost rate by more than this many times the cost. Beyond that
    #: the tails are so heavy that no interval can be trusted.
    most_growth: float = 1000
    #: This many of the pilot's states give the size of the cost.
    states_for_cost: int = 1024
    #: In training, an estimate hands on about this many of its states to the trainer.
    visited_states: int = 512

    # The bias of `damped`.
    #: The default memory, in services. A longer one has less bias and more noise.
    services_remembered: int = 150
    #: The default clip, in the average cost per server. It trades the two in the same way.
    clip_in_costs: int = 70
    #: The clip treats a channel as if it had at least this share of its ceiling, so that it binds slow ones too.
    clip_floor: float = 0.01

    def steps_per_call(self, operations: float) -> int:
        """How many steps or events of this cost a kernel takes before it returns."""
        return max(1, int(self.operations_per_call / operations))


SIMULATION = SimulationSettings()
