"""The numbers that tune an estimate. They trade work against variance, and against the chance of a missed fault.

None of them can bias an unbiased method. `PILOT` has those of the pilot's stages, `CHECKS` those of the checks that
warn or widen an interval, and `RUN` those that turn the pilot's findings into options and a number of replications.

A back end's *patience* is how many steps it waits for pairs before anything is known about the chain.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class PilotSettings:
    """In the order of the stages in `tuning.pilot.PilotRun.run`."""

    #: The processor time that it may take without progress, unless the caller gives `max_steps`.
    seconds: int = 30
    #: A side trial, such as the search for a clock or for a coupling, stops after this share of the patience.
    side_trial_share: float = 1 / 8
    #: A measurement is repeated, or a coupling changed, only for a gain of at least this factor.
    worth_a_change: int = 2

    # The warm-up.

    #: Enough chains to tell a share of meetings, and few enough to be cheap in Python.
    chains: int = 32
    #: The first horizon, in steps. It is short, since doubling soon makes up for that.
    first_horizon: int = 32
    #: Pairs count as meeting once this share of them has. The rest are the tail, which is measured later.
    nearly_all: float = 0.85
    #: Pairs make progress if this share more of them meet than in any earlier round.
    more_meetings: float = 0.1
    #: They also make progress if their distance falls to this share of its least so far.
    closer: float = 0.75
    #: Chains have stopped spreading if they reach no more than this many times as far as some doublings before.
    spreading: float = 1.3
    #: How many doublings before. Chains that diffuse would spread by √8 in three.
    spreading_doublings: int = 3

    # The warm-up without pairs.

    #: Its first horizon, in services of a network or else in steps. No meeting will show that it was too short.
    first_settling_horizon: int = 128
    #: Chains have settled once a doubling takes them less than this share further from the start.
    settling_growth: float = 0.1
    #: A full system levels off long before it has drained. It drains while it falls by this many standard errors.
    draining_errors: float = 3.0
    #: The states that it keeps of each chain.
    settled_states_per_chain: int = 64

    # The verdict that a system is unstable. It is always confirmed by a run further out.

    #: A drift is looked into once a whole-numbered state is this far from the start.
    far: int = 2048
    #: It is also looked into once the horizon is this share of the step limit.
    drift_horizon_share: float = 1 / 64
    #: A coordinate drifts if one round adds this share of all its earlier growth. A steady drift would add 1.
    steady_growth: float = 0.75
    #: That growth must also be this many standard deviations over the chains, so that nearly all of them share it.
    clear_growth: float = 2
    #: Swings are looked into from this share of the step limit, sooner than drifts since they take several rounds.
    swing_horizon_share: float = 1 / 512
    #: Queues swing ever wider if their total grows over this many doublings, while single ones fall back.
    swing_doublings: int = 4
    #: How many times the total must have grown. Linear growth would give 16.
    swing_growth: float = 8
    #: A queue has fallen back if it lost this share of the total.
    swing_fall: float = 0.25
    #: How many chains run on to the step limit to confirm a swing. That is costly, and the median needs few.
    confirming_chains: int = 4
    #: The confirming run must show this share of the growth that was seen so far.
    persistence: float = 0.25

    # The choice of a coupling.

    #: The pairs that each candidate gets. They start 0, 1, 2, ... steps apart, to cover short periods.
    pairs_per_coupling: int = 16
    #: The steps after which the candidates are first compared. They double from there.
    first_comparison: int = 16
    #: A chain that stays where it is with this chance has no period to speak of, and needs no test for one.
    often_stays: float = 0.05
    #: Any other must meet its own next step within this many horizons.
    phase_horizons: int = 8

    # The meeting times.

    #: The states that each chain adds to the stationary sample.
    states_per_chain: int = 32
    #: The typical state is among this share of the sample, the states whose f is nearest the average.
    near_average: float = 0.1
    #: The pairs that are timed, which is enough to estimate the quantile below.
    timed_pairs: int = 128
    #: The *slow meeting time*, from which lags and burn-ins follow, is at least this quantile.
    slow_quantile: float = 0.9
    #: It is also this many times the size-biased mean, which passes the quantile only if the tail is long.
    tail_weight: float = 1.5
    #: Any one pair is waited for this many slow meeting times, which leaves room for the slowest of millions.
    limit_in_meetings: int = 200
    #: That wait is at least this many steps, in case the pilot saw only quick meetings.
    least_step_limit: int = 10_000
    #: Where pairs meet far later than chains settle, it is at least this many times the patience.
    slow_pairs_patience: int = 4


@dataclass(frozen=True)
class CheckSettings:
    """For what a run may fail to see. The search for rare costly states, in `rare/`, has its own."""

    # Whether the pilot covered the system, in `tuning.coverage`.

    #: A run has hardly seen what happens fewer times than this.
    few_sightings: int = 30
    #: Blocks are lengthened until the replications see it this many times.
    enough_sightings: int = 200
    #: Without a budget, they are lengthened only until the replications take about this many seconds.
    seconds: float = 20
    #: How often the pilot may be extended. A longer one can bring still rarer moves to light.
    most_extensions: int = 3
    #: Rare moves matter if they shift the mean by this share of the standard error.
    share_of_error: float = 0.5
    #: They also matter if the chain spends this share of its time recovering from them.
    share_of_time: float = 0.01
    #: Rare moves are grouped by the power of ten of their rate, and each group is forced this many times.
    forks_per_decade: int = 8
    #: A lower rate than this is taken for the rounding of 0.
    rarest: float = 1e-14
    #: Where moves are not listed, this many chains watch for a change in a coordinate that seldom moves.
    watching_chains: int = 1024
    #: The states that each of them records.
    watched_states: int = 16
    #: How many of each coordinate's changes are followed, to see whether they wear off.
    forks_per_coordinate: int = 4

    # The result.

    #: With fewer replications than this, heavy tails make intervals too narrow, and trials are not worth their work.
    few_replications: int = 100
    #: A half-width is itself an estimate, so it may be this many times `rtol` without a warning.
    tolerated_miss: float = 1.25
    #: No standard error is below this share of the mean. An exact critic leaves the rounding of single precision.
    least_error: float = 1e-7


@dataclass(frozen=True)
class RunSettings:
    """Lengths are in slow meeting times unless they say steps."""

    # The number of replications for an `rtol` or a `budget`, in `tuning.sizing`.

    #: The replications in each trial batch. The first only measures their cost, and the others their variance.
    trial_sizes: tuple[int, ...] = (8, 128, 512, 2048, 8192)
    #: A further trial of the cost is run only if the budget has room for it this many times.
    room_for_cost_trial: int = 40
    #: The same for a trial of the variance, which is worth more.
    room_for_variance_trial: int = 5
    #: A relative tolerance needs a mean that is this many standard errors from 0.
    clear_of_zero: float = 5
    #: The trial's variance is multiplied by this, since a trial that missed the rare large values understates it.
    variance_margin: float = 1.5
    #: However loose the tolerance, fewer replications than this would give too narrow an interval.
    fewest_for_rtol: int = 200
    #: A tolerance that takes more transitions than this, some hours' worth, is refused unless there is a budget.
    most_unbudgeted_work: float = 1e11
    #: The searches for blind spots are paid from the budget, but leave the replications at least this share.
    least_budget_left: float = 0.5

    # Blocks and batches.

    #: A block is not lengthened for the back end's sake unless the budget holds this many of them.
    blocks_per_budget: int = 100
    #: An ample budget gives a mean's replications up to this many blocks, by when the burn-in is negligible.
    most_blocks: int = 64
    #: Where chains run one at a time, a batch has at least about this many steps, to outweigh its time in Python.
    steps_per_batch: int = 1 << 20
    #: Without pairs, the burn-in and each block are this many times as long as the pilot's chains took to settle.
    settling_times: int = 3

    # The choice between methods.

    #: The replications in each candidate's trial.
    choice_replications: int = 16
    #: A competitor must be this many times better. A sweep is slower per event, and a trial misses its largest values.
    competitor_handicap: float = 3

    # The critic.

    #: The length of a replication, for guessing the work before the method is tuned.
    replication_length: int = 8
    #: The sample's length is this times √(work × slow meeting time / chains).
    critic_sample_scale: float = 0.4
    #: Its greatest length, beyond which the critic's features limit it and not its sample.
    longest_critic_sample: int = 64
    #: Its least length in steps, which gives each feature some states.
    shortest_critic_sample: int = 64
    #: Where a few chains take as long as thousands, its greatest length, and the steps that are added to that.
    lockstep_critic_sample: tuple[int, int] = (2, 256)
    #: The states of each chain on which the critic is judged against none.
    judged_states: int = 512
    #: Without forks to time, pairs are taken to last this long.
    usual_meeting: float = 1 / 4
    #: A critic that lists all successors anew can be slower than the steps. They may hold this many numbers.
    most_successor_entries: int = 256
    #: A gradient gains more the longer pairs last, so it affords this many per step of the mean meeting time.
    entries_per_meeting_step: int = 16
    #: A critic that is slow to fit serves this many repeated estimates.
    uses_of_slow_critic: int = 8
    #: The share of a mean's work that goes into fitting control variates, where there is no critic.
    control_variate_share: float = 0.1

    # Forks and riders.

    #: How many are run to see how long they last.
    timed_forks: int = 256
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

    # Pairs that are stopped at a horizon, in `driver.horizon`.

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
    #: The steps for one that an earlier call has fitted.
    pair_critic_refits: int = 20
    #: The pairs in each of those steps.
    pair_critic_batch: int = 512

    # The baselines.

    #: The horizon of "likelihood-ratio" and "reinforce", by when little of a step's effect is left.
    baseline_horizon: int = 10
    #: That of "reinforce" in training, where short replications give it as many updates as other methods get.
    training_horizon: int = 4
    #: Past the horizon, its path runs on until the discount has fallen to this.
    negligible_discount: float = 1e-3

    # What repeated estimates remember of the earlier ones, in place of a new pilot.

    #: States for each coordinate, since a critic's features grow with them.
    remembered_states: int = 1536
    #: The bounds on the number of those states.
    remembered_bounds: tuple[int, int] = (8192, 32768)
    #: The last states of chains, for a method that runs on from them.
    remembered_ends: int = 8
    #: The weight of the earlier mean life of forks, as a number of forks.
    remembered_forks: int = 200


PILOT, CHECKS, RUN = PilotSettings(), CheckSettings(), RunSettings()
