"""The numbers that tune the pathwise gradient and the checks of its slopes."""

from dataclasses import dataclass


@dataclass(frozen=True)
class SlopeSettings:
    """Distances are shares of an input's scale, which is how far it usually moves."""

    #: A scale is at least this share of the input's size, so that it is not lost in rounding.
    least_scale: float = 1e-2
    #: A path can stay on a kink, as when two stocks are always equal, and differences across one are wrong. So they
    #: are taken this far to one side of the point, over a far shorter spacing.
    difference_offset: float = 1e-5
    difference_spacing: float = 1e-9
    #: One call of the step takes at most this many numbers for differences, which bounds the memory.
    difference_numbers: int = 1 << 18
    #: The pairs of paths that show which coordinates the parameters move, their steps, and the shift of one's actions.
    trial_pairs: int = 128
    trial_steps: int = 32
    trial_shift: float = 1e-2

    #: Jumps are looked for on this many segments between visited points. Wide states get fewer, to keep to a number
    #: of entries.
    segments: int = 2048
    fewest_segments: int = 256
    segment_numbers: int = 1 << 15
    #: The segments reach this many times as far from the centre as those points, towards the states that are rare.
    reach: float = 1.5
    #: A constant action would cross no jump, so it is varied by this share of itself.
    constant_reach: float = 0.1
    #: A segment is cut into this many cells, and the part that bends most is then halved this often.
    cells: int = 32
    halvings: int = 26
    #: The change that is then left is a jump if it passes the sum of these shares of the largest change over a cell,
    #: and of the largest value. The second allows for rounding.
    least_jump: float = 1e-3
    jump_rounding: float = 1e-6

    #: Slopes are compared with secants of this length, this far from the kinks that a path may stay on.
    secant: float = 1e-3
    secant_offset: float = 2e-2
    #: A change below this share of an output may be mostly the rounding of single precision.
    secant_rounding: float = 1e-4
    #: As shares of the usual change: a secant that bends by more than the first crosses a kink and is left out, and a
    #: slope that is off by more than the second is wrong.
    most_bend: float = 5e-3
    most_slope_error: float = 2e-2
    #: This share of the slopes may be wrong, since some kinks go unnoticed.
    tolerated_share: float = 0.005

    #: The *memory* is the number of steps after which only this share is left of a small change of state.
    forgotten_share: float = 0.05
    #: It is measured on this many paths, whose length doubles from this many steps.
    memory_paths: int = 64
    first_memory_steps: int = 16
    #: Slopes must fade within this many slow meeting times, or this many steps if that is more.
    longest_memory: int = 8
    least_memory_limit: int = 128
    #: If slopes grow this many times as much on one path as at this quantile of the paths, their law has tails too
    #: heavy to average.
    wild_growth: float = 10.0
    usual_quantile: float = 0.75
    #: A path's head is this many memories long, or this many steps if that is more.
    head_memories: int = 2
    shortest_head: int = 16
    #: Every tail lasts this many memories, and as long again on average. Its weights then grow more slowly than its
    #: slopes fade, which keeps the variance finite.
    tail_memories: float = 1 / 3
    #: A sweep keeps every step, so the heads of its paths have at most this many in all.
    sweep_steps: int = 1 << 16


SLOPES = SlopeSettings()
