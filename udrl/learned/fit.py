"""From transitions to a model."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from torch import nn

from udrl.errors import InputError, UdrlWarning
from udrl.learned.choice import chosen_model
from udrl.learned.common.angles import Angles, undeclared_pair
from udrl.learned.common.family import Options
from udrl.learned.common.settings import FITTING
from udrl.learned.data.transitions import Transitions
from udrl.learned.families import candidate_families
from udrl.learned.fitting.procedure import Procedure, check_data
from udrl.learned.model import DynamicsModel
from udrl.support.autograd import ordinary_torch
from udrl.support.progress import shown_progress
from udrl.support.threads import single_threaded
from udrl.support.validation import positive_number, seed_sequence, whole_number

_HIDDEN = (64, 32)


def fit_dynamics(
    data: Transitions,
    kind: str = "auto",
    *,
    module: nn.Module | None = None,
    hidden: Sequence[int] = _HIDDEN,
    ensemble: int = 1,
    bounds: tuple[Any, Any] | None = None,
    angles: Any = None,
    start: DynamicsModel | None = None,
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
        angles: the state columns that are angles in radians, and the (cosine, sine) pairs of columns, by name or
            number: `["heading"]`, or `[(0, 1)]` for Gymnasium's Pendulum. They make the model Gaussian.
        start: a model to go on from, which is left as it is. It sets the arguments above, so leave those out.
        max_epochs: the limit if early stopping does not come first. With 0, nothing is trained.
        learning_rate: Adam's, at the start.
        seed: makes the fit repeatable.
        progress: whether a fit that takes over five seconds tells of its progress, on standard error.

    Returns:
        The model, with the data and its `calibration` on held-out steps.

    Raises:
        InputError: if the steps are too few or never move, if the kind cannot describe them or does not
            take an argument, or if the module does not return a distribution of the next states.

    Warns:
        UdrlWarning: if two columns are a cosine and a sine, and `angles` does not say so.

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
    check_data(data)
    hidden = [whole_number("hidden", width) for width in np.ravel(hidden).tolist()]
    ensemble, max_epochs = whole_number("ensemble", ensemble), whole_number("max_epochs", max_epochs, 0)
    learning_rate = positive_number("learning_rate", learning_rate)
    optional = {
        "module": module,
        "bounds": bounds,
        "angles": angles,
        "ensemble": ensemble if ensemble > 1 else None,
    }
    given = {name: value for name, value in optional.items() if value is not None}
    if start is None:
        options = Options(module, hidden, bounds, Angles.declared(data, angles))
        families, procedure = candidate_families(data, kind, given), Procedure(options, ensemble)
    else:
        changed = {"kind": kind != "auto", "hidden": hidden != list(_HIDDEN)}
        procedure = _resumed(start, data, [*given, *filter(changed.get, changed)])
        families = [type(start._family)]
    if angles is None and start is None and "angles" in families[0].takes and (pair := undeclared_pair(data)):
        warnings.warn(
            f"{pair[0]!r} and {pair[1]!r} look like the cosine and the sine of an angle, and the model would leave "
            f"their circle. Declare them, cosine first, as in angles=[{pair!r}].",
            UdrlWarning,
            stacklevel=2,
        )
    procedure = replace(procedure, max_epochs=max_epochs, learning_rate=learning_rate)
    is_ours = procedure.options.module is None
    # Our own perceptrons are too small to gain from threads.
    with single_threaded() if is_ours else ordinary_torch(), shown_progress(progress) as stages:
        return chosen_model(families, data, procedure, np.random.default_rng(seed_sequence(seed)), stages)


def _resumed(start: Any, data: Transitions, given: list[str]) -> Procedure:
    """The procedure that made `start`, from its weights."""
    if not isinstance(start, DynamicsModel):
        raise InputError(
            f"start is a {type(start).__name__}. Give a DynamicsModel, or a torch module as module=."
        )
    if given:
        raise InputError(f"With start, {given[0]} is that model's. Leave it out.")
    old, family = start.data, start._family
    if (old.state_names, old.action_names) != (data.state_names, data.action_names):
        raise InputError(
            f"start was fitted to {old}, which has other columns than {data}. Give the same columns."
        )
    old.layout.shared_with(data.layout)
    # Only steps that it has not seen can judge it. Where there are too few, any must do.
    is_seen = np.isin(*(pd.util.hash_pandas_object(_steps(each), index=False) for each in (data, old)))
    if len(data) >= len(old) and is_seen[: len(old)].all():
        is_seen[len(old) :] = False  # counts recur
    unseen = np.flatnonzero(~is_seen) if (~is_seen).sum() >= FITTING.fewest_rows else None
    ensemble = len(family.separated()) if "ensemble" in family.takes else 1
    return Procedure(family.options(), ensemble, start=family, unseen=unseen)


def _steps(data: Transitions) -> pd.DataFrame:
    return pd.DataFrame(np.hstack([data.states, data.controls, data.next_states]))
