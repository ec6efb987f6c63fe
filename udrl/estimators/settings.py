"""The numbers that tune an estimate. They trade work against variance, and against the chance of a missed fault.

None of them can bias an unbiased method. `PILOT` has those of the pilot, and of the searches for what a run may miss.
`RUN` has those that turn the findings into options and a number of replications, and those of splitting.

Each section names the module that reads it, and then the tests or benchmarks to run after a change. Any change should
also leave the ratios in `python benchmarks/intervals.py ordinary` near 1, with no run flagged.

A back end's *patience* is how many steps it waits for pairs before anything is known about the chain. The pilot's
*horizon* is how long its chains took to forget their start.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class PilotSettings:
    """In the order in which an estimate comes to them."""

    # All stages.

    #: The processor time that the pilot may take without progress, unless the caller gives `max_steps`.
    seconds: int = 30
    #: Enough chains or pairs to tell a share of meetings, and few enough to be cheap in Python.
    chains: int = 32
    #: The states that each chain adds to a sample.
    states_per_chain: int = 32
    #: Pairs count as meeting once this share of them has. The rest are the tail, which is measured later.
    nearly_all: float = 0.85
    #: A run that is to confirm a suspicion lasts this many horizons, by when the usual effects are long over.
    long_horizons: int = 16
    #: A side trial, such as the search for a clock or for a coupling, stops after this share of the patience.
    side_trial_share: float = 1 / 8
    #: A search or a fit that every estimate pays for takes at most this share of the replications' work.
    share_of_work: float = 0.1
    #: A measurement is repeated, or a coupling changed, only for a gain of at least this factor.
    worth_a_change: int = 2

    # The warm-up, in `tuning.warm_up` and `tuning.settling`. Run test_verdicts.py and test_time_average.py.

    #: The first horizon, in steps. It is short, since doubling soon makes up for that.
    first_horizon: int = 32
    #: The same without pairs, in services of a network or else in steps. No meeting will show that it was too short.
    first_settling_horizon: int = 128
    #: Without pairs, chains have settled once a doubling takes them less than this share further from the start.
    settling_growth: float = 0.1
    #: The states that it keeps of each chain. They show that growth, and the trainers choose their method on them.
    settled_states_per_chain: int = 64

    # Whether the warm-up has stalled or the system is unstable, in `tuning.stability`. Run test_verdicts.py and
    # test_errors.py.

    #: Pairs make progress if this share more of them meet than in any earlier round.
    more_meetings: float = 0.1
    #: A mean distance, of the chains from their start or within the pairs, has changed if it does so by this factor.
    clear_change: float = 1.3
    #: Spreading is judged over this many doublings of the horizon. Chains that diffuse would spread by √8 in three.
    doublings: int = 3
    #: Growth is looked into once the horizon is this share of the step limit. Confirming it then costs about as
    #: much as the warm-up has.
    suspect_share: float = 1 / 64
    #: It is also looked into once a whole-numbered state is this far from the start, before it fills a table.
    far: int = 2048
    #: A coordinate drifts if it grows by this many standard deviations over the chains, so that nearly all share it.
    clear_growth: float = 2
    #: How many chains run on to the step limit to confirm a swing. That is costly, and the median needs few.
    confirming_chains: int = 4
    #: A confirming run must show this share of the growth that was seen so far.
    persistence: float = 0.25

    # The meeting times, in `tuning.pilot` and `driver.pilot_result`. Run benchmarks/efficiency.py.

    #: The typical state is among this share of the sample, the states whose f is nearest the average.
    near_average: float = 0.1
    #: The pairs that are timed, which is enough to show a long tail.
    timed_pairs: int = 128
    #: The *slow meeting time*, from which lags and burn-ins follow, is this many times the size-biased mean.
    #: Of exponential times, 95% are shorter.
    tail_weight: float = 1.5
    #: Any one pair is waited for this many slow meeting times, which leaves room for the slowest of millions.
    limit_in_meetings: int = 200
    #: Where pairs meet far later than chains settle, that wait is at least this many times the patience.
    slow_pairs_patience: int = 4

    # What is too small to search for or to warn of. Run tests/rare.

    #: An effect below this share of the mean only widens the interval, without a warning or another method.
    negligible: float = 1e-3
    #: A lower chance than this is taken for the rounding of 0.
    rarest: float = 1e-14

    # Rare moves and coordinates that stand still, in `tuning.coverage`. Run test_verdicts.py.

    #: Rare moves matter if they shift the mean by this share of the standard error.
    share_of_error: float = 0.5
    #: They also matter if the chain spends this share of its time recovering from them.
    share_of_time: float = 0.01
    #: The pairs that measure how long a rare event lasts, and what it costs. Only the order of size matters.
    forks_per_event: int = 8

    # Rare and costly states, in `rare.search`, which has a weighted ensemble. Run tests/rare.

    #: The walkers, and the rounds of the first pass. Nearly every estimate has that pass, so it is kept small.
    walkers: int = 256
    rounds: int = 32
    #: A slow back end may reduce the walkers to this, which still fills a few bins on each side.
    fewest_walkers: int = 64
    #: A second pass, which looks into a suspicion, has this many times the walkers.
    more_walkers: int = 4
    #: It also runs if a step leaves the state as it is with this chance, since few walkers would then miss the moves.
    sticky_chance: float = 0.75
    #: A bin spans this much in the logarithm of how rare its walkers are. Across wider ones, few would get on.
    bin_width: float = 1.5
    #: Bins are made wider where they would have fewer walkers than this, since one walker cannot be split.
    walkers_per_bin: int = 4
    #: This share of the walkers goes to the bins by weight, and the rest evenly. Rare events start in the middle.
    share_by_weight: float = 1 / 3
    #: With more coordinates than this, only f and the distance from the middle guide the walkers.
    most_coordinates: int = 32
    #: A round doubles in length if the chain pulls the rarest walkers back less than this, and halves otherwise.
    pull: float = 0.45
    #: The walkers and the rounds where they take all listed moves at once, which finds more and costs more.
    jump_walkers: int = 64
    jump_rounds: int = 12
    #: Such a round lists at most this many numbers, which bounds its time.
    listed_numbers: int = 1 << 17
    #: The chance that a jump leaves its state. It is below 1 so that the chain of jumps is not periodic.
    jump_chance: float = 0.8
    #: A state is rare and costly if one visit moves the estimate by this share of its error. A run has fewer than
    #: nine such visits, which is too few to know its own error.
    visit_effect: float = 1 / 3
    #: A tail is extrapolated from behind this many of its furthest states, since the very last are mostly chance.
    furthest_states: int = 8
    #: Its slope is measured back to where it is this many times as heavy, which spans two bins.
    slope_span: float = 30

    # Heavy tails, in `rare.tails`. P(f > x) falls as x to the power −index, and the variance is infinite below 2.

    #: The index is fitted to this many of the largest values, which gives it to about 15%.
    largest_values: int = 48
    #: An index this much above 2 calls for a longer sample, in which it must be this much below.
    index_margin: float = 0.2
    #: At an index of 1 the mean is infinite, so the shortfall is worked out as if the index were at least this.
    least_index: float = 1.05

    # Metastable sets, in `rare.metastability`. Run test_verdicts.py.

    #: The walkers that are kept in each round. So few climb a barrier quickly.
    winners: int = 4
    #: A round is this share of the horizon. In longer ones the walkers would fall back between selections.
    selection_round: float = 1 / 128
    #: Selection ends after this many rounds, or after this many without a new record of f.
    selection_rounds: int = 48
    stalled_rounds: int = 8


@dataclass(frozen=True)
class RunSettings:
    """Lengths are in slow meeting times unless they say steps."""

    # What an interval needs. Run benchmarks/intervals.py.

    #: With fewer replications than this, heavy tails make intervals too narrow, and trials are not worth their work.
    few_replications: int = 100
    #: An average of this many heavy-tailed values is sound: replications for an `rtol`, rare events, or forks' lives.
    enough_values: int = 200
    #: No standard error is below this share of the mean. An exact critic leaves the rounding of single precision.
    least_error: float = 1e-7
    #: Without a budget, longer blocks or splitting may take about this many seconds to see what is rare.
    seconds: float = 20

    # The number of replications for an `rtol` or a `budget`, in `tuning.sizing`. Run test_estimators.py.

    #: The replications in each trial batch. The first only measures their cost, and the others their variance.
    trial_sizes: tuple[int, ...] = (8, 128, 512, 2048, 8192)
    #: A further trial of the cost is run only if the budget has room for it this many times.
    room_for_cost_trial: int = 40
    #: The same for a trial of the variance, which is worth more.
    room_for_variance_trial: int = 5
    #: An estimated variance may be off by this factor, so a trial's is raised by it, and a result's is allowed it.
    variance_margin: float = 1.6
    #: A tolerance that takes more transitions than this, some hours' worth, is refused unless there is a budget.
    most_unbudgeted_work: float = 1e11
    #: The searches for blind spots are paid from the budget, but leave the replications at least this share.
    least_budget_left: float = 0.5

    # Blocks and batches. Run benchmarks/speed.py.

    #: An ample budget gives a mean's replications up to this many blocks, by when the burn-in is negligible.
    most_blocks: int = 64
    #: Where chains run one at a time, a batch has at least about this many steps, to outweigh its time in Python.
    steps_per_batch: int = 1 << 20
    #: Without pairs, the burn-in and each block are this many times as long as the pilot's chains took to settle.
    settling_times: int = 3
    #: The horizon of "likelihood-ratio" and "reinforce", by when little of a step's effect is left.
    baseline_horizon: int = 10

    # The choice between methods, in `tuning.tuner`. Run test_costates.py.

    #: The replications in each candidate's trial.
    choice_replications: int = 16
    #: A competitor must be this many times better. A sweep is slower per event, and a trial misses its largest values.
    competitor_handicap: float = 3

    # The critic, in `tuning.tuner` and `tuning.with_critic`. Run benchmarks/efficiency.py.

    #: The sample's length is this times √(work × slow meeting time / chains).
    critic_sample_scale: float = 0.4
    #: Its least length in steps, which gives each feature some states.
    shortest_critic_sample: int = 64
    #: Where a few chains take as long as thousands, its greatest length, and the steps that are added to that.
    lockstep_critic_sample: tuple[int, int] = (2, 256)
    #: The states of each chain on which the critic is judged against none.
    judged_states: int = 512
    #: A critic that lists all successors anew can be slower than the steps. They may hold this many numbers.
    most_successor_entries: int = 256
    #: A gradient gains more the longer pairs last, so it affords this many per step of the mean meeting time.
    entries_per_meeting_step: int = 16
    #: A critic that is slow to fit serves this many repeated estimates.
    uses_of_slow_critic: int = 8

    # Forks and riders, in `methods.branch`. Run benchmarks/efficiency.py and benchmarks/training.py.

    #: How many are run at a time, to see how long they last or to fit a critic to them.
    trial_forks: int = 256
    #: Drawing a fork takes about as long as this many transitions.
    cost_of_fork: float = 4
    #: How many riders a parent has at a time, on average. They share its steps, so several are nearly free.
    riders_per_parent: float = 6
    #: Training has this many times the forks: noise in the path only reweights states, but theirs can mislead.
    training_emphasis: float = 3.0
    #: The replications in the trial that shares the work between paths and forks.
    fork_trial_replications: int = 8
    #: The factors by which it may change the forks. With very few, the standard error would miss the large ones.
    fork_factors: tuple[float, float] = (0.75, 6)

    # Pairs that are stopped at a horizon, in `driver.horizon`. Run benchmarks/own/training.py.

    #: The horizon is this many times the delay after which a pair's costs begin to differ.
    horizon_in_delays: int = 6
    #: That is the delay which only this share of the pairs exceed.
    slow_delay_share: float = 0.25
    #: The least and the greatest horizon, in steps.
    horizon_bounds: tuple[int, int] = (16, 1024)
    #: A gap in cost that is there from the start is watched for at least this many steps.
    least_watch: int = 8
    #: Pairs that outlast this many horizons are too noisy to train on without bias.
    noisy_horizons: int = 2
    #: The bounds on that life, in steps.
    noisy_bounds: tuple[int, int] = (120, 300)
    #: The gradient steps that fit the critic which finishes such pairs.
    pair_critic_steps: int = 200

    # What repeated estimates remember in place of a new pilot, in `tuning.tuner`. Run benchmarks/training.py.

    #: States for each coordinate, since a critic's features grow with them.
    remembered_states: int = 1536
    #: The bounds on the number of those states.
    remembered_bounds: tuple[int, int] = (8192, 32768)
    #: The last states of chains, for a method that runs on from them.
    remembered_ends: int = 8

    # Splitting, in `rare.answers`. Run tests/rare.

    #: A few large ensembles are far more precise than many small ones, whose furthest walkers die out.
    ensembles: int = 10
    splitting_walkers: int = 768
    #: The coordinates that guide them. The fewer there are, the more walkers each has.
    splitting_coordinates: int = 4
    #: How often their rounds may double: by default, which takes seconds, and for a tolerance or a budget.
    doublings: int = 3
    most_doublings: int = 7
    #: Without a tolerance they stop sooner at this one, since each doubling takes as long as all before it.
    splitting_rtol: float = 0.02
    #: An estimate is rough if what f adds beyond this quantile of its usual values, at either end, has this relative
    #: error. The ensembles' averages are then too skewed for their spread to be trusted.
    unusual_quantile: float = 0.01
    rough_error: float = 0.2


PILOT, RUN = PilotSettings(), RunSettings()
