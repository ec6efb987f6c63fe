"""The policy that made a log, learned from the log."""

from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from torch import nn
from torch.distributions import Distribution, MultivariateNormal, Normal

from udrl.core.couplings import choose
from udrl.core.sampling import draw
from udrl.learned.common.settings import FITTING
from udrl.learned.data.columns import distinct_rows
from udrl.learned.data.layout import Layout
from udrl.learned.data.transitions import Transitions
from udrl.learned.families.categorical import Categorical
from udrl.learned.families.gaussian import Gaussian
from udrl.learned.fitting.procedure import Procedure

_TRACE_OF_NOISE = 1e-9  # relative. A column that never changed still needs a density.


class LoggedPolicy(nn.Module):
    """An imitation of the policy that made the log, as a random function of the state.

    It is a categorical model of a few different actions, and a Gaussian one of more. `states` are the log's,
    as the policy will be shown them. The fit has a fixed seed, so every report of a model has the same imitation.
    """

    def __init__(self, data: Transitions, states: np.ndarray) -> None:
        super().__init__()
        choices = distinct_rows(data.controls)[0]
        self.choices = choices if len(choices) <= FITTING.most_choices else None
        self.action_space: spaces.Space = spaces.Box(-np.inf, np.inf, data.controls.shape[1:], np.float64)
        targets = data.controls
        if self.choices is not None:
            self.action_space = spaces.Discrete(len(choices))
            matches = [(targets == choice).all(axis=1, keepdims=True) for choice in choices]
            targets = np.argmax(matches, axis=0)
        # Choosing an action is a step that keeps the state and fills in further columns.
        self._blank = torch.tensor(targets.min(axis=0), dtype=torch.float64)
        blank = np.broadcast_to(self._blank.numpy(), targets.shape)
        steps = Transitions(np.hstack([blank, states]), None, np.hstack([targets, states]))
        labels = ((),) * targets.shape[1] + data.layout.labels * data.layout.lags
        steps._described(Layout(len(labels), period=data.layout.period, labels=labels))
        family = Gaussian if self.choices is None else Categorical
        self._predictor = (
            Procedure().fit(family, steps, np.random.default_rng(0)).family if len(choices) > 1 else None
        )
        # The controller gives a module its input in the type of its first parameter.
        self.precision = nn.Parameter(torch.zeros((), dtype=torch.float64), requires_grad=False)

    def forward(self, observations: torch.Tensor) -> torch.Tensor | Distribution:
        count = len(observations)
        if self._predictor is None:
            return torch.zeros(count, 1)
        blank = self._blank.expand(count, -1)
        law: Any = self._predictor.law(torch.cat([blank, observations], dim=1), observations[:, :0])
        if self.choices is not None:
            return law.logits
        columns = law.columns
        mean = blank.index_copy(1, columns, law.mean)
        std = (_TRACE_OF_NOISE * (1 + blank.abs())).index_copy(1, columns, law.std)
        if len(columns) == 1:
            return Normal(mean, std, validate_args=False)
        identity = torch.eye(len(self._blank), dtype=torch.float64)
        mixing = identity.index_put((columns[:, None], columns), law.mixing)
        return MultivariateNormal(mean, scale_tril=std[:, :, None] * mixing, validate_args=False)

    @torch.no_grad()
    def act(self, states: np.ndarray, rng: np.random.Generator, rows: Any = slice(None)) -> np.ndarray:
        """Actions as the log would have recorded them. Finite ones can be drawn for many `rows` of the states."""
        output = self.forward(torch.tensor(states, dtype=torch.float64))
        if isinstance(output, Distribution):
            return draw(output, rng)
        assert self.choices is not None
        chances = output.softmax(dim=1).numpy()[rows]
        return self.choices[choose(chances, rng.random(len(chances)))]
