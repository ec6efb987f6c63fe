"""Blind spots: what the replications will not see, and what that adds to an estimate's standard error.

Four searches run before the replications do. Each finds something that the others cannot:

- `search` finds costly states that lie many moves away, with a weighted ensemble.
- `unseen_moves` finds single moves whose cost comes later than that ensemble looks, by following pairs to their end.
- `metastable_set` finds states that are too hard to reach for the ensemble, and matter since they are as hard to leave.
- `heavy_tail` finds an infinite variance, which needs no state to stand out.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from udrl.core.chains.base import Chain
from udrl.estimators.driver.job import Batch, Job
from udrl.estimators.driver.method import BLOCKS
from udrl.estimators.driver.pilot_result import PilotResult
from udrl.estimators.rare.metastability import metastable_set
from udrl.estimators.rare.propagators import checked_function
from udrl.estimators.rare.search import Findings, RareStates, search
from udrl.estimators.rare.tails import heavy_tail
from udrl.estimators.settings import PILOT, RUN
from udrl.estimators.tuning.coverage import unseen_moves, warning_on_failure
from udrl.support.rounding import Z_95

#: What none of n blocks shows is in fewer than 3 / n of them, with 95% confidence. That is two standard errors.
UNSEEN_BLOCKS = 1.5


class BlindSpot(NamedTuple):
    """Something that the replications will not see."""

    message: str
    size: float  # what it may shift the long-run average by
    share: float  # the same, beside the usual size of f
    #: Whether it is known beforehand to spoil the estimate, so that another method should give the answer.
    is_grave: bool = False
    #: Whether it lies in the values of f, and says nothing against averages of other functions.
    is_of_values: bool = False
    #: How many times as sensitive to the parameters it may be as the rest of the mean.
    leverage: float = 1.0
    #: Whether it holds only if f does not vary in the replications either.
    is_for_constant: bool = False
    always_warns: bool = False

    def widen(self, fields: dict[str, Any], is_gradient: bool, outputs: slice = slice(None)) -> bool:
        """Raise these standard errors among an estimate's fields to allow for it. Returns whether to warn of it."""
        largest, stderr = abs(fields["mean"][outputs]).max(), fields["stderr"].copy()
        spread = np.ptp(fields["samples"][:, outputs], axis=0).max()
        if self.is_for_constant and spread > RUN.least_error * largest:
            return False
        # How it bears on a gradient is not known, so that is widened in proportion.
        least = self.leverage * (self.share * largest or self.size) if is_gradient else self.size
        dominates = least >= stderr[outputs].max()
        stderr[outputs] = np.maximum(stderr[outputs], least)
        fields["stderr"] = stderr
        return self.always_warns or (dominates and self.share >= PILOT.negligible)


class BlindSpots(NamedTuple):
    #: The least first.
    spots: list[BlindSpot]
    #: None if any search failed, which one of the spots then says.
    findings: Findings | None
    #: Whether there are rare and costly states, and no blind spot that splitting would share with the replications.
    calls_for_splitting: bool


def find_blind_spots(job: Job, pilot: PilotResult, replications: int) -> BlindSpots:
    """What so many replications will overlook of `job.method.function`. Widen an estimate by each spot in turn."""
    chain, method = job.backend.chain, job.method
    f, blocks = method.function(chain), BLOCKS * replications
    findings, moves, metastable = None, None, None
    failures: list[str] = []
    with job.backend.aside() as backend:
        with warning_on_failure(failures, "rare costly states", escape_is_fatal=True):
            # A run of very few replications sees too little of anything, and has a warning of its own.
            steps = max(replications, RUN.few_replications) * method.planned_steps()
            findings = search(backend, pilot, f, steps)
        with warning_on_failure(failures, "rare moves"):
            moves = unseen_moves(backend, pilot, method, replications)
        rare = findings.rare if findings else None
        has_grave_states = rare is not None and rare.is_grave and not rare.is_extrapolated
        with warning_on_failure(failures, "a metastable set", escape_is_fatal=has_grave_states):
            metastable = metastable_set(backend, pilot, f) if method.runs_pairs else None
        values = checked_function(backend, f)(pilot.states)
        tail = heavy_tail(backend, pilot, f, values)

    scale, usual_error = math.hypot(values.mean(), values.std()), findings.usual_error if findings else 0.0

    def spot(cause: object, size: float) -> BlindSpot:
        share = size / max(scale, size, 1e-300)
        return BlindSpot(str(cause), size, share, is_grave=share >= PILOT.negligible and size > usual_error)

    spots = [BlindSpot(message, 0.0, 0.0, always_warns=True) for message in failures]
    if moves:
        spots.append(spot(*moves))
    if metastable:
        spots.append(spot(metastable, metastable.gap / Z_95))
    if tail:
        spots.append(spot(tail, tail.shortfall(blocks)))
    elif rare:
        spots.append(_of_rare_states(rare, chain, pilot.typical, scale))
    if findings and findings.constant is not None and not (has_grave_states or metastable):
        spots.append(_of_constant(findings.constant, blocks))
    spots.sort(key=lambda each: each.size)
    calls_for_splitting = has_grave_states and not (metastable or tail or pilot.cautions)
    return BlindSpots(spots, None if failures else findings, calls_for_splitting)


def _of_rare_states(rare: RareStates, chain: Chain, typical: np.ndarray, scale: float) -> BlindSpot:
    shown = rare.shown(chain)
    message = (
        f"States like {shown} are too rare for the replications to see enough of, and yet shift the long-run "
        f"average by about {rare.size:.2g}. The standard error is widened to allow for that. udrl.stationary_mean "
        "weighs such states, given the budget, and udrl.exact does not miss them."
    )
    if rare.is_extrapolated:
        message = (
            f"f soars at states like {shown}, just beyond those that a search reached. If the chain can get there, "
            f"they may shift the long-run average by about {rare.size:.2g}, which the standard error allows for."
        )
    # A chance is a product over the moves that lead to the state, and each of them depends on the parameters.
    distance = float(abs(rare.example - typical).sum()) if typical.dtype.kind == "i" else 0.0
    leverage = max(distance, -math.log(rare.chance), 1.0)
    share = max(rare.size / scale if scale else 0.0, rare.share)
    return BlindSpot(message, rare.size, share, rare.is_grave, is_of_values=True, leverage=leverage)


def _of_constant(value: float, blocks: int) -> BlindSpot:
    change = abs(value) or 1.0
    message = (
        f"f was {value:g} in every state that was reached, even in a search for rare ones. The standard error is a "
        f"bound, which holds if f never differs from that by more than {change:g}."
    )
    size = change * UNSEEN_BLOCKS / blocks
    return BlindSpot(
        message, size, share=0.0, is_grave=True, is_of_values=True, is_for_constant=True, always_warns=True
    )


def precision_warnings(batch: Batch, rtol: float | None) -> Iterator[str]:
    replications = int(batch.sizes.sum())
    if replications < RUN.few_replications:
        yield (
            f"With {replications} replications the intervals may be too narrow, since the tails are heavy. "
            f"Use at least {RUN.few_replications}."
        )
    reached = Z_95 * np.sqrt(batch.variance.sum()) / max(float(np.linalg.norm(batch.mean)), 1e-300)
    if rtol is not None and reached > math.sqrt(RUN.variance_margin) * rtol:
        yield (
            f"The relative half-width is {reached:.2g}, above rtol={rtol:g}. The budget ran short, or the trial "
            "batch was too calm."
        )
