"""The numbers that tune the search of `udrl.tune`. Steps are shares of each parameter's range."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Round:
    #: Its share of the search's time.
    share: float
    #: With n parameters, it makes about n + 1 times this many trials.
    trials: int
    #: The optimizer's first and last step.
    first_step: float = 0.0
    last_step: float = 0.0


@dataclass(frozen=True)
class SearchSettings:
    #: At an effort of 1, the search simulates for about this many seconds on a usual machine.
    seconds: float = 8.0
    #: A space-filling sample picks the start of the descents. It only has to rank, so its runs are short.
    overview: Round = Round(0.1, 6)
    #: Each descent has longer runs and shorter steps than the last, since the gains that are left get smaller.
    descents: tuple[Round, ...] = (Round(0.3, 12, 0.2, 0.02), Round(0.6, 6, 0.06, 0.005))
    #: The last step where the cost is exact, and has no noise to hide small gains.
    exact_last_step: float = 1e-4
    #: So many of the best are tried again in each round, since noise may have misranked them. As many stand in
    #: for the best, should it turn out to be unstable.
    finalists: int = 3
    #: The values of each parameter that are tried along its whole range, in case a descent stalled on a plateau.
    scan_points: int = 8
    #: With more whole parameters than this, a neighbour differs in only one of them, as there would be too many.
    most_for_diagonals: int = 3

    #: The cost counts as smooth if its differences over these two steps give the same slope, within the tolerance.
    slope_steps: tuple[float, float] = (1e-4, 1e-3)
    slope_tolerance: float = 0.2
    #: The cost that the optimizer is told for a failed trial. On its scale the start costs 0, and double that about 1.
    failed_cost: float = 20.0
    #: An optimizer ends on a limit only to within its tolerance, so it aims this far inside, as a share of the limit.
    margin: float = 1e-3
    exact_margin: float = 1e-5

    #: A trial is run no further if a short first run puts its cost so many standard errors above the best.
    hopeless_errors: float = 5.0
    #: Within so many standard errors of a limit, a trial is a close call: it may be on either side.
    close_errors: float = 3.0
    #: Close calls are run again at most this often, each time so many times as long, which halves their errors.
    reruns: int = 2
    rerun_length: int = 4
    #: A real parameter this near to a bound is reported as lying on it, since optimizers stop just short.
    near_bound: float = 2e-3


SEARCH = SearchSettings()
