"""The numbers that tune the searches for what replications would miss, and splitting."""

from dataclasses import dataclass


@dataclass(frozen=True)
class RareSettings:
    """The searches run in nearly every estimate, so their first pass is kept small."""

    # The weighted ensemble. A walker's depth is minus the logarithm of the weight of all that are as far out as it.
    #: The range of depths in one bin. Walkers at a lesser depth than this form the middle of the law.
    bin_width: float = 1.5
    #: No walker is driven deeper than this, which is a chance of 1e-14.
    greatest_depth: float = 32.0
    #: Bins are made wider where they would have fewer walkers than this.
    walkers_per_bin: int = 4
    #: This share of the walkers goes to the bins in proportion to their weights, and the rest evenly.
    share_by_weight: float = 1 / 3
    #: A round doubles in length if the chain pulls the rarest walkers back less than this, and halves above this.
    weak_pull: float = 0.25
    strong_pull: float = 0.65
    #: The chance that a jump leaves its state. It is below 1 so that the chain of jumps is not periodic.
    jump_chance: float = 0.8
    #: The values of f are remembered for states of up to this many numbers in all, which bounds the memory.
    remembered_numbers: int = 1 << 22

    # The search for rare and costly states.
    #: The walkers, which a slow back end may reduce as far as the second number, and the rounds that they take.
    walkers: int = 256
    fewest_walkers: int = 64
    rounds: int = 32
    #: With more coordinates than this, only f and the distance from the middle guide the walkers.
    most_coordinates: int = 32
    #: The first round takes this share of the mean meeting time.
    first_round: float = 1 / 8
    #: The first pass takes at most this share of the steps of the replications.
    share_of_work: float = 0.1
    #: A second pass has this many times the walkers, or the second factor if it is to reach extrapolated states.
    more_walkers: int = 4
    many_more_walkers: int = 32
    #: If a step leaves the state as it is with this chance, few walkers would miss the moves, so a second pass runs.
    sticky_chance: float = 0.75
    #: Steps would not find a move with less than this chance in a round, so jumps take over, for this many rounds.
    rare_move: float = 1e-3
    jump_rounds: int = 12
    #: A round of jumps lists at most this many numbers, for a number of walkers between these two.
    listed_numbers: int = 1 << 17
    fewest_jump_walkers: int = 4
    jump_walkers: int = 64
    #: A state is rare and costly if one visit moves the estimate by this share of its error. A run has fewer than
    #: nine such visits, which is too few to know its own error.
    visit_effect: float = 1 / 3
    #: How many visits to such states are timed, to learn how many independent draws the replications are worth.
    timed_visits: int = 16
    #: A tail's slope is measured from this many of the furthest states back to where it is this many times as heavy.
    furthest_states: int = 8
    slope_span: float = 30

    # Splitting. A few large ensembles are far more precise than many small ones, whose furthest walkers die out.
    #: The ensembles, the walkers in each unless they jump, and the coordinates that guide them.
    ensembles: int = 10
    splitting_walkers: int = 768
    splitting_coordinates: int = 4
    #: The rounds of the first estimate. Jumps forget their start sooner than steps.
    first_rounds: int = 32
    first_jump_rounds: int = 8
    #: How often the rounds may double: by default, and if a tolerance or a budget asks for more.
    doublings: int = 3
    most_doublings: int = 7
    #: Without a budget the doubling ends at about this time, and without a tolerance at this relative error.
    seconds: float = 20
    precision: float = 0.01
    #: The speed of resampling, which limits the steps in that time if the back end is quicker.
    coordinates_per_second: float = 2e7
    #: Two estimates agree if they are within this many standard errors.
    agreeing_errors: float = 3
    #: An estimate is rough if what f adds beyond this quantile of its usual values, at either end, has this relative
    #: error. The ensembles' averages are then too skewed for their spread to be trusted.
    unusual_quantile: float = 0.01
    rough_error: float = 0.2

    # Heavy tails, in which P(f > x) falls as x to the power −index.
    #: The index is fitted to this many of the largest values.
    largest_values: int = 48
    #: Below the first index a longer sample is taken, which must show one below the second. The variance is
    #: infinite below 2.
    suspect_index: float = 2.2
    heavy_index: float = 1.8
    #: The length of that sample in the pilot's horizons, and the states that it keeps of each chain.
    tail_horizons: int = 16
    tail_states: int = 512
    #: At an index of 1 the mean is infinite, so the shortfall is worked out as if the index were at least this.
    least_index: float = 1.05

    # Metastable sets.
    #: The chains in each direction, which a slow back end may reduce, and how many of them are kept in each round.
    selected_chains: int = 128
    fewest_selected_chains: int = 32
    winners: int = 4
    #: A round is this share of the horizon. In longer ones the chains would fall back between selections.
    selection_round: float = 1 / 128
    #: Selection ends after this many rounds, or after this many without a new record of f.
    selection_rounds: int = 48
    stalled_rounds: int = 8
    #: The winners get at least this many horizons to find their way back.
    return_horizons: int = 16


RARE = RareSettings()
