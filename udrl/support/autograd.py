"""Gradients as flat vectors, and a shield from the torch modes that udrl's caller is in."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager

import torch
from torch import Tensor


@contextmanager
def ordinary_torch() -> Iterator[None]:
    """Autograd is on and autocast is off, in this thread. It serves as a decorator too.

    Whatever makes tensors that are differentiated later needs it: autograd can never use a tensor that
    was made under `inference_mode`.
    """
    with torch.inference_mode(False), torch.enable_grad(), torch.autocast("cpu", enabled=False):
        yield


def gradient_of(value: Tensor, parameters: Sequence[Tensor], differentiable: bool = False) -> Tensor:
    """A flat gradient, which is zero in whatever is frozen or does not affect the value.

    It leaves `.grad` alone, so threads may share the parameters. It keeps the graph, since part of that may be a
    user's and serve again, as in Poisson(theta.exp()).
    """
    live = [each for each in parameters if each.requires_grad and value.requires_grad]
    found = {}
    if live:
        parts = torch.autograd.grad(
            value, live, retain_graph=True, create_graph=differentiable, materialize_grads=True
        )
        found = dict(zip(live, parts, strict=True))
    gradient = flattened(found[each] if each in found else torch.zeros(each.shape) for each in parameters)
    # In torch 2.6, the zeros that stand for an unused parameter require a gradient themselves.
    return gradient if differentiable else gradient.detach()


def count_entries(tensors: Iterable[Tensor]) -> int:
    return sum(each.numel() for each in tensors)


def flattened(tensors: Iterable[Tensor]) -> Tensor:
    """All their entries in one vector, in float64."""
    parts = [each.reshape(-1).double() for each in tensors]
    return torch.cat(parts) if parts else torch.zeros(0, dtype=torch.float64)


def shaped_like(tensors: Sequence[Tensor], flat: Tensor) -> list[Tensor]:
    """The parts of a flat vector, each in the shape of its tensor."""
    parts = flat.split([each.numel() for each in tensors])
    return [part.view(each.shape) for part, each in zip(parts, tensors, strict=True)]
