"""The numbers that tune the critics, the control variates and the slopes of the pathwise gradient."""

from dataclasses import dataclass


@dataclass(frozen=True)
class ValueSettings:
    """Critics and slopes both say what a change of state is worth, as the Poisson solution does exactly.

    An exact critic or a control variate leaves the mean alone, so their numbers affect only variance and time.
    """

    # Critics with exact expectations.
    #: The most coordinates at which each kind of features is quick enough: piecewise, piecewise where pairs run until
    #: they meet, quadratic, and linear.
    piecewise_dimensions: int = 5
    rich_dimensions: int = 8
    quadratic_dimensions: int = 32
    linear_dimensions: int = 1100
    #: The plain Bellman error gets this weight beside the projected one, which keeps the fit well posed.
    bellman_weight: float = 1e-4
    #: Combinations of features that vary less than this in the sample are dropped, as they would be wild outside it.
    smallest_variance: float = 1e-10
    #: The piecewise features bend at these quantiles of each coordinate, and along this many random directions.
    axis_quantiles: tuple[float, ...] = (0.2, 0.4, 0.6, 0.75, 0.87, 0.95)
    ridges_per_dimension: int = 12
    most_ridges: int = 48
    #: A coordinate's lower bound is this quantile and not its minimum, since a rarely seen bound cannot be fitted.
    bound_quantile: float = 0.02
    #: The states that are enough to place the features, and the knots at which they bend.
    feature_sample: int = 10_000
    knot_sample: int = 512

    # The quadratic critic of a queueing network.
    #: The states whose features are held at once.
    states_at_once: int = 2048
    #: The ridge, as a share of a feature's own drift plus a floor, which is a share of the mean drift. It keeps those
    #: features in check that hardly vary in the sample.
    ridge: float = 5e-4
    ridge_floor: float = 1e-3
    #: In training it remembers at least this many states, and this share of all so far, since a policy settles.
    least_memory: int = 40_000
    remembered_share: float = 0.15
    #: The most multiplications to spend on the states of one update.
    update_products: float = 3e8
    #: It is solved again once this share of what it remembers is new.
    new_share: float = 0.05
    #: A long excursion can leave the equations nearly singular for a while. So a solution is skipped if its gains in
    #: this many states move by more than this share, though only this many times in a row.
    compared_states: int = 64
    largest_change: float = 0.5
    most_skips: int = 8

    # The critic that is learned from pairs.
    #: The width of its network.
    width: int = 64
    #: Adam's learning rate, the share of it that is left at the end of training, and its betas.
    learning_rate: float = 0.005
    final_rate_share: float = 0.05
    betas: tuple[float, float] = (0.9, 0.99)
    #: The inputs are standardized to a running mean and spread, in which the latest pairs have this weight.
    newest_weight: float = 0.02
    #: The network's unit of output is this many times the mean extra cost of the first pairs.
    unit: float = 3.0
    #: An advantage lies this far from what its pair paid towards what the critic says. That trades noise for bias.
    blend: float = 0.75

    # Control variates from the noise.
    #: The most chains to fit them on, and the fewest for each coefficient.
    trial_chains: int = 256
    chains_per_slope: int = 8
    #: The chains run for this many blocks, since they must last much longer than a draw has any effect.
    trial_blocks: int = 4
    #: They are used if they leave at most this share of the variance, in runs that they were not fitted on.
    variance_left: float = 0.8

    # Taking slopes. From here on, distances are shares of an input's scale, which is how far it usually moves.
    #: A distance that is small, yet far above rounding. Trial actions are shifted by it, and secants keep it from the
    #: kinks that a path may stay on. A scale is itself at least this share of the input's size.
    small_step: float = 1e-2
    #: A path can stay on a kink, as when two stocks are always equal, and differences across one are wrong. So they
    #: are taken this far to one side of the point, over a far shorter spacing.
    difference_offset: float = 1e-5
    difference_spacing: float = 1e-9
    #: One call of the step takes at most this many numbers for differences, which bounds the memory.
    difference_numbers: int = 1 << 18

    # Checking slopes.
    #: The fewest points that any check tries.
    fewest_points: int = 256
    #: Paths of this many steps from them show which coordinates the parameters move.
    trial_steps: int = 32
    #: Jumps are looked for on this many segments between visited points. Wide states get fewer, to keep to a number
    #: of entries.
    segments: int = 2048
    segment_numbers: int = 1 << 15
    #: The segments reach this many times as far from the centre as those points, towards the states that are rare.
    reach: float = 1.5
    #: A constant action would cross no jump, so it is varied by this share of itself.
    constant_reach: float = 0.1
    #: A segment is cut into this many cells, and the part that bends most is then halved down to rounding.
    cells: int = 32
    #: The change that is then left is a jump if it passes this share of the largest change over a cell.
    least_jump: float = 1e-3
    #: Slopes are compared with secants of this length.
    secant: float = 1e-3
    #: A slope is wrong if it is off by this share of the usual change. A secant that bends by as much crosses a kink,
    #: and is left out.
    most_slope_error: float = 2e-2
    #: This share of the slopes may be wrong, since some kinks go unnoticed.
    tolerated_share: float = 0.005

    # The lengths of a sweep's paths.
    #: The *memory* is the number of steps after which only this share is left of a small change of state.
    forgotten_share: float = 0.05
    #: It is measured on this many paths, whose length doubles until it shows.
    memory_paths: int = 64
    #: The first length of those paths, and the least length of a head, which spreads the cost of starting a path.
    shortest_path: int = 16
    #: Slopes must fade within this many slow meeting times, or shortest paths.
    longest_memory: int = 8
    #: If slopes grow this many times as much on one path as at this quantile of the paths, their law has tails too
    #: heavy to average.
    wild_growth: float = 10.0
    usual_quantile: float = 0.75
    #: A path's head is this many memories long.
    head_memories: int = 2
    #: Every tail lasts this many memories, and as long again on average. Its weights then grow more slowly than its
    #: slopes fade, which keeps the variance finite.
    tail_memories: float = 1 / 3
    #: A sweep keeps every step, so the heads of its paths have at most this many in all.
    sweep_steps: int = 1 << 16


VALUES = ValueSettings()
