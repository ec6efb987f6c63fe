"""A fitted model of a system's step, with the data that it rests on."""

import copy
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import nn

from udrl.errors import InputError
from udrl.learned.calibration import Calibration
from udrl.learned.categorical import CategoricalNetwork
from udrl.learned.custom import ModuleNetwork
from udrl.learned.data.transitions import Transitions
from udrl.learned.gaussian import GaussianNetwork
from udrl.learned.networks import EnsembleNetwork, Network
from udrl.support.files import PathLike, read_archive, write_archive
from udrl.support.validation import seed_sequence

NETWORKS: dict[str, type[EnsembleNetwork]] = {"gaussian": GaussianNetwork, "categorical": CategoricalNetwork}
_ARCHIVE_KIND, _FORMAT_VERSION = "dynamics model", 1


class DynamicsModel:
    """The law of the next state given a state and an action. `fit_dynamics` and `load` make one."""

    def __init__(self, network: Network, data: Transitions, calibration: Calibration) -> None:
        self._network, self.data, self.calibration = network.eval(), data, calibration

    def __repr__(self) -> str:
        count = sum(weight.numel() for weight in self.parameters())
        return f"DynamicsModel({self.kind}, {count:,} weights, fitted to {self.data})"

    @property
    def kind(self) -> str:
        """ "gaussian", "categorical" or "module"."""
        return self._network.kind if isinstance(self._network, EnsembleNetwork) else "module"

    @property
    def module(self) -> nn.Module:
        """The torch module that holds the weights."""
        return self._network.module if isinstance(self._network, ModuleNetwork) else self._network

    @property
    def members(self) -> list["DynamicsModel"]:
        """Each member of an ensemble as a model of its own. They carry the ensemble's calibration."""
        network = self._network
        if not isinstance(network, EnsembleNetwork) or len(network.members) == 1:
            return [self]
        return [
            DynamicsModel(network.with_members([one]), self.data, self.calibration) for one in network.members
        ]

    def parameters(self) -> Iterator[nn.Parameter]:
        """The trainable weights, in the order of a report's `gradient`."""
        return (weight for weight in self._network.parameters() if weight.requires_grad)

    def sample(self, states: Any, actions: Any = None, seed: int | None = None) -> np.ndarray:
        """One next state for each row."""
        steps = self._checked(states, actions, states)
        return self._network.frozen_law(steps.states, steps.controls).sample(
            np.random.default_rng(seed_sequence(seed))
        )

    def log_density(self, states: Any, actions: Any, next_states: Any) -> torch.Tensor:
        """log p(next state | state, action) of each row, differentiable in the weights."""
        steps = self._checked(states, actions, next_states)
        return self._network(*map(torch.from_numpy, (steps.states, steps.controls, steps.next_states)))

    def save(self, path: PathLike) -> None:
        """Write the weights and the data, which reports need, to one file."""
        network = self._network
        config: dict[str, Any] = {"network": self.kind, "calibration": self.calibration.to_dict()}
        groups = {
            "data": self.data._arrays(),
            "weights": {k: v.numpy() for k, v in network.state_dict().items()},
        }
        if isinstance(network, EnsembleNetwork):
            config |= {"hidden": network.hidden, "members": len(network.members)}
            groups["statistics"] = network.statistics
        arrays = {
            f"{group}/{name}": array for group, named in groups.items() for name, array in named.items()
        }
        write_archive(path, _ARCHIVE_KIND, _FORMAT_VERSION, config, arrays)

    @classmethod
    def load(cls, path: PathLike, module: nn.Module | None = None) -> "DynamicsModel":
        """Read a saved model. No code is stored, so one fitted with your own module needs a like `module`."""
        config, arrays = read_archive(path, _ARCHIVE_KIND, _FORMAT_VERSION)
        if (config.get("network") == "module") != (module is not None):
            fix = "Pass a module like the one it was fitted with." if module is None else "Leave out module."
            raise InputError(f"{path} holds a network of the kind {config.get('network')!r}. {fix}")

        def group(name: str) -> dict[str, np.ndarray]:
            prefix = f"{name}/"
            return {
                key.removeprefix(prefix): value for key, value in arrays.items() if key.startswith(prefix)
            }

        try:
            network: Network
            if module is not None:
                network = ModuleNetwork(copy.deepcopy(module))
            else:
                with torch.random.fork_rng(devices=[]):
                    network = NETWORKS[config["network"]](
                        group("statistics"), config["hidden"], config["members"]
                    )
            network.load_state_dict({name: torch.tensor(value) for name, value in group("weights").items()})
            data = Transitions._from_arrays(group("data"))
            return cls(network, data, Calibration.from_dict(data.state_names, config["calibration"]))
        except (KeyError, TypeError, ValueError, RuntimeError) as error:
            cause = "is damaged" if module is None else "does not fit this module"
            raise InputError(f"{path} {cause}: {error}") from error

    def _checked(self, states: Any, actions: Any, next_states: Any) -> Transitions:
        steps = Transitions(states, actions, next_states)
        found, wanted = ((one.states.shape[1], one.controls.shape[1]) for one in (steps, self.data))
        if found != wanted:
            raise InputError(
                f"Got {found[0]} state and {found[1]} action columns. Give a batch with one row per step, "
                f"{wanted[0]} state and {wanted[1]} action columns."
            )
        return steps
