"""What the data say about the weights nearest the output: Fisher information and sampling covariance."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
import scipy.linalg
import torch
from torch import Tensor
from torch.distributions import Distribution

from udrl.errors import InputError
from udrl.learned.categorical import CategoricalNetwork, distinct_rows
from udrl.learned.data.transitions import Transitions
from udrl.learned.networks import Network

_CHUNK = 2048
_DRAWS_PER_WEIGHT = 30
_ENUMERATED_OUTCOMES = 200_000


class Rows(NamedTuple):
    """Transitions as tensors, each counted `weights` times."""

    states: Tensor
    actions: Tensor
    next_states: Tensor
    weights: Tensor

    def chunks(self, size: int = _CHUNK) -> Iterator["Rows"]:
        return (Rows(*parts) for parts in zip(*(part.split(size) for part in self), strict=True))

    def log_likelihood(self, network: Network) -> Tensor:
        return self.weights @ network(self.states, self.actions, self.next_states)


def as_rows(data: Transitions, merge: bool = False) -> Rows:
    if not merge:
        return Rows(
            *map(torch.from_numpy, (data.states, data.controls, data.next_states, np.ones(len(data))))
        )
    values, counts = distinct_rows(np.hstack([data.states, data.controls, data.next_states]))
    size = data.states.shape[1]
    return Rows(*map(torch.tensor, (values[:, :size], values[:, size:-size], values[:, -size:], counts)))


def merged_rows(network: Network, data: Transitions) -> Rows:
    """Counts repeat themselves so much that a long log shrinks to a few thousand rows."""
    return as_rows(data, merge=isinstance(network, CategoricalNetwork))


def affordable(network: Network, names: Sequence[str], budget: int) -> dict[str, torch.nn.Parameter]:
    """The first of the named parameters, up to `budget` weights in all."""
    totals = np.cumsum([network.get_parameter(name).numel() for name in names])
    return {
        name: network.get_parameter(name)
        for name, total in zip(names, totals, strict=True)
        if total <= budget
    }


def fisher(
    network: Network, weights: dict[str, torch.nn.Parameter], rows: Rows, rng: np.random.Generator
) -> np.ndarray:
    """H = Σ_rows E[score · scoreᵀ] under the model, plus the prior. Always positive definite."""
    count = sum(weight.numel() for weight in weights.values())
    information = _score_products(network, weights, _model_outcomes(network, rows, count, rng))
    diagonal = np.diag(information)
    return information + np.diag(network.prior_precision + np.where(diagonal > 0, 1e-6 * diagonal, 1.0))


def sampling_covariance(
    network: Network, weights: dict[str, torch.nn.Parameter], data: Transitions, rng: np.random.Generator
) -> np.ndarray:
    """The sandwich H⁻¹ J H⁻¹, with J from the observed scores, so the noise need not have the model's shape.

    Along a Markov chain the scores are uncorrelated, however slowly it mixes.
    """
    rows = merged_rows(network, data)
    observed = _score_products(network, weights, rows.chunks())
    observed[np.diag_indices_from(observed)] += network.prior_precision
    factor = scipy.linalg.cho_factor(fisher(network, weights, rows, rng))
    return scipy.linalg.cho_solve(factor, scipy.linalg.cho_solve(factor, observed).T)


def _model_outcomes(
    network: Network, rows: Rows, weight_count: int, rng: np.random.Generator
) -> Iterator[Rows]:
    """The rows with the model's next states in place of the observed ones."""
    enumerate_outcomes = (
        isinstance(network, CategoricalNetwork)
        and len(rows.states) * len(network.increments) <= _ENUMERATED_OUTCOMES
    )
    draws = -(-_DRAWS_PER_WEIGHT * weight_count // len(rows.states))
    for states, actions, _, counts in rows.chunks():
        if enumerate_outcomes:
            assert isinstance(network, CategoricalNetwork)
            chances = network.law(states, actions).probabilities().detach()
            row, outcome = chances.nonzero(as_tuple=True)
            reached, shares = states[row] + network.increments[outcome], chances[row, outcome]
        else:
            row = torch.arange(len(states)).repeat(draws)
            reached = torch.tensor(network.frozen_law(states[row].numpy(), actions[row].numpy()).sample(rng))
            shares = torch.tensor(1 / draws)
        yield from Rows(states[row], actions[row], reached, counts[row] * shares).chunks()


def _score_products(
    network: Network, weights: dict[str, torch.nn.Parameter], chunks: Iterator[Rows]
) -> np.ndarray:
    total = torch.zeros((), dtype=torch.float64)
    for chunk in chunks:
        scores = _scores(network, weights, chunk).double() * chunk.weights.sqrt()[:, None]
        total = total + scores.T @ scores
    return total.numpy()


def _scores(network: Network, weights: dict[str, torch.nn.Parameter], rows: Rows) -> Tensor:
    """∇ log p of each row, [rows, weights]."""

    def log_density(values: dict[str, Tensor], *row: Tensor) -> Tensor:
        return torch.func.functional_call(network, values, tuple(part[None] for part in row))[0]

    values = {name: weight.detach() for name, weight in weights.items()}
    try:
        with torch.no_grad(), unchecked_distributions():
            scores = torch.func.vmap(torch.func.grad(log_density), (None, 0, 0, 0))(values, *rows[:3])
        return torch.cat([score.reshape(len(score), -1) for score in scores.values()], dim=1)
    except (InputError, RuntimeError):
        # A user's module may branch on its input, which vmap cannot follow.
        return torch.stack([_score(network, weights, row) for row in rows.chunks(1)])


def _score(network: Network, weights: dict[str, torch.nn.Parameter], row: Rows) -> Tensor:
    with torch.enable_grad():
        parts = torch.autograd.grad(network(*row[:3])[0], list(weights.values()), materialize_grads=True)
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
