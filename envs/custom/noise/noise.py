"""All the noise of a step: one law, or a list of independent ones."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.linalg
import torch
from torch.distributions import Distribution

from udrl.compiled.lockstep.noise_sums import NoiseSums
from udrl.compiled.user.rows import Layout
from udrl.envs.custom.noise.function import FunctionLaw
from udrl.envs.custom.noise.gaussian import Gaussian, recognized
from udrl.envs.custom.noise.laws import Law, ListedLaw, SciPyLaw
from udrl.envs.custom.noise.sums import sums_of
from udrl.envs.custom.noise.torch_law import TorchLaw
from udrl.envs.custom.noise.values import MOST_VALUES, NoiseTable, RowType
from udrl.errors import InputError


class Noise:
    """The draws of a list are records, with a field for each law."""

    def __init__(self, noise: Any) -> None:
        self.is_list = isinstance(noise, list | tuple) and len(noise) > 0
        given = noise if self.is_list else [noise]
        made = {id(each): each for each in given}  # one law may stand many times
        made = {key: _law_of(each, noise) for key, each in made.items()}
        self._laws: list[Law] = [made[id(each)] for each in given]
        self._distinct: list[Law] = list(made.values())
        self._torch_laws = [law for law in self._distinct if isinstance(law, TorchLaw) and law.parameters]
        #: The tensors that require a gradient.
        self.parameters = list(dict.fromkeys(each for law in self._torch_laws for each in law.parameters))
        sizes = [len(law.table.values) for law in self._laws if law.table is not None]
        self.finite = len(sizes) == len(given) and (len(sizes) == 1 or math.prod(sizes) <= MOST_VALUES)
        self._describe()

    @property
    def in_python(self) -> str | None:
        return next((law.in_python for law in self._laws if law.in_python), None)

    @property
    def layouts(self) -> list[Layout]:
        """The forms in which compiled code may be given a draw. There are none unless floats can hold it."""
        if any(law.row_type is None for law in self._laws):
            return []
        if self.is_list:
            return [Layout(tuple(each.part for each, _ in self._columns()), is_tuple=True)]
        return self._columns()[0][0].layouts

    def refresh(self) -> bool:
        """Returns whether a law has changed."""
        has_changed = any([law.refresh() for law in self._distinct])  # noqa: C419
        if has_changed:
            self._describe()
        return has_changed

    def vet(self) -> bool:
        """False if compiled code was found wrong, and given up."""
        return all([law.vet() for law in self._distinct])  # noqa: C419

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        return self._joined([law.draw(count, rng) for law in self._laws])

    def fill(self, matrix: np.ndarray, rng: np.random.Generator) -> None:
        for law, (_, columns) in zip(self._laws, self._columns(), strict=True):
            law.fill(matrix[:, columns], rng)

    def noise_sums(self) -> NoiseSums:
        return sums_of(zip(self._laws, (columns for _, columns in self._columns()), strict=True))

    def rows(self, matrix: np.ndarray) -> np.ndarray:
        return self._joined([kind.rows(matrix[:, columns]) for kind, columns in self._columns()])

    def matrix(self, rows: np.ndarray) -> np.ndarray:
        """Raises `ValueError` if the draws have changed their type."""
        parts = [
            kind.matrix(part) for (kind, _), part in zip(self._columns(), self._split(rows), strict=True)
        ]
        return np.hstack(parts) if self.is_list else np.ascontiguousarray(parts[0])

    def log_density(self, rows: np.ndarray) -> torch.Tensor:
        """[batch]: the terms that have parameters."""
        pairs = zip(self._laws, self._split(rows), strict=True)
        terms = [law.log_density(np.array(part)) for law, part in pairs if law in self._torch_laws]  # type: ignore
        return torch.stack(terms).sum(dim=0)

    def check_differentiable(self) -> None:
        for law in self._torch_laws:
            law.check_differentiable()

    def _describe(self) -> None:
        #: None unless every law is Gaussian.
        self.gaussian = None if self.finite or not self.layouts else self._gaussian()
        #: Of noise that can only be sampled it holds one value: the mean if it is Gaussian, or else a draw.
        self.table = self._product() if self.finite else NoiseTable.of(self._one_value(), np.ones(1))

    def _gaussian(self) -> Gaussian | None:
        parts = []
        for law in self._laws:
            if law.table is not None or (part := recognized(law.draw)) is None:
                return None
            parts.append(part)
        means, factors = zip(*parts, strict=True)
        return Gaussian(np.concatenate(means), scipy.linalg.block_diag(*factors))

    def _one_value(self) -> np.ndarray:
        if self.gaussian is None:
            return self.draw(1, np.random.default_rng(0))
        return self.rows(self.gaussian.mean[None])

    def _product(self) -> NoiseTable:
        tables = [law.table for law in self._laws if law.table is not None]
        positions = np.indices([len(table.values) for table in tables]).reshape(len(tables), -1)
        values = [table.values[own] for table, own in zip(tables, positions, strict=True)]
        chances = [table.probabilities[own] for table, own in zip(tables, positions, strict=True)]
        return NoiseTable.of(self._joined(values), np.prod(chances, axis=0))

    def _columns(self) -> list[tuple[RowType, slice]]:
        found, first = [], 0
        for law in self._laws:
            assert law.row_type is not None
            found.append((law.row_type, slice(first, first := first + len(law.row_type.dtypes))))
        return found

    def _joined(self, parts: list[np.ndarray]) -> np.ndarray:
        if not self.is_list:
            return parts[0]
        records = np.empty(
            len(parts[0]), [(f"f{i}", part.dtype, part.shape[1:]) for i, part in enumerate(parts)]
        )
        for field, part in zip(self._split(records), parts, strict=True):
            field[...] = part
        return records

    def _split(self, rows: np.ndarray) -> list[np.ndarray]:
        return [rows[name] for name in rows.dtype.names or ()] if self.is_list else [rows]


def _law_of(law: Any, noise: Any) -> Law:
    if isinstance(law, Distribution):
        return TorchLaw(law)
    if isinstance(law, Mapping):
        return ListedLaw(law)
    if hasattr(law, "rvs") or hasattr(law, "icdf"):
        return SciPyLaw(law)
    if callable(law):
        return FunctionLaw(law)
    raise InputError(
        f"noise={noise!r} must be a dict of values and probabilities, a frozen scipy.stats distribution, "
        "a torch distribution, a function of a NumPy generator, or a list of those."
    )
