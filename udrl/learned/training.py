"""Minimize the negative log density: Adam with early stopping, then the affine weights to convergence."""

import copy
import math

import numpy as np
import scipy.linalg
import scipy.optimize
import torch
from torch.nn.utils import parameters_to_vector

from udrl.errors import InputError
from udrl.learned.data.transitions import Transitions
from udrl.learned.information import Rows, affordable, as_rows, fisher, merged_rows
from udrl.learned.networks import Network

# An epoch is a pass over the data or over a fresh sample of it. Batches grow with it.
_ROWS_PER_EPOCH, _STEPS_PER_EPOCH = 100_000, 50
_SMALLEST_BATCH = 128
_PROGRESS = 2e-4  # nats per step of the data
_SLOW_DOWN_AFTER, _STOP_AFTER = 3, 8  # epochs without progress
_POLISHED_WEIGHTS = 500
_POLISH_STEPS = 30
_CHUNK = 8192


def train(
    network: Network,
    training: Transitions,
    validation: Transitions,
    max_epochs: int,
    learning_rate: float,
    rng: np.random.Generator,
) -> None:
    """Leaves the network with the weights that did best on `validation`, the initial ones included."""
    rows, held_out = as_rows(training), merged_rows(network, validation)
    batch_size = max(_SMALLEST_BATCH, math.ceil(min(len(training), _ROWS_PER_EPOCH) / _STEPS_PER_EPOCH))
    weights = network.fitted_weights()
    optimizer = torch.optim.Adam(weights, lr=learning_rate, fused=True)
    best_loss, best_weights = mean_loss(network, held_out), copy.deepcopy(network.state_dict())
    if not math.isfinite(best_loss):
        raise InputError(
            f"The untrained network's loss is {best_loss}. Its distribution must give every observed next "
            "state a finite, positive density: check its support, and that its noise is above zero."
        )
    idle = 0
    for _ in range(max_epochs):
        network.train()
        for picked in torch.from_numpy(rng.permutation(len(training))[:_ROWS_PER_EPOCH]).split(batch_size):
            network.zero_grad()
            (-Rows(*(part[picked] for part in rows)).log_likelihood(network) / batch_size).backward()
            if torch.nn.utils.clip_grad_norm_(weights, 10.0).isfinite():
                optimizer.step()
        loss = mean_loss(network, held_out)
        idle = 0 if loss < best_loss - _PROGRESS else idle + 1
        if loss < best_loss:
            best_loss, best_weights = loss, copy.deepcopy(network.state_dict())
        if idle == _STOP_AFTER:
            break
        if idle and idle % _SLOW_DOWN_AFTER == 0:
            optimizer.param_groups[0]["lr"] *= 0.4
    network.load_state_dict(best_weights)
    network.zero_grad()


def mean_loss(network: Network, rows: Rows) -> float:
    network.eval()
    with torch.no_grad():
        return -float(
            sum(chunk.log_likelihood(network) for chunk in rows.chunks(_CHUNK)) / rows.weights.sum()
        )


def polish(network: Network, rows: Rows, rng: np.random.Generator) -> None:
    """Solve the likelihood equations of the affine weights.

    A long-run average magnifies any offset in the predicted step by the mixing time. The offset that
    Adam's noise leaves is often larger than the statistical error.
    """
    steps = int(rows.weights.sum())
    weights = affordable(network, network.affine_weights(), min(_POLISHED_WEIGHTS, steps // 10))
    if not weights:
        return
    parameters = list(weights.values())
    start = parameters_to_vector(parameters).detach().double().numpy()
    # In these coordinates the Hessian is nearly the identity, and a unit step is one standard error.
    factor = scipy.linalg.cholesky(fisher(network, weights, rows, rng))
    baseline = mean_loss(network, rows) * steps

    def move(position: np.ndarray) -> np.ndarray:
        change = scipy.linalg.solve_triangular(factor, position, check_finite=False)
        values = torch.from_numpy(start + change).split([parameter.numel() for parameter in parameters])
        with torch.no_grad():
            for parameter, value in zip(parameters, values, strict=True):
                parameter.copy_(value.reshape(parameter.shape))
        return change

    def objective(position: np.ndarray) -> tuple[float, np.ndarray]:
        change = move(position)
        loss, slope = 0.5 * network.prior_precision * change @ change, network.prior_precision * change
        for chunk in rows.chunks(_CHUNK):
            likelihood = chunk.log_likelihood(network)
            score = torch.autograd.grad(likelihood, parameters, materialize_grads=True)
            loss, slope = (
                loss - likelihood.item(),
                slope - torch.cat([part.reshape(-1) for part in score]).numpy(),
            )
        if not (math.isfinite(loss) and np.isfinite(slope).all()):
            return abs(baseline) + 1.0, np.zeros_like(slope)  # worse than the start, so the search backs off
        return loss - baseline, scipy.linalg.solve_triangular(factor, slope, trans="T")

    options = {"maxfun": _POLISH_STEPS, "gtol": 0.01}
    move(
        scipy.optimize.minimize(
            objective, np.zeros_like(start), jac=True, method="L-BFGS-B", options=options
        ).x
    )
