"""Infinitesimal perturbation analysis (Glasserman, 1993): the mean derivative of the state itself."""

from typing import Protocol, runtime_checkable

import numpy as np

from udrl.core.chains.base import Chain
from udrl.errors import UnsupportedError
from udrl.estimators.driver.method import named
from udrl.estimators.driver.tally import Tally
from udrl.estimators.methods.regenerative import Regenerative


@runtime_checkable
class HasPathwise(Protocol):
    def pathwise(self, cycles: int, rng: np.random.Generator) -> tuple[float, int]:
        """The sum of ∂X/∂θ over this many regeneration cycles, and their length."""


@named("ipa")
class Pathwise(Regenerative):
    shows = ("cycles",)

    @classmethod
    def check(cls, chain: Chain) -> None:
        if not isinstance(chain, HasPathwise):
            raise UnsupportedError(
                "IPA needs a state that moves smoothly with the parameter, which counts and spins do not. "
                'Only MM1Chain has it. Use method="auto".'
            )

    def replicate(self, tally: Tally, groups: np.ndarray) -> None:
        backend, chain = tally.backend, tally.chain
        assert isinstance(chain, HasPathwise)
        for group in groups:
            backend.cancellation.check()
            # As in the paper, the numerator and the denominator come from separate cycles.
            total, steps = chain.pathwise(self.cycles, backend.rng)
            _, length = chain.pathwise(self.cycles, backend.rng)
            tally.sums[group] += total / length
            backend.work += steps + length
