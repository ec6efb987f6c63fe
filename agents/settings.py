"""The numbers that tune training, with the reason for each.

Those that depend on the estimator are in `trainers/recipes.py`. A *moment* in training is given as the share of the
budget that is left, which falls from 1 to 0.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class BudgetSettings:
    """How a call of `learn` spends its budget, and what it says about it."""

    #: The default learning rate, before a trainer scales it to a peak of its own.
    peak_rate: float = 0.05
    #: That rate stays at its peak for the first third of a call, and then falls to 0.
    annealing_slope: float = 1.5
    #: This share of the seconds is kept for measuring the result.
    measuring_share: float = 0.05
    #: An update is given up once it has run this share of the seconds past the end of training.
    grace: float = 0.03
    #: The timesteps a second that are assumed until an update has been timed.
    first_speed: float = 1e6
    #: Fewer updates than this train next to nothing, and get a warning.
    too_few_updates: int = 20
    #: That warning advises a budget for so many updates.
    enough_updates: int = 200
    #: A call that gained nothing is advised to take this many times as long.
    longer_if_no_gain: int = 10
    #: The logged cost averages enough updates for this relative standard error, so that it shows a small gain.
    logged_error: float = 0.003
    #: So that it lags little, it looks back over at most this share of the updates, and at most so many.
    logged_share: float = 0.2
    most_logged_updates: int = 512


@dataclass(frozen=True)
class UpdateSettings:
    """Adam's steps along an estimated gradient."""

    #: The weight of the latest update in every running mean.
    newest_weight: float = 0.1
    #: Gradients have heavy tails, and are clipped to this many times their usual length.
    clip: float = 3.0
    #: A step's KL divergence is judged on so many of the latest states, which lie so far apart.
    kl_states: int = 512
    kl_spacing: int = 4
    #: A step that is too long is cut to this share of the length that should do, since the KL is not quite quadratic.
    shrink_margin: float = 0.9
    #: Each cut keeps at least this share of the step, and there are at most so many.
    least_kept: float = 0.1
    most_shrinks: int = 20
    #: The share of the cost's spread that noisy steps may add to the cost. The learning rate is lowered to fit.
    tolerated_noise: float = 0.15
    #: If by this update noise has lowered the rate below the second number, the user is warned.
    updates_to_judge_noise: int = 20
    least_useful_rate: float = 0.01
    #: Among more actions than this, a softmax settles on the best constant one before it can tell states apart.
    few_actions: int = 4
    #: So they get this entropy bonus, as a share of the cost's spread, unless the recipe has one.
    many_actions_bonus: float = 0.05
    #: A recipe's `linear_bonus` has faded by this moment.
    linear_bonus_until: float = 0.1
    #: The inputs are scaled again after so many updates, until that moment.
    updates_per_rescaling: int = 25
    rescale_until: float = 0.5
    #: A Gaussian policy narrows to no less than this share of a new one's spread.
    least_spread: float = 0.01
    #: A policy with more inputs than this moves further in one of Adam's steps, and has more weights to go astray.
    ordinary_inputs: int = 48
    #: Each update is tuned from so many of the latest states and meeting times.
    remembered_states: int = 2048
    remembered_meetings: int = 64


@dataclass(frozen=True)
class StabilitySettings:
    """When a policy counts as unstable, and what is then done."""

    #: Pairs may take this many times as long to meet as the slow ones before them did, and so many steps more.
    patience: int = 50
    spare_steps: int = 1000
    #: Without pairs, the cost may rise to this many times the size of the first policy's.
    runaway_cost: float = 4.0
    #: Chains that drift at a steady speed get 7/3 times as far in the last quarter of a run as in the second.
    drift_ratio: float = 1.6
    #: Each quarter of that run takes this share of the back end's patience.
    drift_run: float = 1 / 1024
    #: Even an unstable policy gets through so many steps, which stand in for its pilot run.
    first_steps: int = 32
    #: Instability can show a few updates late, so this many checkpoints are kept to go back to.
    checkpoints: int = 8
    #: Training gives up after so many failures in a row.
    most_failures: int = 6
    #: A failure halves the steps, and each success lengthens them by this factor.
    recovery: float = 1.1
    #: The first steps may overshoot, so a rise in the cost counts only after this moment.
    watch_cost_from: float = 0.8
    #: A warm-up tries to hand over after so many updates, and again whenever they have grown by this factor.
    first_handover: int = 100
    handover_growth: float = 1.3
    #: Until this moment, it also waits for long runs to stay within so many times the reach of its latest states.
    strict_handover_until: float = 0.5
    handover_reach: float = 2.0
    handover_states: int = 256


@dataclass(frozen=True)
class SelectionSettings:
    """How the final policy is chosen among the last, the first, the best on record and their sharper forms."""

    #: The record has periods of at least so many updates, and at least this share of those so far.
    updates_per_period: int = 16
    share_per_period: float = 0.05
    #: Leads in standard errors. The first policy needs the least to be kept, and an earlier one the most.
    weak_lead: float = 1.0
    clear_lead: float = 2.0
    proven_lead: float = 3.0
    #: The way on from a policy may have to lead uphill, so each return to one allows a rise so many times as large.
    tolerance_growth: float = 3.0
    #: The length of a run as a share of the training, and of a second run if the first is not decisive.
    run_shares: tuple[float, ...] = (0.015, 0.06)
    least_run_seconds: float = 0.02
    #: Other systems run far faster here than in training. An ordinary environment does not, so its runs are shorter.
    ordinary_run_divisor: int = 6
    #: A back end that pays per tick and not per chain runs many short chains: so many times its fewest.
    batch_factor: int = 8
    #: The states of each chain at which an exact critic's residual is taken, where it cannot be summed in every step.
    residual_states: int = 128
    #: What the logits are multiplied by, in the order of trial. The first makes a policy as good as deterministic.
    sharpenings: tuple[float, ...] = (100.0, 10.0, 3.0)
    #: So many pairs must still meet under a sharper policy, or it could not be evaluated.
    checked_pairs: int = 256


@dataclass(frozen=True)
class RiderSettings:
    """The `branch` gradient from riders. Short riders are sized in the same way."""

    #: With so many riders in an update, more updates beat larger ones.
    ample_riders: int = 7000
    #: An update simulates for at least about as long as its work in torch takes. A longer one gets two threads.
    update_seconds: float = 0.002
    #: A parent spawns in at most this share of its steps, and has at most so many riders at a time.
    most_per_step: float = 0.5
    most_per_parent: int = 16
    #: The range of the number of parents.
    parents: tuple[int, int] = (4, 512)
    #: A tick in Python has a price whatever its lanes, so an update has at least so many lanes in each.
    lanes_per_tick: int = 16
    #: With a lag of so many slow meetings hardly a pair needs a correction, each of which adds noise and work.
    meetings_per_lag: int = 2
    #: The way to a good policy may lead past slow ones, so pairs get at least this share of the back end's patience.
    least_patience: float = 1 / 32
    #: Riders are many, and get this many times less patience than pairs.
    patience_divisor: int = 4
    #: The visited states that each update adds to the remembered ones.
    noted_states: int = 64
    #: Riders that live too long lead to `truncated` or to a warning until this moment.
    watch_lives_until: float = 0.6
    #: Long lives may pass as the policy improves, so the warning waits for this moment.
    warn_from: float = 0.85
    #: Continuous pairs that shared noise does not draw together are waited for this long in the pilot run.
    longest_wait: int = 1 << 15
    #: Worker processes take some seconds to start, so they are not called before updates have taken this long.
    seconds_alone: float = 1.0
    most_processes: int = 16


@dataclass(frozen=True)
class SmoothingSettings:
    """Steps that are smooth across options which are amounts. `policies/amounts.py` has the method."""

    #: Options are amounts if, from so many states, distant ones lead this many times further apart than neighbours.
    #: That ratio is 1 for labels, and at least 2 for order sizes.
    probed_states: int = 2048
    amounts_ratio: float = 1.5
    #: The number of waves. Shorter ones would take next to no steps.
    waves: int = 6
    #: The first wave's step is the learning rate times the number of options, up to this many.
    largest_amplitude: int = 24
    #: Each option keeps this share of its own step, so that it can stand apart, as no order does under a fixed cost.
    own_share: float = 0.1
    #: Smoothing sets in over so many updates. Sooner, it would make the policy sure of the best constant amount.
    ramp_updates: int = 500


@dataclass(frozen=True)
class TruncatedSettings:
    """The `truncated` gradient, from short pairs and a learned critic."""

    #: With so many short riders or forks in an update, more updates beat larger ones.
    ample_riders: int = 2000
    ample_forks: int = 500
    states_per_fork: int = 2
    #: Fewer forks than this add more noise to an exact critic's gradient than they take off its bias.
    fewest_forks: int = 128
    #: The policy waits for the critic: for so many updates, or this share of the training.
    head_start: int = 60
    head_start_share: float = 0.04
    #: An action's delay depends on the policy, so the riders' horizon is measured again after these updates.
    new_horizons: tuple[int, ...] = (200, 600)
    #: An exact critic is fitted again once the updates have grown by this factor, on up to so many states.
    refit_growth: float = 1.25
    critic_states: int = 16384
    #: Continuous chains soon keep to a small region, which may not be the best. So this share of them goes back to
    #: the first policy's states in each update, until that moment.
    exploring_share: float = 0.2
    explore_until: float = 0.5
    #: The weight that then holds a Gaussian policy to its actions in those states, or it would forget them.
    anchor_weight: float = 0.1
    #: The advantages of a chain that has strayed may be a thousand times the median, and count for this many times.
    largest_advantage: float = 2.0
    #: A warm-up's chains last for so many horizons on average, at first and at last. Young chains stay near the start,
    #: so the policy learns to hold them there, and not wherever they first drifted to.
    first_age: float = 0.25
    last_age: float = 4.0
    updates_to_double_age: int = 60
    #: Under an unstable policy many pairs never meet, so in a warm-up this share of them may outlast the horizon.
    slow_share_in_warm_up: float = 0.5


@dataclass(frozen=True)
class PathwiseSettings:
    """The `pathwise` gradient, from backward sweeps. A path's *memory* is the time in which its slopes fade."""

    #: A step of paths with so many numbers in all takes a few times as long as a step of one path.
    ample_numbers: int = 3072
    #: The range of the number of paths.
    paths: tuple[int, int] = (32, 256)
    #: The steps of a short sweep whose actions get slopes, and the steps after them that only add to those slopes.
    short_head: int = 16
    short_tail: int = 20
    #: In memories: a lag after which few pairs need a correction, and a meeting time that shows the memory is outdated.
    lag: int = 3
    slow_meeting: int = 3
    #: Slopes are first given so many steps to fade. Each time that is too few it doubles, up to the second number.
    first_memory_limit: int = 256
    last_memory_limit: int = 1024
    #: The memory is measured again after each such share of the training.
    review_share: float = 0.05
    #: The search for jumps is repeated after so many updates, and whenever they have grown by this factor.
    first_search: int = 25
    search_growth: float = 2.5
    #: A warm-up's paths keep starting afresh until the first moment, and it ends at the second.
    restart_until: float = 0.9
    warm_up_until: float = 0.35
    #: Clipped actions get a slope until this moment. Going on for longer steepens the policy until it is chaotic.
    unclip_until: float = 0.65
    #: So many clipped actions stand for all of them.
    sampled_clipped: int = 256
    #: In the action's unit: how far the edge of the clipping is looked for, and the length of the secant inside it.
    edge_reach: float = 16.0
    edge_secant: float = 0.02
    edge_halvings: int = 8
    #: The visited states that each update adds to the remembered ones.
    noted_states: int = 256


@dataclass(frozen=True)
class EstimateSettings:
    """Training on whole estimates by one of `udrl.gradient`'s methods."""

    #: A first guess of the transitions in one replication, in blocks.
    first_length: float = 20.0
    #: An update is too short for more threads to pay.
    most_threads: int = 4
    #: A choice of method is tried again after so many estimates, while trials are at most this share of the work.
    choice_lasts: int = 25
    trial_share: float = 0.05
    #: After so many estimates, the table forgets where the chains used to go.
    table_memory: int = 64
    #: A method that runs no pairs gets so many, since only pairs reveal instability.
    probing_pairs: int = 16
    #: Once pairs take this many times longer to meet, another coupling may be better.
    slowdown_for_coupling: int = 4
    #: A step is taken back if pairs then take this many times longer to meet, and so many steps more.
    slowdown: float = 6.0
    slowdown_steps: int = 100
    #: So is one after which the slowest pairs take this share of the patience.
    share_of_patience: float = 0.15


@dataclass(frozen=True)
class MirrorSettings:
    """Mirror descent on a solved table."""

    #: "auto" takes a table that the solvers call quick, if its moves are so few that they are listed in seconds.
    quick_moves: float = 2e7
    #: So many short walks of so many steps can show that the table would be larger.
    walks: tuple[int, int] = (1024, 64)
    #: A call has at least so many updates, each of at most so many draws.
    updates: int = 200
    ample_draws: float = 1e6
    #: The step and the forgetting in the targets' formula.
    step: float = 0.5
    forgetting: float = 0.05
    #: Log probabilities are floored, so that any action can come back: at first, and at the end.
    first_floor: float = -8.0
    last_floor: float = -25.0
    #: Where the table is whole, this share of the weight goes to all states alike: at first, and at the end.
    first_exploration: float = 0.5
    last_exploration: float = 0.01
    #: Forgetting, the floor and exploration reach their last values at this moment.
    explore_until: float = 0.2
    #: An update fits the network to its targets by so many of Adam's steps, on so many states, at up to this rate.
    fitting_steps: int = 4
    fitted_states: int = 768
    peak_rate: float = 0.03
    #: A solve takes about so long. Between solves, updates follow the last one.
    seconds_per_state: float = 2.5e-6
    seconds_per_transition: float = 1e-7
    #: A call has as many solves as take about so long, and at least so many.
    solving_seconds: float = 3.0
    fewest_solves: int = 12
    #: The accuracy of a solve. With so many transitions it pays to leave out actions whose chance is below that.
    accuracy: float = 1e-6
    many_transitions: int = 1_000_000
    #: Every allowed action keeps this chance, so that the graph stays the same and no equation grows too stiff.
    least_chance: float = 1e-10
    #: Advantages that differ by less than this share of the usual spread are ties.
    tie: float = 1e-7
    #: Updates stop once the best action in every state would gain less than this share of the cost.
    negligible_gain: float = 3e-4
    #: At the end the logits are multiplied by this, up to so many times, while that gains this share of the cost.
    sharpening: float = 3.0
    most_sharpenings: int = 3
    worth_sharpening: float = 1e-5


@dataclass(frozen=True)
class ImitationSettings:
    """Fitting the agent to another policy."""

    #: Each round takes so many states from each of so many walks.
    walks: int = 64
    states_per_walk: int = 64
    #: The teacher walks for so many steps, on a compiled back end and otherwise.
    compiled_steps: int = 8192
    batched_steps: int = 512
    #: The student walks on from there for this share of them: before it is fitted, and after each round.
    first_student_share: float = 1 / 64
    student_share: float = 1 / 8
    #: Each round has so many of Adam's steps, on so many states.
    rounds: int = 3
    fitting_steps: int = 300
    fitted_states: int = 512
    #: The share of a finite choice, or of the choice of plan, that is left to chance so that training can explore.
    exploration: float = 0.01


@dataclass(frozen=True)
class RoundSettings:
    """Training under limits, or per unit of time, in rounds at changing prices."""

    #: The price of time settles sooner than those of limits.
    rounds_for_limits: int = 8
    rounds_for_duration: int = 4
    #: The first round starts from nothing, so it is this many times as long as the others.
    first_round_length: float = 3.0
    #: This share of the seconds is for at most so many blends, each of which is measured for at most so long.
    blending_share: float = 0.15
    most_blends: int = 24
    measuring_seconds: float = 0.3
    #: Blends aim this far inside a limit, as a share of it.
    margin: float = 2e-4
    #: They end once they cost this share more than the mixture that they stand for.
    close_enough: float = 1e-3
    #: A policy clearly breaks a limit if it passes it by so many standard errors.
    clear_excess: float = 2.0


BUDGET = BudgetSettings()
UPDATES = UpdateSettings()
STABILITY = StabilitySettings()
SELECTION = SelectionSettings()
RIDING = RiderSettings()
SMOOTHING = SmoothingSettings()
TRUNCATION = TruncatedSettings()
SWEEPS = PathwiseSettings()
ESTIMATES = EstimateSettings()
MIRROR = MirrorSettings()
IMITATION = ImitationSettings()
ROUNDS = RoundSettings()
