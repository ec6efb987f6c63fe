"""How well a model predicts steps that it was not trained on."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.stats import norm

from udrl.learned.common.predictor import Predictor
from udrl.learned.data.transitions import Transitions
from udrl.learned.fitting.rows import mean_loss, merged_rows

LEVELS = (0.5, 0.8, 0.9, 0.95)
_DRAWS = 199  # so that every level cuts the 200 possible ranks exactly
_MAX_ROWS = 4000
_LINKED_SHARE = 0.5  # of rows that lead to the next row, above which the data are in time order
# A departure is a problem if it exceeds this many standard errors, and is large enough to matter.
_STANDARD_ERRORS = 4
_TOLERATED_CORRELATION, _TOLERATED_MISCOVERAGE = 0.1, 0.05
_JUDGED_LEVEL, _JUDGED_SPREAD = 0.9, 0.3  # an interval, and the standard deviation of a hit: √(0.9 · 0.1)
# A column without noise of its own, such as a position, is inside even the narrowest interval this often.
_ALWAYS_INSIDE = 0.99


@dataclass(frozen=True)
class Calibration:
    """Checks on held-out steps. The arrays have one entry per state column. Print it for a table.

    Attributes:
        names: the state columns.
        rows: how many steps were checked.
        loss: the mean negative log density, in nats per step.
        coverage: by level, how often the model's central interval held the next state.
        autocorrelation: of the errors in consecutive steps. It is 0 if the state is all that matters.
        noiseless: whether the errors are a function of the state and action.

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

    def problems(self) -> list[str]:
        """Departures that are both too large for chance and large enough to matter.

        Returns:
            A sentence on each. The list is empty for a model that passes.
        """
        by_chance = _STANDARD_ERRORS / np.sqrt(self.rows)
        correlated = [
            f"Errors in {name!r} have a correlation of {value:.2f} from step to step. "
            "The state may lack a column."
            for name, value in zip(self.names, self.autocorrelation, strict=True)
            if abs(value) > max(_TOLERATED_CORRELATION, by_chance)
        ]
        tolerance = max(_TOLERATED_MISCOVERAGE, _JUDGED_SPREAD * by_chance)
        judged, narrowest = self.coverage[_JUDGED_LEVEL], self.coverage[min(LEVELS)]
        miscovered = [
            f"The model's {_JUDGED_LEVEL:.0%} interval for {name!r} holds {share:.0%} of the held-out steps."
            for name, share, central_share in zip(self.names, judged, narrowest, strict=True)
            if abs(share - _JUDGED_LEVEL) > tolerance and central_share < _ALWAYS_INSIDE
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
        }

    @classmethod
    def from_dict(cls, names: tuple[str, ...], saved: dict[str, Any]) -> "Calibration":
        """The reverse of `to_dict`.

        Returns:
            The checks, for the columns with these names.
        """
        coverage = {float(level): np.array(shares) for level, shares in saved["coverage"].items()}
        autocorrelation = np.array(saved["autocorrelation"])
        return cls(names, saved["rows"], saved["loss"], coverage, autocorrelation, saved["noiseless"])

    def __str__(self) -> str:
        width = max(map(len, self.names))
        lines = [
            f"Held out: {self.rows:,} steps, {self.loss:.4g} nats each",
            f"  {'':{width}}" + "".join(f"  in {level:.0%}" for level in self.coverage) + "  autocorrelation",
        ]
        for column, name in enumerate(self.names):
            shares = "".join(f"{shares[column]:8.1%}" for shares in self.coverage.values())
            lines.append(f"  {name:{width}}{shares}{self.autocorrelation[column]:17.2f}")
        return "\n".join(lines)


def calibrate(
    predictor: Predictor, data: Transitions, held_out: np.ndarray, rng: np.random.Generator
) -> Calibration:
    rows = held_out[:_MAX_ROWS]
    ranks = _ranks(predictor, data[rows], rng)
    following = np.minimum(rows + 1, len(data) - 1)
    linked = (following > rows) & (data.next_states[rows] == data.states[following]).all(axis=1)
    autocorrelation = np.zeros(data.states.shape[1])
    # In shuffled data, a few rows follow each other by accident.
    if linked.mean() > _LINKED_SHARE:
        later = _ranks(predictor, data[following[linked]], rng)
        autocorrelation = (norm.ppf(ranks[linked]) * norm.ppf(later)).mean(axis=0)
    return Calibration(
        names=data.state_names,
        rows=len(rows),
        loss=mean_loss(predictor, merged_rows(predictor, data[rows])),
        coverage={level: (np.abs(ranks - 0.5) < level / 2).mean(axis=0) for level in LEVELS},
        autocorrelation=autocorrelation,
        noiseless=predictor.is_noiseless(data, rng),
    )


def _ranks(predictor: Predictor, data: Transitions, rng: np.random.Generator) -> np.ndarray:
    """Where each next state falls among the model's own draws: uniform on (0, 1) if the model is right."""
    law = predictor.frozen_law(data.states, data.controls)
    below, ties = np.zeros((2, *data.states.shape), dtype=np.int64)
    for _ in range(_DRAWS):
        draws = law.sample(rng)
        below += draws < data.next_states
        ties += draws == data.next_states
    return (below + rng.integers(ties + 1) + 0.5) / (_DRAWS + 1)
