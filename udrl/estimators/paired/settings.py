"""The numbers that tune `compare` and `tune`, and the runs on shared noise under them."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Round:
    """One round of the search of `tune`."""

    #: Its share of the search's time.
    share: float
    #: With n parameters, it makes about n + 1 times this many trials.
    trials: int
    #: The optimizer's first and last step.
    first_step: float = 0.0
    last_step: float = 0.0


@dataclass(frozen=True)
class DecisionSettings:
    # The unbiased estimates that are reported.
    #: The bias corrections do not share their noise, so a burn-in this many times the usual one makes them rare.
    burn_ins: int = 2
    #: Long replications waste less on the burn-in, so there are only this many, unless the lanes need more.
    few_replications: int = 200
    #: The replications for each of the back end's lanes, which keep them all busy.
    replications_per_lane: int = 16
    #: By default a chain runs for at least about this many seconds, since its pilot and its critic take as much.
    least_seconds: float = 1.0

    # The quick solves and plain runs that only rank policies.
    #: Solving is given up after so many failures, unless it has worked for some policy.
    solver_failures: int = 2
    #: A run has this many blocks, after a burn-in of one more.
    blocks: int = 4
    #: Shorter blocks would say more about the start than about the policy.
    fewest_block_steps: int = 50
    #: The fewest chains that give a usable standard error.
    fewest_chains: int = 32
    #: The chains for each of the back end's lanes. They are fewer than the replications, since the runs are short.
    chains_per_lane: int = 8
    #: A back end states its speed for a state of so many coordinates, and is slower in proportion for more.
    usual_coordinates: int = 4
    #: A short first run, which may show a policy to be hopeless, has this share of the length.
    short_run: float = 1 / 16
    #: The steps between the states that a function is applied to. A prime lets them fall on all times of a cycle.
    stride: int = 11

    # The search. Its steps are shares of each parameter's range.
    #: At an effort of 1, it simulates for about this many seconds on a usual machine.
    search_seconds: float = 8.0
    #: A space-filling sample picks the start of the descents. It only has to rank, so its runs are short.
    overview: Round = Round(0.1, 6)
    #: Each descent has longer runs and shorter steps than the last, since the gains that are left get smaller.
    descents: tuple[Round, ...] = (Round(0.3, 12, 0.2, 0.02), Round(0.6, 6, 0.06, 0.005))
    #: So many of the best are tried again in each round, since noise may have misranked them. As many stand in
    #: for the best, should it turn out to be unstable.
    finalists: int = 3
    #: The values of each parameter that are tried along its whole range, in case a descent stalled on a plateau.
    scan_points: int = 8
    #: The cost counts as smooth if its differences over these two steps give the same slope, within the tolerance.
    slope_steps: tuple[float, float] = (1e-4, 1e-3)
    slope_tolerance: float = 0.2
    #: The cost that the optimizer is told for a failed trial. On its scale the start costs 0, and double that about 1.
    failed_cost: float = 20.0
    #: An optimizer ends on a limit only to within its tolerance, so it aims this far inside, as a share of the limit.
    margin: float = 1e-3


DECISIONS = DecisionSettings()
