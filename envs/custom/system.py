"""A user's step function and cost as a `System`."""

import copy
from typing import Any, Self

import numpy as np
import torch
from gymnasium import spaces

from udrl.compiled.lockstep.moving import NativeSystem
from udrl.compiled.lockstep.noise_sums import NoiseSums
from udrl.compiled.lockstep.reflection import Reflection
from udrl.compiled.user.arguments import positional_cost, positional_step
from udrl.compiled.user.native import StaleFormError
from udrl.core.actions import PlannedActions
from udrl.core.system import action_costs, average_cost, drawn_over_actions, is_certain
from udrl.core.vetting.streams import kept_streams
from udrl.envs.custom.base import CustomSystem
from udrl.envs.custom.code.batched import BatchedLoops
from udrl.envs.custom.code.plain import UserCode, refuse_overflow
from udrl.envs.custom.code.runner import Runner
from udrl.envs.custom.findings import Findings
from udrl.envs.custom.noise.noise import Noise
from udrl.errors import InputError
from udrl.support.spaces import clipped
from udrl.support.validation import flag, state_like


class StepSystem(CustomSystem):
    """All that a step can do by itself. `udrl.core.abilities` says what each member must do.

    Its forms are shallow copies, so whatever can change is kept in `noise`, `runner` or `findings`, which they share.
    """

    traces_cost = True

    def __init__(
        self,
        step: Any,
        cost: Any,
        start: Any,
        actions: Any,
        noise: Any,
        low: Any,
        high: Any,
        allowed: Any = None,
        batched: bool = False,
    ) -> None:
        super().__init__(state_like("start", start), actions, low, high)
        self.noise = Noise(noise)
        if self.noise.parameters:
            self.parameters = self.noise.parameters.copy
        if allowed is not None and not (callable(allowed) and self.actions.finite):
            raise InputError(
                f"allowed={allowed!r} must be a function of a state and an action, and needs finitely many actions."
            )
        code = UserCode(positional_step(step), self.start, self.actions, allowed, flag("batched", batched))
        if cost is not None:
            cost, count = self._positional(cost, code)
            code = code._replace(cost=cost, cost_arguments=count)
        self._take(code)

    def _positional(self, cost: Any, code: UserCode) -> tuple[Any, int]:
        batch = (self.start[None].copy(), code.first_action, self.noise.table.values[:1].copy())
        with kept_streams(cost):
            return positional_cost(cost, code.step, batch if code.batched else next(zip(*batch, strict=True)))

    def _take(self, code: UserCode) -> None:
        self.runner = Runner(code, self.noise)
        self.knows_cost = self.noise.finite or not code.cost_reads_noise
        if not code.cost_reads_action:
            self.state_cost = self._cost_of_any_action
        self.findings = Findings(self.runner)
        self.findings.establish(self)

    # Other forms of it.

    @classmethod
    def like(cls, system: "StepSystem") -> Self:
        """The same system, in this form."""
        twin = cls.__new__(cls)
        vars(twin).update(vars(system))
        twin._set_up()
        return twin

    def _set_up(self) -> None:
        """Whatever a form adds."""

    def planned(self, plans: int) -> Self:
        actions = PlannedActions(self.own_actions, plans)
        twin = self._acting_in(actions.space)
        twin.actions = actions
        return twin

    def paying(self, function: Any, name: str) -> Self:
        self.refresh()  # the two will share their noise, which tells only once that it has changed
        code, twin = self.runner.code, copy.copy(self)
        vars(twin).pop("state_cost", None)
        twin.timed_by = None
        try:
            metric, count = self._positional(function, code)
            twin._take(code._replace(metric=metric, metric_arguments=count))
            twin._set_up()
        except InputError as error:
            raise InputError(f"In place of the cost, {name} fails. {error}") from error
        return twin

    # What every call does first.

    def refresh(self) -> None:
        self.findings.refresh(self)

    def vet(self, states: np.ndarray) -> bool:
        self.check_bounds(states, "step")
        return self.findings.hold_at(self.own(states))

    # Its compiled form, for the lockstep engine.

    @property
    def in_python(self) -> str | None:
        return self.runner.in_python or self.noise.in_python

    def native(self) -> NativeSystem | None:
        runner, findings = self.runner, self.findings
        if runner.compiled is None:
            return None
        table, bounds = runner.cost_table, np.zeros((2, 0))
        if isinstance(space := self.action_space, spaces.Box):
            bounds = np.array([space.low.ravel(), space.high.ravel()], np.float64)
        return NativeSystem(
            loops=runner.compiled.native,
            listed_noise=self.noise.matrix(table.values),
            chances=table.probabilities if findings.averages_cost else np.zeros(0),
            mask_chances=table.probabilities if runner.has_infinite_costs else np.ones(1),
            combinations=self.combinations(),
            bounds=bounds,
            reflection=Reflection.none() if findings.gaussian is None else findings.gaussian.reflection,
        )

    def noise_sums(self) -> NoiseSums:
        return self.noise.noise_sums()

    def fill_noise(self, matrix: np.ndarray, rng: np.random.Generator) -> None:
        try:
            self.noise.fill(matrix, rng)
        except ValueError as error:  # if the draws themselves fail, they will again in Python
            self.give_up_compiling()
            raise StaleFormError from error

    def noise_matrix(self, noise: np.ndarray) -> np.ndarray:
        return self.noise.matrix(noise)

    def replay(self, states: np.ndarray, actions: np.ndarray, noise: np.ndarray) -> np.ndarray:
        following, costs = self.runner.plain.both(states, self.admitted(actions), self.noise.rows(noise))
        refuse_overflow(following)
        return costs

    def give_up_compiling(self) -> None:
        self.runner.give_up()

    # Steps.

    def draw_noise(self, count: int, rng: np.random.Generator) -> np.ndarray:
        return self.noise.draw(count, rng)

    def advance(
        self,
        states: np.ndarray,
        actions: np.ndarray,
        noise: np.ndarray,
        leaders: np.ndarray,
        rng: np.random.Generator,
    ) -> tuple[np.ndarray, np.ndarray]:
        states, actions, gaussian = self.own(states), self.admitted(actions), self.findings.gaussian
        if gaussian is not None and leaders[-1] != len(leaders) - 1:
            return gaussian.coupled(states, actions, noise, leaders, rng)
        following, costs = self.runner.both(states, actions, noise)
        return following, self.runner.costs(states, actions) if self.findings.averages_cost else costs

    def plain_step(self, inputs: np.ndarray, noise: np.ndarray) -> np.ndarray:
        return np.column_stack(
            self.runner.both(self.own(inputs), self.admitted(inputs[:, self.size :]), noise)
        )

    def traced_step(self, inputs: torch.Tensor, noise: np.ndarray) -> torch.Tensor:
        if not isinstance(loops := self.runner.plain, BatchedLoops):
            raise TypeError("Only functions that take batches can be in torch.")
        return loops.traced(inputs[:, : self.size], inputs[:, self.size :], noise)

    def apply(self, states: np.ndarray, actions: np.ndarray, noises: np.ndarray) -> np.ndarray:
        return self.runner.steps(self.own(states), self.admitted(actions), noises)

    def step(self, states: np.ndarray, actions: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return self.apply(states, actions, self.noise.draw(len(states), rng))

    def paid_step(
        self, states: np.ndarray, actions: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """A cost function is averaged over finite noise. Otherwise the cost is that of the noise that was drawn."""
        if self.knows_cost and self.runner.code.cost is not None:
            return super().paid_step(states, actions, rng)
        return self.runner.both(self.own(states), self.admitted(actions), self.noise.draw(len(states), rng))

    def coupled_step(
        self,
        x: np.ndarray,
        y: np.ndarray,
        x_actions: np.ndarray,
        y_actions: np.ndarray,
        rng: np.random.Generator,
    ) -> tuple[np.ndarray, np.ndarray]:
        leaders = np.tile(np.arange(len(x)), 2)
        states, actions = np.concatenate([x, y]), np.concatenate([x_actions, y_actions])
        following, _ = self.advance(states, actions, self.noise.draw(len(x), rng)[leaders], leaders, rng)
        return following[: len(x)], following[len(x) :]

    # Costs.

    @property
    def forbids(self) -> bool:
        return self.runner.forbids and self.actions.finite

    def paid(self, states: np.ndarray, actions: np.ndarray, noise: np.ndarray) -> np.ndarray:
        if self.findings.averages_cost:
            return self.cost(states, actions)
        return self.runner.paid(self.own(states), self.admitted(actions), noise)

    def cost(self, states: np.ndarray, actions: np.ndarray) -> np.ndarray:
        return self.runner.costs(self.own(states), self.admitted(actions))

    def _cost_of_any_action(self, states: np.ndarray) -> np.ndarray:
        return self.runner.costs(self.own(states), self.runner.code.first_action.repeat(len(states), axis=0))

    def expected_cost(self, states: np.ndarray, controls: torch.Tensor) -> torch.Tensor:
        if not self.actions.finite:
            return torch.from_numpy(self.cost(states, controls.detach().numpy()))
        if not controls.requires_grad and is_certain(controls):
            return torch.from_numpy(self.cost(states, self.actions.likeliest(controls.numpy())))
        return average_cost(self.actions.chances(controls), self._action_costs(states))

    def _action_costs(self, states: np.ndarray) -> np.ndarray:
        return action_costs(self, states)

    def drawn_cost(
        self, states: np.ndarray, controls: torch.Tensor, rng: np.random.Generator
    ) -> torch.Tensor:
        if not self.actions.finite and self.knows_cost:
            return self.expected_cost(states, controls)
        noises = self.noise.draw(len(states), rng)

        def paid(actions: np.ndarray) -> torch.Tensor:
            return torch.from_numpy(self.paid(states, actions, noises))

        return drawn_over_actions(self, controls, paid, rng)

    # From a chain's rows and actions to the user's own.

    def own(self, states: np.ndarray) -> np.ndarray:
        """The user's coordinates of a chain's rows."""
        return np.ascontiguousarray(states[:, : self.size], self.start.dtype)

    def admitted(self, actions: np.ndarray) -> np.ndarray:
        """Actions as the user's functions take them."""
        if isinstance(space := self.action_space, spaces.Box):
            return np.ascontiguousarray(clipped(actions, space), np.float64)
        if isinstance(self.actions, PlannedActions):
            actions = self.actions.effects(actions)
        return self.own_actions.every[actions] if self.is_flattened else actions.astype(np.int64)
