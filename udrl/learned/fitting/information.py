"""What the data say about the weights nearest the output: Fisher information and each step's influence."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np
import scipy.linalg
import torch
from torch import Tensor
from torch.distributions import Distribution

from udrl.errors import InputError
from udrl.learned.common.predictor import Predictor
from udrl.learned.data.transitions import Transitions
from udrl.learned.fitting.rows import Rows, merged_positions, merged_rows

# The Fisher information sums over the model's outcomes if they are this few, and at most this many times as many
# as it would otherwise draw.
_ENUMERATED_OUTCOMES, _ENUMERATED_PER_DRAW = 200_000, 3
# It draws for each row often enough to have this many steps for each weight, or this many in all.
_DRAWS_PER_WEIGHT, _ENOUGH_DRAWS = 30, 30_000
_RIDGE = 1e-6  # of the diagonal, for weights that the data cannot tell apart


def affordable(predictor: Predictor, names: Sequence[str], budget: int) -> dict[str, torch.nn.Parameter]:
    """The first of the named parameters, up to `budget` weights in all."""
    totals = np.cumsum([predictor.get_parameter(name).numel() for name in names])
    return {
        name: predictor.get_parameter(name)
        for name, total in zip(names, totals, strict=True)
        if total <= budget
    }


def fisher(
    predictor: Predictor, weights: dict[str, torch.nn.Parameter], rows: Rows, rng: np.random.Generator
) -> np.ndarray:
    """H = Σ_rows E[score · scoreᵀ] under the model, plus the prior. Always positive definite."""
    count = sum(weight.numel() for weight in weights.values())
    information = _score_products(predictor, weights, _model_outcomes(predictor, rows, count, rng))
    diagonal = np.diag(information)
    ridge = np.where(diagonal > 0, _RIDGE * diagonal, 1.0)
    return information + np.diag(predictor.prior_precision + ridge)


def influences(
    predictor: Predictor,
    weights: dict[str, torch.nn.Parameter],
    data: Transitions,
    gradients: np.ndarray,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """How the logged steps move a figure, of whose gradient in the weights each row is an estimate.

    Returns gᵀ H⁻¹ J H⁻¹ g′ for each two estimates, and the series of gᵀ H⁻¹ score for their mean. J is from the
    observed scores, so the noise need not have the model's shape.
    """
    rows = merged_rows(predictor, data)
    factor = scipy.linalg.cho_factor(fisher(predictor, weights, rows, rng))
    directions = scipy.linalg.cho_solve(factor, gradients.T)
    products, series = predictor.prior_precision * directions.T @ directions, []
    for chunk in rows.chunks():
        moves = _scores(predictor, weights, chunk).double().numpy() @ directions
        products += moves.T @ (moves * chunk.weights.numpy()[:, None])
        series.append(moves.mean(axis=1))
    return products, np.concatenate(series)[merged_positions(predictor, data)]


def _model_outcomes(
    predictor: Predictor, rows: Rows, weight_count: int, rng: np.random.Generator
) -> Iterator[Rows]:
    """The rows with the model's next states in place of the observed ones."""
    draws = math.ceil(min(_DRAWS_PER_WEIGHT * weight_count, _ENOUGH_DRAWS) / len(rows.states))
    situations = rows.by_situation() if predictor.merges_rows else rows
    outcomes = len(situations.states) * predictor.outcome_count
    few_outcomes = outcomes <= min(_ENUMERATED_OUTCOMES, _ENUMERATED_PER_DRAW * draws * len(rows.states))
    for states, actions, _, counts in (situations if few_outcomes else rows).chunks():
        if few_outcomes:
            row, reached, shares = predictor.outcomes(states, actions)
        else:
            row = torch.arange(len(states)).repeat(draws)
            law = predictor.frozen_law(states[row].numpy(), actions[row].numpy())
            reached, shares = torch.tensor(law.sample(rng)), torch.tensor(1 / draws)
        yield from Rows(states[row], actions[row], reached, counts[row] * shares).chunks()


def _score_products(
    predictor: Predictor, weights: dict[str, torch.nn.Parameter], chunks: Iterator[Rows]
) -> np.ndarray:
    total = np.zeros(())
    for chunk in chunks:
        scores = (_scores(predictor, weights, chunk).double() * chunk.weights.sqrt()[:, None]).numpy()
        total = total + scores.T @ scores  # NumPy uses the symmetry, and torch does not
    return total


def _scores(predictor: Predictor, weights: dict[str, torch.nn.Parameter], rows: Rows) -> Tensor:
    """∇ log p of each row, [rows, weights]."""

    def log_density(values: dict[str, Tensor], *row: Tensor) -> Tensor:
        return torch.func.functional_call(predictor, values, tuple(part[None] for part in row))[0]

    values = {name: weight.detach() for name, weight in weights.items()}
    try:
        with torch.no_grad(), unchecked_distributions():
            score_each_row = torch.func.vmap(torch.func.grad(log_density), in_dims=(None, 0, 0, 0))
            scores = score_each_row(values, rows.states, rows.actions, rows.next_states)
        return torch.cat([score.reshape(len(score), -1) for score in scores.values()], dim=1)
    except (InputError, RuntimeError):
        # A user's module may branch on its input, which vmap cannot follow.
        return torch.stack([_score(predictor, weights, row) for row in rows.chunks(1)])


def _score(predictor: Predictor, weights: dict[str, torch.nn.Parameter], row: Rows) -> Tensor:
    with torch.enable_grad():
        log_density = predictor(row.states, row.actions, row.next_states)[0]
        parts = torch.autograd.grad(log_density, list(weights.values()), materialize_grads=True)
    return torch.cat([part.reshape(-1) for part in parts])


@contextmanager
def unchecked_distributions() -> Iterator[None]:
    """Turns off torch's argument checks, which branch on values and raise where we would test for NaN."""
    previous = Distribution._validate_args
    Distribution.set_default_validate_args(False)
    try:
        yield
    finally:
        Distribution.set_default_validate_args(previous)
