"""The numbers of the vetting, and of the longer tests of `udrl.check`."""

from dataclasses import dataclass


@dataclass(frozen=True)
class VettingSettings:
    """The vetting runs at the start of every call, so it must be quick and never refuse sound code."""

    #: The states that the checks run on. Half are extremes, where faults tend to show.
    states: int = 32
    #: Before a pilot has run, they come from this many walks from the start, of this many steps.
    first_walks: tuple[int, int] = (8, 4)
    #: Another thread may draw from a global generator while code is watched, but hardly this many times in a row.
    watches: int = 3

    # Rounding, as a share of the values.

    #: Between two computations of one value. Many wrappers and networks use single precision.
    rounding: float = 1e-6
    #: Between batches of different sizes, which may sum in another order.
    batch_rounding: float = 1e-4
    #: The same for a policy, whose layers compound it.
    policy_rounding: float = 1e-3

    # Sampled steps.

    #: By Bernstein's inequality, a sum strays by this many standard deviations, plus `jumps`, less than once in 10¹⁰.
    deviations: float = 7
    #: The inequality's other term, in multiples of the largest possible step.
    jumps: float = 16
    #: A system's steps are sampled until their states hold this many numbers, which takes about a millisecond.
    sampled_numbers: int = 1 << 14
    #: A step's independence of the other rows is tested on this many states.
    independent_states: int = 8
    #: The copies of each of them in a batch, whose mean shows what the batch has in common.
    independent_copies: int = 128
    #: The batches for that test: usually, and if the step draws as many numbers for one row as for many.
    independence_batches: tuple[int, int] = (3, 300)
    #: A chain's sampler is called this many times, with this many copies of one state.
    sampler_calls: tuple[int, int] = (6, 64)
    #: The draws and the level of a quick test of a coupling. A failure only leads to the closer test.
    quick_test: tuple[int, float] = (384, 1e-3)
    #: Those of the closer test, which a sound coupling all but never fails.
    close_test: tuple[int, float] = (20_000, 1e-9)
    #: Two samples are compared along this many coordinates, and as many random directions.
    projections: int = 4

    # Policies.

    #: The answers that are compared, to catch a policy that strays rarely and by means that cannot be watched.
    repeats: int = 256
    #: The rounds of such repeats, for a policy that draws random numbers and has not been seen to use them.
    rounds_of_repeats: int = 64
    #: A module also gets a row this many times further out, as it will from tables and solvers.
    far: float = 100.0

    # Wrapped environments.

    #: Each state is tried with this many actions, or with all of them if there are no more.
    actions_per_state: int = 4
    #: A member of a vector that is wrapped as an earlier one is gets only this many states.
    states_for_like_member: int = 4
    #: The wrapped system is compared with ours this often, in case a wrapper changes it. A prime avoids schedules.
    steps_per_comparison: int = 101
    #: Systems that list no moves are compared on this many steps with the same random numbers.
    compared_steps: int = 2048

    # Autograd against finite differences.

    #: The steps that are tried in turn, as shares of each entry, until curvature or rounding no longer hides a gap.
    difference_steps: tuple[float, ...] = (1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8)
    #: An entry that is smaller than this is stepped as if it had this size.
    least_size: float = 0.1
    #: A slope agrees with autograd within this share of it, plus `roundings`.
    slope_tolerance: float = 1e-3
    #: How many times the precision of the values may be lost in computing them.
    roundings: int = 16
    #: A gap counts only if it is this many times what the step's size, or a kink, could account for.
    clear_gap: float = 8
    #: The random directions that are tried. Kinks can mislead in one or two, so all but one must show the gap.
    directions: int = 5
    #: A jump, or an edge of the support, is located by this many bisections.
    bisections: int = 30
    #: A change is a jump if this share of it outlasts them.
    lasting_share: float = 0.02
    #: It must also be this share of the values, since rounding makes small jumps.
    least_jump: float = 1e-4

    # The score of a density.

    #: The draws in a batch. Past a thousand, the errors that shifts provoke in torch no longer print every value.
    score_draws: int = 1040
    #: A shift of this share of each parameter takes many draws out of a support that moves.
    long_shift: float = 0.1
    #: A shift of this share changes few draws.
    short_shift: float = 1e-3
    #: At an edge of the support, a log density falls from above the first of these changes to below the second.
    edge: tuple[float, float] = (-3.0, -15.0)
    #: A value that is drawn this often is an atom.
    repeats_of_atom: int = 3
    #: A mean score that is this many standard errors above 0 gets a likelihood-ratio test.
    suspicious_score: float = 3.0
    #: The batches in that test.
    score_batches: int = 256
    #: Under the true density, its log likelihood ratio reaches this with a chance of exp(−25).
    proof: float = 25.0


@dataclass(frozen=True)
class DiagnosticSettings:
    """For `udrl.check`, which the user asks for, and which can take seconds."""

    #: The level of each test. With a few hundred tests, a sound chain fails about once in 10,000 checks.
    level: float = 1e-7
    #: With fewer samples than this, tests at that level would pass almost anything.
    fewest_samples: int = 1000
    #: Besides the start, the tests use the ends of this many walks, of this many steps.
    walks: tuple[int, int] = (3, 100)
    #: The draws from each state that show whether the sampler is a function of its generator.
    draws_per_state: int = 50
    #: A chi-squared test holds for values that were drawn at least this often.
    common_count: int = 20
    #: The Metropolis test, for continuous draws, needs this share of the samples.
    smooth_share: float = 1 / 4
    #: It spends this many of them on finding their range.
    draws_for_range: int = 200
    #: Its steps, which are enough to move draws that follow another law.
    metropolis_steps: int = 20
    #: The width of its proposals, in standard deviations, at which a good share of them are accepted.
    proposal_width: float = 1.5
    #: The score is averaged in this many groups, for a t-test.
    score_groups: int = 32

    # A rewrite against its original environment.

    #: The copies of the original that walk.
    walkers: int = 32
    #: The share of their actions that are random, so that it sees more than the policy does.
    random_share: float = 0.25
    #: Steps are grouped by each value of a coordinate that has no more than this many, and otherwise by quantiles.
    most_values: int = 16
    #: A smaller difference, as a share of the values, may come from observations in single precision.
    rounding: float = 1e-5


VETTING, DIAGNOSTICS = VettingSettings(), DiagnosticSettings()
