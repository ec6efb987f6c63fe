"""How well a model predicts steps that it was not trained on."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.spatial import KDTree
from scipy.stats import norm

from udrl.learned.data.transitions import Transitions
from udrl.learned.features import spread
from udrl.learned.information import merged_rows
from udrl.learned.laws import CategoricalLaw, GaussianLaw
from udrl.learned.networks import Network
from udrl.learned.training import mean_loss

LEVELS = (0.5, 0.8, 0.9, 0.95)
_DRAWS = 199  # so that every level cuts the 200 possible ranks exactly
_MAX_ROWS = 4000
_NEIGHBOURS_FROM = 20_000


@dataclass(frozen=True)
class Calibration:
    """Checks on held-out steps. The arrays have one entry per state column."""

    names: tuple[str, ...]
    rows: int
    loss: float  # the mean negative log density, in nats per step
    coverage: dict[float, np.ndarray]  # how often the central interval of each level held the next state
    autocorrelation: np.ndarray  # of the errors in consecutive steps: 0 if the state is all that matters
    noiseless: bool  # whether the errors are a function of the state and action

    def problems(self) -> list[str]:
        """Departures that are both too large for chance and large enough to matter."""
        chance = 4 / np.sqrt(self.rows)
        found = [
            f"Errors in {name!r} have a correlation of {value:.2f} from step to step. "
            "The state may lack a column."
            for name, value in zip(self.names, self.autocorrelation, strict=True)
            if abs(value) > max(0.1, chance)
        ]
        found += [
            f"The model's 90% interval for {name!r} holds {value:.0%} of the held-out steps."
            for name, value, central in zip(self.names, self.coverage[0.9], self.coverage[0.5], strict=True)
            # A column without noise of its own, such as a position, is always inside.
            if abs(value - 0.9) > max(0.05, 0.3 * chance) and central < 0.99
        ]
        return found

    def to_dict(self) -> dict[str, Any]:
        return {
            "rows": self.rows,
            "loss": self.loss,
            "coverage": {str(level): shares.tolist() for level, shares in self.coverage.items()},
            "autocorrelation": self.autocorrelation.tolist(),
            "noiseless": self.noiseless,
        }

    @classmethod
    def from_dict(cls, names: tuple[str, ...], saved: dict[str, Any]) -> "Calibration":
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
    network: Network, data: Transitions, held_out: np.ndarray, rng: np.random.Generator
) -> Calibration:
    rows = held_out[:_MAX_ROWS]
    ranks = _ranks(network, data[rows], rng)
    following = np.minimum(rows + 1, len(data) - 1)
    linked = (following > rows) & (data.next_states[rows] == data.states[following]).all(axis=1)
    autocorrelation = np.zeros(data.states.shape[1])
    # In shuffled data, a few rows follow each other by accident.
    if linked.mean() > 0.5:
        later = _ranks(network, data[following[linked]], rng)
        autocorrelation = (norm.ppf(ranks[linked]) * norm.ppf(later)).mean(axis=0)
    return Calibration(
        names=data.state_names,
        rows=len(rows),
        loss=mean_loss(network, merged_rows(network, data[rows])),
        coverage={level: (np.abs(ranks - 0.5) < level / 2).mean(axis=0) for level in LEVELS},
        autocorrelation=autocorrelation,
        noiseless=_is_noiseless(network, data, rng),
    )


def _ranks(network: Network, data: Transitions, rng: np.random.Generator) -> np.ndarray:
    """Where each next state falls among the model's own draws: uniform on (0, 1) if the model is right."""
    law = network.frozen_law(data.states, data.controls)
    below, ties = np.zeros((2, *data.states.shape), dtype=np.int64)
    for _ in range(_DRAWS):
        draws = law.sample(rng)
        below += draws < data.next_states
        ties += draws == data.next_states
    return (below + rng.integers(ties + 1) + 0.5) / (_DRAWS + 1)


def _is_noiseless(network: Network, data: Transitions, rng: np.random.Generator) -> bool:
    """A fit to a deterministic system still has errors, but unlike noise they are alike in nearby states."""
    if isinstance(network.frozen_law(data.states[:2], data.controls[:2]), CategoricalLaw):
        rows = merged_rows(network, data)
        situations = np.unique(np.hstack([rows.states, rows.actions]), axis=0)
        return len(situations) == len(rows.states) < len(data) / 2
    data = data[rng.permutation(len(data))[:_NEIGHBOURS_FROM]]
    inputs = np.hstack([data.states, data.controls])
    inputs = (inputs - inputs.mean(axis=0)) / spread(inputs)
    law = network.frozen_law(data.states, data.controls)
    predicted = law.completed(law.mean.numpy()) if isinstance(law, GaussianLaw) else law.sample(rng)
    errors = data.next_states - predicted
    nearest = KDTree(inputs).query(inputs[:500], k=2)[1]
    gaps = np.abs(errors[nearest[:, 0]] - errors[nearest[:, 1]]).mean(axis=0)
    tiny = 1e-4 * spread(data.next_states - data.states)
    return bool(np.all(gaps <= np.maximum(0.3 * np.abs(errors - errors.mean(axis=0)).mean(axis=0), tiny)))
