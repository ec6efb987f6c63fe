"""What a system may know about itself beyond its step and its cost.

A system has an ability if it has the members of the protocol: there is nothing to inherit or declare.
Its abilities are fixed once it is made. `states` is always [batch, d],
and `controls` is explained in `udrl.core.actions`.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import cache
from typing import Any, Protocol, Self, runtime_checkable

import numpy as np
import torch

from udrl.compiled.kernels import Dynamics
from udrl.compiled.lockstep.moving import NativeSystem
from udrl.compiled.lockstep.noise_sums import NoiseSums
from udrl.core.channels import Channels, CompiledRates
from udrl.core.moves import Forks, Moments, Moves
from udrl.support.flat import Interface

#: A policy, from states to controls.
Controls = Callable[[np.ndarray], torch.Tensor]


class _Ability(type(Protocol)):  # type: ignore[misc]
    """Makes `isinstance` quick. Python's own lists the members anew each time, which takes as long as a step."""

    def __instancecheck__(cls, system: Any) -> bool:
        attributes, methods = _members(cls)
        has_methods = all(getattr(system, name, None) is not None for name in methods)
        return has_methods and all(hasattr(system, name) for name in attributes)


@cache
def _members(ability: type) -> tuple[list[str], list[str]]:
    """Its attributes, and its methods. A subclass gives up a method by setting it to None."""
    names = [name for name in (*vars(ability), *ability.__annotations__) if not name.startswith("_")]
    methods = [name for name in names if callable(getattr(ability, name, None))]
    return [name for name in names if name not in methods], methods


# What it knows about its cost.


@runtime_checkable
class HasStateCost(Protocol, metaclass=_Ability):
    """The cost ignores the action, which spares averaging it over the policy."""

    def state_cost(self, states: np.ndarray) -> np.ndarray:
        """[batch]"""


@runtime_checkable
class HasExpectedCost(Protocol, metaclass=_Ability):
    """Needed to differentiate a cost in a continuous action. For finite actions it is only quicker."""

    def expected_cost(self, states: np.ndarray, controls: torch.Tensor) -> torch.Tensor:
        """[batch]: the cost under a control, differentiable in it."""


@runtime_checkable
class HasDrawnCost(Protocol, metaclass=_Ability):
    """Its cost may read the noise, or have too many actions to average over."""

    #: Whether `cost` is the mean over the noise. If not, it is the cost under one fixed draw.
    knows_cost: bool

    def drawn_cost(
        self, states: np.ndarray, controls: torch.Tensor, rng: np.random.Generator
    ) -> torch.Tensor:
        """[batch]: unbiased for the cost under a control, and for its gradient."""


@runtime_checkable
class PaysOtherCosts(Protocol, metaclass=_Ability):
    """Runs a metric as it runs its own cost: compiled, and with the noise of the step."""

    def paying(self, function: Callable[..., Any], name: str) -> Self:
        """A copy with this function as its cost, and no duration. Errors call it `name`."""

    def paid(self, states: np.ndarray, actions: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """[batch]: the costs under these draws."""


@runtime_checkable
class MayForbid(Protocol, metaclass=_Ability):
    """Lets the agent and `action_masks` keep clear of the finite actions whose cost is infinite."""

    @property
    def forbids(self) -> bool:
        """Whether any action is forbidden anywhere. The cost must then take observations for states."""


# What it knows about the law of a step. These bring the exact solvers, and better gradients.


@runtime_checkable
class ListsMoves(Protocol, metaclass=_Ability):
    """Finitely many moves on integer states. They bring a density, the critic, `exact` and `optimal`."""

    @property
    def moves(self) -> Moves:
        """Where each move leads."""

    def probabilities(self, states: np.ndarray, controls: torch.Tensor) -> torch.Tensor:
        """[batch, moves.count] in float64, differentiable in the controls. Rows sum to 1."""


@runtime_checkable
class HasListedForm(Protocol, metaclass=_Ability):
    """Brings `exact` and `optimal` to a system whose moves are too many to be of use in simulation."""

    def listed(self) -> Self:
        """A copy that `ListsMoves`. Raise `UnsupportedError`, with the reason, if there is none."""


@runtime_checkable
class ListsOutcomes(Protocol, metaclass=_Ability):
    """Makes `optimal` quicker on a system that `ListsMoves`, if each action has few of the moves."""

    def outcomes(self, states: np.ndarray, actions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The next states [batch, n, d] under one action per state, and their probabilities [batch, n]."""


@runtime_checkable
class HasClosedForm(Protocol, metaclass=_Ability):
    """Brings `exact` by a formula."""

    def closed_form(self, control: torch.Tensor) -> torch.Tensor:
        """The long-run cost under a constant control, differentiable in it."""


@runtime_checkable
class HasDensity(Protocol, metaclass=_Ability):
    """Brings the paper's estimators to a system without moves."""

    def log_density(
        self, states: np.ndarray, controls: torch.Tensor, next_states: np.ndarray
    ) -> torch.Tensor:
        """[batch]. Terms that are free of controls and parameters may be left out."""


@runtime_checkable
class HasMoments(Protocol, metaclass=_Ability):
    """Brings a quadratic critic to a system without moves."""

    def moments(self, states: np.ndarray, controls: torch.Tensor) -> Moments | None:
        """The mean and covariance of the change in one step, or None if they are not known after all."""


@runtime_checkable
class HasForks(Protocol, metaclass=_Ability):
    """Better pairs for `branch` than two independent draws, in a system without moves."""

    def fork(self, states: np.ndarray, controls: torch.Tensor, rng: np.random.Generator) -> Forks:
        """One fork per state."""


@runtime_checkable
class HasSlopes(Protocol, metaclass=_Ability):
    """Brings the pathwise gradient. Its inputs are a state and an action, and its outputs a state and a cost.

    One that has a native form also writes `noise_matrix(noise)`, which gives draws as that form takes them.
    """

    #: Whether `traced_step` has the cost. If not, `plain_cost(inputs, noise)` gives it as one column.
    traces_cost: bool

    def draw_noise(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """A row for each of so many steps."""

    def plain_step(self, inputs: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """The outputs."""

    def traced_step(self, inputs: torch.Tensor, noise: np.ndarray) -> torch.Tensor:
        """The same in torch. Raise `TypeError` if it is not written so."""


# Gradients in its own parameters.


@runtime_checkable
class HasParameters(Protocol, metaclass=_Ability):
    """Brings `closed_loop(..., wrt="dynamics")`."""

    def parameters(self) -> list[torch.Tensor]:
        """The tensors that its probabilities or its density are differentiated in."""


@runtime_checkable
class HasDifferentiableForm(Protocol, metaclass=_Ability):
    """Gradients in its own parameters need another form of the system than the one that is simulated."""

    def differentiable(self) -> Self:
        """A copy with the same stationary law, whose parameters require a gradient."""


@runtime_checkable
class HasParametricCost(Protocol, metaclass=_Ability):
    """Its `expected_cost` has a gradient in its own parameters."""

    cost_has_parameters: bool


# Quicker ways to simulate it.


@runtime_checkable
class HasNoise(Protocol, metaclass=_Ability):
    """Its step is a fixed function of a draw of noise, which any number of chains can share. Brings riders."""

    def draw_noise(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """A row for each of so many steps."""

    def advance(
        self,
        states: np.ndarray,
        actions: np.ndarray,
        noise: np.ndarray,
        leaders: np.ndarray,
        rng: np.random.Generator,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The next states, and the costs that were paid. It may help each row to meet its leader's row."""


@runtime_checkable
class HasNativeForm(Protocol, metaclass=_Ability):
    """Lets the lockstep engine call its compiled step with no Python in between."""

    @property
    def in_python(self) -> str | None:
        """Which of its functions run in Python, and why."""

    def native(self) -> NativeSystem | None:
        """None while its step runs in Python."""

    def fill_noise(self, matrix: np.ndarray, rng: np.random.Generator) -> None:
        """Draw into each row."""

    def noise_sums(self) -> NoiseSums:
        """The sums of such rows whose means it knows."""

    def replay(self, states: np.ndarray, actions: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """Take in Python a step that failed when compiled, so that a bug shows as usual. Returns the costs."""

    def give_up_compiling(self) -> None:
        """Run in Python from now on."""


@runtime_checkable
class Compiles(Protocol, metaclass=_Ability):
    """Brings a kernel of its own, for constant actions and the agent's network."""

    def dynamics(self) -> Dynamics:
        """The step as compiled code."""


@runtime_checkable
class HasChannels(Protocol, metaclass=_Ability):
    """Lets simulation skip the steps in which nothing happens, and brings `costate` and `damped`."""

    def channels(self) -> Channels:
        """Its streams of events. It must also list its moves."""

    def channel_rates(self, states: np.ndarray, controls: torch.Tensor) -> torch.Tensor:
        """[batch, channels] in float64, differentiable in the controls."""

    def compiled_rates(self) -> CompiledRates:
        """The same as compiled code."""

    def exploring(self, exploration: float) -> Self:
        """A copy that adds this chance to every useful option, so that no rate comes near 0 needlessly."""

    def nearest_states(self, points: np.ndarray) -> np.ndarray:
        """The points that are states, and for each of the others a state near it."""


# Systems that run a user's code, which has to be watched.


@runtime_checkable
class WrapsFunctions(Protocol, metaclass=_Ability):
    """It runs a user's functions, and keeps compiled or remembered forms of them that must stay true."""

    def refresh(self) -> None:
        """Catch up with changes to what the functions read. A call does this before anything else."""

    def vet(self, states: np.ndarray) -> bool:
        """Try the plain functions at these states. False if another form was wrong there, and is now dropped."""


@runtime_checkable
class IsSimulator(Protocol, metaclass=_Ability):
    """It steps a copy of an ordinary environment, in Python. A row holds an observation, and the state behind it."""

    interface: Interface

    @property
    def in_python(self) -> str:
        """Why."""

    @property
    def long_run(self) -> str:
        """A sentence on what the average is over."""

    @property
    def is_continuous(self) -> bool:
        """Whether its states hold fractions."""

    @property
    def numbers(self) -> int:
        """How many leading columns of a row are quantities."""

    def running(self, seed: int) -> AbstractContextManager[None]:
        """Many steps are quicker within this, since the copy is made ready only once."""

    def learn_from(self, error: Exception) -> None:
        """Make a successor, if this error shows that its rows lack something."""

    def latest(self) -> Any:
        """The system that has succeeded it, or itself."""


# What it knows about stability.


@runtime_checkable
class KnowsStability(Protocol, metaclass=_Ability):
    """Brings an immediate refusal of an overloaded system."""

    def check_stability(self, control: np.ndarray | None) -> None:
        """Raise `UnstableError` if this constant control must fail or, given None, if every policy must."""


@runtime_checkable
class MayBlock(Protocol, metaclass=_Ability):
    """A system with channels in which a full buffer makes options useless, and can make a policy fail."""

    def option_blockers(self) -> list[list[int]]:
        """Rows of (option, coordinate, limit), by option. It is blocked once all its coordinates reach their limits."""

    def useful_options(self, observations: np.ndarray) -> np.ndarray:
        """[batch, actions.width]: those that are neither masked nor blocked."""

    def check_for_jams(self, controls: Controls) -> None:
        """Raise `UnstableError` if the policy can reach a deadlock behind which the state grows."""

    def long_run_warnings(self, controls: Controls, states: np.ndarray, weights: np.ndarray) -> list[str]:
        """What to warn of, if the long run gives these states these shares of its time."""


@runtime_checkable
class HasStablePolicy(Protocol, metaclass=_Ability):
    """Lets the agent start on a system that is unstable under random actions."""

    def starting_weights(self) -> np.ndarray:
        """[actions, d + 1], such that logits = weights · (log(1 + state), 1) is stable."""


# What shapes the agent's policy.


@runtime_checkable
class MasksActions(Protocol, metaclass=_Ability):
    """Keeps the agent from actions that are of no use."""

    def action_masks(self) -> tuple[np.ndarray, np.ndarray]:
        """(coordinate, level) per action: it is of use only while state[coordinate] > level."""


@runtime_checkable
class HasFlatForm(Protocol, metaclass=_Ability):
    """Lets the agent choose among the combinations of a `MultiDiscrete` action, which masks need."""

    def flat(self) -> Self:
        """A copy whose `Discrete` action is a position in `actions.every`."""


@runtime_checkable
class HasPlannedForm(Protocol, metaclass=_Ability):
    """Lets the agent's many choices act together."""

    def planned(self, plans: int) -> Self:
        """A copy whose actions are `PlannedActions`."""


@runtime_checkable
class HasLabels(Protocol, metaclass=_Ability):
    """Its states are names without an order, so the agent gets one-hot inputs however many there are."""

    states_are_labels: bool
