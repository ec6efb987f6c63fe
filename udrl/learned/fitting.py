"""From transitions to a model."""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import nn

from udrl.errors import InputError
from udrl.learned.calibration import calibrate
from udrl.learned.categorical import CategoricalNetwork, distinct_rows
from udrl.learned.custom import ModuleNetwork
from udrl.learned.data.transitions import Transitions
from udrl.learned.features import is_whole
from udrl.learned.gaussian import dithered
from udrl.learned.information import merged_rows, unchecked_distributions
from udrl.learned.model import NETWORKS, DynamicsModel
from udrl.learned.networks import EnsembleNetwork, Network
from udrl.learned.pooling import pooled_statistics
from udrl.learned.training import polish, train
from udrl.support.validation import one_of, positive_number, seed_sequence, whole_number

_FEWEST_ROWS = 50
_INCREMENTS_BY_DEFAULT, _INCREMENTS_AT_MOST = 64, 512


def fit_dynamics(
    data: Transitions,
    kind: str = "auto",
    *,
    module: nn.Module | None = None,
    hidden: Sequence[int] = (64, 32),
    ensemble: int = 1,
    bounds: tuple[Any, Any] | None = None,
    max_epochs: int = 200,
    learning_rate: float = 5e-3,
    seed: int | None = None,
) -> DynamicsModel:
    """Fit the law of the next state by minimizing its negative log density.

    Args:
        kind: "gaussian", "categorical", or "auto": categorical for whole numbers with few increments.
        module: your own network in place of ours. `module(states, actions)` gets raw batches and returns
            a torch distribution of the next states. A copy of it is trained.
        hidden: the widths of the hidden layers.
        ensemble: how many networks to train, from different starts and splits. Their outputs are averaged.
        bounds: `(low, high)` of a categorical model's states. By default they are read from the data.
        max_epochs: the limit if early stopping does not come first. With 0, nothing is trained.
    """
    if not isinstance(data, Transitions):
        raise InputError(f"data is a {type(data).__name__}. Give Transitions(states, actions, next_states).")
    if len(data) < _FEWEST_ROWS:
        raise InputError(f"{len(data)} steps are too few to fit a model. Give at least {_FEWEST_ROWS}.")
    if np.array_equal(data.states, data.next_states):
        raise InputError("Every next state equals its state, so the system has no noise. Check next_states.")
    one_of("kind", kind, ["auto", *NETWORKS])
    hidden = [whole_number("hidden", width) for width in np.ravel(hidden).tolist()]
    ensemble, max_epochs = whole_number("ensemble", ensemble), whole_number("max_epochs", max_epochs, 0)
    learning_rate = positive_number("learning_rate", learning_rate)
    if module is not None and (kind != "auto" or ensemble > 1 or bounds is not None):
        raise InputError(
            "kind, ensemble and bounds describe udrl's own networks. Leave them out with module."
        )

    rng = np.random.default_rng(seed_sequence(seed))
    kind = _chosen_kind(data, kind) if module is None else "module"
    targets = dithered(data, rng) if kind == "gaussian" else data
    held_out, rest = np.split(rng.permutation(len(data)), [len(data) // 10])
    with torch.random.fork_rng(devices=[]), torch.enable_grad(), unchecked_distributions():
        torch.default_generator.manual_seed(int(rng.integers(2**63)))

        def trained(network: Network) -> Network:
            validation, training = np.split(rng.permutation(rest), [len(held_out)])
            train(network, targets[training], targets[validation], max_epochs, learning_rate, rng)
            if max_epochs:
                polish(network, merged_rows(network, targets[rest]), rng)
            return network

        if module is None:
            statistics = NETWORKS[kind].describe(targets) | _given_bounds(data, kind, bounds)
            members = [trained(NETWORKS[kind](statistics, hidden))]
            if isinstance(members[0], CategoricalNetwork) and max_epochs:
                pooled = pooled_statistics(members[0], targets[rest], rng)
                if pooled is not statistics:
                    statistics, members = pooled, []
            members += [trained(NETWORKS[kind](statistics, hidden)) for _ in range(len(members), ensemble)]
        else:
            members = [trained(ModuleNetwork(copy.deepcopy(module)))]
        calibration = calibrate(_averaged(members), data, held_out, rng)
        # Once the held-out steps have judged the model, they can improve it.
        for member in members if max_epochs else []:
            polish(member, merged_rows(member, targets), rng)
    return DynamicsModel(_averaged(members), data, calibration)


def _averaged(networks: list[Network]) -> Network:
    first = networks[0]
    if isinstance(first, EnsembleNetwork):
        return first.with_members([network.get_submodule("members.0") for network in networks])
    return first


def _chosen_kind(data: Transitions, kind: str) -> str:
    if kind == "gaussian":
        return kind
    increments = data.next_states - data.states
    moving = increments.any(axis=0)
    whole = is_whole(data.states[:, moving]) and is_whole(increments)
    count = len(distinct_rows(increments)[0]) if whole else np.inf
    if kind == "auto":
        return "categorical" if count <= _INCREMENTS_BY_DEFAULT else "gaussian"
    if count > _INCREMENTS_AT_MOST:
        found = f"{count} different increments" if whole else "fractions"
        raise InputError(
            f"kind='categorical' needs whole numbers with at most {_INCREMENTS_AT_MOST} different "
            f"increments, and the states have {found}. Use kind='gaussian'."
        )
    return kind


def _given_bounds(data: Transitions, kind: str, bounds: tuple[Any, Any] | None) -> dict[str, np.ndarray]:
    if bounds is None:
        return {}
    if kind != "categorical":
        raise InputError(f"bounds={bounds!r} applies to categorical models only. Leave it out.")
    try:
        lower, upper = (np.full(data.states.shape[1], side, dtype=np.float64) for side in bounds)
    except (TypeError, ValueError):
        raise InputError(
            f"bounds={bounds!r} must be (low, high): numbers, or one per state column."
        ) from None
    for states in (data.states, data.next_states):
        outside = ~((lower <= states) & (states <= upper))
        if outside.any():
            row, column = np.argwhere(outside)[0]
            raise InputError(
                f"In step {row}, {data.state_names[column]!r} is {states[row, column]:g}, outside "
                f"bounds={bounds!r}. Widen the bounds."
            )
    return {"lower": lower, "upper": upper}
