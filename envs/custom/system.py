"""A user's step function and cost as a `System`."""

import copy
from dataclasses import dataclass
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
from udrl.core.stacks.probes import for_system, random_actions, reachable_states
from udrl.core.system import action_costs, average_cost, drawn_over_actions, is_certain
from udrl.core.vetting.streams import kept_streams
from udrl.envs.custom.base import CustomSystem
from udrl.envs.custom.code.batched import BatchedLoops
from udrl.envs.custom.code.plain import UserCode, refuse_overflow
from udrl.envs.custom.code.runner import LARGE_INTEGER, Runner
from udrl.envs.custom.code.trials import try_functions
from udrl.envs.custom.noise.noise import Noise
from udrl.envs.custom.settings import STEP_CHECKS
from udrl.envs.custom.smooth import GaussianStep
from udrl.errors import InputError
from udrl.support.spaces import clipped
from udrl.support.validation import flag, state_like

_ALL_ARGUMENTS = 3


@dataclass
class Findings:
    """What running the functions has shown. All forms of a system share it."""

    #: None unless the states are continuous and the noise is Gaussian.
    gaussian: GaussianStep | None = None
    is_smooth: bool = False
    #: Whether draws would miss much of the cost, so that each step averages it over the noise.
    averages_cost: bool = False


class StepSystem(CustomSystem):
    """All that a step can do by itself. `udrl.envs.custom.forms` has the forms that can do more."""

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
        self._take(self._user_code(step, cost, allowed, batched))

    def _take(self, code: UserCode) -> None:
        self.runner, self.findings = Runner(code, self.noise, self._first_action()), Findings()
        self.knows_cost = self.noise.finite or not code.cost_reads_noise
        if not code.cost_reads_action:
            self.state_cost = self._cost_of_any_action
        if self.noise.parameters:
            self.parameters = self.noise.parameters.copy
        self._prepare()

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
            metric, count = self._positional(function, code.step, code.batched)
            twin._take(code._replace(metric=metric, metric_arguments=count))
            twin._set_up()
        except InputError as error:
            raise InputError(f"In place of the cost, {name} fails. {error}") from error
        return twin

    def paid(self, states: np.ndarray, actions: np.ndarray, noise: np.ndarray) -> np.ndarray:
        if self.findings.averages_cost:
            return self.cost(states, actions)
        return self.runner.paid(self.own(states), self.admitted(actions), noise)

    def _user_code(self, step: Any, cost: Any, allowed: Any, batched: Any) -> UserCode:
        if allowed is not None and not (callable(allowed) and self.actions.finite):
            raise InputError(
                f"allowed={allowed!r} must be a function of a state and an action, and needs finitely many actions."
            )
        batched = flag("batched", batched)
        cost, count = (None, _ALL_ARGUMENTS) if cost is None else self._positional(cost, step, batched)
        return UserCode(positional_step(step), cost, count, self.start, allowed, batched)

    def _positional(self, cost: Any, step: Any, batched: bool) -> tuple[Any, int]:
        example = (self.start[None].copy(), self._first_action(), self.noise.table.values[:1].copy())
        with kept_streams(cost):
            return positional_cost(cost, step, example if batched else next(zip(*example, strict=True)))

    def _prepare(self) -> None:
        """Python goes first, so that a bug in the functions shows with an ordinary traceback."""
        start, action = self.start[None], self._first_action()
        self._try(start, STEP_CHECKS.rows)
        following = self.runner.steps(start, action, self.noise.draw(1, np.random.default_rng(0)))
        self.runner.costs(following, action)
        self.runner.compile()
        states = reachable_states(self)
        states = states[(abs(states) <= LARGE_INTEGER).all(axis=1)] if states.dtype.kind == "i" else states
        if self.compiled:
            self._try(np.concatenate([start, states]), STEP_CHECKS.rows_after_compiling)
        self._measure_noise(states)

    def _measure_noise(self, states: np.ndarray) -> None:
        findings, gaussian = self.findings, self.noise.gaussian
        findings.gaussian = None
        if gaussian is not None and self.start.dtype.kind == "f":
            findings.gaussian = GaussianStep(self.runner, gaussian, self._first_action(), self.action_space)
        findings.is_smooth = findings.gaussian is not None and self.knows_cost and not self.actions.finite
        self._still_smooth(states)
        findings.averages_cost = self._has_rare_costs(states)

    def _has_rare_costs(self, states: np.ndarray) -> bool:
        values, chances, _ = self.runner.cost_table
        if not (is_rare := chances < STEP_CHECKS.rare_value).any():
            return False
        rows = np.resize(np.arange(len(states)), max(STEP_CHECKS.rows_after_compiling // len(values), 1))
        states, actions = (each.repeat(len(values), axis=0) for each in self._with_any_actions(states[rows]))
        try:
            costs = self.runner.paid(states, actions, np.concatenate([values] * len(rows))).reshape(
                len(rows), -1
            )
        except Exception:  # the functions need not take every action everywhere
            return True
        parts = abs(costs[~np.isinf(costs).all(axis=1)]) * chances
        return not (parts[:, is_rare].sum() <= STEP_CHECKS.rare_share * parts.sum() < np.inf)

    def _still_smooth(self, states: np.ndarray) -> bool:
        """False if it was taken to have a density, and turns out to have none."""
        findings = self.findings
        if not (findings.gaussian and findings.is_smooth):
            return True
        try:
            rng = np.random.default_rng(0)
            findings.is_smooth = findings.gaussian.has_smooth_density(*self._with_any_actions(states), rng)
        except Exception:  # the functions need not take every action everywhere
            findings.is_smooth = False
        return findings.is_smooth

    @property
    def forbids(self) -> bool:
        return self.runner.forbids and self.actions.finite

    @property
    def compiled(self) -> bool:
        return self.runner.compiled is not None

    @property
    def in_python(self) -> str | None:
        return self.runner.in_python or self.noise.in_python

    def refresh(self) -> None:
        runner, layouts = self.runner, self.noise.layouts
        has_new_noise, now = self.noise.refresh(), runner.take_snapshot()
        if now.contents != runner.snapshot.contents or layouts != self.noise.layouts:
            runner.load()
            self._prepare()
        elif has_new_noise:
            runner.version += 1
            self._measure_noise(reachable_states(self))
        elif not now.is_complete:  # something may have changed unseen
            runner.catch_up()

    def vet(self, states: np.ndarray) -> bool:
        self.check_bounds(states, "step")
        return self._still_smooth(states) & self.noise.vet() & self._try(states, STEP_CHECKS.rows)

    def _try(self, states: np.ndarray, count: int) -> bool:
        """False if the compiled code was found wrong, and given up."""
        rng = np.random.default_rng(0)
        rows = np.resize(rng.permutation(len(states)), max(count, len(states)))
        if try_functions(self.runner, *self._with_any_actions(states[rows]), rng) or not self.compiled:
            return True
        self.give_up_compiling()
        return False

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

    def cost(self, states: np.ndarray, actions: np.ndarray) -> np.ndarray:
        return self.runner.costs(self.own(states), self.admitted(actions))

    def _cost_of_any_action(self, states: np.ndarray) -> np.ndarray:
        return self.runner.costs(self.own(states), self._first_action().repeat(len(states), axis=0))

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

    def _first_action(self) -> np.ndarray:
        """As a batch of one, as the user's functions take it."""
        if self.actions.finite:
            return np.zeros((1, *self.own_actions.shape), np.int64)
        return self.admitted(np.zeros((1, self.actions.width)))

    def _with_any_actions(self, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        actions = random_actions(self.actions, len(states), np.random.default_rng(0))
        return self.own(states), self.admitted(for_system(self, actions))
