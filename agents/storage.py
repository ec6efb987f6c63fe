"""The saved form of an agent: its settings and spaces as JSON, and its tensors as plain arrays."""

import io
import json
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from gymnasium import spaces
from torch import nn

from udrl.errors import InputError
from udrl.support.archives import read_archive, write_archive
from udrl.support.files import PathLike
from udrl.support.flat import Interface
from udrl.support.spaces import box

KIND, FORMAT_VERSION = "UnbiasedPG agent", 5
_ALWAYS_SAVED = ("estimator", "batch_size", "max_kl", "backend", "n_jobs", "verbose", "seed", "policy_kwargs")
#: The constructor's arguments that are saved as the agent holds them. Early files lack the last three.
SETTINGS = (*_ALWAYS_SAVED, "tensorboard_log", "start", "max_steps")
_REQUIRED_SETTINGS = (*_ALWAYS_SAVED, "policy", "learning_rate")
KNOWN_SETTINGS = (*SETTINGS, "policy", "learning_rate")
#: What the last call of `learn` did. Files before version 4 do not say.
ACCOUNT = ("method", "reason", "summary")
#: The name under which a policy that is the user's own module is saved.
MODULE = "module"
# The key of what stands in a file for an option that is code.
_CODE = "code"
_ACTIVATIONS = {name: getattr(nn, name) for name in nn.modules.activation.__all__}


class MissingCodeError(InputError):
    """The file is sound, but the policy has code of the user's that was not handed back."""


class Saved(NamedTuple):
    settings: dict[str, Any]  # the constructor's arguments
    progress: dict[str, int]  # counters, by attribute name
    training: dict[str, str | None]
    origin: dict[str, Any] | None  # the id and options that `gym.make` was given, if they are plain data
    observation_space: spaces.Space
    action_space: spaces.Space
    weights: dict[str, torch.Tensor]
    adam: dict[int, dict[str, torch.Tensor]]  # by the parameter's position
    #: The positions that `adam` should have. Before version 5 they are all or none.
    trained: list[int] | None = None
    interface: Interface | None = None  # to an ordinary environment's own spaces


def write(path: PathLike | io.IOBase, saved: Saved) -> None:
    options = {name: _saved_option(value) for name, value in saved.settings["policy_kwargs"].items()}
    settings = saved.settings | {"policy_kwargs": options}
    config: dict[str, Any] = {"settings": settings, "progress": saved.progress, "origin": saved.origin}
    config |= {"training": saved.training, "trained": list(saved.adam)}
    config["interface"] = saved.interface and saved.interface.as_plain()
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
        if missing := [name for name in _REQUIRED_SETTINGS if name not in config["settings"]]:
            raise ValueError(f"it lacks the settings {missing}")
        origin = config["origin"]
        if origin is not None and not (isinstance(origin["id"], str) and isinstance(origin["options"], dict)):
            raise ValueError(f"its environment is {origin!r}")
        adam: dict[int, dict[str, torch.Tensor]] = {}
        for key, array in under("adam/").items():
            position, name = key.split("/")
            adam.setdefault(int(position), {})[name] = torch.tensor(array)
        weights = {name: torch.tensor(array) for name, array in under("weights/").items()}
        return Saved(
            dict(config["settings"]),
            {name: int(config["progress"][name]) for name in ("num_timesteps", "_n_updates")},
            {name: config.get("training", {}).get(name) for name in ACCOUNT},
            origin,
            _space(config["observation_space"], under("observation_space/")),
            _space(config["action_space"], under("action_space/")),
            weights if "trained" in config else with_later_buffers(weights),
            adam,
            config.get("trained"),
            config.get("interface") and Interface.from_plain(config["interface"]),
        )
    except (AssertionError, AttributeError, LookupError, OverflowError, TypeError, ValueError) as error:
        raise damaged(path, error) from error


def with_later_buffers(weights: dict[str, torch.Tensor]) -> dict[str, torch.Tensor]:
    """A policy's tensors from before version 5, with those that came then, at the values that change nothing."""
    added = {"sharpness": torch.ones(())}
    if "network.scale" in weights:
        added["network.limit"] = torch.tensor(np.inf)
    return added | weights


def policy_options(path: object, saved: dict[str, Any], given: dict[str, Any]) -> dict[str, Any]:
    """The saved `policy_kwargs`, with the given ones in their place. Those that are code must be given."""
    options = saved | given
    for name, value in options.items():
        if name in given or not (isinstance(value, dict) and _CODE in value):
            continue
        if value[_CODE] not in _ACTIVATIONS:
            raise MissingCodeError(
                f"{path} was saved with {name}={value[_CODE]}, which is code, and a saved agent keeps none. Hand it "
                f"back: UnbiasedPG.load(path, policy_kwargs={{{name!r}: ...}})."
            )
        options[name] = _ACTIVATIONS[value[_CODE]]
    return options


def _saved_option(value: Any) -> Any:
    """Plain data stays as it is. Of code, only the name is kept."""
    if any(value is each for each in _ACTIVATIONS.values()):
        return {_CODE: value.__name__}
    try:
        return json.loads(json.dumps(value, default=lambda number: number.tolist()))
    except (AttributeError, TypeError):
        return {_CODE: f"{value.__module__}.{value.__name__}" if isinstance(value, type) else repr(value)}


def check_tensors(saved: Saved, policy: torch.nn.Module) -> None:
    """Raise `ValueError` unless the saved tensors are this policy's, and Adam's for all of it or none."""
    if _shapes(saved.weights) != _shapes(policy.state_dict()):
        raise ValueError("its weights are not those of its network")
    if not all(saved.weights[name].isfinite().all() for name, _ in policy.named_parameters()):
        raise ValueError("its weights are not finite")
    wanted = {
        position: {"step": (), "exp_avg": parameter.shape, "exp_avg_sq": parameter.shape}
        for position, parameter in enumerate(policy.parameters())
    }
    found = {position: _shapes(state) for position, state in saved.adam.items()}
    if found and found != {position: wanted.get(position) for position in saved.trained or wanted}:
        raise ValueError("the optimizer's state is not whole")


def _shapes(tensors: dict[str, torch.Tensor]) -> dict[str, torch.Size]:
    return {name: tensor.shape for name, tensor in tensors.items()}


def damaged(path: object, error: Exception) -> InputError:
    return InputError(
        f"{path} is damaged ({type(error).__name__}: {error}). Give a file written by UnbiasedPG.save()."
    )


def _space(kind: str, fields: dict[str, np.ndarray]) -> spaces.Space:
    if kind == "Discrete":
        return spaces.Discrete(int(fields["n"]))
    if kind == "MultiDiscrete":
        return spaces.MultiDiscrete(fields["nvec"])
    return box(fields["low"], fields["high"], fields["low"].shape, fields["low"].dtype.type)
