"""An ordinary environment as a `System`."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, Self

import gymnasium
import numpy as np
import torch

from udrl.compiled.user.native import StaleFormError
from udrl.core.simulators.copying.evidence import Evidence, Unexpected
from udrl.core.simulators.copying.fields import shown
from udrl.core.simulators.copying.original import OWN_STATE, RUNNING, GetState, Original, SetState
from udrl.core.simulators.discovery import Findings, discover
from udrl.core.simulators.rows import RowStepper
from udrl.core.simulators.stepper import SEEDS, Stepper
from udrl.core.stacks.layers import layers
from udrl.core.system import System, check_paid, drawn_over_actions
from udrl.support.flat import Flat, Interface, flat_action_space, flat_observation_space, is_finite
from udrl.support.progress import shown_progress
from udrl.support.spaces import clipped


class OutgrownError(StaleFormError):
    """A simulator's rows have turned out to lack something. The call must start again on the system's successor."""

    def __init__(self, name: str, event: Unexpected) -> None:
        super().__init__(
            f"{name} keeps changing in ways that its trial runs did not show. Say what its state is, with {OWN_STATE}."
        )
        self.name, self.event = name, event

    def __reduce__(self) -> tuple[Any, ...]:
        return OutgrownError, (self.name, self.event)


class Simulator(System):
    """Its rows never change their meaning. When more is learned about the environment, another system succeeds it."""

    knows_cost = False

    def __init__(self, original: Original, findings: Findings, cause: str | None = None) -> None:
        """`cause` says why an environment with known dynamics is run in this way."""
        self.original, self.findings, self.cause = original, findings, cause
        self.start, layout = findings.start, findings.layout
        self.observation_space = flat_observation_space(original.observation_space, layout.flags)
        self.action_space = flat_action_space(original.action_space)
        self.interface = Interface(
            Flat.of(original.observation_space), Flat.of(original.action_space, from_zero=True), layout.flags
        )
        self._rows: RowStepper | None = None
        self._running: RowStepper | None = None
        self._successor: Simulator | None = None

    @classmethod
    @shown_progress(stage="trying the environment")
    def of(
        cls,
        env: gymnasium.Env,
        make: Callable[[], gymnasium.Env] | None,
        get_state: GetState | None = None,
        set_state: SetState | None = None,
        cause: str | None = None,
    ) -> Self:
        """`make` is the factory that the environment came from, if there was one."""
        original = Original(env, make, get_state, set_state)
        return cls(original, discover(original, Evidence()), cause)

    def latest(self) -> "Simulator":
        """The last of its successors. It gets another if the user has changed the environment's settings."""
        system = self
        while system._successor is not None:
            system = system._successor
        if system.original.env is not None:
            original = system.original.again()
            if system._has_other_settings(original):
                system._successor = Simulator(original, discover(original, Evidence()), system.cause)
        return system._successor or system

    def is_like(self, env: gymnasium.Env) -> bool:
        ours, theirs = (list(map(type, layers(each))) for each in (self.original.env, env))
        return ours == theirs and not self._has_other_settings(Original(env, None, None, None))

    def _has_other_settings(self, original: Original) -> bool:
        if original.packed == self.original.packed:
            return False
        old, new = (Stepper(each, self.findings.evidence).places for each in (self.original, original))
        return old.constants != new.constants

    def learn_from(self, error: Exception) -> None:
        if self._successor is None and isinstance(error, OutgrownError):
            evidence = self.findings.evidence.after(error.event)
            self._successor = Simulator(self.original, discover(self.original, evidence), self.cause)

    @property
    def in_python(self) -> str:
        return f"it steps a copy of {self.original.name}" + (f", as {self.cause}" if self.cause else "")

    @property
    def long_run(self) -> str:
        """What the average is over."""
        if (reason := self.findings.evidence.limit_reason) is not None:
            return f"The average is per step, over episodes that follow one another, since {reason}."
        return "The average is per step. A termination leads to a reset, and a time limit plays no part."

    @property
    def state_names(self) -> list[str]:
        return list(map(shown, self.findings.layout.paths))

    @property
    def is_continuous(self) -> bool:
        return self.findings.is_continuous

    @property
    def has_finite_observations(self) -> bool:
        return is_finite(self.original.observation_space)

    @property
    def numbers(self) -> int:
        """How many leading columns of a row are quantities. The rest are packed bytes."""
        return self.findings.layout.first_packed_column

    def observe(self, states: np.ndarray) -> np.ndarray:
        return states[:, : self.observation_space.shape[0]].astype(self.observation_space.dtype)

    def cost_arguments(self, states: np.ndarray, actions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The flat observations, without the flags of the actions that are allowed."""
        return self.observe(states)[:, : self.interface.observations.size], actions

    def is_state(self, state: np.ndarray) -> bool:
        """An observation does not set the state of the start, and packed bytes cannot be made up."""
        if state[self.findings.layout.reset_column]:
            return np.array_equal(state, self.start)
        return not self.findings.layout.packed_paths

    def draw_noise(self, count: int, rng: np.random.Generator) -> np.ndarray:
        return rng.integers(SEEDS, size=(count, 1))

    def advance(
        self, states: np.ndarray, actions: np.ndarray, noise: np.ndarray, *_: Any
    ) -> tuple[np.ndarray, np.ndarray]:
        """A forbidden action is not taken, and has an infinite cost."""
        if not self.actions.finite:
            actions = clipped(actions.reshape(len(actions), self.actions.width), self.action_space)
        states = states[:, : len(self.start)]
        if self.interface.flags and not (allowed := self._allows(states, actions)).all():
            following, costs = states.copy(), np.full(len(states), np.inf)
            taken = states[allowed], actions[allowed], noise[allowed]
            following[allowed], costs[allowed] = self._advance(*taken)
            return following, costs
        return self._advance(states, actions, noise)

    def _allows(self, states: np.ndarray, actions: np.ndarray) -> np.ndarray:
        options = self.actions.offsets[:-1] + actions.reshape(len(states), -1)
        return np.take_along_axis(states, self.interface.observations.size + options, axis=1).min(axis=1) > 0

    def _advance(
        self, states: np.ndarray, actions: np.ndarray, noise: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        if len(states) == 0:
            return states.copy(), np.zeros(0)
        seeds = noise[:, 0]
        with RUNNING:
            if self._running is None:
                with self.running(seeds[0].item()):
                    return self._advance(states, actions, noise)
            try:
                following, rewards = self._running.step(states, actions, seeds)
            except Unexpected as event:
                raise OutgrownError(self.original.name, event) from None
        return following, -rewards

    @contextmanager
    def running(self, seed: int) -> Iterator[None]:
        with RUNNING:
            evidence, layout = self.findings.evidence, self.findings.layout
            rows = self._rows or RowStepper(Stepper(self.original, evidence), layout)
            self._rows = None  # one that fails is not used again
            try:
                with rows.stepper.copy.running(seed):
                    self._running = rows
                    yield
            finally:
                self._running = None
            self._rows = rows

    def paid_step(
        self, states: np.ndarray, actions: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        return self.advance(states, actions, self.draw_noise(len(states), rng))

    def step(self, states: np.ndarray, actions: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return self.paid_step(states, actions, rng)[0]

    def cost(self, states: np.ndarray, actions: np.ndarray) -> np.ndarray:
        """Under one fixed draw of the noise."""
        return self.advance(states, actions, np.zeros((len(states), 1), np.int64))[1]

    def drawn_cost(
        self, states: np.ndarray, controls: torch.Tensor, rng: np.random.Generator
    ) -> torch.Tensor:
        noise = self.draw_noise(len(states), rng)

        def paid(actions: np.ndarray) -> torch.Tensor:
            costs = self.advance(states, actions, noise)[1]
            check_paid(self, states, actions, costs)
            return torch.from_numpy(costs)

        return drawn_over_actions(self, controls, paid, rng)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_rows": None, "_running": None, "_successor": None}
