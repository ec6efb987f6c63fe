"""The numbers that size the runs on shared noise."""

from dataclasses import dataclass


@dataclass(frozen=True)
class PairedSettings:
    """For the unbiased estimates that are reported."""

    #: The bias corrections do not share their noise, so a burn-in this many times the usual one makes them rare.
    burn_ins: int = 2
    #: Long replications waste less on the burn-in, so there are only this many, unless the lanes need more.
    few_replications: int = 200
    #: The replications for each of the back end's lanes, which keep them all busy.
    replications_per_lane: int = 16
    #: By default a chain runs for at least about this many seconds, since its pilot and its critic take as much.
    least_seconds: float = 1.0
    #: How often to start again after a table has filled up, or a compiled function has gone stale.
    restarts: int = 8
    #: The relative error of an exact solve. It stands in for a standard error where solved figures are compared.
    solver_accuracy: float = 1e-7
    #: Group means within this share of each other are the same but for rounding.
    rounding: float = 1e-12


@dataclass(frozen=True)
class ScreeningSettings:
    """For the plain runs and quick solves that only rank policies."""

    #: A chain with at most so many states and transitions is quick enough to solve in place of a run.
    quick_states: int = 150_000
    quick_transitions: int = 5_000_000
    #: Solving is given up after so many failures, unless it has worked for some policy.
    solver_failures: int = 2
    #: A run has this many blocks, after a burn-in of one more.
    blocks: int = 4
    #: Shorter blocks would say more about the start than about the policy.
    fewest_block_steps: int = 50
    #: The fewest chains that give a usable standard error.
    fewest_chains: int = 32
    #: The chains for each of the back end's lanes, which keep them all busy.
    chains_per_lane: int = 8
    #: A back end states its speed for a state of so many coordinates, and is slower in proportion for more.
    usual_coordinates: int = 4
    #: A short first run, which may show a policy to be hopeless, has this share of the length.
    short_run: float = 1 / 16
    #: The steps between the states that a function is applied to. A prime lets them fall on all times of a cycle.
    stride: int = 11


PAIRED, SCREENING = PairedSettings(), ScreeningSettings()
