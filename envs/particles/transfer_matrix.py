"""The exact mean magnetization of an Ising lattice, adding one site at a time."""

import torch
from torch.utils.checkpoint import checkpoint

LARGEST_EXACT_SIDE = 16
# Keeping every site's sums for the backward pass would take a gigabyte on the largest lattice. Above
# this side they are computed again instead.
_LARGEST_KEPT_SIDE = 12


def mean_magnetization(field: torch.Tensor, beta: float) -> torch.Tensor:
    """Differentiable in the [side, side] field. It costs side² · 2^side, where enumeration costs 2^(side²)."""
    # For each setting of the latest spin in every column: Σ weight, and Σ weight · magnetization.
    sums = torch.zeros(2, 2 ** len(field), dtype=torch.float64)
    sums[0] = 1.0
    for i, row in enumerate(field):
        has_row_above = i > 0
        if len(field) > _LARGEST_KEPT_SIDE:
            sums = checkpoint(_add_row, sums, row, beta, has_row_above, use_reentrant=False)
        else:
            sums = _add_row(sums, row, beta, has_row_above)
    return sums[1].sum() / sums[0].sum()


def _add_row(sums: torch.Tensor, field: torch.Tensor, beta: float, has_row_above: bool) -> torch.Tensor:
    spins = torch.tensor([-1.0, 1.0], dtype=torch.float64)
    bond = (beta * has_row_above * spins[:, None] * spins).exp()  # [the spin above, the new spin]
    for j, h in enumerate(field):
        left = spins.repeat(2 ** (j - 1)) if j else torch.zeros(1, dtype=torch.float64)
        energy = beta * (left[:, None] + h) * spins
        # [which sum, the columns to the left, column j, the columns to the right]
        old = sums.reshape(2, 2**j, 2, -1)
        over_spin_above = old[:, :, :1] * bond[0, :, None] + old[:, :, 1:] * bond[1, :, None]
        # Only the ratio of the sums counts, so both are rescaled to keep them within range.
        new = over_spin_above * (energy - energy.max().detach()).exp()[..., None]
        sums = torch.stack([new[0], new[1] + spins[:, None] * new[0]]).reshape(2, -1) / new[0].sum().detach()
    return sums
