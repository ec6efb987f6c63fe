"""Noise that is given as a torch distribution, whose parameters may require a gradient."""

import copy
import inspect
from typing import Any

import numpy as np
import torch
from torch.distributions import Distribution, Independent, MultivariateNormal, Normal, Transform
from torch.distributions.transforms import ComposeTransform
from torch.distributions.utils import lazy_property

from udrl.core.sampling import seeded_torch
from udrl.envs.custom.noise.laws import Law
from udrl.envs.custom.noise.values import MOST_VALUES, NEGLIGIBLE, NoiseTable
from udrl.errors import InputError, UnsupportedError
from udrl.support.autograd import gradient_of, ordinary_torch
from udrl.support.tolerances import COMPOUNDED_ROUNDING


class TorchLaw(Law):
    @ordinary_torch()
    def __init__(self, law: Distribution) -> None:
        self._given = law
        example = self._sample(1, 0)
        self._dtype, self._is_discrete = example.dtype, bool(getattr(law.support, "is_discrete", False))
        #: The tensors that require a gradient, in the order in which the distribution takes them.
        self.parameters = _leaves(*_arguments(self.law), self.law.log_prob(example))
        self._known_state = self._state()
        #: What the parameters were when the distribution computed tensors of its own from them.
        self._computed_from = [
            (leaf, _contents(leaf)) for leaf in _leaves(*filter(_is_computed, _tensors(self.law)))
        ]
        self._set_up(self._finite_law())

    @property
    def law(self) -> Distribution:
        """The distribution under its parameters as they are now."""
        return _without_caches(self._given)

    def refresh(self) -> bool:
        if self._state() == self._known_state:
            return False
        if any(_contents(leaf) != contents for leaf, contents in self._computed_from):
            raise InputError(
                f"A parameter of the noise has changed, but {self.law} holds values that were computed from the old "
                "one. Make the distribution and the environment again after each change."
            )
        if self.table is not None:
            if (table := self._finite_law()) is None:
                raise InputError(
                    f"The noise {self.law} now has too many values. Build the environment again."
                )
            self._set_up(table)
        self._known_state = self._state()
        return True

    def _state(self) -> list[bytes]:
        """It changes when the parameters do."""
        return [_contents(tensor) for tensor in (*self.parameters, *_tensors(self.law))]

    @torch.no_grad()
    def _finite_law(self) -> NoiseTable | None:
        """The values and probabilities of one discrete number. None for whatever can only be sampled."""
        if not self._is_discrete or self.law.batch_shape + self.law.event_shape:
            return None
        values = np.arange(MOST_VALUES)
        if self.law.has_enumerate_support:
            values = self.law.enumerate_support().numpy().astype(np.int64)
        probabilities = self.log_density(values).exp().numpy()
        is_cut = not self.law.has_enumerate_support and probabilities[-1] > NEGLIGIBLE
        if is_cut or abs(probabilities.sum() - 1) > COMPOUNDED_ROUNDING:
            return None
        return NoiseTable.of(values[probabilities > NEGLIGIBLE], probabilities[probabilities > NEGLIGIBLE])

    @torch.no_grad()
    def sample(self, count: int, rng: np.random.Generator) -> np.ndarray:
        law = self.law
        law = law.base_dist if isinstance(law, Independent) else law
        # NumPy's normals let the noise be recognized as Gaussian.
        if type(law) is Normal:
            return rng.normal(law.loc.detach().numpy(), law.scale.detach().numpy(), (count, *law.batch_shape))
        if type(law) is MultivariateNormal and not law.batch_shape:
            normals = rng.standard_normal((count, *law.event_shape))
            return law.loc.detach().numpy() + normals @ law.scale_tril.detach().double().numpy().T
        values = self._sample(count, int(rng.integers(1 << 63))).numpy()
        return values.astype(np.int64 if self._is_discrete else np.float64)

    def log_density(self, values: np.ndarray) -> torch.Tensor:
        """[batch], differentiable in the parameters."""
        dtype = self._dtype if isinstance(self.law, MultivariateNormal) else torch.float64
        kind = dtype if self._dtype.is_floating_point else self._dtype
        try:
            terms = self.law.log_prob(torch.tensor(values, dtype=kind))
        except RuntimeError:  # it does not mix precisions
            terms = self.law.log_prob(torch.tensor(values, dtype=self._dtype))
        return terms.reshape(len(values), -1).sum(dim=1).double()

    def check_differentiable(self) -> None:
        if any(end.requires_grad for end in _ends(self.law)) or self._transformed_support_moves():
            raise UnsupportedError(
                f"The range of the noise {self.law} moves with its parameters, and the score misses that. Use a "
                "law whose range is fixed, such as a Gamma, or a Beta that step rescales."
            )

    def _transformed_support_moves(self) -> bool:
        """torch gives a transformed law the range of its last transform, though the base's bounds carry over."""
        law: Any = self.law
        if not hasattr(law, "transforms"):
            return False
        ends = [ComposeTransform(law.transforms)(end.to(self._dtype)) for end in _ends(law.base_dist)]
        slopes = [gradient_of(end.sum(), self.parameters) for end in ends if end.isfinite().all()]
        return any(slope.abs().max() > COMPOUNDED_ROUNDING for slope in slopes)

    def _sample(self, count: int, seed: int) -> torch.Tensor:
        with seeded_torch(seed):
            return self.law.sample((count,))


def _ends(law: Distribution) -> list[torch.Tensor]:
    """The bounds that its support states."""
    support = getattr(law.support, "base_constraint", law.support)
    bounds = (getattr(support, name, None) for name in ("lower_bound", "upper_bound"))
    return [torch.as_tensor(bound) for bound in bounds if bound is not None]


def _without_caches(law: Any) -> Any:
    """A twin with the same tensors, less those that torch computes on first use and then keeps, such as logits.

    Those are stored after the shapes, which are the last thing that a constructor sets.
    """
    if not isinstance(law, Distribution):
        return law
    twin, is_later = copy.copy(law), False
    for name, value in vars(law).items():
        if is_later and isinstance(inspect.getattr_static(type(law), name, None), lazy_property):
            del vars(twin)[name]
        else:
            vars(twin)[name] = _without_caches(value)
        is_later |= name == "_event_shape"
    return twin


def _tensors(law: Distribution) -> list[torch.Tensor]:
    """All that a distribution holds, down to its base and its transforms."""
    found: list[Any] = [law]
    for holder in found:  # it grows as we go
        if isinstance(holder, Distribution | Transform | list):
            parts = holder if isinstance(holder, list) else vars(holder).values()
            # A transform and its inverse hold each other.
            found += [part for part in parts if not any(part is each for each in found)]
    return [part for part in found if isinstance(part, torch.Tensor)]


def _is_computed(tensor: torch.Tensor) -> bool:
    """Whether it was made from a parameter once. A view of one follows it."""
    memory = tensor.untyped_storage().data_ptr()
    return all(leaf.untyped_storage().data_ptr() != memory for leaf in _leaves(tensor))


def _contents(tensor: torch.Tensor) -> bytes:
    return tensor.detach().numpy().tobytes()


def _arguments(law: Any) -> list[torch.Tensor]:
    if isinstance(law, Independent):
        return _arguments(law.base_dist)
    return [value for value in vars(law).values() if isinstance(value, torch.Tensor)]


def _leaves(*tensors: torch.Tensor) -> list[torch.Tensor]:
    """The tensors that these were computed from and that require a gradient."""
    found: dict[torch.Tensor, None] = {}
    seen = set()

    def visit(node: Any) -> None:
        if node is None or node in seen:
            return
        seen.add(node)
        if hasattr(node, "variable"):
            found[node.variable] = None
        for earlier, _ in node.next_functions:
            visit(earlier)

    for tensor in tensors:
        if tensor.requires_grad and tensor.is_leaf:
            found[tensor] = None
        visit(tensor.grad_fn)
    return list(found)
