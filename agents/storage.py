"""The saved form of an agent: its settings and spaces as JSON, and its tensors as plain arrays."""

import io
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from gymnasium import spaces

from udrl.errors import InputError
from udrl.support.files import PathLike, read_archive, write_archive

KIND, FORMAT_VERSION = "UnbiasedPG agent", 1


class Saved(NamedTuple):
    settings: dict[str, Any]  # the constructor's arguments
    progress: dict[str, int]  # counters, by attribute name
    origin: dict[str, Any] | None  # the id and options that `gym.make` was given, if they are plain data
    observation_space: spaces.Space
    action_space: spaces.Space
    weights: dict[str, torch.Tensor]
    adam: dict[int, dict[str, torch.Tensor]]  # by the parameter's position


def write(path: PathLike | io.IOBase, saved: Saved) -> None:
    config: dict[str, Any] = {"settings": saved.settings, "progress": saved.progress, "origin": saved.origin}
    arrays = {f"weights/{name}": tensor.numpy() for name, tensor in saved.weights.items()}
    arrays |= {
        f"adam/{i}/{name}": tensor.numpy()
        for i, state in saved.adam.items()
        for name, tensor in state.items()
    }
    for name, space in (("observation_space", saved.observation_space), ("action_space", saved.action_space)):
        config[name] = type(space).__name__
        fields = {"Box": ("low", "high"), "Discrete": ("n",), "MultiDiscrete": ("nvec",)}[config[name]]
        arrays |= {f"{name}/{field}": np.asarray(getattr(space, field)) for field in fields}
    if not isinstance(path, io.IOBase) and not Path(path).suffix:
        path = f"{path}.zip"
    write_archive(path, KIND, FORMAT_VERSION, config, arrays)


def read(path: PathLike | io.IOBase) -> Saved:
    if not isinstance(path, io.IOBase) and not Path(path).is_file() and Path(f"{path}.zip").is_file():
        path = f"{path}.zip"
    config, arrays = read_archive(path, KIND, FORMAT_VERSION)

    def under(prefix: str) -> dict[str, np.ndarray]:
        return {name.removeprefix(prefix): array for name, array in arrays.items() if name.startswith(prefix)}

    try:
        adam: dict[int, dict[str, torch.Tensor]] = {}
        for key, array in under("adam/").items():
            position, name = key.split("/")
            adam.setdefault(int(position), {})[name] = torch.tensor(array)
        return Saved(
            dict(config["settings"]),
            {name: int(config["progress"][name]) for name in ("num_timesteps", "_n_updates")},
            config["origin"],
            _space(config["observation_space"], under("observation_space/")),
            _space(config["action_space"], under("action_space/")),
            {name: torch.tensor(array) for name, array in under("weights/").items()},
            adam,
        )
    except (AssertionError, KeyError, TypeError, ValueError) as error:
        raise damaged(path, error) from error


def damaged(path: object, error: Exception) -> InputError:
    return InputError(f"{path} is damaged ({error!r}). Give a file written by UnbiasedPG.save().")


def _space(kind: str, fields: dict[str, np.ndarray]) -> spaces.Space:
    if kind == "Discrete":
        return spaces.Discrete(int(fields["n"]))
    if kind == "MultiDiscrete":
        return spaces.MultiDiscrete(fields["nvec"])
    return spaces.Box(fields["low"], fields["high"], dtype=fields["low"].dtype.type)
