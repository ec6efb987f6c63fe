"""From transitions to a model."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import nn

from udrl.errors import InputError
from udrl.learned.common.family import Family, Options
from udrl.learned.data.transitions import Transitions
from udrl.learned.families import chosen_family
from udrl.learned.fitting.calibration import calibrate
from udrl.learned.fitting.information import unchecked_distributions
from udrl.learned.fitting.rows import merged_rows
from udrl.learned.fitting.training import polish, train
from udrl.learned.model import DynamicsModel
from udrl.support.torch_modes import ordinary_torch
from udrl.support.validation import positive_number, seed_sequence, whole_number

_FEWEST_ROWS = 50
_HOLD_OUT_ONE_IN = 10  # for the calibration, and as many again for early stopping


@ordinary_torch()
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
        data: at least 50 observed steps.
        kind: "gaussian", "categorical", or "auto": categorical for whole numbers with few increments.
        module: your own model in place of ours. `module(states, actions)` gets raw batches and returns
            a torch distribution of the next states. A copy of it is trained.
        hidden: the widths of the hidden layers.
        ensemble: how many perceptrons to train, from different starts and splits. Their outputs are averaged.
        bounds: `(low, high)` of a categorical model's states. By default they are read from the data.
        max_epochs: the limit if early stopping does not come first. With 0, nothing is trained.
        learning_rate: Adam's, at the start.
        seed: makes the fit repeatable.

    Returns:
        The model, with the data and its `calibration` on held-out steps.

    Raises:
        InputError: if the steps are too few or never move, if the kind cannot describe them or does not
            take an argument, or if the module does not return a distribution of the next states.

    Example:
        ```python
        import numpy as np

        from udrl.learned import Transitions, fit_dynamics

        rng, path = np.random.default_rng(0), [0.0]
        for _ in range(500):
            path.append(rng.normal(0.5 * path[-1] + 1))
        model = fit_dynamics(Transitions(path[:-1], None, path[1:]), max_epochs=5, seed=0)
        print(model)
        print(model.calibration)
        ```
    """
    _check_data(data)
    hidden = [whole_number("hidden", width) for width in np.ravel(hidden).tolist()]
    ensemble, max_epochs = whole_number("ensemble", ensemble), whole_number("max_epochs", max_epochs, 0)
    learning_rate = positive_number("learning_rate", learning_rate)
    optional = {"module": module, "bounds": bounds, "ensemble": ensemble if ensemble > 1 else None}
    family = chosen_family(data, kind, {name: value for name, value in optional.items() if value is not None})

    rng = np.random.default_rng(seed_sequence(seed))
    targets = family.prepared(data, rng)
    held_out, rest = np.split(rng.permutation(len(data)), [len(data) // _HOLD_OUT_ONE_IN])

    def trained(member: Family) -> Family:
        validation, training = np.split(rng.permutation(rest), [len(held_out)])
        train(member, targets[training], targets[validation], max_epochs, learning_rate, rng)
        if max_epochs:
            polish(member, merged_rows(member, targets[rest]), rng)
        return member

    with torch.random.fork_rng(devices=[]), unchecked_distributions():
        torch.default_generator.manual_seed(int(rng.integers(2**63)))
        first = trained(family.untrained(targets, Options(module, hidden, bounds)))
        simplest = first.simplified(targets[rest], rng) if max_epochs else first
        members = [first] if simplest is first else []
        while len(members) < ensemble:
            members.append(trained(simplest.fresh()))
        calibration = calibrate(family.averaged(members), data, held_out, rng)
        if max_epochs:
            # Once the held-out steps have judged the model, they can improve it.
            for member in members:
                polish(member, merged_rows(member, targets), rng)
    return DynamicsModel(family.averaged(members), data, calibration)


def _check_data(data: Any) -> None:
    if not isinstance(data, Transitions):
        raise InputError(f"data is a {type(data).__name__}. Give Transitions(states, actions, next_states).")
    if len(data) < _FEWEST_ROWS:
        raise InputError(f"{len(data)} steps are too few to fit a model. Give at least {_FEWEST_ROWS}.")
    if np.array_equal(data.states, data.next_states):
        raise InputError("Every next state equals its state, so the system has no noise. Check next_states.")
