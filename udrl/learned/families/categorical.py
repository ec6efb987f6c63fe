"""The next state of a vector of counts: one of the increments seen in the data, within the bounds."""

import copy
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import torch
from gymnasium import spaces
from torch import Tensor, nn

from udrl.core.moves import Increments
from udrl.core.system import IncrementSystem
from udrl.errors import InputError
from udrl.learned.common.family import Options, Statistics, register
from udrl.learned.common.features import input_statistics
from udrl.learned.common.law import Change, Law, Perturbations
from udrl.learned.common.perceptron import Perceptron, PerceptronFamily
from udrl.learned.common.settings import FITTING
from udrl.learned.common.system import LearnedSystem, NamedMoves
from udrl.learned.data.columns import distinct_rows, is_whole
from udrl.learned.data.transitions import Transitions
from udrl.learned.fitting.rows import mean_loss, merged_rows
from udrl.learned.fitting.training import polish

# Finite, so that gradients stay finite, yet its probability is exactly zero.
_IMPOSSIBLE = -1e30
_NEAR = 4  # the distance from a column's lowest value at which its nearness has halved
_FEATURES_PER_COUNT = 4  # the nearness and three edges


_UNBOUNDED = 2**53  # Gymnasium takes no infinity in an array of integer bounds


@dataclass(frozen=True)
class CategoricalLaw(Law):
    """next = state + increments[k], with probability softmax(logits)[k]."""

    states: Tensor
    increments: Tensor
    logits: Tensor

    def probabilities(self) -> Tensor:
        return self.logits.softmax(dim=1)

    def log_density(self, next_states: Tensor) -> Tensor:
        outcomes = ((next_states - self.states)[:, None] == self.increments).all(dim=2)
        return torch.where(outcomes, self.logits.log_softmax(dim=1), -math.inf).amax(dim=1)

    def sample(self, rng: np.random.Generator) -> np.ndarray:
        cumulative = self.probabilities().numpy().cumsum(axis=1)
        uniforms = rng.random((len(cumulative), 1)) * cumulative[:, -1:]
        outcomes = (cumulative <= uniforms).sum(axis=1)
        return self.states.numpy() + self.increments.numpy()[outcomes]

    def perturbed(self, amounts: Mapping[str, Tensor]) -> "CategoricalLaw":
        return replace(self, logits=self.logits + amounts["log_odds"])


@register
class Categorical(PerceptronFamily):
    kind = "categorical"
    takes = ("bounds", "ensemble")
    units = ("center", "scale", "frequencies", "base_logits")
    merges_rows = True
    needs_numbers = True
    is_restricted = True  # its tails are pooled

    def __init__(self, statistics: Statistics, hidden: Sequence[int], size: int = 1) -> None:
        super().__init__(statistics, hidden, size)
        self.increments, self.base_logits, self.lower, self.upper = (
            torch.tensor(statistics[name]) for name in ("increments", "base_logits", "lower", "upper")
        )
        self.outcome_count = len(self.increments)
        # Slopes over the pooled part of each column. They stay at zero, but the data's error counts them:
        # to have found no slope is not to know that there is none.
        self.tail = nn.Parameter(torch.zeros(len(self.lower), len(self.increments)))
        self._tail_ends = self.features.high[: len(self.lower)], torch.tensor(statistics["tail_end"])

    @classmethod
    def preference(cls, data: Transitions) -> float:
        return 1.0 if _increment_count(data) <= FITTING.usual_increments else -math.inf

    @classmethod
    def prepared(cls, data: Transitions, rng: np.random.Generator) -> Transitions:
        count = _increment_count(data)
        if count > FITTING.most_increments:
            obstacle = "fractions" if math.isinf(count) else f"{count} different increments"
            raise InputError(
                f"kind='categorical' needs whole numbers with at most {FITTING.most_increments} different "
                f"increments, and the states have {obstacle}. Use kind='binned' or 'gaussian'."
            )
        return data

    @classmethod
    def describe(cls, data: Transitions) -> Statistics:
        increments, counts = distinct_rows(data.next_states - data.states)
        base_logits = np.log(counts / len(data))
        if increments.any(axis=1).all():
            # Staying put was never seen: it is the last resort, for when every increment leaves the bounds.
            increments = np.vstack([increments, np.zeros_like(increments[0])])
            base_logits = np.append(base_logits, _IMPOSSIBLE / 2)
        lower = -_ceiling(-data.states, -data.next_states)
        never_negative = np.minimum(data.states, data.next_states).min(axis=0) >= 0
        # The last values of a long tail are seen too rarely to say what lies beyond. So the tail is pooled.
        tail = min(FITTING.tail_rows / np.sqrt(len(data)), FITTING.longest_tail)
        statistics = input_statistics(data)
        size, counted = data.states.shape[1], data.layout.named * data.layout.lags
        statistics["low"][:counted] = np.quantile(data.states[:, :counted], tail, axis=0, method="lower")
        statistics["high"][:counted] = np.quantile(
            data.states[:, :counted], 1 - tail, axis=0, method="higher"
        )
        return statistics | {
            "tail_end": statistics["high"][:size].copy(),
            "increments": increments,
            "base_logits": base_logits,
            "lower": np.where(never_negative, np.maximum(lower, 0), lower),
            "upper": _ceiling(data.states, data.next_states),
        }

    @classmethod
    def untrained(cls, data: Transitions, options: Options) -> Self:
        statistics = cls.describe(data)
        if options.bounds is not None:
            statistics["lower"], statistics["upper"] = _checked_bounds(data, options.bounds)
            statistics["given_bounds"] = np.array(
                [statistics[side][: data.layout.named] for side in ("lower", "upper")]
            )
        return cls(statistics, options.hidden)

    def options(self) -> Options:
        given = self.statistics.get("given_bounds")
        return replace(super().options(), bounds=None if given is None else tuple(given.tolist()))

    def simplified(self, data: Transitions, rng: np.random.Generator) -> Self:
        """Pool the counts whose size stops mattering, such as a queue once all of its servers are busy.

        A new policy often lets a queue grow far longer than the log ever saw it. A slope that was fitted to
        noise then becomes a large error in a drift. So a column's upper part is treated as one value, unless
        the data prefer otherwise by the Bayesian information criterion.
        """
        rows = merged_rows(self, data)
        # A column's upper part is worth about two parameters for each free probability.
        tolerance = (len(self.increments) - 1) * math.log(len(data)) / len(data)
        simplest, loss = self, mean_loss(self, rows)
        for column, values in enumerate(data.states.T[: data.layout.named * data.layout.lags]):
            for level in np.unique(np.quantile(values, FITTING.pooling_quantiles, method="lower")):
                if level >= simplest.statistics["high"][column]:
                    break
                pooled = simplest._pooled_above(level, column)
                if tolerance < mean_loss(pooled, rows) - loss < tolerance + FITTING.recoverable_loss:
                    polish(pooled, rows, rng)
                pooled_loss = mean_loss(pooled, rows)
                if pooled_loss <= loss + tolerance:
                    simplest, loss = pooled, pooled_loss
                    break
        return simplest

    def law(self, states: Tensor, actions: Tensor) -> CategoricalLaw:
        logits = self.base_logits + self.outputs(self._inputs(states, actions))
        tail_start, tail_end = self._tail_ends
        scale = self.features.scale[: states.shape[1]]
        into_tail = (states.clamp(tail_start, tail_end) - tail_start) / scale
        logits = logits + into_tail @ self.tail.double()
        reached = states[:, None] + self.increments
        too_low = (reached < self.lower) & (self.increments < 0)
        too_high = (reached > self.upper) & (self.increments > 0)
        leaves = (too_low | too_high).any(dim=2)
        return CategoricalLaw(states, self.increments, logits.masked_fill(leaves, _IMPOSSIBLE))

    def outcomes(self, states: Tensor, actions: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        chances = self.law(states, actions).probabilities().detach()
        row, outcome = chances.nonzero(as_tuple=True)
        return row, states[row] + self.increments[outcome], chances[row, outcome]

    def system_type(self, data: Transitions) -> type[LearnedSystem]:
        return CountSystem

    def perturbations(self, data: Transitions) -> Perturbations:
        increments = self.statistics["increments"].astype(np.int64)
        labels = [_increment_label(data.state_names, increment) for increment in increments]
        return Perturbations(
            names=("log_odds",),
            labels=labels,
            meanings={
                "log_odds": "Log odds: 100 times the change in cost if the odds of that step were 1% higher."
            },
            changes={"log_odds": [Change(f'the step "{label}" were 1% likelier') for label in labels]},
            increments=increments,
        )

    def new_member(self) -> Perceptron:
        shared = self.features.bounded(self.features.low[None]).shape[1]
        inputs = shared + _FEATURES_PER_COUNT * self.features.state_size
        return Perceptron(inputs, self.hidden, len(self.statistics["increments"]))

    def _inputs(self, states: Tensor, actions: Tensor) -> Tensor:
        """Counts change their behaviour abruptly near their bounds, so these get features of their own."""
        low, high = (edge[: states.shape[1]] for edge in (self.features.low, self.features.high))
        nearness = _NEAR / (_NEAR + states.clamp(low, high) - low)
        edges = states == self.lower, states == self.lower + 1, states == self.upper
        shared = self.features.bounded(torch.cat([states, actions], dim=1))
        return torch.cat([shared, nearness, *edges], dim=1)

    def _pooled_above(self, level: float, column: int) -> Self:
        """A copy that takes all of the column's higher values for this one."""
        high = self.statistics["high"].copy()
        high[column] = level
        pooled = type(self)(self.statistics | {"high": high}, self.hidden)
        pooled.members = copy.deepcopy(self.members)
        return pooled


class CountSystem(IncrementSystem, LearnedSystem):
    """It lists its moves, so it gets the compiled table and the exact solver.

    The increments are sorted, so under a shared uniform the columns meet one after another.
    """

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        assert isinstance(self.predictor, Categorical)
        statistics = self.predictor.statistics
        increments = statistics["increments"].astype(np.int64)
        layout = self.layout
        fits_table = bool(increments.any(axis=0).sum() * layout.lags <= FITTING.table_columns)
        self.moves: Any = Increments(increments, fits_table)
        if layout.width > layout.named:
            self.moves = NamedMoves(layout, increments[:, : layout.named], np.array(True), fits_table)
        # States are integers, but a column that never moves may hold a fraction.
        self._fractions = self.start % 1
        self.start = self.states_of(self.start)
        lower, upper = (np.tile(statistics[side][: layout.named], layout.lags) for side in ("lower", "upper"))
        if layout.period is not None:
            lower, upper = np.append(lower, 0), np.append(upper, layout.period - 1)
        self.observation_space = _box(lower, upper, self._fractions.any())

    def states_of(self, observations: np.ndarray) -> np.ndarray:
        return np.floor(observations).astype(np.int64)

    def observe(self, states: np.ndarray) -> np.ndarray:
        return states + self._fractions if self._fractions.any() else states

    def probabilities(self, states: np.ndarray, controls: torch.Tensor) -> torch.Tensor:
        return self.move_chances(states, controls)

    @torch.no_grad()
    def chances(self, states: np.ndarray, actions: np.ndarray) -> np.ndarray:
        return self.law(states, self.values(actions)).probabilities().numpy()


def _box(lower: np.ndarray, upper: np.ndarray, has_fractions: bool) -> spaces.Box:
    """Of integers where possible, since the agent treats counts differently."""
    if has_fractions:
        return spaces.Box(lower, upper, dtype=np.float64)
    low, high = (
        np.clip(side, -_UNBOUNDED, _UNBOUNDED).astype(np.int64) for side in (np.ceil(lower), np.floor(upper))
    )
    return spaces.Box(low, high, dtype=np.int64)


def _increment_count(data: Transitions) -> float:
    """How many different increments there are: infinity unless all that moves is whole numbers."""
    increments = data.next_states - data.states
    moving = increments.any(axis=0)
    if is_whole(data.states[:, moving]) and is_whole(increments):
        return len(distinct_rows(increments)[0])
    return math.inf


def _increment_label(names: Sequence[str], increment: np.ndarray) -> str:
    changes = [f"{name} {step:+d}" for name, step in zip(names, increment, strict=True) if step]
    return ", ".join(changes) or "no change"


def _ceiling(states: np.ndarray, next_states: np.ndarray) -> np.ndarray:
    """Each column's largest value if the data pressed against it or it is a flag, and otherwise infinity."""
    largest = np.maximum(states, next_states).max(axis=0)
    at_largest = states == largest
    rising_rate = (next_states > states).sum(axis=0) / np.maximum((~at_largest).sum(axis=0), 1)
    is_flag = np.isin([states, next_states], (0, 1)).all(axis=(0, 1)) & (largest == 1)
    expected_crossings = at_largest.sum(axis=0) * rising_rate
    return np.where(is_flag | (expected_crossings >= FITTING.enough_events), largest, np.inf)


def _checked_bounds(data: Transitions, bounds: tuple[Any, Any]) -> tuple[np.ndarray, np.ndarray]:
    named, exact = data.layout.named, data.layout.width - data.layout.named
    try:
        lower, upper = (np.full(named, side, dtype=np.float64) for side in bounds)
    except (TypeError, ValueError):
        raise InputError(
            f"bounds={bounds!r} must be (low, high): numbers, or one per state column."
        ) from None
    lower, upper = np.append(lower, [-np.inf] * exact), np.append(upper, [np.inf] * exact)
    for states in (data.states, data.next_states):
        outside = ~((lower <= states) & (states <= upper))
        if outside.any():
            row, column = np.argwhere(outside)[0]
            raise InputError(
                f"In step {row}, {data.state_names[column]!r} is {states[row, column]:g}, outside "
                f"bounds={bounds!r}. Widen the bounds."
            )
    return lower, upper
