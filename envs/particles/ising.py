"""Glauber dynamics on a square lattice with an open boundary.

A step picks a site uniformly, and sets its spin to +1 with probability sigmoid(2β(Σ neighbours + h)),
where h is the field at the site. Coupled chains share the site and the uniform.
"""

import math
from functools import partial
from typing import Any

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
from udrl.envs.common.compiled import CompiledSystem
from udrl.envs.common.parameters import as_parameter, plain
from udrl.envs.particles.transfer_matrix import LARGEST_SIDE, mean_magnetization
from udrl.errors import InputError
from udrl.support.validation import positive_number, real_number, vector, whole_number

_LARGEST_SIDE = 128


@inline
def _draw(data: Any, rng: np.random.Generator) -> tuple[int, float]:
    spot = rng.random() * len(data[0])
    return int(spot), spot - int(spot)


@inline
def _move(data: Any, spins: np.ndarray, field: np.ndarray, noise: Any, cost: float, score: np.ndarray) -> Any:
    neighbours, bonds, beta, sign, _, _ = data
    site, pull = np.uintp(noise[0]), 0
    for k in range(4):
        pull += bonds[site, k] * spins[neighbours[site, k]]
    up = 1 / (1 + math.exp(-2 * beta * (pull + field[site])))
    rises = noise[1] < up
    if len(score):
        score[site] += 2 * beta * (rises - up)
    change = 2 * rises - 1 - spins[site]
    spins[site] += change
    return change != 0, cost + sign * change


@inline
def _cost(data: Any, spins: np.ndarray, field: np.ndarray) -> float:
    _, _, _, sign, _, effort_cost = data
    total = 0.0
    for site in range(len(spins)):
        total += sign * spins[site] + effort_cost * field[site] ** 2
    return total


@inline
def _admit(data: Any, field: np.ndarray) -> None:
    budget, spent = data[4], 0.0
    for site in range(len(field)):
        field[site] = min(max(field[site], -budget), budget)
        spent += abs(field[site])
    if spent > budget:
        for site in range(len(field)):
            field[site] *= budget / spent


class Ising(CompiledSystem):
    """The cost is sign · magnetization + effort_cost · Σh²."""

    def __init__(self, side: int, beta: float, sign: float, budget: float | None, effort_cost: float) -> None:
        self.side, self.beta, self.sign = whole_number("side", side), real_number("beta", beta, 0), sign
        if self.side > _LARGEST_SIDE:
            raise InputError(f"side={side!r} is too large; give at most {_LARGEST_SIDE}.")
        sites = self.side**2
        self.budget = 0.1 * sites if budget is None else budget
        self.effort_cost = real_number("effort_cost", effort_cost, 0)
        if not self.effort_cost:
            self.state_cost = self._signed_magnetization
        if self.side <= LARGEST_SIDE:
            self.closed_form = self._by_transfer_matrix
        self.observation_space = spaces.Box(-1, 1, (sites,), np.int8)
        self.action_space = spaces.Box(-self.budget, self.budget, (sites,), np.float32)
        self.start = (1 - 2 * (np.indices((self.side, self.side)).sum(axis=0) % 2)).astype(np.int8).ravel()
        flips = 2 * scipy.sparse.eye_array(sites)
        self.moves = Increments(
            scipy.sparse.vstack([flips, -flips, scipy.sparse.csr_array((1, sites))]), fits_table=False
        )
        grid = np.pad(np.arange(sites).reshape(self.side, self.side), 1, constant_values=-1)
        around = np.stack(
            [grid[:-2, 1:-1], grid[2:, 1:-1], grid[1:-1, :-2], grid[1:-1, 2:]], axis=-1
        ).reshape(sites, 4)
        self._neighbours, self._bonds = np.maximum(around, 0).astype(np.uint16), (around >= 0).astype(np.int8)

    def dynamics(self) -> Dynamics:
        data = (self._neighbours, self._bonds, self.beta, self.sign, self.budget, self.effort_cost)
        return Dynamics(Code(_draw, _move, _cost, admit=_admit), data)

    def is_state(self, state: np.ndarray) -> bool:
        return bool((abs(state) == 1).all())

    def admit(self, actions: torch.Tensor) -> torch.Tensor:
        if self.budget == math.inf:
            return actions
        field = actions.clamp(-self.budget, self.budget)
        return field * (self.budget / field.abs().sum(dim=-1, keepdim=True).clamp(min=self.budget))

    def cost(self, states: np.ndarray, actions: np.ndarray) -> np.ndarray:
        if self.effort_cost:
            return self.expected_cost(states, self.admit(torch.tensor(actions))).numpy()
        return self._signed_magnetization(states)

    def _signed_magnetization(self, states: np.ndarray) -> np.ndarray:
        return self.sign * states.sum(axis=1)

    def expected_cost(self, states: np.ndarray, controls: torch.Tensor) -> torch.Tensor:
        return torch.from_numpy(self._signed_magnetization(states)) + self.effort_cost * (controls**2).sum(
            dim=1
        )

    def probabilities(self, states: np.ndarray, controls: torch.Tensor) -> torch.Tensor:
        spins, sites = states.reshape(-1, self.side, self.side), len(self.start)
        around = np.pad(spins, ((0, 0), (1, 1), (1, 1)))
        pull = around[:, :-2, 1:-1] + around[:, 2:, 1:-1] + around[:, 1:-1, :-2] + around[:, 1:-1, 2:]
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

    ## Observation space
    The spins, ±1, row by row.

    ## Action space
    The field h at each site. If Σ|h| is above the budget, it is scaled down to it.

    ## Reward
    The magnetization Σ spins, minus effort_cost · Σh².

    ## Starting state
    A chequerboard.

    ## Arguments
    - `side`: the lattice is side × side.
    - `beta`: the inverse temperature.
    - `budget`: the default is 0.1 per site. Without one, the best field would be infinite.
    - `effort_cost`: the weight of the action in the cost.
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
        super().__init__(Ising(side, beta, -1.0, budget, effort_cost), render_mode)

    def draw(self, observation: np.ndarray) -> np.ndarray | str:
        spins = observation.reshape(self.system.side, -1)
        return lattice_text(spins) if self.render_mode == "ansi" else lattice_image(spins)


class IsingChain(ClosedLoop):
    """The lattice under a fixed field. f is the magnetization.

    `field` holds the parameters. It is one number for all sites, an array with one per site, or a torch
    module from [sites, 2] rows of (i, j), counted from 0, to one value per site.
    """

    def __init__(self, side: int = 4, beta: float = 0.3, field: Any = 0.1) -> None:
        system = Ising(side, beta, 1.0, math.inf, 0.0)
        if not isinstance(field, nn.Module):
            field = as_parameter(field, vector("field", plain(field)).reshape(np.shape(plain(field))))
        self.field = field
        parameters = list(field.parameters()) if isinstance(field, nn.Module) else [field]
        super().__init__(system, ConstantController(partial(_field_values, field, system.side), parameters))
        self.check_stability()


def _field_values(field: nn.Module | torch.Tensor, side: int) -> torch.Tensor:
    if isinstance(field, nn.Module):
        dtype = next((p.dtype for p in field.parameters()), torch.get_default_dtype())
        try:
            values = field(torch.tensor(np.indices((side, side)).reshape(2, -1).T, dtype=dtype))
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
