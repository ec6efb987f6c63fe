"""A chain's parameters, from numbers or from a user's own tensors."""

from typing import Any

import numpy as np
import torch

from udrl.support.autograd import ordinary_torch


@ordinary_torch()
def as_parameter(value: Any, checked: np.ndarray) -> torch.Tensor:
    """A user's own tensor stays theirs, so that their optimizer moves the chain."""
    if isinstance(value, torch.Tensor) and value.requires_grad:
        return value
    return torch.nn.Parameter(torch.tensor(checked))


def plain(value: Any) -> Any:
    """A tensor's numbers, for checking. Anything else is returned as it is."""
    return value.tolist() if isinstance(value, torch.Tensor) else value
