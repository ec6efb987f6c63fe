"""A Gaussian next state: a least-squares linear model, corrected by a bounded perceptron.

    mean = linear(x, a) + residual · perceptron(x, a),    floor ≤ std(x, a) ≤ 30 · residual

The correlations between coordinates are learned too, and are the same in every state. For an angle, the
mean is that of its change, and the inputs are its cosine and sine.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, Self, cast

import numpy as np
import torch
from scipy.special import expit
from torch import Tensor, nn

from udrl.learned.common.angles import Angles
from udrl.learned.common.family import Options, Statistics, register
from udrl.learned.common.features import Features, input_statistics
from udrl.learned.common.law import Perturbations
from udrl.learned.common.perceptron import Perceptron, PerceptronFamily
from udrl.learned.common.seasons import Seasons
from udrl.learned.common.settings import FITTING
from udrl.learned.common.system import LearnedSystem
from udrl.learned.data.transitions import Transitions
from udrl.learned.families.gaussian_law import (
    INDEPENDENT_SHARE,
    GaussianLaw,
    gaussian_perturbations,
    noise_of,
    unrolled_steps,
)
from udrl.learned.families.gaussian_system import GaussianSystem

_NOISE_CEILING = 30.0  # of the linear model's residual
_LOG_ODDS = math.log(_NOISE_CEILING - 1)


@register
class Gaussian(PerceptronFamily):
    kind = "gaussian"
    takes = ("angles", "ensemble")
    needs_numbers = True
    units = (
        "center",
        "scale",
        "frequencies",
        "seasons",
        "linear",
        "intercept",
        "residual",
        "floor",
        "triangle",
    )

    def __init__(self, statistics: Statistics, hidden: Sequence[int], size: int = 1) -> None:
        super().__init__(statistics, hidden, size)
        self.columns, self.linear, self.intercept, self.residual, self.floor, self.triangle = (
            torch.tensor(statistics[name])
            for name in ("columns", "linear", "intercept", "residual", "floor", "triangle")
        )
        self.angles = Angles.from_arrays(statistics)
        self._walls = tuple(torch.tensor(statistics["walls"])) if "walls" in statistics else None
        self._seasons = Seasons.from_arrays(statistics)
        # A slope in each column at each time. They stay at zero, but the data's error counts them, since the
        # seasons' spreads set the slopes and come from the data too.
        self.timely = (
            None if self._seasons is None else nn.Parameter(torch.zeros_like(self._seasons.levels[:, :-1]))
        )
        self.format_version = 3 if self.angles or self._walls or self._seasons else 1
        self._is_angle = torch.from_numpy(self.angles.among(self.columns))
        self._known_mixing: tuple[bytes, Tensor] = b"", self.triangle  # by the weights that it is from
        self._headroom = _NOISE_CEILING * (self.residual - self.floor).clamp(min=self.floor)
        self._below_diagonal = tuple(torch.tril_indices(len(self.columns), len(self.columns), -1))

    @classmethod
    def preference(cls, data: Transitions) -> float:
        """It can describe any data, so it is the one to beat."""
        return 0.0

    @classmethod
    def targets(cls, data: Transitions, options: Options, rng: np.random.Generator) -> Transitions:
        """The data with a trace of noise: the floor in every column, and more in totals and other tied columns.

        An exact fit in one direction would otherwise pay a perceptron to misstate the noise in all of the others.
        """
        statistics, angles = _statistics(data, options.angles), options.angles
        if len(statistics["columns"]) == 1:
            return data
        factor = statistics["triangle"] / np.linalg.norm(statistics["triangle"], axis=1, keepdims=True)
        # 1 / (C⁻¹)_ii is the share of a column's variance that the others do not explain.
        tied = 1 / np.diag(np.linalg.inv(factor @ factor.T)) < FITTING.tied_share
        trace = statistics["floor"] + FITTING.tied_noise * statistics["residual"] * tied
        points = angles.unrolled(data.next_states).copy()
        if seasons := Seasons.from_arrays(statistics):
            trace = (
                trace * seasons.at(torch.tensor(data.states), ahead=1)[1].numpy()[:, statistics["columns"]]
            )
        points[:, statistics["columns"]] += rng.spawn(1)[0].normal(0, trace, (len(data), len(tied)))
        noisy = data[:]
        noisy.next_states = angles.rolled(points)
        return noisy

    @classmethod
    def untrained(cls, data: Transitions, options: Options) -> Self:
        return cls(_statistics(data, options.angles), options.hidden)

    def law(self, states: Tensor, actions: Tensor) -> GaussianLaw:
        if not torch.is_grad_enabled():
            return self.law_with_fixed_weights(states, actions)
        return self._law(states, actions, self._in_torch, self._mixing())

    def law_with_fixed_weights(self, states: Tensor, actions: Tensor) -> GaussianLaw:
        constants = [cast(Perceptron, member).constants for member in self.members]
        key = b"".join(each.detach().numpy().tobytes() for each in constants if each is not None)
        known_key, mixing = self._known_mixing
        if key != known_key:
            self._known_mixing = key, (mixing := self._mixing().detach())
        moments = self._in_numpy if self.features.is_affine else self._in_torch
        return self._law(states, actions, moments, mixing)

    def _law(
        self,
        states: Tensor,
        actions: Tensor,
        moments: Callable[[Tensor], tuple[Tensor, Tensor]],
        mixing: Tensor,
    ) -> GaussianLaw:
        seen = self.embedded(states if self._walls is None else states.clamp(*self._walls))
        if self.timely is not None and torch.is_grad_enabled():
            times = states[:, -1].round().long() % len(self.timely)
            seen = seen * (1 + nn.functional.pad(self.timely, (0, 1))[times])
        mean, std = moments(torch.cat([seen, actions], dim=1))
        if self._seasons is not None:
            levels, spreads = (each[:, self.columns] for each in self._seasons.at(states, ahead=1))
            mean, std = levels + spreads * mean, spreads * std
        if self.angles:
            mean = mean + self._is_angle * self.angles.unrolled(states).index_select(1, self.columns)
        return GaussianLaw(states, self.columns, mean, std, mixing, self.angles)

    def _in_torch(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        correction, log_std = self.outputs(self.features.bounded(inputs)).chunk(2, dim=1)
        mean = self.intercept + self.features.standardized(inputs) @ self.linear + self.residual * correction
        # Close to residual · exp(log_std) until it nears a bound.
        return mean, self.floor + self._headroom * torch.sigmoid(log_std - _LOG_ODDS)

    def _in_numpy(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        """The same, with slopes in the inputs alone. It makes a simulation about twice as fast as torch does."""
        raw, known, size = inputs.detach().numpy(), self.statistics, len(self.columns)
        bounded, headroom = np.minimum(np.maximum(raw, known["low"]), known["high"]), self._headroom.numpy()
        outputs, pull_outputs = self.outputs_in_numpy((bounded - known["center"]) / known["scale"])
        linear = (raw - known["center"]) / known["scale"] @ known["linear"]
        mean = known["intercept"] + linear + known["residual"] * outputs[:, :size]
        share = expit(outputs[:, size:] - _LOG_ODDS)
        moments = torch.from_numpy(mean), torch.from_numpy(known["floor"] + headroom * share)

        def pull(in_mean: np.ndarray, in_std: np.ndarray) -> np.ndarray:
            in_outputs = np.hstack([known["residual"] * in_mean, headroom * share * (1 - share) * in_std])
            in_features = in_mean @ known["linear"].T + (bounded == raw) * pull_outputs(in_outputs)
            return in_features / known["scale"]

        return _WithSlopes.apply(inputs, moments, pull) if inputs.requires_grad else moments

    def embedded(self, states: Tensor) -> Tensor:
        return self.angles.embedded(states) if self._seasons is None else self._seasons.scores(states)

    def system_type(self, data: Transitions) -> type[LearnedSystem]:
        return GaussianSystem

    def perturbations(self, data: Transitions) -> Perturbations:
        return gaussian_perturbations(data, self.angles)

    def new_member(self) -> Perceptron:
        inputs, size = self.statistics["linear"].shape
        return Perceptron(inputs, self.hidden, 2 * size, constants=size * (size - 1) // 2)

    def _mixing(self) -> Tensor:
        """The Cholesky factor of the correlations."""
        if len(self.columns) == 1:
            return self.triangle
        learned = torch.stack([cast(Tensor, member.constants) for member in self.members]).mean(dim=0)
        rows = self.triangle.index_put(self._below_diagonal, learned.double(), accumulate=True)
        rows = rows / rows.norm(dim=1, keepdim=True)
        identity = torch.eye(len(rows), dtype=torch.float64)
        return torch.linalg.cholesky(torch.lerp(rows @ rows.T, identity, INDEPENDENT_SHARE))


class _WithSlopes(torch.autograd.Function):
    """Outputs that were computed outside torch, and a function that pulls slopes in them back to the inputs."""

    @staticmethod
    def forward(
        context: Any, inputs: Tensor, outputs: tuple[Tensor, ...], pull: Callable[..., np.ndarray]
    ) -> Any:
        context.pull = pull
        return outputs

    @staticmethod
    def backward(context: Any, *slopes: Tensor) -> Any:
        return torch.from_numpy(context.pull(*(each.numpy() for each in slopes))), None, None


def _statistics(data: Transitions, angles: Angles) -> Statistics:
    columns = angles.modelled(np.flatnonzero((data.next_states != data.states).any(axis=0)))
    found = angles.arrays() | _walls(data, columns[~angles.among(columns)])
    if not angles and (seasons := Seasons.of(data)):
        data, found = seasons.scored(data), found | seasons.arrays()
    steps, seen = unrolled_steps(data, angles)[:, columns], data[:]
    targets = np.where(angles.among(columns), steps, data.next_states[:, columns])
    seen.states = angles.embedded(torch.tensor(data.states)).numpy()
    statistics = input_statistics(seen) | found
    features = (
        Features(statistics).standardized(torch.tensor(np.hstack([seen.states, data.controls]))).numpy()
    )
    design, intercept = features - features.mean(axis=0), targets.mean(axis=0)
    # The least-norm solution makes a direction that the data never excite die out at once.
    linear = np.linalg.lstsq(design, targets - intercept, rcond=FITTING.singular)[0]
    floor, residual, factor = noise_of(targets - intercept - design @ linear, steps)
    return statistics | {
        "columns": columns,
        "linear": linear,
        "intercept": intercept - features.mean(axis=0) @ linear,
        "residual": residual,
        "floor": floor,
        "triangle": factor / np.diag(factor)[:, None],
    }


def _walls(data: Transitions, columns: np.ndarray) -> Statistics:
    """A column's least or greatest value is a wall if the log piles up there, as a clipped speed does.

    The model may step a little past a wall. It then goes on from the wall, or it would wander off.
    """
    walls = np.tile([[-np.inf], [np.inf]], data.layout.width)
    for column in columns:
        # The next states would not show it, since `targets` has added noise to them.
        values, repeats = np.unique(data.states[:, column], return_counts=True)
        is_piled = repeats[[0, -1]] >= FITTING.wall_repeats * np.median(repeats)
        walls[:, column] = np.where(is_piled, values[[0, -1]], walls[:, column])
    return {"walls": walls} if np.isfinite(walls).any() else {}
