"""Any shape of law for the next value: a perceptron gives the chance of each bin of each column.

The law depends on a state only through its bins, so the model is a finite chain. That is what lets it
reproduce the log's distribution even where the state is not Markov: see `Binned.settle`.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import cast

import numpy as np
import torch
from torch import Tensor, nn

from udrl.learned.common.family import Statistics, register
from udrl.learned.common.features import Features, input_statistics
from udrl.learned.common.law import Change, Perturbations
from udrl.learned.common.memory import held_steps
from udrl.learned.common.perceptron import Perceptron, PerceptronFamily
from udrl.learned.common.settings import FITTING
from udrl.learned.common.system import LearnedSystem
from udrl.learned.data.columns import is_whole, spread
from udrl.learned.data.transitions import Transitions
from udrl.learned.families.binned_law import FEW_LEVELS, BinnedLaw, Column, Head, levels_of
from udrl.learned.families.binned_system import BinnedSystem, ListedBinnedSystem, fits_table
from udrl.learned.families.bins import NO_TAILS, Bins, atoms
from udrl.learned.families.gaussian_law import gaussian_perturbations
from udrl.learned.fitting.balance import balancing_offsets
from udrl.learned.fitting.rows import LOSS_CHUNK, merged_rows
from udrl.support.tolerances import FEW

# The offset of each level is a weight times this, which loosens the prior on it.
_OFFSET_SCALE = 3.0


class LinkedPerceptron(Perceptron):
    """`links` lead from the next levels of the earlier columns to the outputs of the later ones."""

    def __init__(self, inputs: int, hidden: Sequence[int], outputs: int, constants: int, links: int) -> None:
        super().__init__(inputs, hidden, outputs, constants)
        self.links = nn.Parameter(torch.zeros(links, dtype=torch.float32)) if links else None


@register
class Binned(PerceptronFamily):
    kind = "binned"
    merges_rows = True
    is_fallback = True
    matches_values = True
    format_version = 2

    def __init__(self, statistics: Statistics, hidden: Sequence[int], size: int = 1) -> None:
        self.bins = [Bins.from_arrays(statistics, column) for column in range(len(statistics["is_text"]))]
        self.columns = [
            Column(index, self.bins[index], statistics["is_text"][index])
            for index in statistics["columns"].tolist()
        ]
        widths = [column.features(column.levels[:1]).shape[1] for column in self.columns]
        self._marks = sum(widths)
        self._link_shapes = [(sum(widths[:i]), sum(each.shape_counts)) for i, each in enumerate(self.columns)]
        super().__init__(statistics, hidden, size)
        self._edges = [torch.tensor(bins.edges) for bins in self.bins] * int(statistics["lags"])
        self._linear, self._slopes, self._intercepts = (
            torch.tensor(statistics[name]).float() for name in ("linear", "slopes", "intercepts")
        )
        self._base = torch.tensor(
            np.log(np.concatenate([column.bins.counts for column in self.columns]))
        ).float()
        self.outcome_count = math.prod(len(column.levels) for column in self.columns)

    @classmethod
    def preference(cls, data: Transitions) -> float:
        """First for text and resets, ahead of a Gaussian for a lone series with an atom, and otherwise last."""
        named = range(data.layout.named)
        if any(data.layout.labels) or any(_resets(data.states[:, i], data.next_states[:, i]) for i in named):
            return 2.0
        is_alone = data.layout.named == 1 and data.actions is None
        return 0.5 if is_alone and _has_atom(data.next_states[:, 0]) else -1.0

    @classmethod
    def describe(cls, data: Transitions) -> Statistics:
        layout = data.layout
        columns = np.flatnonzero((data.next_states != data.states).any(axis=0))
        bins = _suitable_bins(data, columns)
        in_levels = data[:]
        for index, each in enumerate(bins * layout.lags):
            for states in (in_levels.states, in_levels.next_states):
                states[:, index] = each.levels(states[:, index])
        statistics = input_statistics(in_levels)
        for index, each in enumerate(bins):
            statistics |= each.arrays(index)
        inputs = torch.tensor(np.hstack([in_levels.states, data.controls]))
        features = Features(statistics).standardized(inputs).numpy()
        return (
            statistics
            | _least_squares(features, in_levels.next_states[:, columns])
            | {
                "columns": columns,
                "is_text": np.array([bool(labels) for labels in layout.labels]),
                "lags": np.array(layout.lags),
                "usual_variances": (data.next_states - data.states)[:, columns].var(axis=0),
            }
        )

    def new_member(self) -> Perceptron:
        inputs = len(self.statistics["linear"]) + self._marks
        outputs = sum(sum(column.shape_counts) for column in self.columns)
        levels = sum(len(column.levels) for column in self.columns)
        return LinkedPerceptron(inputs, self.hidden, outputs, levels, sum(map(math.prod, self._link_shapes)))

    def law(self, states: Tensor, actions: Tensor) -> BinnedLaw:
        levels = [levels_of(states[:, i], edges) for i, edges in enumerate(self._edges)]
        inputs = torch.cat([torch.stack(levels, dim=1), states[:, len(levels) :], actions], dim=1)
        shared = self.features.bounded(inputs).float()
        own = [column.features(levels[column.index]) for column in self.columns]
        outputs = self.outputs(torch.cat([shared, *own], dim=1)).float()
        coefficients = outputs.split([sum(column.shape_counts) for column in self.columns], dim=1)
        offsets = self._base + _OFFSET_SCALE * self._average("constants")
        offsets = offsets.split([len(column.levels) for column in self.columns])
        links = self._average("links").split([math.prod(shape) for shape in self._link_shapes])
        predicted = self._intercepts + shared @ self._linear
        heads = [
            Head(
                column=column,
                present=levels[column.index],
                coefficients=coefficients[i],
                links=links[i].view(self._link_shapes[i]),
                predicted=predicted[:, i],
                slopes=self._slopes[:i, i],
                error=float(self.statistics["errors"][i]),
                trust=float(self.statistics["trusts"][i]),
                offsets=offsets[i],
                usual_variance=float(self.statistics["usual_variances"][i]),
            )
            for i, column in enumerate(self.columns)
        ]
        return BinnedLaw(states, heads)

    def coarsened(self, states: np.ndarray) -> np.ndarray:
        coarse = states.copy()
        for index, bins in enumerate(self.bins * int(self.statistics["lags"])):
            coarse[:, index] = bins.centers[bins.levels(states[:, index])]
        return coarse

    @torch.no_grad()
    def settle(self, data: Transitions) -> None:
        """Set the offsets so that steps from the logged states reach each level as often as the log did.

        For one column, the log's distribution is then the model's stationary law. That is exact only if the
        log ends where it began, so with few runs the levels that steps start from are matched instead.
        """
        rows = merged_rows(self, held_steps(data))
        counted = data.states if len(data.runs()) <= FITTING.few_runs else data.next_states
        changes = []
        for position, column in enumerate(self.columns):
            log_chances = [
                self.law(chunk.states, chunk.actions).log_chances(
                    [each.level(chunk.next_states[:, each.index]) for each in self.columns[:position]]
                )
                for chunk in rows.chunks(LOSS_CHUNK)
            ]
            wanted = np.bincount(column.bins.levels(counted[:, column.index]), minlength=len(column.levels))
            changes.append(balancing_offsets(torch.cat(log_chances).numpy(), rows.weights.numpy(), wanted))
        for member in self.members:
            cast(Tensor, member.constants).add_(torch.tensor(np.concatenate(changes) / _OFFSET_SCALE))

    def outcomes(self, states: Tensor, actions: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        chances = self.law(states, actions).probabilities().detach()
        row, outcome = chances.nonzero(as_tuple=True)
        reached = states[row]
        every = torch.tensor(list(itertools.product(*(column.bins.centers for column in self.columns))))
        reached[:, [column.index for column in self.columns]] = every[outcome]
        return row, reached, chances[row, outcome]

    def system_type(self, data: Transitions) -> type[LearnedSystem]:
        sizes = [len(each) for each in self.bins]
        return ListedBinnedSystem if fits_table(sizes, self.outcome_count, data.layout) else BinnedSystem

    def perturbations(self, data: Transitions) -> Perturbations:
        ranges = [
            label
            for column in self.columns
            for label in _range_labels(
                column, data.state_names[column.index], data.layout.labels[column.index]
            )
        ]
        shared = gaussian_perturbations(data, self.angles)
        meaning = "Log odds: 100 times the change in cost if the odds of such a next value were 1% higher."
        changes = [Change(f'a step to "{label}" were 1% likelier') for label in ranges]
        return replace(
            shared,
            meanings={**shared.meanings, "log_odds": meaning},
            changes={**shared.changes, "log_odds": changes},
            names=("mean_shift", "noise_scale", "log_odds"),
            own_labels={"log_odds": ranges},
        )

    def least_relative_errors(self, data: Transitions) -> dict[str, np.ndarray]:
        """The tilt that widens a step is divided by the noise's fourth moment, which a few large steps may decide.

        Their sizes are fixed in the bins, so the errors of the weights leave them out.
        """
        columns = zip(data.states.T[: data.layout.named], data.next_states.T, strict=False)
        return {"noise_scale": np.array([_error_of_fourth_moment(*column) for column in columns])}

    def affine_weights(self) -> list[str]:
        bias, constants, skip = super().affine_weights()
        return [bias, constants, *(["members.0.links"] if len(self.columns) > 1 else []), skip]

    def output_weights(self) -> list[str]:
        """The last layer matters where another policy moves the system to other states."""
        has_actions = len(self.statistics["action_levels"]) > 0
        return super().output_weights() if has_actions else self.affine_weights()

    def _average(self, name: str) -> Tensor:
        weights = [getattr(member, name) for member in self.members]
        if weights[0] is None:
            return torch.zeros(0, dtype=torch.float32)
        return weights[0] if len(weights) == 1 else torch.stack(weights).mean(dim=0)


def _suitable_bins(data: Transitions, columns: np.ndarray) -> list[Bins]:
    """For each named column: as many as the data support, or fewer if the chain then fits a table."""
    layout = data.layout
    values = np.vstack([data.states, data.next_states])[:, : layout.named].T

    tails = [
        NO_TAILS if labels else _open_tails(data.states[:, index], data.next_states[:, index])
        for index, labels in enumerate(layout.labels)
    ]

    def cut(wanted: int) -> list[Bins]:
        bins = []
        for each, labels, own_tails in zip(values, layout.labels, tails, strict=True):
            most_exact = len(labels) or (FITTING.exact_counts if is_whole(each) else 1) * wanted
            bins.append(Bins.of(each, wanted, most_exact, own_tails))
        return bins

    supported = int(np.clip(math.sqrt(len(data)), FITTING.fewest_bins, FITTING.most_bins))
    for wanted in range(supported, FITTING.fewest_bins - 1, -4):
        sizes = [len(each) for each in cut(wanted)]
        if fits_table(sizes, math.prod(sizes[column] for column in columns), layout):
            return cut(wanted)
    return cut(supported)


def _open_tails(values: np.ndarray, next_values: np.ndarray) -> tuple[float, float]:
    """Where each tail begins, if the column usually goes further out from there, as a count that resets does.

    Its range then ends only because the log does. With a bin of its own, the record would always turn back, and the
    tail would seem cheaper than it is. One bin for the whole tail can be stayed in for any time.
    """
    size = min(FEW, math.ceil(FITTING.longest_tail * len(values)))
    low, high = np.sort(next_values)[[size - 1, -size]]
    changes = next_values - values
    falls, climbs = changes[values <= low] < 0, changes[values >= high] > 0
    return (
        low if 2 * falls.sum() > len(falls) else -np.inf,
        high if 2 * climbs.sum() > len(climbs) else np.inf,
    )


def _error_of_fourth_moment(values: np.ndarray, next_values: np.ndarray) -> float:
    """Of the noise that a linear prediction leaves, as a share of that moment."""
    design = np.column_stack([np.ones(len(values)), (values - values.mean()) / (values.std() or 1)])
    noise = next_values - design @ np.linalg.lstsq(design, next_values, rcond=None)[0]
    if not noise.any():
        return 0.0
    powers = (noise / abs(noise).max()) ** 4
    return float(powers.std() / powers.mean() / math.sqrt(len(powers)))


def _least_squares(features: np.ndarray, levels: np.ndarray) -> Statistics:
    """Predict each column's next level from the features, and from the next levels of those before it."""
    (steps, inputs), count = features.shape, levels.shape[1]
    weights, errors = np.zeros((1 + inputs + count, count)), np.zeros(count)
    for column in range(count):
        design = np.hstack([np.ones((steps, 1)), features, levels[:, :column]])
        fitted = np.linalg.lstsq(design, levels[:, column], rcond=FITTING.singular)[0]
        weights[: len(fitted), column] = fitted
        errors[column] = (levels[:, column] - design @ fitted).std()
    return {
        "intercepts": weights[0],
        "linear": weights[1 : 1 + inputs],
        "slopes": weights[1 + inputs :],
        "errors": np.maximum(errors, FITTING.least_level_error),
        "trusts": 1 - (errors / spread(levels)) ** 2,
    }


def _resets(values: np.ndarray, next_values: np.ndarray) -> bool:
    """Whether a count's long falls nearly all end at one value."""
    landings = next_values[values - next_values > FITTING.long_fall]
    if len(landings) < FITTING.enough_events or not is_whole(next_values):
        return False
    return bool((landings == landings.min()).mean() >= FITTING.reset_share)


def _has_atom(values: np.ndarray) -> bool:
    """Whether one of several values stands out, or there are only a few."""
    repeats = np.unique(values, return_counts=True)[1]
    return len(repeats) > 1 and (len(repeats) <= FEW_LEVELS or bool(atoms(repeats).any()))


def _range_labels(column: Column, name: str, texts: Sequence[str]) -> list[str]:
    ranges = column.ranges.numpy()
    starts = np.flatnonzero(np.diff(ranges, prepend=-1))
    lows, highs = column.bins.low[starts], column.bins.high[np.append(starts[1:], len(ranges)) - 1]
    if texts:
        return [f"{name} = {texts[int(code)]}" for code in lows]
    # To a hundredth of the narrowest range.
    digits = max(2 - math.floor(math.log10(np.min((highs - lows)[highs > lows], initial=100.0))), 0)
    return [
        f"{name} = {low:.15g}"
        if low == high
        else f"{name} from {round(low, digits) + 0.0:.15g} to {round(high, digits) + 0.0:.15g}"
        for low, high in zip(lows, highs, strict=True)
    ]
