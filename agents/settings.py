"""The numbers that tune training, with the reason for each.

`TRAINING` has what all ways of training share, and `TRAINERS` what is particular to one. Adam's settings for each
estimator are in `trainers/recipes.py`. A *moment* in training is given as the share of the budget that is left, which
falls from 1 to 0.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class TrainingSettings:
    # The budget

    #: This share may go on measuring in place of training: of the seconds at the end, and of the work in trials.
    measuring_share: float = 0.05
    #: The timesteps a second that are assumed until an update has been timed.
    first_speed: float = 1e6
    #: So many updates are too few to learn from or to judge the noise by. Warnings advise a budget for the second.
    few_updates: int = 20
    enough_updates: int = 200
    #: More updates than this gain less than larger ones, unless the recipe is for small updates.
    most_updates: int = 800
    #: Until this moment the first steps may overshoot, so a rise in the cost or in the life of riders may pass.
    early_until: float = 0.8
    #: Until this moment training looks around: it rescales inputs, revisits first states, and is slow to end a warm-up.
    explore_until: float = 0.5
    #: What changes slowly is looked at again after so many updates, such as the inputs' scale and the best method.
    review_updates: int = 25
    #: The logged cost is the mean over this share of the updates so far, so that it is steady enough to show a gain.
    logged_share: float = 0.2

    # Updates

    #: The highest learning rate: for bounded units, and for others such as ReLUs, which die at a higher one.
    highest_rate: float = 0.05
    unbounded_rate: float = 0.01
    #: The default rate stays at its peak for the first third of a call, and then falls to 0.
    annealing_slope: float = 1.5
    #: If noise lowers the rate below this, the user is warned.
    least_useful_rate: float = 0.01
    #: The weight of the latest update in every running mean.
    newest_weight: float = 0.1
    #: Gradients have heavy tails, and are clipped to this many times their usual length.
    clip: float = 3.0
    #: A step that is too long is cut to this share of the length that should do, since the KL is not quite quadratic.
    shrink_margin: float = 0.9
    #: Each cut keeps at least this share of the step, and there are at most so many.
    least_kept: float = 0.1
    most_shrinks: int = 20
    #: Each update is tuned from so many of the latest states and meeting times.
    remembered_states: int = 2048
    remembered_meetings: int = 64
    #: So many states go through the network at once: to judge a step's KL divergence, or in a step of fitting.
    batch_states: int = 512
    #: So many states, pairs or actions stand for all of them, wherever a rough answer is enough.
    sample_size: int = 256

    # Stability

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

    # Choosing among the last policy, the first, the best on record and their sharper forms

    #: The record has periods of at least so many updates, and at least this share of those so far.
    period_updates: int = 16
    period_share: float = 0.05
    #: The way on from a policy may have to lead uphill, so each return to one allows a rise so many times as large.
    tolerance_growth: float = 3.0
    #: In standard errors, and less than `LIKELY`. A weak lead keeps the first policy. A clear one keeps a softer
    #: policy, gets an earlier one measured, or breaks a limit.
    weak_lead: float = 1.0
    clear_lead: float = 2.0
    #: The length of a run as a share of the training, and of a second one if that is not decisive and time is left.
    run_shares: tuple[float, ...] = (0.015, 0.06)
    least_run_seconds: float = 0.02
    #: Other systems run far faster here than in training. An ordinary environment does not, so its runs are shorter.
    ordinary_run_divisor: int = 6
    #: A back end that pays per tick and not per chain runs many short chains: so many times its fewest.
    batch_factor: int = 8
    #: What the logits are multiplied by, in the order of trial. The first makes a policy as good as deterministic.
    sharpenings: tuple[float, ...] = (100.0, 10.0, 3.0)

    # Rounds at changing prices, under limits or per unit of time

    #: The price of time settles sooner than those of limits.
    rounds_for_limits: int = 8
    rounds_for_duration: int = 4
    #: The first round starts from nothing, so it is this many times as long as the others.
    first_round_length: float = 3.0
    #: This share of the seconds is for at most so many blends, each of which is measured for at most so long.
    blending_share: float = 0.15
    most_blends: int = 24
    seconds_per_blend: float = 0.3
    #: Blends aim this far inside a limit, as a share of it.
    limit_margin: float = 2e-4
    #: They end once they cost this share more than the mixture that they stand for.
    blend_tolerance: float = 1e-3

    # Imitation

    #: Each round has so many walks, and takes as many states from each.
    imitation_walks: int = 64
    #: The teacher walks for so many steps, on a compiled back end and otherwise.
    compiled_walk: int = 8192
    batched_walk: int = 512
    #: The student walks on from there for this share of them: before it is fitted, and after each round.
    first_student_share: float = 1 / 64
    student_share: float = 1 / 8
    #: There are so many rounds, each with so many of Adam's steps.
    imitation_rounds: int = 3
    imitation_steps: int = 300
    #: The share of a finite choice, or of the choice of plan, that is left to chance so that training can explore.
    left_to_chance: float = 0.01

    # New policies

    #: The spread of a new stochastic policy, and the scale of a deterministic one's steps, in half-ranges.
    spread: float = 0.3
    #: A count that was nearly always the same may yet come to vary: by this much, and by that on a logarithmic scale.
    least_count_spread: float = 0.5
    least_log_spread: float = 0.25
    #: So may a continuous coordinate, by this share of its moves under random actions.
    least_move_share: float = 0.25
    #: A linear feature is clipped at so many spreads. Far out it would saturate the policy, which then learns nothing.
    feature_limit: float = 8.0
    #: On a network each class gets a hidden unit of this slope, which turns where its standardized count is nearly 0.
    class_unit_slope: float = 2.0
    class_unit_center: float = -0.6
    #: One-hot inputs may have so many logits in all, which with Adam's moments take about a gigabyte.
    most_own_logits: int = 1 << 26
    #: The most values of a single observation that get logits of their own. As one number, labels would mean nothing.
    most_labels: int = 1 << 16
    #: So many combinations of choices may have a logit each: if the solvers can list the system, and otherwise.
    few_combinations: int = 1024
    few_unlisted_combinations: int = 64
    #: More choices than that act together through so many plans, such as to set up or not.
    plans: int = 2
    #: Plans that began alike would stay alike. So the first begins by taking option 0 in all choices, at these odds.
    odds_of_idling: float = 20.0
    #: Like choices take this share of what their steps do not have in common, which is mostly noise.
    unpooled_share: float = 0.2

    # A new policy's continuous actions: their unit, and their centre

    #: An ordinary environment's steps take a thousand times as long, so it gets this few walks to measure them by.
    ordinary_walks: int = 4
    #: The range of a walk's length.
    unit_steps: tuple[int, int] = (8, 32)
    #: An action's unit has this many times the effect of the noise.
    unit_effect: float = 2.0
    #: A guess of it is corrected so many times, and each time by at most this factor.
    unit_corrections: int = 6
    largest_correction: float = 1e3
    #: So many constant actions are tried as the centre, each this share of the last, for so many steps.
    centers: int = 12
    center_ratio: float = 0.6
    center_steps: int = 60


@dataclass(frozen=True)
class TrainerSettings:
    # Whole estimates by one of `udrl.gradient`'s methods

    #: A first guess of the transitions in one replication, in blocks.
    first_length: float = 20.0
    #: An update is too short for more threads to pay.
    most_threads: int = 4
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
    #: `damped` cannot see a class that is never served, so servers add this chance to each useful option.
    damped_exploration: float = 0.12

    # Riders, for `branch`. Those of `truncated` are sized in the same way.

    #: With so many riders in an update, more updates beat larger ones.
    ample_riders: int = 7000
    #: An update simulates for at least about as long as its work in torch takes. A longer one gets two threads.
    update_seconds: float = 0.002
    #: A parent spawns in at most this share of its steps, and has at most so many riders at a time.
    riders_per_step: float = 0.5
    riders_per_parent: int = 16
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
    #: Continuous pairs that shared noise does not draw together are waited for this long in the pilot run.
    longest_wait: int = 1 << 15
    #: Worker processes take some seconds to start, so they are not called before updates have taken this long.
    seconds_alone: float = 1.0
    most_processes: int = 16

    # Smooth steps across options that are amounts, as `policies/amounts.py` explains

    #: Options are amounts if distant ones lead this many times further apart than neighbours. That ratio is 1 for
    #: labels, and at least 2 for order sizes.
    amounts_ratio: float = 1.5
    #: The number of waves. Shorter ones would take next to no steps.
    waves: int = 6
    #: Each option keeps this share of its own step, so that it can stand apart, as no order does under a fixed cost.
    own_share: float = 0.1
    #: Smoothing sets in over so many updates. Sooner, it would make the policy sure of the best constant amount.
    ramp_updates: int = 500

    # `truncated`: short pairs and a learned critic

    #: With so many short riders or forks in an update, more updates beat larger ones.
    ample_short_pairs: int = 2000
    #: Forks are drawn from this many times as many states.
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
    #: Continuous chains soon keep to a small region, which may not be the best. So while training looks around, this
    #: share of them goes back to the first policy's states in each update.
    exploring_share: float = 0.2
    #: The weight that then holds a Gaussian policy to its actions in those states, or it would forget them.
    anchor_weight: float = 0.1
    #: The advantages of a chain that has strayed may be a thousand times the median, and count for this many times.
    largest_advantage: float = 2.0

    # The warm-up by `truncated`, from an unstable policy

    #: Its chains last for so many horizons on average, at first and at last. Young chains stay near the start, so the
    #: policy learns to hold them there, and not wherever they first drifted to.
    first_age: float = 0.25
    last_age: float = 4.0
    updates_to_double_age: int = 60
    #: Under an unstable policy many pairs never meet, so this share of them may outlast the horizon.
    slow_share_in_warm_up: float = 0.5
    #: It tries to hand over after so many updates, and again whenever they have grown by this factor.
    first_handover: int = 100
    handover_growth: float = 1.3
    #: While training looks around, long runs must also stay within so many times the reach of its latest states.
    handover_reach: float = 2.0

    # `pathwise`: backward sweeps. A path's *memory* is the time in which its slopes fade.

    #: A step of paths with so many numbers in all takes a few times as long as a step of one path.
    ample_numbers: int = 3072
    #: The range of the number of paths.
    paths: tuple[int, int] = (32, 256)
    #: A policy with more inputs than this moves further in one of Adam's steps, and has more weights to go astray.
    ordinary_inputs: int = 48
    #: The steps of a short sweep whose actions get slopes, and the steps after them that only add to those slopes.
    short_head: int = 16
    short_tail: int = 20
    #: Few pairs need a correction after a lag of so many memories. If most take longer, the memory is outdated.
    memories_per_lag: int = 3
    #: Slopes are first given so many steps to fade. Each time that is too few it doubles, up to the second number.
    first_memory_limit: int = 256
    last_memory_limit: int = 1024
    #: The memory is measured again after each such share of the training.
    memory_review_share: float = 0.05
    #: The search for jumps is repeated at the first review, and whenever the updates have grown by this factor.
    search_growth: float = 2.5
    #: A warm-up's paths keep starting afresh until the first moment, and it ends at the second.
    restart_until: float = 0.9
    warm_up_until: float = 0.35
    #: Clipped actions get a slope until this moment. Going on for longer steepens the policy until it is chaotic.
    unclip_until: float = 0.65
    #: In the action's unit: how far the edge of the clipping is looked for, and the length of the secant inside it.
    edge_reach: float = 16.0
    edge_secant: float = 0.02
    edge_halvings: int = 8

    # Mirror descent on a solved table

    #: "auto" takes a table that the solvers call quick, if its moves are so few that they are listed in seconds.
    quick_moves: float = 2e7
    #: So many short walks of so many steps can show that the table would be larger.
    listing_walks: tuple[int, int] = (1024, 64)
    #: Draws cost next to no time, so a budget in seconds would give an update ever more of them than this.
    ample_draws: float = 1e6
    #: The step in the targets' formula, as a change in a logit.
    mirror_step: float = 0.5
    #: At first, log probabilities are floored at this, so that any action can come back.
    first_floor: float = -8.0
    #: Every allowed action keeps this chance, so that the graph stays the same and no equation grows too stiff.
    least_chance: float = 1e-10
    #: Where the table is whole, this share of the weight at first goes to all states alike.
    uniform_share: float = 0.5
    #: By this moment the floor has sunk to the least chance, and that share to 0.
    floor_until: float = 0.2
    #: An update fits the network to its targets by so many of Adam's steps, at up to this rate.
    fitting_steps: int = 4
    fitting_rate: float = 0.03
    #: A call's solves cover so many states or transitions in all, in about 3 s. But there are at least so many.
    solved_states: float = 1.2e6
    solved_transitions: float = 3e7
    fewest_solves: int = 12
    #: With so many transitions, it pays to leave out actions whose chance is below the accuracy of a solve.
    many_transitions: int = 1_000_000
    #: Updates stop once the best action in every state would gain less than this share of the cost.
    negligible_gain: float = 3e-4
    #: At the end the logits are multiplied by ever larger factors, while that gains this share of the cost.
    #: Policies that are any sharper blend badly under limits.
    mirror_sharpenings: tuple[float, ...] = (3.0, 9.0, 27.0)
    worth_sharpening: float = 1e-5


TRAINING = TrainingSettings()
TRAINERS = TrainerSettings()
