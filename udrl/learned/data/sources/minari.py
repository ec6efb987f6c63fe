"""The steps of a Minari data set."""

import json
import os
from pathlib import Path
from typing import Any

import numpy as np

from udrl.errors import InputError
from udrl.learned.data.arrays import column_names, flat_columns
from udrl.learned.data.extras import needs_extra
from udrl.learned.data.layout import Layout, checked_lags
from udrl.learned.data.sources.steps import Records, Steps, steps_of

_METADATA = "metadata.json"


def read_minari(dataset: Any, lags: int) -> Steps:
    """See `Transitions.from_minari`."""
    lags = checked_lags(lags)
    try:
        # Minari imports what reads its storage only when it needs it.
        with needs_extra("minari", "A Minari data set"):
            episodes = [
                (flat_columns(episode.observations), flat_columns(episode.actions))
                for episode in _opened(dataset).iterate_episodes()
                if len(episode)
            ]
    except InputError:
        raise
    except (AssertionError, LookupError, OSError, TypeError, ValueError) as error:
        raise InputError(f"The Minari data set {dataset} is damaged ({error!r}). Fetch it again.") from error
    if not episodes or any(len(states) != len(actions) + 1 for states, actions in episodes):
        raise InputError("A Minari data set must have episodes, each with one observation more than actions.")

    states = np.concatenate([states for states, _ in episodes])
    # An episode's last observation has no action.
    actions = np.concatenate([np.pad(each, [(0, 1), (0, 0)], constant_values=np.nan) for _, each in episodes])
    follows = np.concatenate([np.arange(len(states)) > 0 for states, _ in episodes])
    states[np.isinf(states)] = actions[np.isinf(actions)] = np.nan
    records = Records(states, actions, follows)
    possible, complete = records.possible_steps()
    lost = possible.sum() - complete.sum()
    notes = [f"Left out {lost:,} of {possible.sum():,} steps for values that are not finite."] if lost else []
    layout = Layout(states.shape[1], lags, action_labels=((),) * actions.shape[1])
    return steps_of(records, layout, column_names("state", None, None, layout.named), None, notes)


def _opened(dataset: Any) -> Any:
    if hasattr(dataset, "iterate_episodes"):
        return dataset
    if not isinstance(dataset, str | os.PathLike):
        raise InputError(
            f"dataset is a {type(dataset).__name__}. Give a MinariDataset, its id or its folder."
        )
    import minari

    folders = [
        Path(dataset, "data"),
        Path(dataset),
        minari.storage.get_dataset_path(os.fspath(dataset)) / "data",
    ]
    folder = next((each for each in folders if (each / _METADATA).is_file()), None)
    if folder is None:
        raise InputError(
            f"There is no Minari data set {dataset} on this machine. udrl downloads nothing: fetch it with "
            "`minari download`, or give its folder."
        )
    metadata = json.loads((folder / _METADATA).read_bytes())
    if "observation_space" not in metadata or "action_space" not in metadata:
        raise InputError(
            f"{folder / _METADATA} lists no spaces, so Minari would run the code that it names to find them. If you "
            "trust it, open it with Minari yourself, and give that to Transitions.from_minari."
        )
    if (version := metadata["minari_version"]) not in minari.supported_dataset_versions:
        raise InputError(
            f"Minari {version} wrote {dataset}, and this machine's Minari {minari.__version__} cannot read that. "
            f"Upgrade Minari, or install the version that wrote it."
        )
    return minari.MinariDataset(folder)
