"""A user's own torch module as the model."""

import copy
import math
import warnings
from dataclasses import asdict, dataclass, replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from udrl.core.sampling import draw
from udrl.errors import InputError, UdrlWarning, UnsupportedError
from udrl.learned.common.angles import Angles
from udrl.learned.common.family import Family, Options, Statistics, register
from udrl.learned.common.law import Law, Perturbations
from udrl.learned.common.memory import held_steps
from udrl.learned.common.settings import FITTING
from udrl.learned.common.system import LearnedSystem
from udrl.learned.data.transitions import Transitions
from udrl.learned.families.gaussian_law import (
    GaussianLaw,
    MixtureLaw,
    gaussian_perturbations,
    noise_of,
    unrolled_steps,
)
from udrl.learned.families.gaussian_system import GaussianSystem
from udrl.learned.families.module_correction import ModuleCorrection
from udrl.learned.families.module_reading import PREDICTIONS, Normals, Reading, listed


@dataclass(frozen=True)
class TorchLaw(Law):
    """Any distribution but a normal one."""

    distribution: Distribution
    dtype: torch.dtype
    states: Tensor
    origin: Tensor  # [batch, the columns that it draws]: what a draw is added to

    def log_density(self, next_states: Tensor) -> Tensor:
        return self._of_draws(self._draws(next_states))

    def log_density_anywhere(self, next_states: np.ndarray) -> np.ndarray:
        """Also outside the support, where torch raises an error or returns nonsense."""
        shape = self.distribution.batch_shape + self.distribution.event_shape
        values = self._draws(torch.tensor(next_states))
        support = self.distribution.support or torch.distributions.constraints.real
        possible = support.check(values.reshape(shape)).reshape(len(values), -1).all(dim=1)
        if not possible.all():
            stand_ins = torch.tensor(draw(self.distribution, np.random.default_rng(0)), dtype=self.dtype)
            values[~possible] = stand_ins[~possible]
        try:
            return torch.where(possible, self._of_draws(values), -math.inf).numpy()
        except ValueError as error:
            raise UnsupportedError(
                f"The module's {type(self.distribution).__name__} does not declare its true support, so two "
                "chains cannot be coupled. Use a distribution whose support is the same in every state."
            ) from error

    def sample(self, rng: np.random.Generator) -> np.ndarray:
        named = self.origin.numpy() + draw(self.distribution, rng)
        return np.hstack([named, self.states[:, named.shape[1] :].numpy()])

    def _draws(self, next_states: Tensor) -> Tensor:
        return (next_states[:, : self.origin.shape[1]] - self.origin).to(self.dtype)

    def _of_draws(self, draws: Tensor) -> Tensor:
        shape = self.distribution.batch_shape + self.distribution.event_shape
        return self.distribution.log_prob(draws.reshape(shape)).reshape(len(draws), -1).sum(dim=1).double()


@register
class UserModule(Family):
    """Normal distributions are recognized, and get the couplings and derivatives of a Gaussian model.

    It holds the module that it is given, and `member` picks one of an ensemble's.
    """

    kind = "module"
    takes = ("angles", "module")

    def __init__(
        self, statistics: Statistics, module: nn.Module, reading: Reading, member: int | None = None
    ) -> None:
        super().__init__(statistics)
        self.module, self.reading, self.member = module, reading, member
        self.angles, self.is_pretrained = Angles.from_arrays(statistics), "members" in statistics
        self.format_version = 3 if self.angles or self.is_pretrained else 1
        self.correction = ModuleCorrection(statistics) if "std" in statistics else None
        self.prior_precision = 0.0 if self.correction is None else 1.0

    @classmethod
    def describe(cls, data: Transitions) -> Statistics:
        return {} if data.layout.is_plain else {"named": np.array(data.layout.named)}

    @classmethod
    def untrained(cls, data: Transitions, options: Options) -> Self:
        module = options.module
        if not isinstance(module, nn.Module) or not any(each.requires_grad for each in module.parameters()):
            raise InputError(f"module={module!r} must be a torch.nn.Module with weights to fit.")
        return cls(cls.describe(data) | options.angles.arrays(), copy.deepcopy(module), Reading())

    @classmethod
    def pretrained(
        cls, module: nn.Module, data: Transitions, reading: Reading, angles: Angles, predicts: str | None
    ) -> Self:
        """The module as it is. The data show what it `predicts` if that is None, and its residuals."""
        # A cosine and a sine point the same way whether or not they are added to the last ones.
        flat = cls(cls.describe(data) | replace(angles, pairs=()).arrays(), module, reading).eval()
        reading = replace(reading, predicts=flat._what_it_predicts(_judged(data), predicts))
        statistics = cls(cls.describe(data) | angles.arrays(), module, reading).eval()._with_residuals(data)
        return cls(statistics, module, reading).eval()

    @classmethod
    def restored(cls, statistics: Statistics, settings: dict[str, Any], module: nn.Module | None) -> Self:
        if not isinstance(module, nn.Module):
            raise InputError(f"module={module!r} must be a torch.nn.Module.")
        reading = Reading(**settings.get("reading", {}))
        return cls(statistics, copy.deepcopy(module), reading, settings.get("member"))

    def settings(self) -> dict[str, Any]:
        return {"reading": asdict(self.reading), "member": self.member} if self.is_pretrained else {}

    def options(self) -> Options:
        return replace(super().options(), module=self.module)

    def resumed(self, fresh: Self) -> Self:
        return copy.deepcopy(self)

    def settle(self, data: Transitions) -> None:
        if self.is_pretrained:
            self.statistics = self.eval()._with_residuals(data)

    def separated(self) -> list[Self]:
        count = int(self.statistics.get("members", 1))
        if count == 1 or self.member is not None:
            return [self]
        return [type(self)(self.statistics, self.module, self.reading, member) for member in range(count)]

    def torch_module(self) -> nn.Module:
        return self.module

    def auxiliary_weights(self) -> list[nn.Parameter]:
        return [] if self.correction is None else [self.correction.weights]

    def output_weights(self) -> list[str]:
        return super().output_weights() if self.correction is None else ["correction.weights"]

    def affine_weights(self) -> list[str]:
        return super().affine_weights() if self.correction is None else []

    def system_type(self, data: Transitions) -> type[LearnedSystem]:
        return GaussianSystem if self._is_normal(data) else LearnedSystem

    def perturbations(self, data: Transitions) -> Perturbations:
        return (
            gaussian_perturbations(data, self.angles)
            if self._is_normal(data)
            else super().perturbations(data)
        )

    def forward(self, states: Tensor, actions: Tensor, next_states: Tensor) -> Tensor:
        """In training, each member of an ensemble is fitted by itself."""
        law = self.law(states, actions)
        if self.training and isinstance(law, MixtureLaw):
            return law.by_member(next_states).mean(dim=0)
        return law.log_density(next_states)

    def law(self, states: Tensor, actions: Tensor) -> Law:
        output, origin = self._output(states, actions), self._origin(states, self.reading.predicts)
        if isinstance(output, Distribution):
            return TorchLaw(output, next(self.module.parameters()).dtype, states, origin)
        columns, (mean, std, mixing) = self._unrolled(output._replace(mean=output.mean + origin))
        members, count, size = mean.shape
        if std is None:
            std, mixing = (torch.tensor(self.statistics[name])[:, None] for name in ("std", "mixing"))
            std, mixing = std.expand(-1, count, -1), mixing.expand(-1, count, -1, -1)
        if self.correction is not None and torch.is_grad_enabled():  # it is zero, and only its slopes matter
            mean, std = self.correction(torch.cat([self.angles.embedded(states), actions], dim=1), mean, std)
        chosen = slice(None) if self.member is None else slice(self.member, self.member + 1)
        # A law under no_grad must hold no parameter, and a distribution may hold one as it is.
        mean, std = (each[chosen].flatten(0, 1).clone() for each in (mean, std))
        mixing = torch.eye(size, dtype=torch.float64) if mixing is None else mixing[chosen].flatten(0, 1)
        members = members if self.member is None else 1
        law = GaussianLaw(states.repeat(members, 1), columns, mean, std, mixing, self.angles)
        return law if members == 1 else MixtureLaw(law, members)

    def _output(self, states: Tensor, actions: Tensor) -> Normals | Distribution:
        if not self.training and any(each.training for each in listed(self.module)):
            self.module.eval()  # its owner may have gone on training it, and dropout is not the system's noise
        output = self.reading.of(self.module, states, actions, self._named(states))
        if self.angles and isinstance(output, Distribution):
            raise UnsupportedError(
                f"angles need a normal distribution, and not a {type(output).__name__}. Leave them out."
            )
        return output

    def _named(self, states: Tensor) -> int:
        return int(self.statistics.get("named", states.shape[1]))

    def _origin(self, states: Tensor, predicts: str) -> Tensor:
        return states[:, : self._named(states)] * (predicts == "change")

    def _unrolled(self, normals: Normals) -> tuple[Tensor, Normals]:
        """The modelled columns and their law. Of a cosine and a sine, only the part along the circle counts."""
        mean, std, mixing = normals
        columns = torch.from_numpy(self.angles.modelled(np.arange(mean.shape[2])))
        if not self.angles.pairs:
            return columns, normals
        unrolled = self.angles.unrolled(mean.flatten(0, 1)).view_as(mean)[..., columns]
        if std is None:
            return columns, Normals(unrolled)
        factor = torch.diag_embed(std) if mixing is None else std[..., None] * mixing
        rows = list(factor.unbind(dim=2))
        for cosine, sine in self.angles.pairs:
            across, up = mean[..., cosine, None], mean[..., sine, None]
            rows[cosine] = (across * rows[sine] - up * rows[cosine]) / (across**2 + up**2)
        factor = torch.stack(rows, dim=2)[:, :, columns]
        std = factor.norm(dim=3)
        if mixing is not None:
            mixing = torch.linalg.cholesky(factor @ factor.mT) / std[..., None]
        return columns, Normals(unrolled, std, mixing)

    def _is_normal(self, data: Transitions) -> bool:
        return not isinstance(self.frozen_law(data.states[:2], data.controls[:2]), TorchLaw)

    @torch.no_grad()
    def _residuals(self, data: Transitions, predicts: str) -> tuple[np.ndarray, np.ndarray]:
        """The modelled columns, and the errors in them: [members, steps, columns]."""
        states = torch.tensor(data.states)
        output = self._output(states, torch.tensor(data.controls))
        if isinstance(output, Distribution):
            output = Normals(torch.tensor(draw(output, np.random.default_rng(0)), dtype=torch.float64)[None])
        if not all(each.isfinite().all() for each in output if each is not None):
            raise InputError(
                "The module's output is not finite on the logged steps. Check its weights and its inputs."
            )
        columns, normals = self._unrolled(Normals(output.mean + self._origin(states, predicts)))
        errors = self.angles.unrolled(data.next_states)[:, columns.numpy()] - normals.mean.numpy()
        return columns.numpy(), np.array([self.angles.shortest(each, columns) for each in errors])

    def _what_it_predicts(self, data: Transitions, declared: str | None) -> str:
        squares = [np.square(self._residuals(data, each)[1]).mean(axis=(0, 1)) for each in PREDICTIONS]
        ratio = math.exp(np.mean(np.diff(np.log(np.maximum(squares, np.finfo(float).tiny)), axis=0)) / 2)
        seen = None
        if max(ratio, 1 / ratio) > FITTING.clearly_nearer:
            seen = "next_state" if ratio > 1 else "change"
        if declared is not None and seen not in (None, declared):
            message = (
                f'With predicts="{seen}" the module would fit the log far better than with "{declared}".'
            )
            warnings.warn(message, UdrlWarning, stacklevel=5)
        if (predicts := declared or seen) is None:
            raise InputError(
                "The module's output is about as far from the next states as from their changes. Say which it is, "
                'with predicts="next_state" or "change". If it is scaled, undo that in the module.'
            )
        return predicts

    def _with_residuals(self, data: Transitions) -> Statistics:
        """Each member's residuals are its noise if it gives none, and they set the scale of the correction."""
        steps = _judged(data)
        columns, errors = self._residuals(steps, self.reading.predicts)
        statistics = self.statistics | {"members": np.array(len(errors))}
        output = self._output(torch.tensor(steps.states[:2]), torch.tensor(steps.controls[:2]))
        if isinstance(output, Distribution):
            return statistics
        sizes = unrolled_steps(steps, self.angles)[:, columns]
        _, std, mixing = map(np.array, zip(*(noise_of(each, sizes) for each in errors), strict=True))
        inputs = np.hstack([self.angles.embedded(torch.tensor(data.states)).numpy(), data.controls])
        return statistics | {"std": std, "mixing": mixing} | ModuleCorrection.describe(inputs, len(columns))


def _judged(data: Transitions) -> Transitions:
    return held_steps(data[np.random.default_rng(0).permutation(len(data))[: FITTING.large_sample]])
