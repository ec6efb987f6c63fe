"""The tolerances of the exact solvers, and the numbers that tune them."""

from dataclasses import dataclass

import numpy as np

from udrl.support.tolerances import DOUBLE_ROUNDING, SINGLE_ROUNDING

#: The relative error that rounding leaves in a sum of a few dozen terms.
ROUNDING = 16 * np.finfo(np.float64).eps
#: Three relative errors: the one that refinement aims for, the largest that counts as solved, and the largest
#: that is of any use, as in a policy that is about to be improved.
FINE, SOLVED, ROUGH = 1e-13, DOUBLE_ROUNDING, SINGLE_ROUNDING


@dataclass(frozen=True)
class SolverSettings:
    """Which states are solved for, and by what method. `udrl.solvers.cut` defines mass."""

    # Listing the states.
    #: A table of up to so many states and transitions is solved in about a second. `compare`, `tune` and the agent
    #: then solve it in place of simulating.
    quick_states: int = 100_000
    quick_transitions: int = 10_000_000
    #: One batch of listed moves holds about this many numbers, which bounds the memory that listing takes.
    batch_numbers: int = 1 << 21
    #: In a batch with more moves than this, those to the same state are merged at once, to save memory.
    moves_worth_merging: int = 10_000
    #: Exploring may pass the limits of a solve by this factor, since the size of a box is only estimated.
    overshoot: float = 2
    #: From this many actions on, one random policy shows far sooner than all the actions that the states are too many.
    many_actions: int = 16

    # The cut.
    #: The distance from the start to each side of the first cut.
    first_radius: int = 32
    #: A side with less mass than this changes no digit that is shown, so it stays where it is.
    harmless_mass: float = 1e-11
    #: A share of an answer that shows in its last digits. More mass than this at a side brings a warning.
    noticeable: float = 1e-7
    #: With more mass than this the law piles up at a side, and has no tail yet that could be extrapolated.
    piled_up_mass: float = 1e-3
    #: There is no answer if the largest cut that fits has this mass at a side, or this in its outer quarter.
    fatal_mass: float = 1e-4
    fatal_outer_mass: float = 0.05
    #: A side's share of the mean cost counts as mass once it is divided by this, so that costly tails widen it.
    cost_allowance: float = 1000
    #: A law that does not fall off has a quarter of its mass in the outer quarter, and this is nearly as much.
    flat_outer_mass: float = 0.2
    #: Such a law means instability only if the side is far out: past this many values of its coordinate, and this
    #: many of the longest steps over it.
    far_values: int = 4096
    far_steps: int = 100
    #: The last cut that fits is worth a solve only if it has this many times the states of the one before.
    least_growth: float = 1.1

    # The best policy.
    #: Policy iteration gives up after this many policies, and the result is then not proven.
    most_policies: int = 2000
    #: The sweeps of value iteration after each solve. They are cheap beside it, and carry improvements further.
    sweeps: int = 40
    #: An improvement must be this many times the evaluation's error, so that rounding cannot make a cycle.
    improvement_margin: float = 10
    #: The price of a limit stays between a floor and a ceiling, which give way by this factor at a time.
    price_step: float = 4.0
    #: A floor below this, in units of the cost per unit of the limit, is dropped, since each step takes a solve.
    lowest_price: float = 1e-4
    #: The local searches for the best constant action, which has several local minima, and the steps of each.
    constant_starts: int = 4
    constant_steps: int = 80

    # The linear equations. Every solution is checked, so these affect only time and reach.
    #: Elimination is tried first if it takes about 10 ms, and last if it takes up to about 20 s and 800 MB.
    quick_operations: float = 2e7
    most_operations: float = 2e10
    most_band_entries: float = 1e8
    #: Sparse factors stay sparse in two dimensions, or with up to this many states across the longest one.
    thin_section: int = 200
    #: Otherwise they fill in, so they are tried first up to one number of states, and at all up to the other.
    quickly_factorized: int = 3000
    most_factorized: int = 100_000
    #: A state with this many moves is ordered last, since it makes a minimum-degree ordering take quadratic time.
    hub_moves: int = 1000
    #: A rare anchor costs digits, so a state that is visited this much more often replaces it.
    rare_anchor: float = 1e3
    #: The steps of iterative refinement, and the steps of BiCGSTAB in each, before the next method is tried.
    most_refinements: int = 12
    most_krylov_steps: int = 1000
    #: The share of its residual that BiCGSTAB leaves when it corrects a law that is nearly right.
    krylov_correction: float = 1e-5


SOLVERS = SolverSettings()
