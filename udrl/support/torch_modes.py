"""Shields udrl from the torch modes that its caller is in."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch


@contextmanager
def ordinary_torch() -> Iterator[None]:
    """Autograd is on and autocast is off, in this thread. It serves as a decorator too.

    Whatever makes tensors that are differentiated later needs it: autograd can never use a tensor that
    was made under `inference_mode`.
    """
    with torch.inference_mode(False), torch.enable_grad(), torch.autocast("cpu", enabled=False):
        yield
