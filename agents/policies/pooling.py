"""Lets many like choices learn from each other's riders.

Each has weights of its own, which only its own riders inform. So a step is split into what the choices have in
common, which has far less noise, and the rest, of which only a share is taken. Choice j is taken to belong to
coordinate j of each run of as many coordinates as there are choices.
Where that is wrong, the weights only learn more slowly.
"""

import torch

from udrl.agents.settings import TRAINING


def pooled(step: torch.Tensor, common: torch.Tensor) -> torch.Tensor:
    return common + TRAINING.unpooled_share * (step - common)


def common_to_coordinates(step: torch.Tensor, choices: int, runs: int) -> torch.Tensor:
    """For the weights [output, input] of outputs that belong to no choice."""
    common = step.clone()
    by_run = common[:, : runs * choices].unflatten(1, (runs, choices))
    by_run[:] = by_run.mean(dim=2, keepdim=True)
    return common


def common_to_choices(step: torch.Tensor, runs: int) -> torch.Tensor:
    """For weights [plan, choice, option, input]. A choice's own coordinates are set apart from the others'."""
    choices = step.shape[1]
    common = step.mean(dim=1, keepdim=True).expand_as(step).clone()
    by_run = step[..., : runs * choices].unflatten(3, (runs, choices))
    is_own = torch.eye(choices, dtype=torch.bool)[:, None, None, :]
    own = (by_run * is_own).sum(dim=(1, 4), keepdim=True) / choices
    others = (by_run * ~is_own).sum(dim=(1, 4), keepdim=True) / (choices * (choices - 1))
    common[..., : runs * choices] = torch.where(is_own, own, others).flatten(3)
    return common
