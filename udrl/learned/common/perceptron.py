"""Families whose law is computed from the average output of one or more perceptrons."""

import copy
import itertools
from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Self, cast

import numpy as np
import torch
from torch import Tensor, nn

from udrl.learned.common.family import Family, Options, Statistics
from udrl.learned.common.features import Features
from udrl.learned.data.transitions import Transitions

#: From the gradient in some outputs to the gradient in their inputs.
Pullback = Callable[[np.ndarray], np.ndarray]


class Correction(nn.Module):
    """A further last layer that stays at zero. A report's error from finite data is that of fitting it.

    It reads the last hidden layer, but passes no gradient back to it. Otherwise the interval of a hidden weight's
    derivative would also hold the doubt about what that weight does, which says nothing about the real system.

    It reads the squares of the inputs too. A derivative depends on the curvature of the step, and hidden layers
    that stopped training early may be unable to express it.
    """

    def __init__(self, inputs: int, hidden: int, outputs: int) -> None:
        super().__init__()
        self.head = nn.Parameter(torch.zeros(hidden, outputs, dtype=torch.float32))
        self.squares = nn.Parameter(torch.zeros(inputs, outputs, dtype=torch.float32))

    def forward(self, features: Tensor, hidden: Tensor) -> Tensor:
        return hidden.detach() @ self.head + features[:, : len(self.squares)].square() @ self.squares


class Perceptron(nn.Module):
    """outputs = skip(features) + head(body(features)), which starts at zero.

    `constants` are further outputs that do not depend on the input.
    """

    def __init__(self, inputs: int, hidden: Sequence[int], outputs: int, constants: int = 0) -> None:
        super().__init__()
        sizes = [inputs, *hidden]
        layers = ((nn.Linear(*shape), nn.Tanh()) for shape in itertools.pairwise(sizes))
        self.body = nn.Sequential(*itertools.chain.from_iterable(layers))
        self.head = nn.Parameter(torch.zeros(sizes[-1], outputs))
        self.skip = nn.Parameter(torch.zeros(inputs, outputs))
        self.bias = nn.Parameter(torch.zeros(outputs))
        self.constants = nn.Parameter(torch.zeros(constants)) if constants else None
        self.correction: Correction | None = None
        self.float()  # whatever torch's default is

    def forward(self, features: Tensor) -> Tensor:
        hidden = self.body(features)
        outputs = hidden @ self.head + features @ self.skip + self.bias
        if (
            self.correction is not None and torch.is_grad_enabled()
        ):  # it is zero, so only its gradient matters
            outputs = outputs + self.correction(features, hidden)
        return outputs

    def in_numpy(self, features: np.ndarray) -> tuple[np.ndarray, Pullback]:
        """The same in NumPy, and a function from slopes in the outputs to slopes in the features."""
        *layers, head, skip, bias = (
            each.detach().numpy() for each in (*_weights_of(self.body), self.head, self.skip, self.bias)
        )
        values = [features]
        for weight, offset in zip(layers[::2], layers[1::2], strict=True):
            values.append(np.tanh(values[-1] @ weight.T + offset))

        def pull(slopes: np.ndarray) -> np.ndarray:
            inner = slopes @ head.T
            for weight, value in zip(layers[-2::-2], values[:0:-1], strict=True):
                inner = (inner * (1 - value**2)) @ weight
            return inner + slopes @ skip.T

        return values[-1] @ head + features @ skip + bias, pull


def _weights_of(body: nn.Sequential) -> list[Tensor]:
    """`parameters()` takes several times as long."""
    return [each for layer in body if isinstance(layer, nn.Linear) for each in (layer.weight, layer.bias)]


class PerceptronFamily(Family):
    """Brings `hidden`, ensembles and saving. `describe` must include the `input_statistics`."""

    takes: ClassVar[tuple[str, ...]] = ("ensemble",)
    prior_precision = 1.0

    def __init__(self, statistics: Statistics, hidden: Sequence[int], size: int = 1) -> None:
        super().__init__(statistics)
        self.hidden, self.features = tuple(hidden), Features(statistics)
        self.members = nn.ModuleList(self.new_member() for _ in range(size))

    @abstractmethod
    def new_member(self) -> Perceptron:
        """An untrained perceptron. Only `statistics`, `hidden` and `features` are set by then."""

    def outputs(self, features: Tensor) -> Tensor:
        """The members' average."""
        # The body runs in float32, which is twice as fast. Sums in the data's units need float64.
        outputs = [member(features.float()) for member in self.members]
        average = outputs[0] if len(outputs) == 1 else torch.stack(outputs).mean(dim=0)
        return average.double()

    def outputs_in_numpy(self, features: np.ndarray) -> tuple[np.ndarray, Pullback]:
        """The same in NumPy, as `Perceptron.in_numpy` gives it."""
        found = [cast(Perceptron, member).in_numpy(features.astype(np.float32)) for member in self.members]

        def pull(slopes: np.ndarray) -> np.ndarray:
            return np.mean([each(slopes) for _, each in found], axis=0)

        return np.asarray(sum(outputs for outputs, _ in found) / len(found), np.float64), pull

    @classmethod
    def untrained(cls, data: Transitions, options: Options) -> Self:
        return cls(cls.describe(data), options.hidden)

    def fresh(self) -> Self:
        return type(self)(self.statistics, self.hidden)

    @classmethod
    def averaged(cls, models: Sequence[Self]) -> Self:
        return models[0]._with_members([model.members[0] for model in models])

    def separated(self) -> list[Self]:
        if len(self.members) == 1:
            return [self]
        return [self._with_members([member]) for member in self.members]

    def settings(self) -> dict[str, Any]:
        return {"hidden": self.hidden, "members": len(self.members)}

    @classmethod
    def restored(cls, statistics: Statistics, settings: dict[str, Any], module: nn.Module | None) -> Self:
        return cls(statistics, settings["hidden"], settings["members"])

    def fitted_weights(self) -> list[nn.Parameter]:
        return list(self.members.parameters())

    def with_auxiliary_weights(self) -> Self:
        shared = {id(weight): weight for weight in self.parameters()}
        model = copy.deepcopy(self, shared)
        # One member's last layer can move the average anywhere that it can move that member.
        first = cast(Perceptron, model.members[0])
        first.correction = Correction(len(self.features.low), *first.head.shape)
        return model

    def auxiliary_weights(self) -> list[nn.Parameter]:
        return [weight for name, weight in self.named_parameters() if ".correction." in name]

    def output_weights(self) -> list[str]:
        # The family's own parameters, outside its perceptrons, are slopes that stay at zero.
        slopes = [name for name, _ in self.named_parameters(recurse=False)]
        return [*self.affine_weights(), *slopes, "members.0.correction.head", "members.0.correction.squares"]

    def affine_weights(self) -> list[str]:
        present = dict(self.named_parameters())
        names = ("members.0.bias", "members.0.constants", "members.0.skip")
        return [name for name in names if name in present]

    def _with_members(self, members: Sequence[nn.Module]) -> Self:
        model = copy.deepcopy(self)
        model.members = nn.ModuleList(members)
        return model
