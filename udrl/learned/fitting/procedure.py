"""The stages of fitting one family."""

import copy
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import torch

from udrl.learned.common.family import Family, Options
from udrl.learned.common.memory import held_steps
from udrl.learned.data.transitions import Transitions
from udrl.learned.fitting.calibration import Calibration, calibrate
from udrl.learned.fitting.information import unchecked_distributions
from udrl.learned.fitting.rows import merged_rows
from udrl.learned.fitting.training import polish, train

_HOLD_OUT_ONE_IN = 10  # for the calibration, and as many again for early stopping


class Fit(NamedTuple):
    family: Family
    calibration: Calibration
    held_out: np.ndarray  # row numbers
    before_held_out: Family  # the model as it was before it saw them


@dataclass(frozen=True)
class Procedure:
    """The arguments of `fit_dynamics`, checked."""

    options: Options = field(default_factory=lambda: Options(None, (64, 32), None))
    ensemble: int = 1
    max_epochs: int = 200
    learning_rate: float = 5e-3

    def fit(
        self,
        family: type[Family],
        data: Transitions,
        rng: np.random.Generator,
        held_out: np.ndarray | None = None,
    ) -> Fit:
        """Families that are to be compared get the same `held_out`."""
        steps = held_steps(data)
        targets = family.prepared(steps, rng)
        order = rng.permutation(len(data))
        held_out = order[: len(data) // _HOLD_OUT_ONE_IN] if held_out is None else held_out
        rest = order[~np.isin(order, held_out)]

        def trained(member: Family) -> Family:
            validation, training = np.split(rng.permutation(rest), [len(held_out)])
            train(member, targets[training], targets[validation], self.max_epochs, self.learning_rate, rng)
            if self.max_epochs:
                polish(member, merged_rows(member, targets[rest]), rng)
            return member

        with torch.random.fork_rng(devices=[]), unchecked_distributions():
            torch.default_generator.manual_seed(int(rng.integers(2**63)))
            first = trained(family.untrained(targets, self.options))
            simplest = first.simplified(targets[rest], rng) if self.max_epochs else first
            members = [first] if simplest is first else []
            while len(members) < self.ensemble:
                members.append(trained(simplest.fresh()))
            judged = copy.deepcopy(family.averaged(members)).eval()
            calibration = calibrate(judged, data, held_out, rng)
            if not self.max_epochs:
                return Fit(family.averaged(members), calibration, held_out, judged)
            # Once the held-out steps have judged the model, they can improve it.
            for member in members:
                polish(member, merged_rows(member, targets), rng)
            model = family.averaged(members)
            model.settle(data)
        return Fit(model, calibration, held_out, judged)
