"""Draws from torch distributions, with NumPy's generators."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch

#: Held by whoever borrows or watches torch's global generator.
TORCH_GENERATOR = threading.RLock()


@contextmanager
def seeded_torch(seed: int) -> Iterator[None]:
    """torch distributions take no generator, so lend them the global one."""
    with TORCH_GENERATOR, torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        yield


def draw(law: torch.distributions.Distribution, rng: np.random.Generator) -> np.ndarray:
    """[batch, size] in float64."""
    with seeded_torch(int(rng.integers(1 << 63))):
        values = law.sample()
    return values.reshape(len(values), -1).double().numpy()
