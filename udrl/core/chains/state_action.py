"""The closed loop of a stochastic policy with continuous actions (Wang & Rhee, section 5.1)."""

import numpy as np
import torch
from torch.distributions import Distribution, Independent, Normal

from udrl.core.abilities import HasForks, HasMoments
from udrl.core.chains.controlled import ControlledChain
from udrl.core.couplings import maximal_coupling
from udrl.core.moves import Forks, Moments
from udrl.core.policies.controllers import Controller
from udrl.core.sampling import draw
from udrl.core.system import System


class StateActionChain(ControlledChain):
    """The chain of (state, action) rows, with the density p(x′ | x, a) · π(a′ | x′).

    `log_density` keeps only the factor that has the parameters. A row holds the action as it was
    drawn, before any clipping or squashing, since only that has a density.
    """

    def __init__(self, system: System, controller: Controller, wrt: str = "policy") -> None:
        super().__init__(system, controller, wrt)
        self._size = len(system.start)
        self.f_depends_on_parameters = self._has_parametric_cost
        self.start = self.act(system.start[None], np.random.default_rng(0))[0]

    def split(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The system's states, and the actions that are sent to it."""
        return self.system_states(rows), self.controller.finish(rows[:, self._size :])

    def shown(self, rows: np.ndarray) -> np.ndarray:
        """With the action that takes effect in place of the draw."""
        return np.hstack([super().shown(rows), self.controlled(rows)[1].numpy()])

    def rows_at(self, states: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return self.act(self.system_states(states), rng)

    def log_odds(self, states: np.ndarray, actions: np.ndarray) -> torch.Tensor:
        return self._log_policy(states, actions[:, 1]) - self._log_policy(states, actions[:, 0])

    def sample(self, states: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return self.act(self.system.step(*self.split(states), rng), rng)

    def coupled_sample(
        self, x: np.ndarray, y: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        (x, x_actions), (y, y_actions) = self.split(x), self.split(y)
        return self.act_together(*self.system.coupled_step(x, y, x_actions, y_actions, rng), rng)

    def f(self, states: np.ndarray) -> np.ndarray:
        self._check_cost_is_known()
        return self.system.cost(*self.split(states))

    def log_density(self, states: np.ndarray, next_states: np.ndarray) -> torch.Tensor:
        if self.wrt == "policy":
            return self._log_policy(self.system_states(next_states), next_states[:, self._size :])
        return self.system_density(*self.controlled(states), self.system_states(next_states))

    def moments(self, states: np.ndarray) -> Moments | None:
        """Of the system's coordinates alone. A function of those says nothing about the policy."""
        if self.wrt == "dynamics" and isinstance(self.system, HasMoments):
            return self.system.moments(*self.controlled(states))
        return None

    def fork(self, states: np.ndarray, rng: np.random.Generator) -> Forks:
        if self.wrt == "policy":  # two actions in the same state
            left, right = (self.act(self.system_states(states), rng) for _ in range(2))
            return Forks(left, right, (self.log_density(states, left) - self.log_density(states, right)) / 2)
        if not isinstance(self.system, HasForks):
            return super().fork(states, rng)
        forks = self.system.fork(*self.controlled(states), rng)
        return Forks(*self.act_together(forks.left, forks.right, rng), forks.term)

    def controlled(self, rows: np.ndarray) -> tuple[np.ndarray, torch.Tensor]:
        states, actions = self.split(rows)
        return states, self.system.admit(torch.tensor(actions))

    def law(self, states: np.ndarray) -> Distribution:
        law = self.controller(self.system.observe(states))
        assert isinstance(law, Distribution)
        return law.base_dist if isinstance(law, Independent) else law

    def _log_policy(self, states: np.ndarray, draws: np.ndarray) -> torch.Tensor:
        law = self.law(states)
        dtype = next((p.dtype for p in self.controller.parameters()), torch.get_default_dtype())
        values = torch.tensor(draws, dtype=torch.float64 if isinstance(law, Normal) else dtype)
        by_coordinate = law.log_prob(values.reshape(law.batch_shape + law.event_shape))
        return by_coordinate.reshape(len(states), -1).sum(dim=1)

    @torch.no_grad()
    def _draw(self, states: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        law = self.law(states)
        if isinstance(law, Normal):
            draws = law.loc.numpy() + law.scale.numpy() * rng.standard_normal(law.batch_shape)
            return draws.reshape(len(states), -1)
        return draw(law, rng)

    def act(self, states: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return np.hstack([states, self._draw(states, rng)])

    @torch.no_grad()
    def act_together(
        self, x: np.ndarray, y: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        law = self.law(np.concatenate([x, y])) if x.dtype.kind == "f" else None
        if isinstance(law, Normal):
            # Continuous states must first come close, and shared noise lets the feedback draw them in.
            shape = (2, len(x), -1)
            noise = rng.standard_normal((len(x), self.system.actions.width))
            x_draws, y_draws = law.loc.numpy().reshape(shape) + law.scale.numpy().reshape(shape) * noise
            y_draws = np.where((x == y).all(axis=1, keepdims=True), x_draws, y_draws)
        else:
            x_draws, y_draws = maximal_coupling(
                self._draw, lambda a, b: self._log_policy(a, b).numpy(), x, y, rng
            )
        return np.hstack([x, x_draws]), np.hstack([y, y_draws])
