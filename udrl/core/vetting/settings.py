"""The numbers with which users' code is tested."""

from dataclasses import dataclass


@dataclass(frozen=True)
class VettingSettings:
    """The tests that start every call must be quick, and never refuse sound code. `udrl.check` can take seconds."""

    # How much is tried.

    #: The states that the checks run on. Half are extremes, where faults tend to show.
    states: int = 32
    #: A check that is costly for each state takes only this many of them.
    few_states: int = 8
    #: Before a pilot has run, the states come from this many walks from the start, of this many steps.
    first_walks: tuple[int, int] = (8, 4)
    #: The rows on which every call tries a function. As it is prime, a function that cycles seldom ends where it began.
    rows: int = 127
    #: The draws of a quick statistical test. Past a thousand, torch's errors no longer take the time to print them all.
    draws: int = 1152
    #: Two forms of one system, such as the compiled one and Python's, are first compared on this many rows.
    compared_rows: int = 2039
    #: The calls, steps or draws that are spent on a fault that would show only rarely.
    long_trial: int = 20_000
    #: What chance can spoil is tried this often: a batch, a slope, or a watch that another thread may disturb.
    tries: int = 5
    #: The batches that are drawn where one batch has raised a suspicion, and a rare event may have to settle it.
    many_batches: int = 300

    # Statistical tests.

    #: Sound code fails a test with at most this chance. It is small because one call can make thousands of them.
    level: float = 1e-8
    #: The level of a quick test whose failure only leads to a long one.
    suspicion: float = 1e-3
    #: A test of vectors looks along this many random directions.
    directions: int = 5
    #: A coordinate with at most this many values may hold labels, of which a mean says nothing. So each is counted.
    few_values: int = 16

    # Policies and actions.

    #: A policy's answers in batches of different sizes agree within this share, since its layers compound rounding.
    policy_rounding: float = 1e-3
    #: A module also gets a row this many times further out, as it will from tables and solvers.
    far: float = 100.0
    #: A wrapper is tried with this many actions in each state, or with all of them if there are no more.
    actions_per_state: int = 4
    #: Among more actions than this, `action_masks` looks for forbidden ones only once one has been seen.
    masked_actions: int = 4096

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

    # Jumps, supports and atoms that move with the parameters.

    #: A jump is a change that outlasts this many bisections.
    bisections: int = 30
    #: It must be this share of the whole change, which a merely steep function does not keep for so long.
    lasting_share: float = 0.02
    #: A shift of this share of each parameter takes many draws out of a support that moves.
    long_shift: float = 0.1
    #: A shift of this share changes few draws.
    short_shift: float = 1e-3
    #: A value that is drawn this often is an atom. Single precision can give a value twice by chance.
    repeats_of_atom: int = 3

    # A step function's noise.

    #: The draws that must all be Gaussian, enough to show a tail that is clipped at 4 standard deviations.
    draws_for_gaussian: int = 50_000
    #: A step pays for the noise that it draws, unless values rarer than `rare_value` hold `rare_share` of the cost.
    #: Draws would then miss that part too often, so each step averages over the noise.
    rare_value: float = 1e-4
    rare_share: float = 1e-2

    # `udrl.check`.

    #: With fewer samples than this, its tests would pass almost anything.
    fewest_samples: int = 1000
    #: Besides the start, they use the ends of this many walks, of this many steps.
    check_walks: tuple[int, int] = (3, 100)
    #: The Metropolis test needs this share of the draws to be continuous. Fewer may be the rare values of a count.
    smooth_share: float = 1 / 4
    #: Its steps, which are enough to move draws that follow another law.
    metropolis_steps: int = 20
    #: The width of its proposals, in standard deviations, at which a good share of them are accepted.
    proposal_width: float = 1.5
    #: The share of an original environment's actions that are random, so that it sees more than the policy does.
    random_share: float = 0.25
    #: A smaller difference from its rewrite, as a share of the values, may come from observations in single precision.
    rewrite_rounding: float = 1e-5


VETTING = VettingSettings()
