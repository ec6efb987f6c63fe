"""The multi-urn Ehrenfest model.

A step picks one of n particles uniformly, and moves it from its urn i to each of the other N − 1 urns
with probability θ_i / N.
"""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch
from gymnasium import spaces

from udrl.compiled.jit import inline
from udrl.compiled.kernels import Code, Dynamics
from udrl.core.chains.loop import ClosedLoop
from udrl.core.env import SystemEnv
from udrl.core.moves import Forks, Increments
from udrl.core.policies.controllers import ConstantController
from udrl.core.policy_maps import PolicyView
from udrl.envs.common.compiled import CompiledSystem
from udrl.envs.common.parameters import as_parameter, plain
from udrl.errors import InputError
from udrl.support.plotting import new_figure
from udrl.support.validation import fraction, real_number, vector, whole_number

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_URNS = 100  # each pair of urns has its moves
_DEFAULT_URNS = 5


class _UrnData(NamedTuple):
    particles: int
    thresholds: np.ndarray
    min_rate: float
    effort_cost: float


@inline
def _draw(data: _UrnData, rng: np.random.Generator) -> tuple[int, float]:
    """A particle, counted urn by urn, and a uniform for where it goes."""
    spot = rng.random() * data.particles
    return int(spot), spot - int(spot)


@inline
def _locate(counts: np.ndarray, particle: int) -> tuple[int, int]:
    """A particle's urn, and its place in the urn."""
    urn = 0
    while particle >= counts[urn]:
        particle -= counts[urn]
        urn += 1
    return urn, particle


@inline
def _share(data: _UrnData, x: np.ndarray, y: np.ndarray, noise: Any) -> tuple[int, float]:
    """Pair the particles that the two states have in common, and then the surplus ones in order."""
    particle, uniform = noise
    urn, place = _locate(x, particle)
    if place >= y[urn]:
        surplus = place - y[urn]
        for earlier in range(urn):
            surplus += max(x[earlier] - y[earlier], 0)
        urn = 0
        while surplus >= max(y[urn] - x[urn], 0):
            surplus -= max(y[urn] - x[urn], 0)
            urn += 1
        place = x[urn] + surplus
    for earlier in range(urn):
        place += y[earlier]
    return place, uniform


@inline
def _destination(urn: int, rate: float, urns: int, uniform: float) -> int:
    """Each urn owns a part of the uniform, so that paired particles tend to land together."""
    target = int(uniform * urns)
    rest = uniform * urns - target
    if target != urn:
        return target if rest < rate else urn
    if rest >= (rate - 1) * (urns - 1):  # a rate above 1 spills into the urn's own part
        return urn
    other = min(int(rest / (rate - 1)), urns - 2)
    return other + 1 if other >= urn else other


@inline
def _cost(data: _UrnData, counts: np.ndarray, rates: np.ndarray) -> float:
    total = 0.0
    for urn in range(len(counts)):
        total += (counts[urn] >= data.thresholds[urn]) + data.effort_cost * rates[urn] ** 2
    return total


@inline
def _move(
    data: _UrnData, counts: np.ndarray, rates: np.ndarray, noise: Any, cost: float, score: np.ndarray
) -> Any:
    particle, uniform = noise
    urn, _ = _locate(counts, particle)
    urns = len(counts)
    target = _destination(urn, rates[urn], urns, uniform)
    if target == urn:
        if len(score):
            # The probability of staying put, times n · N / (N − 1).
            staying = data.particles * urns / (urns - 1)
            for each in range(urns):
                staying -= counts[each] * rates[each]
            for each in range(urns):
                score[each] -= counts[each] / staying
        return False, cost
    if len(score):
        score[urn] += 1 / rates[urn]
    counts[urn] -= 1
    counts[target] += 1
    return True, _cost(data, counts, rates)


@inline
def _admit(data: _UrnData, rates: np.ndarray) -> None:
    urns = len(rates)
    for urn in range(urns):
        rates[urn] = min(max(rates[urn], data.min_rate), urns / (urns - 1))


class Ehrenfest(CompiledSystem):
    moves: Increments

    def __init__(
        self, particles: int, urns: int, thresholds: Any, min_rate: float, effort_cost: float
    ) -> None:
        self.particles = whole_number("particles", particles)
        urns = whole_number("urns", urns, 2)
        if urns > _MOST_URNS:
            raise InputError(f"{urns:,} urns are too many; give at most {_MOST_URNS}.")
        if np.isscalar(thresholds):
            thresholds = [thresholds] * urns
        self.thresholds = vector("thresholds", thresholds, size=urns, minimum=0)
        self.min_rate, self.max_rate = min_rate, urns / (urns - 1)
        self.effort_cost = real_number("effort_cost", effort_cost, 0)
        if not self.effort_cost:
            self.state_cost = self._full_urns
        self.observation_space = spaces.Box(0, self.particles, (urns,), np.int64)
        self.action_space = spaces.Box(min_rate, self.max_rate, (urns,), np.float32)
        self.start = self.particles // urns + (np.arange(urns) < self.particles % urns)
        # A move for each ordered pair of urns, and last one for staying put.
        unit = np.eye(urns)
        self._sources, targets = np.nonzero(1 - unit)
        increments = np.vstack([unit[targets] - unit[self._sources], np.zeros(urns)])
        self.moves = Increments(increments, fits_table=False)

    def dynamics(self) -> Dynamics:
        data = _UrnData(self.particles, self.thresholds, self.min_rate, self.effort_cost)
        return Dynamics(Code(_draw, _move, _cost, _share, _admit), data)

    def is_state(self, state: np.ndarray) -> bool:
        return super().is_state(state) and state.sum() == self.particles

    def admit(self, actions: torch.Tensor) -> torch.Tensor:
        return actions.clamp(self.min_rate, self.max_rate)

    def cost(self, states: np.ndarray, actions: np.ndarray) -> np.ndarray:
        if self.effort_cost:
            return self.expected_cost(states, self.admit(torch.tensor(actions))).numpy()
        return self._full_urns(states)

    def _full_urns(self, states: np.ndarray) -> np.ndarray:
        return (states >= self.thresholds).sum(axis=1, dtype=np.float64)

    def expected_cost(self, states: np.ndarray, controls: torch.Tensor) -> torch.Tensor:
        return (torch.from_numpy(states >= self.thresholds) + self.effort_cost * controls**2).sum(dim=1)

    def probabilities(self, states: np.ndarray, controls: torch.Tensor) -> torch.Tensor:
        to_each_urn = controls * torch.from_numpy(states / (self.particles * len(self.start)))
        leaving = to_each_urn[:, self._sources]
        staying = (1 - leaving.sum(dim=1, keepdim=True)).clamp(min=0)
        return torch.cat([leaving, staying], dim=1)

    def closed_form(self, control: torch.Tensor) -> torch.Tensor:
        """The stationary law is multinomial, with shares in proportion to 1/θ."""
        shares = (1 / control) / (1 / control).sum()
        counts = torch.arange(self.particles + 1.0).double()[:, None]
        law = torch.distributions.Binomial(self.particles, shares).log_prob(counts).exp()  # [count, urn]
        full_urns = (law * (counts >= torch.from_numpy(self.thresholds))).sum()
        return full_urns + self.effort_cost * (control**2).sum()


class EhrenfestEnv(SystemEnv):
    """`udrl/Ehrenfest-v0`: keep urns from filling up by setting the rates at which particles leave them.

    Observation:
        The number of particles in each urn.

    Action:
        The rates θ, each clipped to between `min_rate` and N / (N − 1).

    Reward:
        Minus the number of urns that hold at least their threshold, and minus effort_cost · Σθ².

    Start:
        The particles spread evenly.

    Args:
        particles: n.
        urns: N, from 2 to 100.
        thresholds: one for all urns, or one each.
        min_rate: between 0 and 1. It is above 0, since a particle could never leave an urn of rate 0.
        effort_cost: the weight of the action in the cost.
        render_mode: "rgb_array", "ansi" or None.

    Raises:
        InputError: if an argument is out of range, or the thresholds do not match the urns.

    Example:
        ```python
        import gymnasium as gym

        import udrl

        env = gym.make("udrl/Ehrenfest-v0", particles=9, urns=3, thresholds=4)
        print(udrl.exact(udrl.closed_loop(env, [0.2, 1.0, 1.0])))
        ```
    """

    def __init__(
        self,
        particles: int = 25,
        urns: int = 5,
        thresholds: Any = 6,
        min_rate: float = 0.05,
        effort_cost: float = 0.0,
        render_mode: str | None = None,
    ) -> None:
        system = Ehrenfest(particles, urns, thresholds, fraction("min_rate", min_rate), effort_cost)
        super().__init__(system, render_mode, [f"urn {urn + 1}" for urn in range(len(system.start))])

    def policy_map(self, policy: PolicyView) -> "Figure":
        """Each urn's rate against the particles in it."""
        figure, axes = new_figure("particles in the urn", "its rate")
        rates = policy.actions(policy.visited)
        for urn, label in enumerate(self.labels):
            shift = 0.5 * urn / len(self.labels)  # so that the urns' dots do not hide each other
            axes.plot(policy.visited[:, urn] + shift, rates[:, urn], ".", alpha=0.3, label=label)
        axes.legend()
        return figure


class EhrenfestChain(ClosedLoop):
    """The urns under fixed rates. f counts the urns that hold at least their threshold.

    Args:
        particles: n. They start spread evenly.
        rates: the chain's parameters, one for each of N urns. By default they are all 1, for five urns or
            for as many as there are thresholds. Pass a tensor that requires a gradient, and the chain
            follows your changes to it.
        thresholds: one for all urns, or one each.

    Raises:
        InputError: if there are fewer than 2 urns, or a rate is not above 0 or is above N / (N − 1).

    Example:
        ```python
        import udrl
        from udrl.envs import EhrenfestChain

        print(udrl.exact(EhrenfestChain(particles=9, rates=[1.0, 0.8, 0.6], thresholds=4)))
        ```
    """

    system: Ehrenfest

    def __init__(self, particles: int = 25, rates: Any = None, thresholds: Any = 6) -> None:
        if rates is None:
            rates = np.ones(
                _DEFAULT_URNS if np.isscalar(thresholds) else len(vector("thresholds", thresholds))
            )
        self.rates = as_parameter(rates, vector("rates", plain(rates)))
        if self.rates.numel() < 2:
            raise InputError(f"rates={rates!r} must give one rate for each of at least 2 urns.")
        system = Ehrenfest(particles, self.rates.numel(), thresholds, 0.0, 0.0)
        super().__init__(system, ConstantController(lambda: self.rates, [self.rates]))
        self.check_stability()

    def check_stability(self) -> None:
        if not ((self.rates > 0) & (self.rates <= self.system.max_rate)).all():
            raise InputError(
                f"rates={self.rates.tolist()} must lie above 0 and not above {self.system.max_rate:g}."
            )

    def phantoms(self, states: np.ndarray, rng: np.random.Generator) -> Forks:
        """For each urn: a particle leaves it, against nothing happening."""
        urns = len(self.start)
        rows, sources = np.nonzero(states)
        moves = sources * (urns - 1) + rng.integers(urns - 1, size=len(rows))
        sizes = torch.from_numpy(states[rows, sources] * (urns - 1) / (self.system.particles * urns))
        moved = self.system.moves.successor(states[rows], moves)
        return Forks(moved, states[rows], sizes * self.rates[sources])
