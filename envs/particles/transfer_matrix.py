"""The exact mean magnetization of an Ising lattice, adding one site at a time."""

import torch
from torch.utils.checkpoint import checkpoint

LARGEST_SIDE = 16


def mean_magnetization(field: torch.Tensor, beta: float) -> torch.Tensor:
    """Differentiable in the [side, side] field. It costs side² · 2^side, where enumeration costs 2^(side²)."""
    # For each setting of the latest spin in every column: Σ weight, and Σ weight · magnetization.
    sums = torch.zeros(2, 2 ** len(field), dtype=torch.float64)
    sums[0] = 1.0
    for i, row in enumerate(field):
        arguments = (sums, row, beta, i > 0)
        # Keeping every site's sums for the backward pass would take a gigabyte on the largest lattice.
        sums = (
            checkpoint(_add_row, *arguments, use_reentrant=False) if len(field) > 12 else _add_row(*arguments)
        )
    return sums[1].sum() / sums[0].sum()


def _add_row(sums: torch.Tensor, field: torch.Tensor, beta: float, has_row_above: bool) -> torch.Tensor:
    spins = torch.tensor([-1.0, 1.0], dtype=torch.float64)
    above = (beta * has_row_above * spins[:, None] * spins).exp()
    for j, h in enumerate(field):
        left = spins.repeat(2 ** (j - 1)) if j else torch.zeros(1, dtype=torch.float64)
        energy = beta * (left[:, None] + h) * spins
        old = sums.reshape(2, 2**j, 2, -1)
        new = (old[:, :, :1] * above[0, :, None] + old[:, :, 1:] * above[1, :, None]) * (
            energy - energy.max().detach()
        ).exp()[..., None]
        sums = torch.stack([new[0], new[1] + spins[:, None] * new[0]]).reshape(2, -1) / new[0].sum().detach()
    return sums
