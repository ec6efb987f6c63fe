"""A model and a cost as a `System`, which the estimators and the environments know how to run."""

import itertools
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from gymnasium import spaces

from udrl.core.couplings import maximal_coupling
from udrl.core.moves import Moves
from udrl.core.system import System
from udrl.errors import InputError, UnstableError
from udrl.learned.common.memory import advanced, held
from udrl.learned.common.predictor import Predictor
from udrl.learned.common.settings import REPORTING
from udrl.learned.data.layout import Layout
from udrl.learned.data.transitions import Transitions
from udrl.support.autograd import count_entries

Cost = Callable[[np.ndarray, Any], Any]
_LEAST_CHANCE = 1e-300  # keeps the logarithm, and so the gradient, finite


class LearnedSystem(System):
    """Works with any law, from its sampler and density alone. A family may bring a subclass.

    `choices` holds the row of the log's action columns that each finite action stands for.
    `perturbations` are parameters that stay at zero: their derivatives are the readable sensitivities. Only a
    report's system has them.
    """

    #: Whether some column has next to no noise of its own, as a position has. Coupled chains may then never meet.
    has_noiseless_column = False

    def __init__(
        self,
        predictor: Predictor,
        data: Transitions,
        cost: Cost,
        action_space: spaces.Space,
        choices: np.ndarray | None,
    ) -> None:
        self.predictor, self.data, self.action_space = predictor, data, action_space
        self.cost_function, self.layout = cost, data.layout
        self.observation_space = spaces.Box(-np.inf, np.inf, data.states.shape[1:], np.float64)
        if data.actions is None:
            self.state_cost = partial(self._state_costs, values=None)
        self.perturbations: dict[str, torch.Tensor] = {}
        self._beside_weights: list[torch.Tensor] = []
        self._center, self._range = np.median(data.states, axis=0), np.ptp(data.states, axis=0)
        self._reach = REPORTING.runaway * np.where(self._range > 0, self._range, np.inf)
        # A state that did occur, near the middle of the data.
        offsets = np.abs(data.states - self._center) / np.where(self._range > 0, self._range, 1)
        self.start = data.states[offsets.sum(axis=1).argmin()].copy()
        if choices is None and self.actions.finite:
            choices = self.actions.every.reshape(len(self.actions.every), -1).astype(np.float64)
        self.choices = np.empty((0, 0)) if choices is None else choices

    def parameters(self) -> list[torch.Tensor]:
        return [*self.predictor.weights(), *self._beside_weights]

    def add_report_parameters(self) -> None:
        """From now on, its parameters are the weights, the perturbations and the auxiliary weights."""
        self.predictor = self.predictor.with_auxiliary_weights()
        readable = self.predictor.perturbations(self.data)
        self.perturbations = {
            name: torch.zeros(len(readable.rows(name)), dtype=torch.float64, requires_grad=True)
            for name in readable.names
        }
        self._beside_weights = [*self.perturbations.values(), *self.predictor.auxiliary_weights()]

    def columns_of(self, parameter: torch.Tensor) -> slice:
        """Where one of its parameters is in a flat gradient."""
        earlier = itertools.takewhile(lambda each: each is not parameter, self.parameters())
        start = count_entries(earlier)
        return slice(start, start + parameter.numel())

    def states_of(self, observations: np.ndarray) -> np.ndarray:
        """The states that rows of the log stand for: the reverse of `observe`."""
        return observations

    def as_logged(self, states: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """The rows that a log of these states would have."""
        return self.observe(states).astype(np.float64)

    @property
    def listed_moves(self) -> Moves | None:
        return getattr(self, "moves", None)

    def law(self, states: np.ndarray, values: np.ndarray) -> Any:
        """The law of the next state, for actions given by their `values`."""
        return self.law_of_tensors(
            *(torch.from_numpy(np.array(each, np.float64)) for each in (self.observe(states), values))
        )

    def law_of_tensors(self, observations: torch.Tensor, values: torch.Tensor) -> Any:
        self._check_not_running_away(observations.detach().numpy())
        law = self.predictor.law(observations, values)
        return law.perturbed(self.perturbations) if self.perturbations and torch.is_grad_enabled() else law

    def values(self, actions: np.ndarray) -> np.ndarray:
        """Actions as the log would have recorded them: [batch, action columns]."""
        flat = actions.reshape(len(actions), -1)
        if self.actions.finite:
            return self.choices[np.ravel_multi_index(tuple(flat.T), self.actions.sizes)]
        assert isinstance(self.action_space, spaces.Box)
        return flat.clip(self.action_space.low.ravel(), self.action_space.high.ravel()).astype(np.float64)

    def options(
        self, states: np.ndarray, controls: torch.Tensor
    ) -> tuple[np.ndarray, np.ndarray, torch.Tensor]:
        """Each state once per action that it may take, their values, and their chances [batch, options]."""
        if not self.actions.finite:
            certain = torch.ones(len(states), 1, dtype=torch.float64)
            return states, self.values(controls.detach().numpy()), certain
        chances = self.actions.chances(controls)
        return states.repeat(len(self.choices), axis=0), np.tile(self.choices, (len(states), 1)), chances

    def cost(self, states: np.ndarray, actions: np.ndarray) -> np.ndarray:
        return self.costs_of(states, self.values(actions))

    def cost_arguments(self, states: np.ndarray, actions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.observe(states).astype(np.float64), self.values(actions)

    def costs_of(self, states: np.ndarray, values: np.ndarray) -> np.ndarray:
        """For actions given by their `values`."""
        return self._state_costs(states, None if self.data.actions is None else values)

    def expected_cost(self, states: np.ndarray, controls: torch.Tensor) -> torch.Tensor:
        repeated, values, chances = self.options(states, controls)
        costs = torch.from_numpy(self._state_costs(repeated, values)).view_as(chances)
        return (chances * costs).sum(dim=1)

    @torch.no_grad()
    def step(self, states: np.ndarray, actions: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return advanced(self.layout, states, self.law(states, self.values(actions)).sample(rng))

    @torch.no_grad()
    def coupled_step(
        self,
        x: np.ndarray,
        y: np.ndarray,
        x_actions: np.ndarray,
        y_actions: np.ndarray,
        rng: np.random.Generator,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Half of the pairs share the sampler's seed, which draws them together. The others try to meet."""
        size, named = x.shape[1], self.layout.named

        def sample(rows: np.ndarray, rng: np.random.Generator) -> np.ndarray:
            return self.law(rows[:, :size], rows[:, size:]).sample(rng)[:, :named]

        def log_density(rows: np.ndarray, next_states: np.ndarray) -> np.ndarray:
            reached = held(self.layout, rows[:, :size], next_states)
            return self.law(rows[:, :size], rows[:, size:]).log_density_anywhere(reached)

        x, y = np.hstack([x, self.values(x_actions)]), np.hstack([y, self.values(y_actions)])
        next_x, next_y = np.empty((2, len(x), named))
        sharing = (rng.random(len(x)) < REPORTING.sharing_pairs) & (x != y).any(axis=1)
        if sharing.any():
            seed = rng.integers(2**63)
            next_x[sharing] = sample(x[sharing], np.random.default_rng(seed))
            next_y[sharing] = sample(y[sharing], np.random.default_rng(seed))
        if not sharing.all():
            next_x[~sharing], next_y[~sharing] = maximal_coupling(
                sample, log_density, x[~sharing], y[~sharing], rng
            )
        return advanced(self.layout, x[:, :size], next_x), advanced(self.layout, y[:, :size], next_y)

    def log_density(
        self, states: np.ndarray, controls: torch.Tensor, next_states: np.ndarray
    ) -> torch.Tensor:
        repeated, values, chances = self.options(states, controls)
        observed = self.observe(held(self.layout, states, next_states)).repeat(chances.shape[1], axis=0)
        reached = torch.tensor(observed, dtype=torch.float64)
        log_densities = self.law(repeated, values).log_density(reached).view_as(chances)
        return (log_densities + chances.clamp(min=_LEAST_CHANCE).log()).logsumexp(dim=1)

    def move_chances(self, states: np.ndarray, controls: torch.Tensor) -> torch.Tensor:
        """For a law with `probabilities`: those of each move, averaged over the actions."""
        repeated, values, chances = self.options(states, controls)
        given_action = self.law(repeated, values).probabilities().view(*chances.shape, -1)
        return (chances[..., None] * given_action).sum(dim=1)

    def scenarios(
        self, states: np.ndarray, values: np.ndarray, rng: np.random.Generator
    ) -> tuple[torch.Tensor, torch.Tensor]:
        """Next observations [batch, n, columns] and their chances [batch, n], which stand for the law of a step.

        An average over them is unbiased, and so are its derivatives in the parameters.
        """
        moves = self.listed_moves
        if moves is not None and len(states) * moves.count <= REPORTING.listed_scenarios:
            reached, chances = moves.successors(states), self.law(states, values).probabilities()
        else:
            count = max(REPORTING.drawn_scenarios // len(states), 2)
            reached, chances = self._drawn_scenarios(states, values, count, rng)
        observed = self.observe(reached.reshape(-1, states.shape[1])).reshape(reached.shape)
        return torch.tensor(observed, dtype=torch.float64), chances

    def _drawn_scenarios(
        self, states: np.ndarray, values: np.ndarray, count: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, torch.Tensor]:
        """Likelihood ratios carry the derivatives, and each draw has the others as its baseline."""
        states, values = states.repeat(count, axis=0), values.repeat(count, axis=0)
        with torch.no_grad():
            drawn = self.law(states, values).sample(rng)
        log_densities = self.law(states, values).log_density(torch.tensor(drawn)).view(-1, count)
        ratios = (log_densities - log_densities.detach()).exp()
        chances = 1 / count + (ratios - ratios.mean(dim=1, keepdim=True)) / (count - 1)
        reached = advanced(self.layout, states, self.states_of(drawn))
        return reached.reshape(-1, count, states.shape[1]), chances

    def _state_costs(self, states: np.ndarray, values: np.ndarray | None) -> np.ndarray:
        return checked_costs(self.cost_function, self.observe(states).astype(np.float64), values)

    def _check_not_running_away(self, observations: np.ndarray) -> None:
        inside = np.abs(observations - self._center) <= self._reach
        if not inside.all():
            row, column = np.argwhere(~inside)[0]
            logged = self.data.states[:, column]
            raise UnstableError(
                "The model drifts away under this policy, so it has no long-run average: "
                f"{self.data.state_names[column]!r} reached {observations[row, column]:.3g}, and the "
                f"data span {logged.min():.3g} to {logged.max():.3g}. Use a policy that stays near the data."
            )


class NamedMoves(Moves):
    """Finitely many moves of the named columns, which the history and the clock then follow.

    A move adds its row of `changes` to the named columns that are `relative`, and sets the others to it.
    """

    def __init__(self, layout: Layout, changes: np.ndarray, relative: np.ndarray, fits_table: bool) -> None:
        self.layout, self.changes, self.relative = layout, changes, relative
        self.count, self.fits_table = len(changes), fits_table

    def successor(self, states: np.ndarray, moves: np.ndarray) -> np.ndarray:
        named = states[..., : self.layout.named] * self.relative + self.changes[moves]
        return self.layout.following(states, named)

    def successors(self, states: np.ndarray) -> np.ndarray:
        repeated = np.broadcast_to(states[:, None], (len(states), self.count, states.shape[1]))
        return self.successor(repeated, np.arange(self.count))

    def alternatives(self, states: np.ndarray, probabilities: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The likeliest move. Staying put would leave one chain's clock behind for ever."""
        likeliest = np.broadcast_to(probabilities.argmax(axis=1, keepdims=True), probabilities.shape)
        return probabilities * (likeliest != np.arange(self.count)), likeliest


def checked_costs(cost: Cost, states: np.ndarray, values: np.ndarray | None) -> np.ndarray:
    """A user's cost, as one finite number per row."""
    try:
        costs = np.array(cost(states, values), dtype=np.float64)
    except (TypeError, ValueError, IndexError) as error:
        raise InputError(f"The cost failed: {error}. {_cost_contract(states, values)}") from error
    if costs.shape not in ((len(states),), (len(states), 1)):
        raise InputError(f"The cost returned shape {costs.shape}. {_cost_contract(states, values)}")
    costs = costs.reshape(-1)
    if not np.isfinite(costs).all():
        row = np.isfinite(costs).argmin()
        raise InputError(
            f"The cost is {costs[row]} at the state {states[row]}, which the model reaches. "
            "It must be finite there."
        )
    return costs


def _cost_contract(states: np.ndarray, values: np.ndarray | None) -> str:
    actions = "None" if values is None else f"an array of shape {values.shape}"
    return (
        f"cost(states, actions) got a NumPy array of shape {states.shape} and {actions}, and must return "
        "one number per row."
    )
