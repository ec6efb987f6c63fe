"""`kind="auto"`: keep the family that suits the look of the data, unless held-out steps speak for a second one.

A back-test can refute a model, but passing one earns nothing, since a binned model passes by construction.
"""

import math
from collections.abc import Sequence

import numpy as np

from udrl.learned.backtest.drift import is_all_trend
from udrl.learned.backtest.result import is_in_runs
from udrl.learned.common.family import Family
from udrl.learned.common.settings import FITTING
from udrl.learned.data.transitions import Transitions
from udrl.learned.families.bins import Bins
from udrl.learned.fitting.calibration import is_misshapen
from udrl.learned.fitting.procedure import Fit, Procedure
from udrl.learned.model import DynamicsModel
from udrl.support.progress import Progress
from udrl.support.tolerances import LIKELY


def chosen_model(
    families: Sequence[type[Family]],
    data: Transitions,
    procedure: Procedure,
    rng: np.random.Generator,
    progress: Progress,
) -> DynamicsModel:
    """Fit the first family. If it has a fault and there is a second, fit that too and take the better."""

    def fitted(family: type[Family], held_out: np.ndarray | None = None) -> tuple[Fit, DynamicsModel]:
        progress.stage(f"fitting a {family.kind} model")
        fit = procedure.fit(family, data, rng, held_out)
        return fit, DynamicsModel(fit.family, data, fit.calibration)

    def is_refuted(model: DynamicsModel) -> bool:
        progress.stage(f"back-testing the {model.kind} model")
        return is_in_runs(data) and not is_all_trend(data) and model._backtest().is_refuted

    first_fit, first = fitted(families[0])
    if len(families) == 1 or not procedure.max_epochs or first_fit.calibration.noiseless:
        return first
    first_is_refuted = is_refuted(first)
    if not (first_is_refuted or is_misshapen(first_fit.family, data, rng)):
        return first
    second_fit, second = fitted(families[1], first_fit.held_out)
    gains = _scores(second_fit, data, rng) - _scores(first_fit, data, rng)
    gain, stderr = gains.mean(), gains.std() / math.sqrt(len(gains))
    reason = None
    is_clearly_better = gain > LIKELY * stderr
    if is_clearly_better and (first_is_refuted or not is_refuted(second)):
        reason = "since it predicts held-out steps better"
    elif first_is_refuted and gain > -FITTING.tolerated_loss and not is_refuted(second):
        reason = "which did not reproduce the log, and predicts held-out steps little better if at all"
    winner, loser = (second, first) if reason else (first, second)
    why = reason or "which was not clearly better"
    winner.choice = f"A {winner.kind} model was chosen over a {loser.kind} one, {why}."
    return winner


def _scores(fit: Fit, data: Transitions, rng: np.random.Generator) -> np.ndarray:
    """For each held-out step, the log chance of the bins that it reached, summed over the columns.

    A density and a probability cannot be compared, and these can. A draw beyond the log's range is a miss.
    """
    steps, named = data[fit.held_out[: FITTING.small_sample]], data.layout.named
    law = fit.before_held_out.frozen_law(steps.states, steps.controls)
    draws = np.stack([law.sample(rng)[:, :named] for _ in range(FITTING.draws)])
    scores = np.zeros(len(steps))
    for column, values in enumerate(data.next_states[:, :named].T):
        cells, drawn = Bins.of(values, FITTING.scored_bins, FITTING.scored_bins), draws[:, :, column]
        inside = (values.min() <= drawn) & (drawn <= values.max())
        hits = inside & (cells.levels(drawn) == cells.levels(steps.next_states[:, column]))
        scores += np.log((hits.sum(axis=0) + 0.5) / (FITTING.draws + 1))
    return scores
