"""A law over bins. Columns are drawn in turn, and each one's chances depend on those before it.

For a column that is now at level i, the log odds of level j are

    base[j] + free[j] + Σ_r coefficient_r · shape_r(j)

A perceptron gives the coefficients. The shapes are of three kinds: of j itself, for modes, atoms and resets;
of j − i, for counts and slow series; and of j's distance from a linear prediction, for small noise.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from udrl.core.couplings import choose
from udrl.learned.common.law import Law
from udrl.learned.families.bins import POINTS, Bins

# These numbers define the model, so a saved one depends on them.
#: With no more levels than this, each has a shape of its own.
FEW_LEVELS = 12
_LEVEL_KNOTS, _MOST_ATOMS = 8, 3
_STEP_KNOTS = (1, 2, 4, 8, 16)
_RESIDUAL_SHAPES = 4
# The residual starts as Student's t with this many degrees of freedom.
_FREEDOM = 3
# Perturbations treat a step as having at least this share of the usual variance, or of the square of its own.
_LEAST_VARIANCE, _LEAST_VARIANCE_OF_SQUARE = 1e-3, 0.1
_RANGES = 6


class Column:
    """What is fixed about one modelled column."""

    def __init__(self, index: int, bins: Bins, is_text: bool) -> None:
        self.index, self.bins, self.is_text, size = index, bins, is_text, len(bins)
        levels, steps = np.arange(size), np.arange(1 - size, size)
        if is_text or size <= FEW_LEVELS:
            self.marked = levels
            of_level = np.eye(size)
        else:
            self.marked = bins.heaviest_atoms(_MOST_ATOMS)
            values = (bins.means - np.average(bins.means, weights=bins.counts)) / np.ptp(bins.means)
            hats = _hats(levels, np.linspace(0, size - 1, _LEVEL_KNOTS))
            of_level = np.vstack([hats, values, levels == self.marked[:, None]])
        reach = [*(knot for knot in _STEP_KNOTS if knot < size - 1), size - 1]
        of_step = (
            (steps == 0)[None]
            if is_text
            else _hats(steps, np.array(sorted({0, *reach, *np.negative(reach)})))
        )
        self.of_level, self.of_step = (
            torch.tensor(each, dtype=torch.float32) for each in (of_level, of_step)
        )
        self.shape_counts = len(of_level), len(of_step), _RESIDUAL_SHAPES * (not is_text)
        self.levels = torch.arange(size)
        self._marks = torch.tensor(levels[:, None] == self.marked, dtype=torch.float32)
        self.edges, self.low, self.high, self.means = map(
            torch.tensor, (bins.edges, bins.low, bins.high, bins.means)
        )
        self.log_widths = torch.tensor(bins.widths).log()
        #: For each level, which of a few readable ranges it lies in.
        self.ranges = torch.tensor(levels if len(self.marked) == size else _ranges(bins, self.marked))

    def level(self, values: Tensor) -> Tensor:
        return levels_of(values, self.edges)

    def features(self, levels: Tensor) -> Tensor:
        """Of order one: how high each level is, and whether it is one of the `marked`."""
        height = 4 * levels[:, None].float() / len(self.levels) - 2
        return torch.cat([height * (not self.is_text), self._marks[levels]], dim=1)

    def logits(self, coefficients: Tensor, present: Tensor, residuals: Tensor, trust: float) -> Tensor:
        """[batch, levels]. `residuals` are in standard errors of a prediction, which counts `trust` from 0 to 1."""
        of_level, of_step, of_residual = coefficients.split(self.shape_counts, dim=1)
        steps = self.levels - present[:, None] + len(self.levels) - 1
        logits = of_level @ self.of_level + (of_step @ self.of_step).gather(1, steps)
        if self.is_text:
            return logits
        damping = 1 + residuals.square() / _FREEDOM
        side, far = residuals * damping.rsqrt(), damping.log()
        shift, bend, tails, skew = of_residual[:, :, None].unbind(dim=1)
        return logits + side * (shift + bend * side + skew * far) + far * (tails - trust * (_FREEDOM + 1) / 2)


@dataclass(frozen=True)
class Head:
    """One column's part of a law.

    Attributes:
        present: [batch], its level now.
        coefficients: [batch, shapes], to which the earlier columns' features add through `links`.
        predicted: [batch], its next level by least squares, to which their levels add through `slopes`.
        error, trust: that prediction's standard error, and the share of the variance that it explains.
        offsets: [levels], the log odds that every row shares.
        usual_variance: of a step, in the data's units.
    """

    column: Column
    present: Tensor
    coefficients: Tensor
    links: Tensor
    predicted: Tensor
    slopes: Tensor
    error: float
    trust: float
    offsets: Tensor
    usual_variance: float

    def repeated(self, times: int) -> "Head":
        rows = ("present", "coefficients", "predicted")
        return replace(self, **{name: getattr(self, name).repeat_interleave(times, dim=0) for name in rows})  # type: ignore[arg-type]


@dataclass(frozen=True)
class BinnedLaw(Law):
    """A level for each of `heads`, and then one of that bin's points. Other columns keep their value."""

    states: Tensor
    heads: Sequence[Head]
    amounts: Mapping[str, Tensor] | None = None

    def log_chances(self, earlier: Sequence[Tensor], head: Head | None = None) -> Tensor:
        """[batch, levels], of the column that comes after those whose next levels are given."""
        head = head or self.heads[len(earlier)]
        coefficients, predicted = head.coefficients, head.predicted
        if earlier:
            features = [
                each.column.features(levels) for each, levels in zip(self.heads, earlier, strict=False)
            ]
            coefficients = coefficients + torch.cat(features, dim=1) @ head.links
            predicted = predicted + torch.stack(list(earlier), dim=1).float() @ head.slopes
        residuals = (head.column.levels - predicted[:, None]) / head.error
        logits = (
            head.column.logits(coefficients, head.present, residuals, head.trust) + head.offsets
        ).double()
        if self.amounts is not None:
            logits = logits + self._tilt(head, len(earlier), logits.softmax(dim=1))
        return logits.log_softmax(dim=1)

    def log_density(self, next_states: Tensor) -> Tensor:
        """A bin's chance is spread evenly over it."""
        total = torch.zeros((), dtype=torch.float64)
        earlier: list[Tensor] = []
        for column in (head.column for head in self.heads):
            values = next_states[:, column.index]
            levels = column.level(values)
            own = self.log_chances(earlier).gather(1, levels[:, None])[:, 0] - column.log_widths[levels]
            inside = (column.low[levels] <= values) & (values <= column.high[levels])
            total, earlier = total + torch.where(inside, own, -math.inf), [*earlier, levels]
        return total

    def sample(self, rng: np.random.Generator) -> np.ndarray:
        levels = self.drawn_levels(rng.random((len(self.states), len(self.heads))))
        next_states = self.states.numpy().copy()
        for head, level in zip(self.heads, levels.T, strict=True):
            next_states[:, head.column.index] = head.column.bins.points[
                level, rng.integers(POINTS, size=len(level))
            ]
        return next_states

    @torch.no_grad()
    def drawn_levels(self, uniforms: np.ndarray) -> np.ndarray:
        """[batch, heads], by inversion."""
        levels: list[Tensor] = []
        for own in uniforms.T:
            chances = self.log_chances(levels).exp().numpy() if levels else self._first_chances
            levels.append(torch.from_numpy(choose(chances, own)))
        return torch.stack(levels, dim=1).numpy()

    def probabilities(self) -> Tensor:
        """[batch, combinations of levels], with the last column changing fastest."""
        count = len(self.states)
        joint = torch.zeros(count, 1, dtype=torch.float64)
        earlier: list[Tensor] = []
        for head in self.heads:
            combinations, size = joint.shape[1], len(head.column.levels)
            own = self.log_chances([levels.repeat(count) for levels in earlier], head.repeated(combinations))
            joint = (joint[:, :, None] + own.view(count, combinations, size)).flatten(1)
            earlier = [
                *(levels.repeat_interleave(size) for levels in earlier),
                head.column.levels.repeat(combinations),
            ]
        return joint.exp()

    def perturbed(self, amounts: Mapping[str, Tensor]) -> "BinnedLaw":
        return replace(self, amounts=amounts)

    @cached_property
    def _first_chances(self) -> np.ndarray:
        return self.log_chances([]).exp().numpy()

    def _tilt(self, head: Head, position: int, chances: Tensor) -> Tensor:
        """Changes of the log odds that, to first order, do what a Gaussian model's perturbations do.

        A tilt by (v − m) / variance adds 1 to the mean. One by the part of (v − m)² that is uncorrelated
        with v leaves the mean alone, and is scaled to add 1 to the log of the standard deviation.
        """
        assert self.amounts is not None
        column = head.column
        first_range = sum(int(each.column.ranges[-1]) + 1 for each in self.heads[:position])
        tilt = self.amounts["log_odds"][first_range + column.ranges]
        if column.is_text:
            return tilt

        def mean(values: Tensor) -> Tensor:
            return (chances * values).sum(dim=1, keepdim=True)

        deviation = column.means - mean(column.means)
        variance = mean(deviation**2).clamp(min=_LEAST_VARIANCE * head.usual_variance)
        square = deviation**2 - mean(deviation**2) - deviation * mean(deviation**3) / variance
        widening = (
            2 * variance * square / torch.maximum(mean(square**2), _LEAST_VARIANCE_OF_SQUARE * variance**2)
        )
        shift, scale = (self.amounts[name][column.index] for name in ("mean_shift", "noise_scale"))
        return tilt + shift * deviation / variance + scale * widening


def levels_of(values: Tensor, edges: Tensor) -> Tensor:
    """Torch warns of a column that is not contiguous, and under `vmap` only a copy makes it so."""
    return torch.bucketize(values.clone(), edges)


def _hats(points: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """[knots, points]: the functions that are 1 at one knot, 0 at the others and linear between."""
    return np.array([np.interp(points, knots, heights) for heights in np.eye(len(knots))])


def _ranges(bins: Bins, atoms: np.ndarray) -> np.ndarray:
    """Runs of levels with about equal shares of the data. Each atom is a run of its own."""
    is_atom = np.isin(np.arange(len(bins)), atoms)
    mass = np.where(is_atom, 0, bins.counts)
    cells = np.minimum(_RANGES * (mass.cumsum() - mass / 2) // mass.sum(), _RANGES - 1)
    return np.append(0, np.cumsum((np.diff(cells) > 0) | is_atom[1:] | is_atom[:-1]))
