"""The stages of fitting one family."""

import copy
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import torch

from udrl.errors import InputError
from udrl.learned.common.family import Family, Options
from udrl.learned.common.memory import held_steps
from udrl.learned.common.settings import FITTING
from udrl.learned.data.transitions import Transitions
from udrl.learned.fitting.calibration import Calibration, calibrate
from udrl.learned.fitting.information import unchecked_distributions
from udrl.learned.fitting.rows import mean_loss, merged_rows
from udrl.learned.fitting.training import polish, train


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
    #: The model that training starts from, and the rows that it has not seen.
    start: Family | None = None
    unseen: np.ndarray | None = None

    def fit(
        self,
        family: type[Family],
        data: Transitions,
        rng: np.random.Generator,
        held_out: np.ndarray | None = None,
    ) -> Fit:
        """Families that are to be compared get the same `held_out`."""
        steps = held_steps(data)
        targets = family.targets(steps, self.options, rng)
        order = rng.permutation(len(data))
        if held_out is None:
            unseen = order if self.unseen is None else order[np.isin(order, self.unseen)]
            held_out = unseen[: len(unseen) // FITTING.hold_out_one_in]
        rest = order[~np.isin(order, held_out)]

        starts = [] if self.start is None else [self.start] if self.ensemble == 1 else self.start.separated()

        def trained(member: Family, number: int) -> Family:
            validation, training = np.split(rng.permutation(rest), [len(data) // FITTING.hold_out_one_in])
            if starts:
                member = _better_start(starts[number], member, targets[validation])
            train(member, targets[training], targets[validation], self.max_epochs, self.learning_rate, rng)
            if self.max_epochs:
                polish(member, merged_rows(member, targets[rest]), rng)
            return member

        with torch.random.fork_rng(devices=[]), unchecked_distributions():
            torch.default_generator.manual_seed(int(rng.integers(2**63)))
            first = trained(family.untrained(targets, self.options), 0)
            simplest = first.simplified(targets[rest], rng) if self.max_epochs else first
            members = [first] if simplest is first else []
            while len(members) < self.ensemble:
                members.append(trained(simplest.fresh(), len(members)))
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


def _better_start(old: Family, fresh: Family, steps: Transitions) -> Family:
    """New data may lie so far from the old that a fresh start does better. A user's module has none."""
    resumed = old.resumed(fresh)
    if "module" in old.takes:
        return resumed
    return min(resumed, fresh, key=lambda model: mean_loss(model, merged_rows(model, steps)))


def check_data(data: Any) -> None:
    if not isinstance(data, Transitions):
        raise InputError(f"data is a {type(data).__name__}. Give Transitions(states, actions, next_states).")
    if len(data) < FITTING.fewest_rows:
        raise InputError(
            f"{len(data)} steps are too few to fit a model. Give at least {FITTING.fewest_rows}."
        )
    if np.array_equal(data.states, held_steps(data).next_states):
        raise InputError("Every next state equals its state, so the system has no noise. Check next_states.")
