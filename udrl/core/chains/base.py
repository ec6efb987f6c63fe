"""The chain abstraction."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import torch

from udrl.compiled.dense import DenseMlp
from udrl.compiled.kernels import Dynamics
from udrl.compiled.states import distinct
from udrl.core.chains.default_coupling import DefaultCoupling, default_coupling
from udrl.core.moves import Forks, Increments, Moments, Moves
from udrl.errors import InputError, UnsupportedError
from udrl.support.autograd import gradient_of
from udrl.support.validation import vector

# A batch holds at most this many numbers, and between the fewest and the most states. Scalars get more.
_BATCH_NUMBERS, _FEWEST_STATES, _MOST_STATES, _MOST_SCALARS = 1 << 20, 16, 1 << 13, 1 << 16


class CompiledForm(NamedTuple):
    """A chain as compiled dynamics under a network, or under a constant control."""

    dynamics: Dynamics
    width: int
    mlp: DenseMlp | None = None
    constant: Callable[[], torch.Tensor] | None = None


class Chain(ABC):
    """A Markov chain with parameters θ, and a function f whose stationary mean γ(θ) is wanted.

    States are the rows of a [batch, d] NumPy array with the dtype of `start`. Randomness is passed in.
    A subclass sets `start` and writes `sample`, `f`, `log_density` and `parameters`. It may write a
    better `coupled_sample`. Only these members are public.

    Attributes:
        start: the first state.

    Example:
        ```python
        import numpy as np
        import torch

        import udrl


        class Autoregression(udrl.Chain):
            start = np.zeros(1)
            slope = torch.tensor(0.5, dtype=torch.float64, requires_grad=True)

            def sample(self, states, rng):
                return rng.normal(self.slope.item() * states)

            def f(self, states):
                return states[:, 0] ** 2

            def log_density(self, states, next_states):
                noise = torch.tensor(next_states) - self.slope * torch.tensor(states)
                return -(noise[:, 0] ** 2) / 2

            def parameters(self):
                return [self.slope]


        print(udrl.gradient(Autoregression(), seed=0))
        ```
    """

    start: np.ndarray

    # What follows the public members is optional knowledge, which makes estimates cheaper.
    moves: Moves | None = None
    f_depends_on_parameters = False
    #: Whether `draw_f` is a draw, and not f itself.
    draws_f = False
    #: False if `log_density` leaves out terms that depend on the next state.
    has_whole_density = True

    @abstractmethod
    def sample(self, states: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Take one step from each state, with all randomness from `rng`.

        Returns:
            The next states, in the shape of `states`.
        """

    @abstractmethod
    def f(self, states: np.ndarray) -> np.ndarray:
        """The function whose long-run average is wanted.

        Returns:
            One number per state: an array or, if it depends on the parameters, a tensor computed from them.
        """

    @abstractmethod
    def log_density(self, states: np.ndarray, next_states: np.ndarray) -> torch.Tensor:
        """The log density of each step.

        Returns:
            One value per row, differentiable in the parameters.
        """

    @abstractmethod
    def parameters(self) -> Sequence[torch.Tensor]:
        """The tensors that gradients are taken in.

        Returns:
            The tensors, in the order in which a gradient lists their entries.
        """

    def coupled_sample(
        self, x: np.ndarray, y: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Step two batches so that they tend to meet.

        The default is the maximal coupling. Where that would hardly ever meet, pairs first approach each other
        with shared random numbers. Where it does not apply, as with a coordinate that has no noise, they only
        share them.

        Returns:
            The next x and y. Each keeps the law of `sample`, and equal states stay equal.
        """
        with torch.no_grad():
            return self._default_coupling(x, y, rng)

    @cached_property
    def _default_coupling(self) -> DefaultCoupling:
        return default_coupling(self.sample, self._plain_log_density, self.start)

    def _plain_log_density(self, states: np.ndarray, next_states: np.ndarray) -> np.ndarray:
        return self.log_density(states, next_states).detach().numpy()

    def draw_f(self, states: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Unbiased for f. It may be far quicker, or be all that can be had."""
        return self.f(states)

    def draw_differentiable_f(self, states: np.ndarray, rng: np.random.Generator) -> torch.Tensor:
        """Likewise for `differentiable_f` and its gradient."""
        return self.differentiable_f(states)

    def differentiable_f(self, states: np.ndarray) -> torch.Tensor:
        """f as a tensor, for a chain with `f_depends_on_parameters`."""
        raise NotImplementedError

    def probabilities(self, states: np.ndarray) -> torch.Tensor:
        """[batch, moves.count] in float64, for a chain with `moves`."""
        raise NotImplementedError

    def moments(self, states: np.ndarray) -> Moments | None:
        if isinstance(self.moves, Increments):
            return Moments(self.probabilities(states), self.moves.increments)
        return None

    def fork(self, states: np.ndarray, rng: np.random.Generator) -> Forks:
        """One fork per state, for a chain without `moves`: two independent steps."""
        left, right = self.sample(states, rng), self.sample(states, rng)
        return Forks(left, right, (self.log_density(states, left) - self.log_density(states, right)) / 2)

    def compiled_form(self) -> CompiledForm | None:
        return None

    def closed_form(self) -> torch.Tensor | None:
        """γ, differentiable in the parameters, if a formula gives it."""
        return None

    def catch_up(self, error: Exception | None = None) -> None:  # noqa: B027
        """Take the form that its system has by now, or that this error calls for. Its rows may change."""

    @property
    def long_run(self) -> str | None:
        """What the average is over, where an environment's episodes leave a doubt."""
        return None

    def check_stability(self) -> None:  # noqa: B027
        """Raise `UnstableError` if it is known that there is no stationary law."""

    def long_run_warnings(self, states: np.ndarray, weights: np.ndarray | None = None) -> list[str]:
        """What to warn of, given a sample of its long run, or states and their shares of it."""
        return []

    @property
    def needs_slopes(self) -> bool:
        """Whether the law of a step has no score, so that only the pathwise gradient could apply."""
        return False

    def check_differentiable(self) -> None:
        """Raise `UnsupportedError` unless the estimators that rest on scores apply."""
        self.check_parameters()

    def check_parameters(self) -> None:
        if not any(parameter.requires_grad for parameter in self.parameters()):
            raise UnsupportedError(
                "The chain has no parameters that require a gradient. A plain function, a rule or DQN can "
                "only be evaluated; write the policy as a torch module."
            )

    def is_state(self, state: np.ndarray) -> bool:
        return True

    @property
    def observed_size(self) -> int:
        """How many leading coordinates of a state a user needs to give."""
        return len(self.start)


def as_state(chain: Chain, name: str, value: Any) -> np.ndarray:
    """A user's state, checked and completed."""
    given = vector(name, value)
    if chain.long_run and len(given) != len(chain.start):
        raise InputError(
            f"{name}={value!r} does not set the state of an ordinary environment, whose chains start from a reset. "
            "Leave it out, or write the system as a udrl.envs.StepEnv."
        )
    if len(given) not in (chain.observed_size, len(chain.start)):
        raise InputError(f"{name}={value!r} has {len(given)} entries; a state has {chain.observed_size}.")
    state = chain.start.copy()
    state[: len(given)] = given
    if (state[: len(given)] != given).any() or not chain.is_state(state):
        raise InputError(f"{name}={value!r} is not a state of this chain. Give one like {chain.start}.")
    return state


def as_chain(chain: Any) -> Chain:
    if not isinstance(chain, Chain):
        raise InputError(
            f"Got a {type(chain).__name__} where a chain is needed. For an environment, pass "
            "udrl.closed_loop(env, policy)."
        )
    return chain


def one_value_each(name: str, function: Callable[[np.ndarray], Any], states: np.ndarray) -> np.ndarray:
    """A user's function of a batch of states, checked. Errors call it `name`."""
    with torch.no_grad():
        values = np.asarray(function(states), np.float64)
    if values.shape not in ((len(states),), (len(states), 1)):
        raise InputError(
            f"{name} returned shape {values.shape} for states of shape {states.shape}. It must return one "
            "number per row, like lambda states: states[:, 0]."
        )
    return values.reshape(-1)


def log_probability(chain: Chain, states: np.ndarray, next_states: np.ndarray) -> torch.Tensor:
    """The log density of a chain with `moves`: all moves that lead to the next state, summed."""
    assert chain.moves is not None
    unique, position = distinct(states)
    probabilities = chain.probabilities(unique)[torch.from_numpy(position)]
    return (probabilities * torch.from_numpy(chain.moves.leads_to(states, next_states))).sum(dim=1).log()


def batches(
    chain: Chain, count: int, lists_successors: bool = False, lists_moves: bool = True
) -> Iterator[slice]:
    """Slices of `count` states, each small enough to push through the chain's networks at once.

    They are as large as memory allows, since threads contend for the GIL between array operations.
    """
    width = len(chain.start)
    if chain.moves is not None and lists_moves:
        listed = lists_successors or not isinstance(chain.moves, Increments)
        width = width * chain.moves.count if listed else max(width, chain.moves.count)
    most = _MOST_SCALARS if width == 1 else _MOST_STATES
    size = max(_FEWEST_STATES, min(most, _BATCH_NUMBERS // width))
    return (slice(first, first + size) for first in range(0, count, size))


def evaluate(
    chain: Chain, function: Callable[[np.ndarray], np.ndarray], states: np.ndarray, lists_moves: bool = True
) -> np.ndarray:
    """A function of the state on any number of states, in bounded memory and without autograd."""
    with torch.no_grad():
        parts = [function(states[part]) for part in batches(chain, len(states), lists_moves=lists_moves)]
    return np.concatenate(parts) if parts else np.zeros(0)


def sampled(
    chain: Chain,
    function: Callable[[np.ndarray], np.ndarray],
    states: np.ndarray,
    rng: np.random.Generator | None = None,
) -> np.ndarray:
    """Like `evaluate`, with a draw in place of any chain's own f. Without `rng` it is only for tuning."""
    owner = chain if function == chain.f else getattr(function, "__self__", None)
    if not (isinstance(owner, Chain) and function == owner.f):
        return evaluate(chain, function, states)
    draw = partial(owner.draw_f, rng=rng or np.random.default_rng(0))
    return evaluate(chain, draw, states, lists_moves=not owner.draws_f)


def walk_from(
    chain: Chain, start: np.ndarray, walkers: int, steps: int, rng: np.random.Generator
) -> list[np.ndarray]:
    """The states of so many chains at each time, from 0 to `steps`."""
    walk = [np.tile(start, (walkers, 1))]
    for _ in range(steps):
        walk.append(chain.sample(walk[-1], rng))
    return walk


def short_walks(chain: Chain, walkers: int, steps: int) -> np.ndarray:
    """All the states of so many walks from the start. They are the same in every call."""
    return np.concatenate(walk_from(chain, chain.start, walkers, steps, np.random.default_rng(0)))


def flat_gradient(chain: Chain, value: torch.Tensor) -> np.ndarray:
    """∇value in the order of the chain's parameters."""
    return gradient_of(value, list(chain.parameters())).numpy()
