"""Minimize the negative log density: Adam with early stopping, then the affine weights to convergence."""

import copy
import math
from collections.abc import Callable

import numpy as np
import scipy.linalg
import scipy.optimize
import torch

from udrl.errors import InputError
from udrl.learned.common.predictor import Predictor
from udrl.learned.common.settings import FITTING
from udrl.learned.data.transitions import Transitions
from udrl.learned.fitting.information import affordable, fisher
from udrl.learned.fitting.rows import LOSS_CHUNK, Rows, as_rows, mean_loss, merged_rows
from udrl.support.autograd import flattened, gradient_of, shaped_like

_BETAS, _EPSILON = (0.9, 0.999), 1e-8


def train(
    predictor: Predictor,
    training: Transitions,
    validation: Transitions,
    max_epochs: int,
    learning_rate: float,
    rng: np.random.Generator,
) -> None:
    """Leaves the predictor with the weights that did best on `validation`, the initial ones included."""
    held_out, weights = merged_rows(predictor, validation), predictor.fitted_weights()
    epoch, rate = _epochs(predictor, training, rng)
    optimizer = _Adam(weights, rate * learning_rate)
    best_loss, best_weights = mean_loss(predictor, held_out), copy.deepcopy(predictor.state_dict())
    if not math.isfinite(best_loss):
        raise InputError(
            f"The untrained model's loss is {best_loss}. Its distribution must give every observed next "
            "state a finite, positive density: check its support, and that its noise is above zero."
        )
    idle, progress = 0, np.clip(FITTING.progress / len(validation), *FITTING.progress_per_step)
    for _ in range(max_epochs):
        predictor.train()
        for batch in epoch():
            optimizer.step(-batch.log_likelihood(predictor))
        loss = mean_loss(predictor, held_out)
        idle = 0 if loss < best_loss - progress else idle + 1
        if loss < best_loss:
            best_loss, best_weights = loss, copy.deepcopy(predictor.state_dict())
        if idle == FITTING.stop_after:
            break
        if idle and idle % FITTING.slow_down_after == 0:
            optimizer.rate *= FITTING.slow_down
    predictor.load_state_dict(best_weights)


def _epochs(
    predictor: Predictor, data: Transitions, rng: np.random.Generator
) -> tuple[Callable[[], list[Rows]], float]:
    """A function that gives an epoch's batches, whose loss is per step, and a factor on the learning rate."""
    merged = merged_rows(predictor, data)
    if predictor.merges_rows and len(merged.states) <= FITTING.largest_full_batch:
        whole = merged._replace(weights=merged.weights / len(data))
        return lambda: [whole] * FITTING.full_batch_steps, FITTING.full_batch_rate
    rows, epoch_size = as_rows(data), min(len(data), FITTING.rows_per_epoch)
    batch_size = max(FITTING.smallest_batch, math.ceil(epoch_size / FITTING.steps_per_epoch))
    rows = rows._replace(weights=rows.weights / batch_size)

    def batches() -> list[Rows]:
        order = torch.from_numpy(rng.permutation(len(data))[:epoch_size])
        return list(Rows(*(part[order] for part in rows)).chunks(batch_size))

    return batches, 1.0


class _Adam:
    """Adam with gradient clipping. Torch's takes a second to import, which is longer than most fits take."""

    def __init__(self, weights: list[torch.nn.Parameter], rate: float) -> None:
        self.rate, self._weights, self._steps = rate, weights, 0
        self._mean, self._square = (torch.zeros_like(flattened(weights)) for _ in range(2))

    def step(self, loss: torch.Tensor) -> None:
        gradient = gradient_of(loss, self._weights)
        length = float(gradient.norm())
        if not math.isfinite(length):
            return
        gradient *= FITTING.longest_gradient / max(length, FITTING.longest_gradient)
        self._steps += 1
        self._mean.lerp_(gradient, 1 - _BETAS[0])
        self._square.lerp_(gradient.square(), 1 - _BETAS[1])
        of_mean, of_square = (1 - beta**self._steps for beta in _BETAS)
        change = self._mean * (self.rate / of_mean) / ((self._square / of_square).sqrt() + _EPSILON)
        for weight, part in zip(self._weights, shaped_like(self._weights, change), strict=True):
            weight.detach().sub_(part)


def polish(predictor: Predictor, rows: Rows, rng: np.random.Generator) -> None:
    """Solve the likelihood equations of the affine weights.

    A long-run average magnifies any offset in the predicted step by the mixing time. The offset that
    Adam's noise leaves is often larger than the statistical error.
    """
    steps = int(rows.weights.sum())
    budget = min(FITTING.polished_weights, steps // FITTING.steps_per_weight)
    weights = affordable(predictor, predictor.affine_weights(), budget)
    if not weights:
        return
    parameters = list(weights.values())
    start = flattened(parameters).detach().numpy()
    # In these coordinates the Hessian is nearly the identity, and a unit step is one standard error.
    factor = scipy.linalg.cholesky(fisher(predictor, weights, rows, rng))
    baseline = mean_loss(predictor, rows) * steps

    def move(position: np.ndarray) -> np.ndarray:
        change = scipy.linalg.solve_triangular(factor, position, check_finite=False)
        values = shaped_like(parameters, torch.from_numpy(start + change))
        for parameter, value in zip(parameters, values, strict=True):
            parameter.detach().copy_(value)
        return change

    def objective(position: np.ndarray) -> tuple[float, np.ndarray]:
        change = move(position)
        loss = 0.5 * predictor.prior_precision * change @ change
        slope = predictor.prior_precision * change
        for chunk in rows.chunks(LOSS_CHUNK):
            likelihood = chunk.log_likelihood(predictor)
            loss = loss - likelihood.item()
            slope = slope - gradient_of(likelihood, parameters).numpy()
        if not (math.isfinite(loss) and np.isfinite(slope).all()):
            return abs(baseline) + 1.0, np.zeros_like(slope)  # worse than the start, so the search backs off
        return loss - baseline, scipy.linalg.solve_triangular(factor, slope, trans="T")

    options = {"maxfun": FITTING.polish_evaluations, "gtol": FITTING.polish_tolerance}
    best = scipy.optimize.minimize(
        objective, np.zeros_like(start), jac=True, method="L-BFGS-B", options=options
    )
    move(best.x)
