"""What the data say about the weights nearest the output: Fisher information and each step's influence."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
import scipy.linalg
import torch
from torch import Tensor
from torch.distributions import Distribution

from udrl.errors import InputError
from udrl.learned.common.predictor import Predictor
from udrl.learned.common.settings import FITTING
from udrl.learned.data.transitions import Transitions
from udrl.learned.fitting.rows import Rows, merged_positions, merged_rows
from udrl.support.autograd import count_entries, gradient_of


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
    count = count_entries(weights.values())
    information = _score_products(predictor, weights, _model_outcomes(predictor, rows, count, rng))
    diagonal = np.diag(information)
    ridge = np.where(diagonal > 0, FITTING.singular * diagonal, 1.0)
    return information + np.diag(predictor.prior_precision + ridge)


class Influences(NamedTuple):
    """How the logged steps move some figures, given a gradient g of each in the weights.

    Attributes:
        products: gᵀ H⁻¹ J H⁻¹ g′ for each two. J is from the observed scores, so the noise need not have the
            model's shape.
        directions: [weights, figures], H⁻¹ g, along which a figure changes at the least loss of likelihood.
        moves: [distinct steps, figures], gᵀ H⁻¹ score.
        positions: where each logged step is among those.
        likely_errors: [draws, weights], with the covariance H⁻¹ J H⁻¹.
        newton_step: H⁻¹ Σ score, by which a fit to the log would change the weights.
    """

    products: np.ndarray
    directions: np.ndarray
    moves: np.ndarray
    positions: np.ndarray
    likely_errors: np.ndarray
    newton_step: np.ndarray

    def series(self, figures: slice | list[int]) -> np.ndarray:
        """The move of these figures' mean by each logged step."""
        return self.moves[:, figures].mean(axis=1)[self.positions]


def influences(
    predictor: Predictor,
    weights: dict[str, torch.nn.Parameter],
    data: Transitions,
    gradients: np.ndarray,
    draws: int,
    rng: np.random.Generator,
) -> Influences:
    """Of the figures whose gradients are the rows, with so many `draws` of the weights' likely errors."""
    rows = merged_rows(predictor, data)
    factor = scipy.linalg.cho_factor(fisher(predictor, weights, rows, rng))
    directions = scipy.linalg.cho_solve(factor, gradients.T)
    products, moves = predictor.prior_precision * directions.T @ directions, []
    perturbed_scores = math.sqrt(predictor.prior_precision) * rng.standard_normal((len(directions), draws))
    total = np.zeros(len(directions))
    for chunk in rows.chunks():
        scores, counts = _scores(predictor, weights, chunk).double().numpy(), chunk.weights.numpy()[:, None]
        total += counts[:, 0] @ scores
        moves.append(scores @ directions)
        products += moves[-1].T @ (counts * moves[-1])
        perturbed_scores += scores.T @ (np.sqrt(counts) * rng.standard_normal((len(scores), draws)))
    likely_errors, step = (
        scipy.linalg.cho_solve(factor, perturbed_scores).T,
        scipy.linalg.cho_solve(factor, total),
    )
    positions = merged_positions(predictor, data)
    return Influences(products, directions, np.concatenate(moves), positions, likely_errors, step)


def _model_outcomes(
    predictor: Predictor, rows: Rows, weight_count: int, rng: np.random.Generator
) -> Iterator[Rows]:
    """The rows with the model's next states in place of the observed ones."""
    draws = math.ceil(min(FITTING.draws_per_weight * weight_count, FITTING.enough_draws) / len(rows.states))
    inputs = rows.by_input() if predictor.merges_rows else rows
    outcomes = len(inputs.states) * predictor.outcome_count
    few_outcomes = outcomes <= FITTING.listed_per_draw * draws * len(rows.states)
    for states, actions, _, counts in (inputs if few_outcomes else rows).chunks():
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

    # Each row gets its own view of the weights. `torch.func.grad` would do too, but takes seconds to import.
    count = len(rows.states)
    values = {
        name: each.detach().expand(count, *each.shape).requires_grad_() for name, each in weights.items()
    }
    try:
        with torch.enable_grad(), unchecked_distributions():
            total = torch.vmap(log_density)(values, rows.states, rows.actions, rows.next_states).sum()
            scores = torch.autograd.grad(total, list(values.values()), materialize_grads=True)
        return torch.cat([score.reshape(count, -1) for score in scores], dim=1)
    except (InputError, RuntimeError):
        # A user's module may branch on its input, which vmap cannot follow.
        with torch.enable_grad():
            log_densities = (predictor(*row[:3])[0] for row in rows.chunks(1))
            return torch.stack([gradient_of(each, list(weights.values())) for each in log_densities])


@contextmanager
def unchecked_distributions() -> Iterator[None]:
    """Turns off torch's argument checks, which branch on values and raise where we would test for NaN."""
    previous = Distribution._validate_args
    Distribution.set_default_validate_args(False)
    try:
        yield
    finally:
        Distribution.set_default_validate_args(previous)
