"""Heidergott et al. (2006): at every state, a coupled pair from the two signs of ∂P, per parameter."""

from typing import Protocol, runtime_checkable

import numpy as np

from udrl.core.chains.base import Chain, batches, flat_gradient
from udrl.core.moves import Forks
from udrl.errors import UnsupportedError
from udrl.estimators.driver.accumulator import Accumulator
from udrl.estimators.driver.method import named
from udrl.estimators.methods.regenerative import Regenerative


@runtime_checkable
class HasPhantoms(Protocol):
    def phantoms(self, states: np.ndarray, rng: np.random.Generator) -> Forks:
        """For each state and parameter, a draw from the positive part of ∂P and one from the negative."""


@named("phantom")
class Phantom(Regenerative):
    runs_pairs = True

    @classmethod
    def check(cls, chain: Chain) -> None:
        if not isinstance(chain, HasPhantoms):
            raise UnsupportedError(
                "The phantom estimator needs the derivative of the kernel split by hand into two kernels. "
                'MM1Chain and EhrenfestChain have that. Use method="branch", which finds its pairs itself.'
            )

    def replicate(self, accumulator: Accumulator, groups: np.ndarray) -> None:
        backend, chain = accumulator.backend, accumulator.chain
        assert isinstance(chain, HasPhantoms)
        for group, (path, _) in zip(groups, self.paths(backend, len(groups)), strict=True):
            states = backend.decode(path[:-1])
            for part in batches(chain, len(states)):
                plus, minus, term = chain.phantoms(states[part], backend.rng)
                differences, _ = backend.meet(backend.encode(plus), backend.encode(minus))
                total = flat_gradient(chain, term @ term.new_tensor(differences))
                accumulator.sums[group] += total / len(states)
