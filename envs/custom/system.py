"""A user's step function and cost as a `System`."""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np
import torch
from gymnasium import spaces

from udrl.compiled.jit import Function
from udrl.compiled.kernels import Code, Dynamics
from udrl.core.couplings import choose
from udrl.core.moves import Forks
from udrl.core.stacks.probes import for_system, random_actions, reachable_states
from udrl.core.system import action_costs, average_cost, draw_actions
from udrl.core.vetting.streams import kept_streams
from udrl.envs.custom.base import CustomSystem
from udrl.envs.custom.code.arguments import positional_cost, positional_step
from udrl.envs.custom.code.plain import UserCode
from udrl.envs.custom.code.runner import LARGE_INTEGER, FreshMemo, Runner
from udrl.envs.custom.code.trials import try_functions
from udrl.envs.custom.gaussian import recognized
from udrl.envs.custom.kernel import KernelData, kernel_code, mask_code
from udrl.envs.custom.moves import NoiseAndAction, NoiseAndActionAgainstStaying
from udrl.envs.custom.noise import Noise, NoiseTable, as_numbers
from udrl.envs.custom.smooth import GaussianStep
from udrl.errors import InputError, UnsupportedError
from udrl.support.validation import state_like

# Past this, estimators are quicker without a list of moves. The solvers get one from `listed`.
_MOST_MOVES = 4096
# Added to probabilities, so that there is always some action to choose.
_TINY = 1e-300
# How many rows the functions are tried on: in each call, and once after they were compiled. They are
# primes, so that a function that cycles is unlikely to end where it began.
_ROWS_PER_CALL, _ROWS_AFTER_COMPILING = 127, 8191


@dataclass
class _Forms:
    """What has been found out about the functions. All copies of a system share it."""

    code: Code | None = None
    mask: Function | None = None
    gaussian: GaussianStep | None = None
    is_smooth: bool = False


class StepSystem(CustomSystem):
    """With finite noise and actions on integer states, every move is listed. Otherwise there may be no
    density, so the state carries the last finite action, whose probability then stands in for one."""

    _moves_class = NoiseAndAction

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
    ) -> None:
        super().__init__(first := state_like("start", start), actions, low, high)
        self._noise = Noise(noise)
        self._runner = Runner(self._user_code(step, cost, allowed), self._noise, self._own_first_action())
        self._forms = _Forms()
        if not self._runner.code.cost_reads_action:
            self.state_cost = self._cost_of_any_action
        if self._noise.differentiable:
            self.parameters = self._noise_parameters
        self._action_costs: Callable[[np.ndarray], np.ndarray] = partial(action_costs, self)
        all_finite = first.dtype.kind == "i" and self.actions.finite and self._noise.finite
        if all_finite and len(self._noise.table.values) * len(self.actions.every) <= _MOST_MOVES:
            self.moves = self._list_moves()
            if self.moves.fits_table:
                self._action_costs = FreshMemo(self._runner, self._action_costs)
        elif self.actions.finite:
            self.start = np.append(first, 0).astype(first.dtype)
        self._prepare()

    def _user_code(self, step: Any, cost: Any, allowed: Any) -> UserCode:
        if allowed is not None and not (callable(allowed) and self.actions.finite):
            raise InputError(
                f"allowed={allowed!r} must be a function of a state and an action, and needs finitely many actions."
            )
        example = (self.start.copy(), self._own_first_action()[0], self._noise.table.values.copy()[0])
        with kept_streams(cost):
            cost, count = positional_cost(cost, step, example if self._noise.finite else example[:2])
        if count == len(example) and not self._noise.finite:
            raise InputError(
                "A cost of the noise needs finite noise. Use its expectation, or carry it in the state."
            )
        return UserCode(positional_step(step), cost, self._noise.function, count, self.start, allowed)

    def _prepare(self) -> None:
        """Python goes first, so that a bug in the functions shows with an ordinary traceback."""
        runner, start, action = self._runner, self.start[None], self._first_actions(1)
        self._try(start, _ROWS_PER_CALL)
        self.cost(self.step(start, action, np.random.default_rng(0)), action)
        runner.compile()
        self._forms.code = None
        if self.compiled:
            states = reachable_states(self)
            is_modest = (abs(states) <= LARGE_INTEGER).all(axis=1)
            self._try(np.concatenate([start, states[is_modest]]), _ROWS_AFTER_COMPILING)
        self._study_noise()
        self._offer()

    def _study_noise(self) -> None:
        forms = self._forms
        gaussian = None if self._noise.finite else recognized(self._runner.draws)
        forms.gaussian = gaussian and GaussianStep(
            self._runner, gaussian, self._own_first_action(), self.action_space
        )
        forms.is_smooth = bool(gaussian) and not self.actions.finite and self.start.dtype.kind == "f"
        if forms.is_smooth:
            self._still_smooth(reachable_states(self))

    def _still_smooth(self, states: np.ndarray) -> bool:
        """False if it was taken to have a density, and turns out to have none."""
        forms, rng = self._forms, np.random.default_rng(0)
        if not (forms.gaussian and forms.is_smooth):
            return True
        actions = self._admitted(random_actions(self.actions, len(states), rng).reshape(len(states), -1))
        try:
            forms.is_smooth = forms.gaussian.has_smooth_density(states, actions, rng)
        except Exception:  # the functions need not take every action everywhere
            forms.is_smooth = False
        return forms.is_smooth

    @property
    def forbids(self) -> bool:
        return self._runner.forbids and self.actions.finite

    @property
    def compiled(self) -> bool:
        return self._runner.compiled is not None

    def refresh(self) -> None:
        runner = self._runner
        if self._noise.refresh():
            runner.version += 1
            self._study_noise()
        now = runner.snapshot()
        if now.contents != runner.reach.contents:
            runner.load()
            self._prepare()
        elif not (now.is_complete or self.compiled):
            runner.version += 1  # something may have changed unseen
        self._offer()

    def vet(self, states: np.ndarray) -> bool:
        self.check_bounds(states, "step")
        is_sound = self._still_smooth(states) & self._try(states, _ROWS_PER_CALL)
        self._offer()
        return is_sound

    def _try(self, states: np.ndarray, count: int) -> bool:
        """False if the compiled code was found wrong, and given up."""
        rng = np.random.default_rng(0)
        rows = np.resize(rng.permutation(len(states)), max(count, len(states)))
        actions = self._admitted(for_system(self, random_actions(self.actions, len(rows), rng)))
        if try_functions(self._runner, self._own(states[rows]), actions, rng) or not self.compiled:
            return True
        self._runner.compiled = None
        self._runner.version += 1
        self._offer()
        return False

    def _offer(self) -> None:
        """Set the abilities that it has now."""
        for name in ("dynamics", "log_density", "moments", "fork"):
            vars(self).pop(name, None)
        forms = self._forms
        # A kernel cannot call SciPy or torch, and makes one choice.
        can_draw = self._noise.distribution is None or forms.gaussian is not None
        if self.compiled and can_draw and len(self.actions.sizes) <= 1:
            self.dynamics = self._dynamics
        self._offer_gradients()

    def _offer_gradients(self) -> None:
        smooth = self._forms.gaussian
        if smooth is not None and self._forms.is_smooth:
            self.log_density, self.moments, self.fork = smooth.log_density, smooth.moments, smooth.fork
        elif self.actions.finite:
            self.fork = self._fork_actions
            if len(self.start) > self.size:
                self.log_density = self._action_density

    def _dynamics(self) -> Dynamics:
        forms, loops, table = self._forms, self._runner.compiled, self._noise.table
        assert loops is not None
        if forms.code is None:
            shape = None if forms.gaussian is None else forms.gaussian.gaussian.shape
            forms.code = kernel_code(loops, self._runner.code, self.own_actions, table, shape)
            forms.mask = mask_code(loops, self.own_actions) if self.actions.finite else None
        reflection = None if forms.gaussian is None else forms.gaussian.reflection
        data = KernelData(table._replace(values=as_numbers(table.values)), reflection)
        return Dynamics(forms.code, data, mask=forms.mask)

    def flat(self) -> Self:
        twin = super().flat()
        twin._offer()
        return twin

    def differentiable(self) -> "StepSystem":
        twin = NoiseSensitiveSystem.__new__(NoiseSensitiveSystem)
        vars(twin).update(vars(self))
        twin.set_up()
        return twin

    def _noise_parameters(self) -> list[torch.Tensor]:
        assert self._noise.differentiable is not None
        return self._noise.differentiable.parameters

    def apply(self, states: np.ndarray, actions: np.ndarray, noises: np.ndarray) -> np.ndarray:
        return self._with_action(
            self._runner.steps(self._own(states), self._admitted(actions), noises), actions
        )

    def _with_action(self, following: np.ndarray, actions: np.ndarray) -> np.ndarray:
        if len(self.start) == self.size:
            return following
        return np.column_stack([following, self.actions.positions(actions).astype(following.dtype)])

    def step(self, states: np.ndarray, actions: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return self.apply(states, actions, self._runner.draws(len(states), rng))

    def coupled_step(
        self,
        x: np.ndarray,
        y: np.ndarray,
        x_actions: np.ndarray,
        y_actions: np.ndarray,
        rng: np.random.Generator,
    ) -> tuple[np.ndarray, np.ndarray]:
        if self._forms.gaussian is not None and self.start.dtype.kind == "f":
            actions = self._admitted(x_actions), self._admitted(y_actions)
            x, y = self._forms.gaussian.coupled(self._own(x), self._own(y), *actions, rng)
            return self._with_action(x, x_actions), self._with_action(y, y_actions)
        noises = self._runner.draws(len(x), rng)
        return self.apply(x, x_actions, noises), self.apply(y, y_actions, noises)

    def cost(self, states: np.ndarray, actions: np.ndarray) -> np.ndarray:
        return self._runner.costs(self._own(states), self._admitted(actions))

    def _cost_of_any_action(self, states: np.ndarray) -> np.ndarray:
        return self._runner.costs(self._own(states), self._own_first_action().repeat(len(states), axis=0))

    def expected_cost(self, states: np.ndarray, controls: torch.Tensor) -> torch.Tensor:
        if self.actions.finite:
            return average_cost(self.actions.chances(controls), self._action_costs(states))
        if self._forms.gaussian is not None and self._forms.is_smooth:
            return self._forms.gaussian.expected_cost(states, controls)
        return torch.from_numpy(self.cost(states, controls.detach().numpy()))

    def probabilities(self, states: np.ndarray, controls: torch.Tensor) -> torch.Tensor:
        return (self._noise_probabilities()[:, None] * self.actions.chances(controls)[:, None, :]).flatten(1)

    def _noise_probabilities(self) -> torch.Tensor:
        return torch.from_numpy(self._noise.table.probabilities)

    def _list_moves(self) -> NoiseAndAction:
        return self._moves_class(self._runner, self.own_actions.every, self.is_small)

    def listed(self) -> Self:
        if not self.actions.finite:
            raise UnsupportedError(f"An exact solve needs finitely many actions, not {self.action_space}.")
        if self.start.dtype.kind != "i":
            raise UnsupportedError("An exact solve needs integer states, and start holds floats.")
        if not self._noise.finite:
            raise UnsupportedError(
                "An exact solve needs finite noise, and this noise can only be sampled: it is a function, is "
                "continuous, or has too many values. Give a dict of values and probabilities."
            )
        twin = copy.copy(self)
        twin.start, twin.moves = self.start[: self.size], self._list_moves()
        twin._offer()
        return twin

    def outcomes(self, states: np.ndarray, actions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, probabilities, _ = self._noise.table
        noises = np.concatenate([values] * len(states))
        following = self.apply(
            states.repeat(len(values), axis=0), actions.repeat(len(values), axis=0), noises
        )
        return following.reshape(len(states), len(values), -1), np.tile(probabilities, (len(states), 1))

    def _action_density(
        self, states: np.ndarray, controls: torch.Tensor, next_states: np.ndarray
    ) -> torch.Tensor:
        return self.actions.chances(controls).gather(1, torch.tensor(next_states[:, -1:]).long())[:, 0].log()

    def _fork_actions(self, states: np.ndarray, controls: torch.Tensor, rng: np.random.Generator) -> Forks:
        """The likeliest action against one of the others, under the same noise."""
        rows, chances, every = np.arange(len(states)), self.actions.chances(controls), self.actions.every
        others = chances.detach().numpy() + _TINY
        likeliest = others.argmax(axis=1)
        others[rows, likeliest] = _TINY
        chosen = choose(others, rng.random(len(states)))
        term = chances[rows, chosen] * torch.from_numpy(others.sum(axis=1) / others[rows, chosen])
        return Forks(*self.coupled_step(states, states, every[chosen], every[likeliest], rng), term)

    def _own(self, states: np.ndarray) -> np.ndarray:
        """The user's coordinates."""
        return np.ascontiguousarray(states[:, : self.size], self.start.dtype)

    def _first_actions(self, count: int) -> np.ndarray:
        if self.actions.finite:
            return self.actions.every[:1].repeat(count, axis=0)
        return self._admitted(np.zeros((count, self.actions.width)))

    def _own_first_action(self) -> np.ndarray:
        return self._admitted(self._first_actions(1))

    def _admitted(self, actions: np.ndarray) -> np.ndarray:
        """Actions as the user's functions take them."""
        if isinstance(space := self.action_space, spaces.Box):
            return np.ascontiguousarray(np.clip(actions, space.low.ravel(), space.high.ravel()), np.float64)
        return self.own_actions.every[self.actions.positions(actions)]


class NoiseSensitiveSystem(StepSystem):
    """The form for gradients in the parameters of the noise."""

    _moves_class = NoiseAndActionAgainstStaying

    def set_up(self) -> None:
        assert self._noise.differentiable is not None
        self._law = self._noise.differentiable
        self._law.check_differentiable()
        self.cost_has_parameters = self._runner.code.cost_arguments == 3
        if hasattr(self, "moves"):
            self.moves = self._list_moves()
        self._offer()

    def expected_cost(self, states: np.ndarray, controls: torch.Tensor) -> torch.Tensor:
        if not (self.cost_has_parameters and torch.is_grad_enabled()):
            return super().expected_cost(states, controls)
        costs = [self._cost_under(states, controls, value) for value in self._noise.table.values]
        return torch.stack(costs, dim=1) @ self._noise_probabilities()

    def _cost_under(self, states: np.ndarray, controls: torch.Tensor, value: Any) -> torch.Tensor:
        """The expected cost, given one value of the noise."""
        certain, own = NoiseTable(np.array([value]), np.ones(1), np.ones(1)), self._own(states)
        if not self.actions.finite:
            return torch.from_numpy(
                self._runner.costs(own, self._admitted(controls.detach().numpy()), certain)
            )
        costs = [
            self._runner.costs(own, one[None].repeat(len(own), axis=0), certain)
            for one in self.own_actions.every
        ]
        return average_cost(self.actions.chances(controls), np.stack(costs, axis=1))

    def _noise_probabilities(self) -> torch.Tensor:
        return self._law.log_density(self._noise.table.values).softmax(dim=0)

    def _offer_gradients(self) -> None:
        self.fork = self._fork_noises

    def _fork_noises(self, states: np.ndarray, controls: torch.Tensor, rng: np.random.Generator) -> Forks:
        """Two independent noises, under the same action."""
        actions = draw_actions(self, controls, rng)
        left, right = (self._runner.draws(len(states), rng) for _ in range(2))
        term = (self._law.log_density(left) - self._law.log_density(right)) / 2
        return Forks(self.apply(states, actions, left), self.apply(states, actions, right), term)
