"""The numbers that tune the back ends. They change how long an estimate takes, and never what it estimates."""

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

    # Calling the kernels.
    #: A kernel returns after this many multiplications, or about a twentieth of a second, so that Ctrl-C works.
    operations_per_call: int = 1 << 29
    #: What a step and an event cost, in multiplications. A policy network adds one for each of its weights.
    operations_per_step: int = 256
    operations_per_event: int = 2048
    #: An estimate has at least this many units of work, for threads to share.
    fewest_units: int = 8
    #: Each unit costs some milliseconds of Python, which threads cannot share. So further units are as long as
    #: this many steps or events.
    steps_per_unit: int = 1 << 21
    events_per_unit: int = 1 << 18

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

    # The pilot.
    #: One part of the pilot may take this share of an estimate's usual work, but has at least this many chains.
    pilot_share: float = 0.01
    fewest_pilot_chains: int = 8
    #: With more classes than this, a network's critic has hundreds of features, and so is given more states.
    many_classes: int = 8
    critic_states_for_many_classes: int = 2048

    # Growing a table or a journal.
    #: When a chain waits for a row, the table is filled this many steps ahead, or until it has this many more rows.
    lookahead_steps: int = 12
    lookahead_rows: int = 1024
    #: A journal starts with this share more records than are expected, since growing copies them all.
    journal_margin: float = 0.125
    #: It grows once it has room for fewer events than this.
    least_journal_room: int = 1024

    def steps_per_call(self, operations: float) -> int:
        """How many steps or events of this cost a kernel takes before it returns."""
        return max(1, int(self.operations_per_call / operations))


SIMULATION = SimulationSettings()
