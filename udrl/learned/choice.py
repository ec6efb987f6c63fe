"""`kind="auto"`: keep the family that suits the look of the data, unless a second one is clearly better."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from udrl.learned.backtest.drift import goes_one_way
from udrl.learned.backtest.result import BackTest, is_in_runs
from udrl.learned.common.family import Family
from udrl.learned.data.transitions import Transitions
from udrl.learned.families.bins import Bins
from udrl.learned.fitting.calibration import is_misshapen
from udrl.learned.fitting.procedure import Fit, Procedure
from udrl.learned.model import DynamicsModel
from udrl.support.progress import Progress

# A mean that is off by more of the log's standard errors than this costs the interval its coverage.
_TOLERATED_SHIFT = 1.0
_MUCH_CLOSER = 0.5
# A gain on held-out steps counts beyond this many standard errors and this many nats a step.
_STANDARD_ERRORS, _LEAST_GAIN = 3, 0.02
# Another policy goes where the log did not, so with actions no back-test makes up for this many nats.
_WORST_LOSS_WITH_ACTIONS = 0.1
# Held-out steps are scored on so many bins of each column, by so many draws.
_SCORED_STEPS, _CELLS, _DRAWS = 1000, 32, 200


@dataclass(frozen=True)
class _Candidate:
    fit: Fit
    model: DynamicsModel
    backtest: BackTest | None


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

    def tested(fit: Fit, model: DynamicsModel) -> _Candidate:
        progress.stage(f"back-testing the {model.kind} model")
        is_fair = is_in_runs(data) and not goes_one_way(data)
        return _Candidate(fit, model, BackTest.of(data, model._paths()) if is_fair else None)

    fit, model = fitted(families[0])
    if len(families) == 1 or not procedure.max_epochs or fit.calibration.noiseless:
        return model
    first = tested(fit, model)
    if not (_misses_log(first.backtest) or is_misshapen(fit.family, data, rng)):
        return model
    second = tested(*fitted(families[1], fit.held_out))
    gains = _scores(second.fit, data, rng) - _scores(first.fit, data, rng)
    reason = _reason_to_change(first, second, gains, rng)
    winner, loser = (second, first) if reason else (first, second)
    why = f"since it {reason}" if reason else "which was not clearly better"
    winner.model.choice = f"A {winner.model.kind} model was chosen over a {loser.model.kind} one, {why}."
    return winner.model


def _misses_log(backtest: BackTest | None) -> bool:
    return backtest is not None and (not backtest.reproduces_values or backtest.shift > _TOLERATED_SHIFT)


def _reason_to_change(
    first: _Candidate, second: _Candidate, gains: np.ndarray, rng: np.random.Generator
) -> str | None:
    """Why the second is to be taken, if it is. `gains` are its held-out scores less the first's."""
    gain, stderr = gains.mean(), gains.std() / math.sqrt(len(gains))
    predicts_better = gain > max(_STANDARD_ERRORS * stderr, _LEAST_GAIN)
    by_held_out = f"predicts held-out steps better, by {gain:.2g} nats each" if predicts_better else None
    if first.backtest is None or second.backtest is None:
        return by_held_out
    old, new = first.backtest.distance, second.backtest.distance
    old_misses, new_misses = _misses_log(first.backtest), _misses_log(second.backtest)
    if predicts_better and (new <= max(old, 1) or not new_misses):
        return by_held_out
    data = first.model.data
    if data.actions is not None:
        if gain < -_WORST_LOSS_WITH_ACTIONS or not old_misses:
            return None
        # A binned model has the log's values by construction, even where a short log has seen too few of them.
        if not second.backtest.agrees and not is_misshapen(first.fit.family, data, rng):
            return None
    is_closer = old > 1 and new < _MUCH_CLOSER * old
    is_mended = old_misses and not new_misses
    return "reproduces the log better" if is_closer or is_mended else None


def _scores(fit: Fit, data: Transitions, rng: np.random.Generator) -> np.ndarray:
    """For each held-out step, the log chance of the bins that it reached, summed over the columns.

    A density and a probability cannot be compared, and these can. A draw beyond the log's range is a miss.
    """
    steps, named = data[fit.held_out[:_SCORED_STEPS]], data.layout.named
    law = fit.before_held_out.frozen_law(steps.states, steps.controls)
    draws = np.stack([law.sample(rng)[:, :named] for _ in range(_DRAWS)])
    scores = np.zeros(len(steps))
    for column, values in enumerate(data.next_states[:, :named].T):
        cells, drawn = Bins.of(values, _CELLS, _CELLS), draws[:, :, column]
        inside = (values.min() <= drawn) & (drawn <= values.max())
        hits = inside & (cells.levels(drawn) == cells.levels(steps.next_states[:, column]))
        scores += np.log((hits.sum(axis=0) + 0.5) / (_DRAWS + 1))
    return scores
