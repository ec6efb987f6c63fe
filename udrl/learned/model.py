"""A fitted model of a system's step, with the data that it rests on."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import nn

from udrl.errors import InputError
from udrl.estimators.results import Gradient
from udrl.learned.backtest.paths import Paths, simulate
from udrl.learned.backtest.result import BackTest
from udrl.learned.common.angles import Angles
from udrl.learned.common.family import Family
from udrl.learned.common.memory import advanced, held, more_state
from udrl.learned.data.transitions import Transitions
from udrl.learned.families import known_families
from udrl.learned.families.module import UserModule
from udrl.learned.families.module_reading import INPUTS, OUTPUTS, PREDICTIONS, Reading, likely_inputs
from udrl.learned.fitting.calibration import Calibration, calibrate
from udrl.learned.fitting.procedure import check_data
from udrl.learned.labelling import by_layer, by_weight
from udrl.learned.logged_policy import LoggedPolicy
from udrl.support.archives import read_archive, write_archive
from udrl.support.autograd import count_entries, ordinary_torch
from udrl.support.files import PathLike
from udrl.support.validation import one_of, seed_sequence, whole_number

# Version 2 has lags, a clock, labels or bins, and version 3 angles, walls, seasons or a pretrained module. A model is
# saved as the first version that can hold it.
_ARCHIVE_KIND, _LAYOUT_VERSION, _FORMAT_VERSION = "dynamics model", 2, 3
_KIND_KEY = "network"  # where a saved file names its family


class DynamicsModel:
    """The law of the next state given a state and an action. `fit_dynamics`, `from_module` and `load` make one.

    Attributes:
        data: the `Transitions` that it was fitted to.
        calibration: how well it predicts held-out steps.
        choice: if `kind="auto"` compared two families, a sentence on why it took this one. Otherwise None.

    Example:
        ```python
        import numpy as np

        from udrl.learned import Transitions, fit_dynamics

        path = np.random.default_rng(0).normal(size=200)
        model = fit_dynamics(Transitions(path[:-1], None, path[1:]), max_epochs=0, seed=0)
        print(model.sample([0.0, 1.0], seed=0))
        print(model.log_density([0.0], None, [0.5]))
        ```
    """

    def __init__(self, network: Family, data: Transitions, calibration: Calibration) -> None:
        self._family, self.data, self.calibration = network.eval(), data, calibration
        self.choice: str | None = None
        self._paths_by_weights: dict[bytes, Paths | None] = {}

    @classmethod
    @ordinary_torch()
    def from_module(
        cls,
        module: nn.Module | Sequence[nn.Module],
        data: Transitions,
        output: str = "mean_logvar",
        *,
        predicts: str | None = None,
        inputs: str | None = None,
        copies: int | None = None,
        angles: Any = None,
    ) -> "DynamicsModel":
        """Your own trained network, as it is. It is not copied, so a gradient's `backward()` fills its `.grad`.

        It gets batches in the data's units, in evaluation mode. In an ensemble, each step is that of a member
        picked at random.

        Args:
            module: a torch module, or a list of them for an ensemble. One that returns [members, batch, columns] is
                an ensemble too.
            data: at least 50 steps, usually those that it was trained on. The intervals rest on them.
            output: "mean_logvar" for a pair of tensors, or the two side by side in one; "distribution" for a torch
                distribution; or "mean" for a tensor, to which Gaussian noise like its residuals is added.
            predicts: "next_state" or "change". By default, whichever clearly fits the data.
            inputs: "separate" for `module(states, actions)`, or "joined" for one tensor of both. By default,
                what its signature asks for.
            copies: for an ensemble that wants its inputs once for each member, how many there are.
            angles: as in `fit_dynamics`.

        Returns:
            The model. Its `calibration` is from these steps, which the network may have been trained on.

        Raises:
            InputError: if the module fails on the data, or does not return what `output` says.
            UnsupportedError: if an ensemble, or a model with angles, has a distribution that is not normal.

        Example:
            ```python
            import numpy as np
            import torch

            from udrl.learned import DynamicsModel, Transitions

            path = np.random.default_rng(0).normal(size=200)
            network = torch.nn.Linear(1, 1)
            data = Transitions(path[:-1], None, path[1:])
            print(DynamicsModel.from_module(network, data, output="mean", predicts="next_state"))
            ```
        """
        check_data(data)
        module, declared = _one_module(module), Angles.declared(data, angles)
        if predicts is not None:
            one_of("predicts", predicts, PREDICTIONS)
        copies = None if copies is None else whole_number("copies", copies)
        reading, failures = Reading(one_of("output", output, OUTPUTS), copies=copies), []
        for way in likely_inputs(module) if inputs is None else [one_of("inputs", inputs, INPUTS)]:
            try:
                family = UserModule.pretrained(module, data, replace(reading, inputs=way), declared, predicts)
            except InputError as error:
                failures.append(error)
            else:
                rng = np.random.default_rng(0)
                return cls(family, data, calibrate(family, data, rng.permutation(len(data)), rng))
        raise failures[0]

    def __repr__(self) -> str:
        count = count_entries(self.parameters())
        return f"DynamicsModel({self.kind}, {count:,} weights, fitted to {self.data})"

    @property
    def kind(self) -> str:
        """The name of its family, such as "gaussian", "categorical", "binned" or "module"."""
        return self._family.kind

    @property
    def module(self) -> nn.Module:
        """The torch module that holds the weights."""
        return self._family.torch_module()

    @property
    def members(self) -> list["DynamicsModel"]:
        """Each member of an ensemble as a model of its own. They carry the ensemble's calibration."""
        members = self._family.separated()
        if len(members) == 1:
            return [self]
        return [DynamicsModel(member, self.data, self.calibration) for member in members]

    def parameters(self) -> Iterator[nn.Parameter]:
        """The trainable weights.

        Returns:
            The tensors, in the order of a report's `gradient`.
        """
        return iter(self._family.weights())

    def labelled(self, gradient: Gradient, by: str = "weight") -> pd.DataFrame:
        """A gradient in the weights as a table, with Monte Carlo errors in the `_stderr` columns.

        Args:
            gradient: a report's, or that of `closed_loop(LearnedEnv(...), policy, wrt="dynamics")`.
            by: "weight" gives a row like "net.0.weight[3, 1]" for each, with its `derivative`. "layer" gives a row
                for each submodule, with its number of `weights`, the `sum` and the `norm` of its entries, and the
                derivative in the log of a factor on all of them, `scaling`.

        Returns:
            The table, in the order of `parameters()`.

        Raises:
            InputError: if the gradient is not in this model's weights.
        """
        weights = {name: each for name, each in self.module.named_parameters() if each.requires_grad}
        if list(map(id, getattr(gradient, "parameters", ()))) != list(map(id, weights.values())):
            raise InputError(
                "The gradient is not in this model's weights. Give a report's, or one with wrt=\"dynamics\"."
            )
        return (by_weight if one_of("by", by, ["weight", "layer"]) == "weight" else by_layer)(
            weights, gradient
        )

    def sample(self, states: Any, actions: Any = None, seed: int | None = None) -> np.ndarray:
        """Take one step from each row.

        Returns:
            The next states, [rows, state columns].

        Raises:
            InputError: if a value is not finite, or the columns are not as many as the data's.
        """
        steps = self._checked(states, actions, states)
        law = self._family.frozen_law(steps.states, steps.controls)
        return advanced(
            self.data.layout, steps.states, law.sample(np.random.default_rng(seed_sequence(seed)))
        )

    def log_density(self, states: Any, actions: Any, next_states: Any) -> torch.Tensor:
        """log p(next state | state, action).

        Returns:
            One number per row, differentiable in the weights.

        Raises:
            InputError: if a value is not finite, or the columns are not as many as the data's.
        """
        steps, layout = self._checked(states, actions, next_states), self.data.layout
        reached = held(layout, steps.states, steps.next_states)
        log_densities = self._family(*map(torch.from_numpy, (steps.states, steps.controls, reached)))
        follows = (advanced(layout, steps.states, reached) == steps.next_states).all(axis=1)
        return torch.where(torch.from_numpy(follows), log_densities, -torch.inf)

    def save(self, path: PathLike) -> None:
        """Write the weights and the data, which reports need, to one file that `load` reads.

        Raises:
            InputError: if the file cannot be written.
        """
        config = {_KIND_KEY: self.kind, "calibration": self.calibration.to_dict(), **self._family.settings()}
        config["choice"] = self.choice
        version = max(self._family.format_version, 1 if self.data.layout.is_plain else _LAYOUT_VERSION)
        groups = {
            "data": self.data._arrays(),
            "weights": {name: weight.numpy() for name, weight in self._family.state_dict().items()},
            "statistics": self._family.statistics,
        }
        arrays = {
            f"{group}/{name}": array for group, named in groups.items() for name, array in named.items()
        }
        write_archive(path, _ARCHIVE_KIND, version, config, arrays)

    @classmethod
    @ordinary_torch()
    def load(cls, path: PathLike, module: nn.Module | None = None) -> "DynamicsModel":
        """Read a saved model. No code is stored, so one fitted with your own module needs a like `module`.

        Returns:
            The model, with its data and calibration.

        Raises:
            InputError: if the file is missing, damaged or of an unknown family, or `module` does not fit it.

        Example:
            ```python
            import numpy as np

            from udrl.learned import DynamicsModel, Transitions, fit_dynamics

            path = np.random.default_rng(0).normal(size=200)
            model = fit_dynamics(Transitions(path[:-1], None, path[1:]), max_epochs=0, seed=0)
            model.save("model.zip")
            print(DynamicsModel.load("model.zip"))
            ```
        """
        config, arrays = read_archive(path, _ARCHIVE_KIND, _FORMAT_VERSION)
        family = _saved_family(path, config.get(_KIND_KEY), module)

        def group(name: str) -> dict[str, np.ndarray]:
            prefix = f"{name}/"
            return {
                key.removeprefix(prefix): value for key, value in arrays.items() if key.startswith(prefix)
            }

        module = None if module is None else _one_module(module)
        try:
            with torch.random.fork_rng(devices=[]):
                fitted = family.restored(group("statistics"), config, module)
            fitted.load_state_dict({name: torch.tensor(value) for name, value in group("weights").items()})
            data = Transitions._from_arrays(group("data"))
            names = data.state_names[: data.layout.named]
            calibration = Calibration.from_dict(names, config["calibration"])
            model = cls(fitted, data, replace(calibration, advice=more_state(data.layout)))
        except (AttributeError, LookupError, MemoryError, TypeError, ValueError, RuntimeError) as error:
            cause = "is damaged" if module is None else "does not fit this module"
            raise InputError(f"{path} {cause}: {error}") from error
        model.choice = None if config.get("choice") is None else str(config["choice"])
        return model

    @cached_property
    def _logged_policy(self) -> LoggedPolicy:
        return LoggedPolicy(self.data, self._family.coarsened(self.data.states))

    def _paths(self) -> Paths | None:
        """Under the log's own policy, for a back-test. They have a fixed seed, and last until a weight changes."""
        weights = b"".join(weight.detach().numpy().tobytes() for weight in self._family.state_dict().values())
        if weights not in self._paths_by_weights:
            policy = None if self.data.actions is None else self._logged_policy
            self._paths_by_weights = {
                weights: simulate(self._family, self.data, policy, np.random.default_rng(0))
            }
        return self._paths_by_weights[weights]

    def _backtest(self) -> BackTest:
        return BackTest.of(self.data, self._paths(), self._family.matches_values)

    def _checked(self, states: Any, actions: Any, next_states: Any) -> Transitions:
        steps = Transitions(states, actions, next_states)
        given = steps.states.shape[1], steps.controls.shape[1]
        wanted = self.data.states.shape[1], self.data.controls.shape[1]
        if given != wanted:
            raise InputError(
                f"Got {given[0]} state and {given[1]} action columns. Give a batch with one row per step, "
                f"{wanted[0]} state and {wanted[1]} action columns."
            )
        return steps


def _one_module(module: Any) -> nn.Module:
    members = list(module) if isinstance(module, list | tuple | nn.ModuleList) else [module]
    if not members or not all(isinstance(each, nn.Module) and list(each.parameters()) for each in members):
        raise InputError(f"module={module!r} must be a torch.nn.Module with weights, or a list of them.")
    return module if isinstance(module, nn.Module) else nn.ModuleList(members)


def _saved_family(path: PathLike, kind: Any, module: nn.Module | None) -> type[Family]:
    if not isinstance(kind, str):
        raise InputError(f"{path} is damaged: it does not name its kind of model.")
    family = known_families().get(kind)
    if family is None:
        fix = "Import the code that registers that family, or upgrade udrl."
    elif "module" in family.takes and module is None:
        fix = "Pass a module like the one it was fitted with."
    elif "module" not in family.takes and module is not None:
        fix = "Leave out module."
    else:
        return family
    raise InputError(f"{path} holds a model of the kind {kind!r}. {fix}")
