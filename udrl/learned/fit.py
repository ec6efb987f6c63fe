"""From transitions to a model."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from torch import nn

from udrl.errors import InputError
from udrl.learned.choice import chosen_model
from udrl.learned.common.family import Options
from udrl.learned.common.memory import held_steps
from udrl.learned.data.transitions import Transitions
from udrl.learned.families import candidate_families
from udrl.learned.fitting.procedure import Procedure
from udrl.learned.model import DynamicsModel
from udrl.support.progress import shown_progress
from udrl.support.threads import single_threaded
from udrl.support.torch_modes import ordinary_torch
from udrl.support.validation import positive_number, seed_sequence, whole_number

_FEWEST_ROWS = 50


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
    progress: bool = False,
) -> DynamicsModel:
    """Fit the law of the next state by minimizing its negative log density.

    Args:
        data: at least 50 observed steps.
        kind: "gaussian", "categorical", "binned", or "auto", which chooses by the look of the data, the fit
            to held-out steps and the back-test.
        module: your own model in place of ours. `module(states, actions)` gets raw batches and returns
            a torch distribution of the next states. A copy of it is trained.
        hidden: the widths of the hidden layers.
        ensemble: how many perceptrons to train, from different starts and splits. Their outputs are averaged.
        bounds: `(low, high)` of a categorical model's states. By default they are read from the data.
        max_epochs: the limit if early stopping does not come first. With 0, nothing is trained.
        learning_rate: Adam's, at the start.
        seed: makes the fit repeatable.
        progress: whether a fit that takes over five seconds tells of its progress, on standard error.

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
    given = {name: value for name, value in optional.items() if value is not None}
    families = candidate_families(data, kind, given)
    procedure = Procedure(Options(module, hidden, bounds), ensemble, max_epochs, learning_rate)
    # Our own perceptrons are too small to gain from threads.
    with single_threaded() if module is None else ordinary_torch(), shown_progress(progress) as stages:
        return chosen_model(families, data, procedure, np.random.default_rng(seed_sequence(seed)), stages)


def _check_data(data: Any) -> None:
    if not isinstance(data, Transitions):
        raise InputError(f"data is a {type(data).__name__}. Give Transitions(states, actions, next_states).")
    if len(data) < _FEWEST_ROWS:
        raise InputError(f"{len(data)} steps are too few to fit a model. Give at least {_FEWEST_ROWS}.")
    if np.array_equal(data.states, held_steps(data).next_states):
        raise InputError("Every next state equals its state, so the system has no noise. Check next_states.")
