"""The waiting times of successive customers in an M/M/1 queue: X′ = max(0, X + S − T)."""

from typing import Any, NamedTuple

import numpy as np
import torch
from gymnasium import spaces

from udrl.compiled.jit import inline, kernel
from udrl.compiled.kernels import Code, Dynamics
from udrl.core.chains.loop import ClosedLoop
from udrl.core.moves import Forks, Moments
from udrl.core.policies.controllers import ConstantController
from udrl.envs.common.compiled import CompiledSystem
from udrl.envs.common.parameters import as_parameter, plain
from udrl.errors import UnstableError
from udrl.support.validation import positive_number


class _QueueData(NamedTuple):
    arrival_rate: float


@inline
def _draw(data: _QueueData, rng: np.random.Generator) -> tuple[float, float]:
    """A service time at rate 1, and a time between arrivals."""
    return rng.standard_exponential(), rng.standard_exponential() / data.arrival_rate


@inline
def _wait(wait: Any, service: Any, gap: Any) -> Any:
    return np.maximum(wait + (service - gap), 0.0)


@inline
def _move(
    data: _QueueData, state: np.ndarray, rate: np.ndarray, noise: Any, wait: float, score: np.ndarray
) -> Any:
    service, gap = noise
    before = state[0]
    after = _wait(before, service / rate[0], gap)
    if len(score):
        score[0] += 1 / rate[0] - 1 / (data.arrival_rate + rate[0]) - max(after - before, 0.0)
    state[0] = after
    return True, after


@inline
def _cost(data: _QueueData, state: np.ndarray, rate: np.ndarray) -> float:
    return state[0]


@kernel
def _pathwise(data: _QueueData, rate: float, cycles: int, rng: np.random.Generator) -> tuple[float, int]:
    wait = derivative = total = 0.0
    steps = 0
    while cycles:
        service, gap = _draw(data, rng)
        wait = _wait(wait, service / rate, gap)
        derivative = derivative - service / rate**2 if wait > 0 else 0.0
        total += derivative
        steps += 1
        if wait == 0:
            cycles -= 1
    return total, steps


class Lindley(CompiledSystem):
    """The action is the service rate θ."""

    def __init__(self, arrival_rate: float) -> None:
        self.arrival_rate = arrival_rate
        self.observation_space = self.action_space = spaces.Box(0.0, np.inf, (1,), np.float64)
        self.start = np.zeros(1)

    def dynamics(self) -> Dynamics:
        return Dynamics(Code(_draw, _move, _cost), _QueueData(self.arrival_rate))

    def state_cost(self, states: np.ndarray) -> np.ndarray:
        return states[:, 0]

    def cost(self, states: np.ndarray, actions: np.ndarray) -> np.ndarray:
        return self.state_cost(states)

    def log_density(
        self, states: np.ndarray, controls: torch.Tensor, next_states: np.ndarray
    ) -> torch.Tensor:
        """With respect to length, plus a unit atom at 0."""
        arrival, service = self.arrival_rate, controls[:, 0]
        change = (next_states - states)[:, 0]
        rise, fall = np.maximum(change, 0), np.minimum(change, 0)
        service_terms = (service / (arrival + service)).log() - service * torch.from_numpy(rise)
        arrival_terms = arrival * fall + np.log(arrival) * (next_states[:, 0] > 0)
        return service_terms + torch.from_numpy(arrival_terms)

    def moments(self, states: np.ndarray, controls: torch.Tensor) -> Moments:
        arrival, service = self.arrival_rate, controls
        wait = torch.tensor(states)
        # The change is S − T, except when the queue empties, which has this probability.
        empties = service / (arrival + service) * (-arrival * wait).exp()
        drift = 1 / service - 1 / arrival
        mean = drift + empties / arrival
        square = drift**2 + 1 / service**2 + 1 / arrival**2 - 2 * empties * (wait + 1 / arrival) / arrival
        return Moments(square - mean**2, np.ones((1, 1)), mean)

    def closed_form(self, control: torch.Tensor) -> torch.Tensor:
        return self.arrival_rate / (control[0] * (control[0] - self.arrival_rate))

    def check_stability(self, control: np.ndarray | None) -> None:
        if control is not None and not control[0] > self.arrival_rate:
            raise UnstableError(
                f"With service_rate={control[0]:g} and arrival_rate={self.arrival_rate:g} the queue is unstable, "
                "so there is no long-run average. Serve faster than customers arrive."
            )


class MM1Chain(ClosedLoop):
    """The waiting times of successive customers in an M/M/1 queue. f is the wait, which starts at 0.

    Args:
        arrival_rate: of the customers.
        service_rate: the chain's parameter. Pass a tensor that requires a gradient, and the chain follows
            your changes to it. Unless it is above `arrival_rate`, estimates raise `UnstableError`.

    Raises:
        InputError: if a rate is not above 0.

    Example:
        ```python
        import udrl
        from udrl.envs import MM1Chain

        print(udrl.exact(MM1Chain(arrival_rate=1, service_rate=2)))
        ```
    """

    system: Lindley

    def __init__(self, arrival_rate: float = 5.0, service_rate: float | torch.Tensor = 5.2) -> None:
        checked = positive_number("service_rate", plain(service_rate))
        rate = as_parameter(service_rate, np.array(checked))
        system = Lindley(positive_number("arrival_rate", arrival_rate))
        super().__init__(system, ConstantController(lambda: rate, [rate]))
        self.service_rate = rate
        self.has_whole_density = True

    def phantoms(self, states: np.ndarray, rng: np.random.Generator) -> Forks:
        """The derivative of an exponential law is 1/θ times its difference from a sum of two."""
        first, second = rng.standard_exponential((2, *states.shape)) / self.service_rate.item()
        gap = rng.standard_exponential(states.shape) / self.system.arrival_rate
        term = self.service_rate.double().log().expand(len(states))
        return Forks(_wait(states, first, gap), _wait(states, first + second, gap), term)

    def pathwise(self, cycles: int, rng: np.random.Generator) -> tuple[float, int]:
        """The sum of ∂X/∂θ over this many busy cycles, and their length."""
        return _pathwise(self.system.dynamics().data, self.service_rate.item(), cycles, rng)
