"""Glauber dynamics on a square lattice with an open boundary.

A step picks a site uniformly, and sets its spin to +1 with probability sigmoid(2β(Σ neighbours + h)),
where h is the field at the site. Coupled chains share the site and the uniform.
"""

import math
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import scipy.sparse
import torch
from gymnasium import spaces
from torch import nn

from udrl.compiled.jit import inline
from udrl.compiled.kernels import Code, Dynamics
from udrl.core.chains.loop import ClosedLoop
from udrl.core.drawing import lattice_image, lattice_text
from udrl.core.env import SystemEnv
from udrl.core.moves import Increments
from udrl.core.policies.controllers import ConstantController
from udrl.core.policy_maps import PolicyView
from udrl.envs.common.compiled import CompiledSystem
from udrl.envs.common.parameters import as_parameter, plain
from udrl.envs.particles.transfer_matrix import LARGEST_EXACT_SIDE, mean_magnetization
from udrl.errors import InputError
from udrl.support.plotting import new_figure
from udrl.support.validation import positive_number, real_number, vector, whole_number

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LARGEST_SIDE = 128
_NEIGHBOURS = 4
_BUDGET_PER_SITE = 0.1


class _LatticeData(NamedTuple):
    neighbours: np.ndarray  # [sites, 4]: their sites, or any site where the lattice ends
    bonds: np.ndarray  # [sites, 4]: 1, or 0 where the lattice ends
    beta: float
    sign: float
    budget: float
    effort_cost: float


def _neighbour_values(lattices: np.ndarray, outside: int) -> list[np.ndarray]:
    """For [batch, side, side] values: those above, below, left and right of each site, in that shape."""
    padded = np.pad(lattices, ((0, 0), (1, 1), (1, 1)), constant_values=outside)
    return [padded[:, :-2, 1:-1], padded[:, 2:, 1:-1], padded[:, 1:-1, :-2], padded[:, 1:-1, 2:]]


@inline
def _draw(data: _LatticeData, rng: np.random.Generator) -> tuple[int, float]:
    """A site, and a uniform for its new spin."""
    spot = rng.random() * len(data.neighbours)
    return int(spot), spot - int(spot)


@inline
def _move(
    data: _LatticeData, spins: np.ndarray, field: np.ndarray, noise: Any, cost: float, score: np.ndarray
) -> Any:
    drawn_site, uniform = noise
    site = np.uintp(drawn_site)  # unsigned, which spares numba the check for a negative index
    pull = 0
    for k in range(_NEIGHBOURS):
        pull += data.bonds[site, k] * spins[data.neighbours[site, k]]
    chance_up = 1 / (1 + math.exp(-2 * data.beta * (pull + field[site])))
    is_up = uniform < chance_up
    if len(score):
        score[site] += 2 * data.beta * (is_up - chance_up)
    new_spin = 2 * is_up - 1
    change = new_spin - spins[site]
    spins[site] += change
    return change != 0, cost + data.sign * change


@inline
def _cost(data: _LatticeData, spins: np.ndarray, field: np.ndarray) -> float:
    total = 0.0
    for site in range(len(spins)):
        total += data.sign * spins[site] + data.effort_cost * field[site] ** 2
    return total


@inline
def _admit(data: _LatticeData, field: np.ndarray) -> None:
    budget, spent = data.budget, 0.0
    for site in range(len(field)):
        field[site] = min(max(field[site], -budget), budget)
        spent += abs(field[site])
    if spent > budget:
        for site in range(len(field)):
            field[site] *= budget / spent


class Ising(CompiledSystem):
    """The cost is sign · magnetization + effort_cost · Σh²."""

    def __init__(self, side: int, beta: float, sign: float, budget: float | None, effort_cost: float) -> None:
        self.side = whole_number("side", side)
        self.beta = real_number("beta", beta, 0)
        self.sign = sign
        if self.side > _LARGEST_SIDE:
            raise InputError(f"side={side!r} is too large; give at most {_LARGEST_SIDE}.")
        sites = self.side**2
        self.budget = _BUDGET_PER_SITE * sites if budget is None else budget
        self.effort_cost = real_number("effort_cost", effort_cost, 0)
        if not self.effort_cost:
            self.state_cost = self._signed_magnetization
        if self.side <= LARGEST_EXACT_SIDE:
            self.closed_form = self._by_transfer_matrix
        self.observation_space = spaces.Box(-1, 1, (sites,), np.int8)
        self.action_space = spaces.Box(-self.budget, self.budget, (sites,), np.float32)
        rows, columns = np.indices((self.side, self.side))
        self.start = np.where((rows + columns) % 2, -1, 1).astype(np.int8).ravel()
        # A move for each spin to rise, one for each to fall, and last one for staying put.
        rises = 2 * scipy.sparse.eye_array(sites)
        stay = scipy.sparse.csr_array((1, sites))
        self.moves = Increments(scipy.sparse.vstack([rises, -rises, stay]), fits_table=False)
        numbered = np.arange(sites).reshape(1, self.side, self.side)
        neighbours = np.stack(_neighbour_values(numbered, outside=-1), axis=-1).reshape(sites, _NEIGHBOURS)
        self._neighbours = np.maximum(neighbours, 0).astype(np.uint16)
        self._bonds = (neighbours >= 0).astype(np.int8)

    def dynamics(self) -> Dynamics:
        data = _LatticeData(
            self._neighbours, self._bonds, self.beta, self.sign, self.budget, self.effort_cost
        )
        return Dynamics(Code(_draw, _move, _cost, admit=_admit), data)

    def is_state(self, state: np.ndarray) -> bool:
        return bool((abs(state) == 1).all())

    def admit(self, actions: torch.Tensor) -> torch.Tensor:
        if self.budget == math.inf:
            return actions
        field = actions.clamp(-self.budget, self.budget)
        spent = field.abs().sum(dim=-1, keepdim=True)
        return field * (self.budget / spent.clamp(min=self.budget))

    def cost(self, states: np.ndarray, actions: np.ndarray) -> np.ndarray:
        if self.effort_cost:
            return self.expected_cost(states, self.admit(torch.tensor(actions))).numpy()
        return self._signed_magnetization(states)

    def _signed_magnetization(self, states: np.ndarray) -> np.ndarray:
        return self.sign * states.sum(axis=1)

    def expected_cost(self, states: np.ndarray, controls: torch.Tensor) -> torch.Tensor:
        effort = (controls**2).sum(dim=1)
        return torch.from_numpy(self._signed_magnetization(states)) + self.effort_cost * effort

    def probabilities(self, states: np.ndarray, controls: torch.Tensor) -> torch.Tensor:
        sites = len(self.start)
        above, below, left, right = _neighbour_values(states.reshape(-1, self.side, self.side), outside=0)
        pull = above + below + left + right
        # Large temporary arrays cost more than the arithmetic, so it is done in place.
        logits = torch.from_numpy(pull.reshape(-1, sites).astype(np.float64)).add_(controls)
        flips = logits.mul_(torch.from_numpy(states * (-2.0 * self.beta))).sigmoid_() / sites
        rises = flips * torch.from_numpy(states < 0)
        return torch.cat([rises, flips - rises, 1 - flips.sum(dim=1, keepdim=True)], dim=1)

    def _by_transfer_matrix(self, control: torch.Tensor) -> torch.Tensor:
        magnetization = mean_magnetization(control.reshape(self.side, self.side), self.beta)
        return self.sign * magnetization + self.effort_cost * (control**2).sum()


class IsingEnv(SystemEnv):
    """`udrl/Ising-v0`: spend a budget of influence on a lattice of opinions.

    Observation:
        The spins, ±1, row by row.

    Action:
        The field h at each site. If Σ|h| is above the budget, it is scaled down to it.

    Reward:
        The magnetization Σ spins, minus effort_cost · Σh².

    Start:
        A chequerboard.

    Args:
        side: the lattice is side × side, at most 128 × 128.
        beta: the inverse temperature.
        budget: the default is 0.1 per site. Without one, the best field would be infinite.
        effort_cost: the weight of the action in the cost.
        render_mode: "rgb_array", "ansi" or None.

    Raises:
        InputError: if an argument is out of range.

    Example:
        ```python
        import gymnasium as gym

        import udrl

        env = gym.make("udrl/Ising-v0", side=3)
        print(udrl.exact(udrl.closed_loop(env, [0.1] * 9)))
        ```
    """

    system: Ising

    def __init__(
        self,
        side: int = 4,
        beta: float = 0.3,
        budget: float | None = None,
        effort_cost: float = 0.0,
        render_mode: str | None = None,
    ) -> None:
        budget = None if budget is None else positive_number("budget", budget)
        system = Ising(side, beta, sign=-1.0, budget=budget, effort_cost=effort_cost)
        super().__init__(system, render_mode)

    def draw(self, observation: np.ndarray) -> np.ndarray | str:
        spins = observation.reshape(self.system.side, -1)
        return lattice_text(spins) if self.render_mode == "ansi" else lattice_image(spins)

    def policy_map(self, policy: PolicyView) -> "Figure":
        """The field at each site, averaged over the visited states."""
        fields = self.system.admit(torch.tensor(policy.actions(policy.visited), dtype=torch.float64))
        figure, axes = new_figure("column", "row", "The mean field")
        figure.colorbar(axes.imshow(fields.numpy().mean(axis=0).reshape(self.system.side, -1)))
        return figure


class IsingChain(ClosedLoop):
    """The lattice under a fixed field. f is the magnetization, and the spins start as a chequerboard.

    Args:
        side: the lattice is side × side, at most 128 × 128. `exact` takes up to 16 × 16.
        beta: the inverse temperature.
        field: the chain's parameters. It is one number for all sites, an array with one per site, or a
            torch module from [sites, 2] rows of (i, j), counted from 0, to one value per site. The chain
            follows your changes to a module, or to a tensor that requires a gradient.

    Raises:
        InputError: if an argument is out of range, or the field does not give one finite value per site.

    Example:
        ```python
        import udrl
        from udrl.envs import IsingChain

        print(udrl.exact(IsingChain(side=4, field=0.1)))
        ```
    """

    def __init__(self, side: int = 4, beta: float = 0.3, field: Any = 0.1) -> None:
        system = Ising(side, beta, sign=1.0, budget=math.inf, effort_cost=0.0)
        if not isinstance(field, nn.Module):
            numbers = plain(field)
            field = as_parameter(field, vector("field", numbers).reshape(np.shape(numbers)))
        self.field = field
        parameters = list(field.parameters()) if isinstance(field, nn.Module) else [field]
        super().__init__(system, ConstantController(partial(_field_values, field, system.side), parameters))
        self.check_stability()


def _field_values(field: nn.Module | torch.Tensor, side: int) -> torch.Tensor:
    if isinstance(field, nn.Module):
        dtype = next((p.dtype for p in field.parameters()), torch.get_default_dtype())
        positions = np.indices((side, side)).reshape(2, -1).T
        try:
            values = field(torch.tensor(positions, dtype=dtype))
        except RuntimeError as error:
            raise InputError(
                f"The field network must take [sites, 2] rows of (i, j), but failed: {error}"
            ) from error
    else:
        values = field.reshape(-1).expand(side**2) if field.numel() == 1 else field
    if values.numel() != side**2 or not values.isfinite().all():
        raise InputError(
            f"The field has shape {tuple(values.shape)}; give {side**2} finite values, one per site."
        )
    return values
