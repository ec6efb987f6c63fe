"""A family of models: how one is chosen, made, simulated and saved. See docs/extending/family.md."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, Self, TypeVar

import numpy as np
from torch import nn

from udrl.errors import InputError
from udrl.learned.common.angles import Angles
from udrl.learned.common.predictor import Predictor
from udrl.learned.common.system import LearnedSystem
from udrl.learned.data.transitions import Transitions

Statistics = dict[str, np.ndarray]


@dataclass(frozen=True)
class Options:
    """The arguments of `fit_dynamics` that shape an untrained model."""

    module: nn.Module | None
    hidden: Sequence[int]
    bounds: tuple[Any, Any] | None
    angles: Angles = field(default_factory=Angles)


class Family(Predictor):
    """The class is a family, and an instance is one model of it. Only `kind` and `law` are required.

    The methods stand in the order in which `fit_dynamics` calls them.

    Attributes:
        kind: the family's name in `fit_dynamics`, in reports and in saved files.
        takes: which of "angles", "bounds", "ensemble" and "module" it accepts. The others are refused.
        is_fallback: whether `kind="auto"` tries it when the preferred family has a fault.
        matches_values: whether its long run has the log's values by construction, so that they are no test of it.
        needs_numbers: whether it refuses a state column of text, whose codes have no order.
        format_version: of the first saved format that could hold it.
        units: the `statistics` that give the weights their meaning, which a fit that starts from it keeps.
        statistics: arrays that are read from the data before training, and saved with the weights.
    """

    kind: ClassVar[str]
    takes: ClassVar[tuple[str, ...]] = ()
    is_fallback: ClassVar[bool] = False
    needs_numbers: ClassVar[bool] = False
    format_version: int = 1
    units: ClassVar[tuple[str, ...]] = ()

    def __init__(self, statistics: Statistics) -> None:
        super().__init__()
        self.statistics = statistics

    @classmethod
    def preference(cls, data: Transitions) -> float:
        """`kind="auto"` tries the highest first. By default it must be asked for by name."""
        return -math.inf

    @classmethod
    def prepared(cls, data: Transitions, rng: np.random.Generator) -> Transitions:
        """The steps to train on, row for row. Raises `InputError` if the family cannot describe them."""
        return data

    @classmethod
    def targets(cls, data: Transitions, options: Options, rng: np.random.Generator) -> Transitions:
        """`prepared`, for a family that needs the options there."""
        return cls.prepared(data, rng)

    @classmethod
    def describe(cls, data: Transitions) -> Statistics:
        """The `statistics` of these steps."""
        return {}

    @classmethod
    def untrained(cls, data: Transitions, options: Options) -> Self:
        """Where training starts."""
        return cls(cls.describe(data))

    def resumed(self, fresh: Self) -> Self:
        """A copy that describes the same data as the untrained `fresh`, or that one if the weights do not fit it."""
        old, new = self.statistics, fresh.statistics
        kept = {
            name: old[name]
            for name in self.units
            if name in old.keys() & new and old[name].shape == new[name].shape
        }
        model = self.restored(new | kept, self.settings(), None)
        shapes = [
            {name: weight.shape for name, weight in each.state_dict().items()} for each in (self, model)
        ]
        if shapes[0] != shapes[1]:
            return fresh
        model.load_state_dict(self.state_dict())
        return model

    def options(self) -> Options:
        """Those that a fit which starts from it has."""
        return Options(None, self.settings().get("hidden", ()), None, self.angles)

    def simplified(self, data: Transitions, rng: np.random.Generator) -> Self:
        """After training on `data`: itself, or a simpler model, of which `fresh` copies are trained."""
        return self

    def fresh(self) -> Self:
        """An untrained model with the same statistics."""
        return type(self)(self.statistics)

    @classmethod
    def averaged(cls, models: Sequence[Self]) -> Self:
        """One model from those that were trained. There are several only if it takes "ensemble"."""
        [only] = models
        return only

    def settle(self, data: Transitions) -> None:
        """A last adjustment of the averaged model to all of the steps."""

    def separated(self) -> list[Self]:
        """The reverse of `averaged`."""
        return [self]

    def system_type(self, data: Transitions) -> type[LearnedSystem]:
        """What simulates the model, and couples two copies of it."""
        return LearnedSystem

    def torch_module(self) -> nn.Module:
        """What users see as `DynamicsModel.module`."""
        return self

    def settings(self) -> dict[str, Any]:
        """What `restored` needs besides the statistics, as JSON."""
        return {}

    @classmethod
    def restored(cls, statistics: Statistics, settings: dict[str, Any], module: nn.Module | None) -> Self:
        """A model that the saved weights fit into."""
        return cls(statistics)


FAMILIES: dict[str, type[Family]] = {}
_SomeFamily = TypeVar("_SomeFamily", bound=Family)


def register(family: type[_SomeFamily]) -> type[_SomeFamily]:
    """A class decorator that lets `fit_dynamics` and `DynamicsModel.load` find a family by its `kind`."""
    kind = getattr(family, "kind", None)
    if not isinstance(kind, str) or kind == "auto":
        raise InputError(f"{family.__name__}.kind is {kind!r}. Set it to a name other than 'auto'.")
    holder = FAMILIES.get(kind, family)
    # A notebook may define the same class again.
    if (holder.__module__, holder.__name__) != (family.__module__, family.__name__):
        raise InputError(
            f"{holder.__name__} and {family.__name__} both have the kind {kind!r}. Change yours."
        )
    FAMILIES[kind] = family
    return family
