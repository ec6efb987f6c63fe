"""A system that knows, for each state and action, the next states and their probabilities."""

from abc import abstractmethod
from typing import Any, NamedTuple

import numpy as np
import torch

from udrl.core.couplings import choose
from udrl.core.moves import TABLE_DIMENSIONS, Moves
from udrl.core.system import average_cost
from udrl.envs.custom.base import CustomSystem
from udrl.errors import UnsupportedError


class Spans(NamedTuple):
    """Each row's outcomes lie from its start to its end in two flat arrays. There is at least one."""

    starts: np.ndarray
    ends: np.ndarray
    targets: np.ndarray
    chances: np.ndarray


class ListedSystem(CustomSystem):
    """A choice is an action's position in `own_actions.every`. A forbidden one stays put, at an infinite cost."""

    #: Every state and choice has at most this many outcomes.
    width: int

    def __init__(self, start: np.ndarray, actions: Any, low: Any, high: Any) -> None:
        super().__init__(start, actions, low, high)
        if not self.actions.finite:
            raise UnsupportedError(
                f"actions={actions} must be finite here. For continuous ones, use StepEnv."
            )
        self.choices = len(self.own_actions.every)
        self.moves = _ActionAndOutcome(self)

    @abstractmethod
    def spans(self, states: np.ndarray, choices: np.ndarray) -> Spans:
        """The outcomes of each state's choice."""

    def rows(self, states: np.ndarray, choices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The next states [batch, n, d] and their probabilities [batch, n], padded with probabilities of 0."""
        starts, ends, targets, chances = self.spans(states, choices)
        positions = starts[:, None] + np.arange((ends - starts).max(initial=1))
        within = np.minimum(positions, ends[:, None] - 1)
        return targets[within], np.where(positions == within, chances[within], 0.0)

    @abstractmethod
    def choice_costs(self, states: np.ndarray) -> np.ndarray:
        """[batch, choices]"""

    def all_rows(self, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`rows` for every choice in turn, each padded to `width`."""
        choices = np.tile(np.arange(self.choices), len(states))
        following, chances = self.rows(states.repeat(self.choices, axis=0), choices)
        self.check_width(chances.shape[1])
        padding = ((0, 0), (0, self.width - chances.shape[1]))
        following = np.pad(following, (*padding, (0, 0)), "edge").reshape(len(states), -1, self.size)
        return following, np.pad(chances, padding).reshape(len(states), -1)

    def check_width(self, width: int) -> None:
        """Called with the most outcomes of some states, before they are listed as moves."""

    def outcomes(self, states: np.ndarray, actions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.rows(states, self.actions.positions(actions))

    def step(self, states: np.ndarray, actions: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return self._moved(states, actions, self.draw_noise(len(states), rng))

    def draw_noise(self, count: int, rng: np.random.Generator) -> np.ndarray:
        return rng.random(count)

    def advance(
        self,
        states: np.ndarray,
        actions: np.ndarray,
        noise: np.ndarray,
        leaders: np.ndarray,
        rng: np.random.Generator,
    ) -> tuple[np.ndarray, np.ndarray]:
        return self._moved(states, actions, noise), self.cost(states, actions)

    def _moved(self, states: np.ndarray, actions: np.ndarray, uniforms: np.ndarray) -> np.ndarray:
        following, chances = self.outcomes(states, actions)
        return following[np.arange(len(states)), choose(chances, uniforms)]

    def cost(self, states: np.ndarray, actions: np.ndarray) -> np.ndarray:
        return self.choice_costs(states)[np.arange(len(states)), self.actions.positions(actions)]

    def expected_cost(self, states: np.ndarray, controls: torch.Tensor) -> torch.Tensor:
        return average_cost(self.actions.chances(controls), self.choice_costs(states))

    def probabilities(self, states: np.ndarray, controls: torch.Tensor) -> torch.Tensor:
        given_choice = torch.from_numpy(self.all_rows(states)[1])
        return self.actions.chances(controls).repeat_interleave(self.width, dim=1) * given_choice


class _ActionAndOutcome(Moves):
    """Move number choice · width + outcome."""

    def __init__(self, system: ListedSystem) -> None:
        self._system = system
        self.fits_table = system.is_small or system.size <= TABLE_DIMENSIONS

    @property
    def count(self) -> int:  # type: ignore[override]
        return self._system.choices * self._system.width

    def successor(self, states: np.ndarray, moves: np.ndarray) -> np.ndarray:
        choices, outcomes = np.divmod(moves, self._system.width)
        starts, ends, targets, _ = self._system.spans(states, choices)
        return targets[np.minimum(starts + outcomes, ends - 1)]

    def successors(self, states: np.ndarray) -> np.ndarray:
        return self._system.all_rows(states)[0]
