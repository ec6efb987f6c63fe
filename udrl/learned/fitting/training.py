"""Minimize the negative log density: Adam with early stopping, then the affine weights to convergence."""

import copy
import math

import numpy as np
import scipy.linalg
import scipy.optimize
import torch
from torch.nn.utils import parameters_to_vector

from udrl.errors import InputError
from udrl.learned.common.predictor import Predictor
from udrl.learned.data.transitions import Transitions
from udrl.learned.fitting.information import affordable, fisher
from udrl.learned.fitting.rows import LOSS_CHUNK, Rows, as_rows, mean_loss, merged_rows

# An epoch is a pass over the data or over a fresh sample of it. Batches grow with it.
_ROWS_PER_EPOCH, _STEPS_PER_EPOCH = 100_000, 50
_SMALLEST_BATCH = 128
# An epoch makes progress if it gains this many nats on all validation steps, within these limits for each.
_PROGRESS, _PROGRESS_PER_STEP = 4.0, (2e-4, 1e-3)
_SLOW_DOWN_AFTER, _STOP_AFTER = 3, 8  # epochs without progress
_SLOW_DOWN = 0.4  # the factor on the learning rate
_LONGEST_GRADIENT = 10.0  # so that one outlier cannot throw the weights far
# Polishing solves for this many weights at most, and needs this many steps of data for each.
_POLISHED_WEIGHTS, _STEPS_PER_WEIGHT = 500, 10
_POLISH_EVALUATIONS = 30
_POLISH_TOLERANCE = 0.01  # in standard errors


def train(
    predictor: Predictor,
    training: Transitions,
    validation: Transitions,
    max_epochs: int,
    learning_rate: float,
    rng: np.random.Generator,
) -> None:
    """Leaves the predictor with the weights that did best on `validation`, the initial ones included."""
    rows, held_out = as_rows(training), merged_rows(predictor, validation)
    epoch_size = min(len(training), _ROWS_PER_EPOCH)
    batch_size = max(_SMALLEST_BATCH, math.ceil(epoch_size / _STEPS_PER_EPOCH))
    weights = predictor.fitted_weights()
    optimizer = torch.optim.Adam(weights, lr=learning_rate, fused=True)
    best_loss, best_weights = mean_loss(predictor, held_out), copy.deepcopy(predictor.state_dict())
    if not math.isfinite(best_loss):
        raise InputError(
            f"The untrained model's loss is {best_loss}. Its distribution must give every observed next "
            "state a finite, positive density: check its support, and that its noise is above zero."
        )
    idle, progress = 0, np.clip(_PROGRESS / len(validation), *_PROGRESS_PER_STEP)
    for _ in range(max_epochs):
        predictor.train()
        order = torch.from_numpy(rng.permutation(len(training))[:epoch_size])
        for picked in order.split(batch_size):
            batch = Rows(*(part[picked] for part in rows))
            batch_loss = -batch.log_likelihood(predictor) / batch_size
            predictor.zero_grad()
            batch_loss.backward()
            if torch.nn.utils.clip_grad_norm_(weights, _LONGEST_GRADIENT).isfinite():
                optimizer.step()
        loss = mean_loss(predictor, held_out)
        idle = 0 if loss < best_loss - progress else idle + 1
        if loss < best_loss:
            best_loss, best_weights = loss, copy.deepcopy(predictor.state_dict())
        if idle == _STOP_AFTER:
            break
        if idle and idle % _SLOW_DOWN_AFTER == 0:
            optimizer.param_groups[0]["lr"] *= _SLOW_DOWN
    predictor.load_state_dict(best_weights)
    predictor.zero_grad()


def polish(predictor: Predictor, rows: Rows, rng: np.random.Generator) -> None:
    """Solve the likelihood equations of the affine weights.

    A long-run average magnifies any offset in the predicted step by the mixing time. The offset that
    Adam's noise leaves is often larger than the statistical error.
    """
    steps = int(rows.weights.sum())
    budget = min(_POLISHED_WEIGHTS, steps // _STEPS_PER_WEIGHT)
    weights = affordable(predictor, predictor.affine_weights(), budget)
    if not weights:
        return
    parameters = list(weights.values())
    start = parameters_to_vector(parameters).detach().double().numpy()
    # In these coordinates the Hessian is nearly the identity, and a unit step is one standard error.
    factor = scipy.linalg.cholesky(fisher(predictor, weights, rows, rng))
    baseline = mean_loss(predictor, rows) * steps

    def move(position: np.ndarray) -> np.ndarray:
        change = scipy.linalg.solve_triangular(factor, position, check_finite=False)
        values = torch.from_numpy(start + change).split([parameter.numel() for parameter in parameters])
        with torch.no_grad():
            for parameter, value in zip(parameters, values, strict=True):
                parameter.copy_(value.reshape(parameter.shape))
        return change

    def objective(position: np.ndarray) -> tuple[float, np.ndarray]:
        change = move(position)
        loss = 0.5 * predictor.prior_precision * change @ change
        slope = predictor.prior_precision * change
        for chunk in rows.chunks(LOSS_CHUNK):
            likelihood = chunk.log_likelihood(predictor)
            score = torch.autograd.grad(likelihood, parameters, materialize_grads=True)
            loss = loss - likelihood.item()
            slope = slope - torch.cat([part.reshape(-1) for part in score]).numpy()
        if not (math.isfinite(loss) and np.isfinite(slope).all()):
            return abs(baseline) + 1.0, np.zeros_like(slope)  # worse than the start, so the search backs off
        return loss - baseline, scipy.linalg.solve_triangular(factor, slope, trans="T")

    options = {"maxfun": _POLISH_EVALUATIONS, "gtol": _POLISH_TOLERANCE}
    best = scipy.optimize.minimize(
        objective, np.zeros_like(start), jac=True, method="L-BFGS-B", options=options
    )
    move(best.x)
