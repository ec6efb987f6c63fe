"""The numbers that tune how a user's own system is checked, and how much of it is listed."""

from dataclasses import dataclass


@dataclass(frozen=True)
class StepCheckSettings:
    """How a user's functions, noise and tables are tried by running them."""

    #: The rows or draws that each call tries. As it is prime, a function that cycles seldom ends where it began.
    rows: int = 127
    #: The same just after compiling, which is the first chance for compiled code to differ from Python.
    rows_after_compiling: int = 4093
    #: The calls of a function that writes outside itself or may draw, since it could go wrong only rarely.
    calls_if_suspect: int = 20_000
    #: Of the rows on which Python fails, compiled code is tried on so many, to see that it makes up no answer.
    failures_compared: int = 32
    #: The states at which `outcomes` is called twice, under every action.
    states_repeated: int = 8
    #: The states at which its compiled form is compared with Python. They are more, since it may differ in any.
    states_compared: int = 64

    #: Two results in double precision are the same within this share.
    rounding: float = 1e-9
    #: The same in single precision, which torch often uses.
    single_rounding: float = 1e-4
    #: The same for numbers that a user typed, such as probabilities that should sum to 1.
    typed_rounding: float = 1e-6
    #: A mean that is so many standard errors from its stated value is wrong.
    standard_errors: float = 5
    #: So is a count that chance gives more rarely than this. It is small because thousands of counts are tested.
    least_p_value: float = 1e-10

    #: The draws that must agree with the mean that SciPy states, before control variates rely on it.
    draws_for_mean: int = 10_000
    #: The draws that must all be Gaussian, enough to show a clipped tail or a rare jump.
    draws_for_gaussian: int = 50_000
    #: A step has a density only if the noise's effect on the state can be inverted with this condition number.
    worst_condition: float = 1e8
    #: A jump in a step or a cost is looked for on so many segments between actions.
    jump_segments: int = 16
    #: A jump of this share of the function's change shows in double precision.
    least_jump: float = 1e-4

    #: A step pays for the noise that it draws, unless values rarer than `rare_value` hold `rare_share` of the cost.
    #: Draws would then miss that part too often, so each step averages over the noise.
    rare_value: float = 1e-4
    rare_share: float = 1e-2

    #: A Gymnasium environment that publishes a table takes so many steps, to show that it follows the table.
    table_steps: int = 20_000
    #: It is reset after so many, in case its episodes never end.
    longest_episode: int = 2_000
    #: If it can be put into a state, it also takes so many from each state under each action.
    steps_per_entry: int = 4
    #: The resets that must agree, if it does not publish its start distribution.
    resets: int = 64


@dataclass(frozen=True)
class ListingSettings:
    """The sizes beyond which listing things costs more than it saves."""

    #: Noise with more values than this is only sampled.
    noise_values: int = 10_000
    #: Whole values in a range this short may be labels, of which a sum says nothing. So each is counted.
    noise_labels: int = 16
    #: Among more actions than this, none is taken to be forbidden until one has been seen to be.
    masked_actions: int = 4096
    #: With more moves than this and no table, finding the forks that change nothing takes longer than drawing them.
    compared_moves: int = 128
    #: A large system meets new states for ever, so its outcomes are forgotten once they hold this many numbers.
    kept_numbers: int = 1 << 24


STEP_CHECKS, LISTING = StepCheckSettings(), ListingSettings()
