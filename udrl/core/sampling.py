"""Draws from torch distributions, with NumPy's generators."""

import threading

import numpy as np
import torch

_TORCH_GENERATOR = threading.Lock()


def draw(law: torch.distributions.Distribution, rng: np.random.Generator) -> np.ndarray:
    """[batch, size] in float64. torch distributions take no generator, so lend them the global one."""
    with _TORCH_GENERATOR, torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(int(rng.integers(1 << 63)))
        values = law.sample()
    return values.reshape(len(values), -1).double().numpy()
