"""The numbers that tune the critics and the control variates."""

from dataclasses import dataclass


@dataclass(frozen=True)
class CriticSettings:
    """An exact critic or a control variate leaves the mean alone, so for those these affect only variance and time."""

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
    #: The width of its network, and the most inputs for which it has a quadratic part too.
    width: int = 64
    quadratic_inputs: int = 64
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


CRITICS = CriticSettings()
