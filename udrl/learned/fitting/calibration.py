"""How well a model predicts steps that it was not trained on."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import chdtri, ndtri

from udrl.learned.common.memory import held_steps, more_state
from udrl.learned.common.predictor import Predictor
from udrl.learned.common.settings import FITTING
from udrl.learned.data.layout import Layout
from udrl.learned.data.transitions import Transitions
from udrl.learned.fitting.rows import mean_loss, merged_rows

LEVELS = (0.5, 0.8, 0.9, 0.95)
# The cells in which ranks are counted, for the test that they are uniform.
_RANK_EDGES = (0, 0.025, 0.1, 0.25, 0.4, 0.6, 0.75, 0.9, 0.975, 1)
_JUDGED_LEVEL = 0.9  # the interval whose coverage can be a problem


@dataclass(frozen=True)
class Calibration:
    """Checks on held-out steps. The arrays have one entry per named column. Print it for a table.

    Attributes:
        names: the state columns, without their history and the clock.
        rows: how many steps were checked.
        loss: the mean negative log density, in nats per step.
        coverage: by level, how often the model's central interval held the next state.
        autocorrelation: of the errors in consecutive steps. It is 0 if the state is all that matters.
        noiseless: whether the errors are a function of the state and action.
        pairs: how many pairs of steps the autocorrelation is from, held out or not. None stands for `rows`.
        advice: what `problems` suggests for correlated errors.

    Example:
        ```python
        import numpy as np

        from udrl.learned import Transitions, fit_dynamics

        # A moving sum remembers more than its last value.
        path = np.convolve(np.random.default_rng(0).normal(size=40_000), [1, 1], "valid")
        model = fit_dynamics(Transitions(path[:-1], None, path[1:]), max_epochs=0, seed=0)
        print(model.calibration)
        print(model.calibration.problems())
        ```
    """

    names: tuple[str, ...]
    rows: int
    loss: float
    coverage: dict[float, np.ndarray]
    autocorrelation: np.ndarray
    noiseless: bool
    pairs: int | None = None
    advice: str = more_state(Layout(1))

    def problems(self) -> list[str]:
        """Departures that are both too large for chance and large enough to matter.

        Returns:
            A sentence on each. The list is empty for a model that passes.
        """
        correlated = [
            f"Errors in {name!r} have a correlation of {value:.2f} from step to step. {self.advice}"
            for name, value in zip(self.names, self.autocorrelation, strict=True)
            if abs(value)
            > max(FITTING.tolerated_correlation, FITTING.discrepancy / np.sqrt(self.pairs or self.rows))
        ]
        stderr = np.sqrt(_JUDGED_LEVEL * (1 - _JUDGED_LEVEL) / self.rows)
        tolerance = max(FITTING.tolerated_miscoverage, FITTING.discrepancy * stderr)
        judged, narrowest = self.coverage[_JUDGED_LEVEL], self.coverage[min(LEVELS)]
        miscovered = [
            f"The model's {_JUDGED_LEVEL:.0%} interval for {name!r} holds {share:.0%} of the held-out steps."
            for name, share, central_share in zip(self.names, judged, narrowest, strict=True)
            if abs(share - _JUDGED_LEVEL) > tolerance and central_share < FITTING.always_inside
        ]
        return correlated + miscovered

    def to_dict(self) -> dict[str, Any]:
        """The checks without the columns' names.

        Returns:
            Plain data, ready for JSON.
        """
        return {
            "rows": self.rows,
            "loss": self.loss,
            "coverage": {str(level): shares.tolist() for level, shares in self.coverage.items()},
            "autocorrelation": self.autocorrelation.tolist(),
            "noiseless": self.noiseless,
            "pairs": self.pairs,
        }

    @classmethod
    def from_dict(cls, names: tuple[str, ...], saved: dict[str, Any]) -> "Calibration":
        """The reverse of `to_dict`.

        Returns:
            The checks, for the columns with these names.
        """
        coverage = {float(level): np.array(shares) for level, shares in saved["coverage"].items()}
        autocorrelation = np.array(saved["autocorrelation"])
        return cls(
            names,
            saved["rows"],
            saved["loss"],
            coverage,
            autocorrelation,
            saved["noiseless"],
            saved.get("pairs"),
        )

    def __str__(self) -> str:
        width = max(map(len, self.names))
        lines = [
            f"Of {self.rows:,} held-out steps, the share within the model's central intervals",
            f"  {'':{width}}" + "".join(f"  in {level:.0%}" for level in self.coverage) + "  autocorrelation",
        ]
        for column, name in enumerate(self.names):
            shares = "".join(f"{shares[column]:8.1%}" for shares in self.coverage.values())
            lines.append(f"  {name:{width}}{shares}{self.autocorrelation[column]:17.2f}")
        return "\n".join(lines)


def calibrate(
    predictor: Predictor, data: Transitions, held_out: np.ndarray, rng: np.random.Generator
) -> Calibration:
    steps, rows = held_steps(data), held_out[: FITTING.checked_rows]
    ranks = _ranks(predictor, steps[rows], FITTING.draws, rng)
    ordered = data[_consecutive_rows(len(data))]
    linked = np.ones(len(ordered) - 1, dtype=bool)
    linked[[run.stop - 1 for run in ordered.runs()[:-1]]] = False
    autocorrelation = np.zeros(data.layout.named)
    # In shuffled data, a few rows follow each other by accident.
    if linked.sum() > (~linked).sum():
        errors = ndtri(_ranks(predictor, ordered, FITTING.few_draws, rng))
        autocorrelation = (errors[:-1] * errors[1:])[linked].mean(axis=0) / np.square(errors).mean(axis=0)
    return Calibration(
        names=data.state_names[: data.layout.named],
        rows=len(rows),
        loss=mean_loss(predictor, merged_rows(predictor, steps[rows])),
        coverage={level: (np.abs(ranks - 0.5) < level / 2).mean(axis=0) for level in LEVELS},
        autocorrelation=autocorrelation,
        noiseless=predictor.is_noiseless(steps, rng),
        pairs=int(linked.sum()),
        advice=more_state(data.layout),
    )


def is_misshapen(predictor: Predictor, data: Transitions, rng: np.random.Generator) -> bool:
    """Whether the noise of some column has another shape than the model's, such as a skew or heavy tails."""
    ranks = _ranks(predictor, data[_consecutive_rows(len(data))], FITTING.few_draws, rng)
    even = np.diff(_RANK_EDGES)
    excess = np.array([np.histogram(column, _RANK_EDGES)[0] for column in ranks.T]) / len(ranks) - even
    chi_squares = len(ranks) * (excess**2 / even).sum(axis=1)
    return bool((chi_squares > chdtri(len(even) - 1, FITTING.shape_significance)).any())


def _consecutive_rows(count: int) -> np.ndarray:
    """Consecutive row numbers from all over the data."""
    length = FITTING.checked_rows // FITTING.checked_segments
    parts = np.array_split(np.arange(count), FITTING.checked_segments)
    return np.concatenate([part[:length] for part in parts])


def _ranks(predictor: Predictor, data: Transitions, count: int, rng: np.random.Generator) -> np.ndarray:
    """Where each next value falls among the model's own draws: uniform on (0, 1) if the model is right."""
    law, reached = predictor.frozen_law(data.states, data.controls), data.next_states[:, : data.layout.named]
    below, ties = np.zeros((2, *reached.shape), dtype=np.int64)
    for _ in range(count):
        draws = law.sample(rng)[:, : data.layout.named]
        below += draws < reached
        ties += draws == reached
    return (below + rng.integers(ties + 1) + 0.5) / (count + 1)
