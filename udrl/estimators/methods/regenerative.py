"""The biased gradient estimators that Wang & Rhee compare with, and discounted REINFORCE."""

import math
from abc import abstractmethod
from collections.abc import Iterator
from typing import ClassVar

import numpy as np

from udrl.core.chains.base import Chain, batches, flat_gradient
from udrl.errors import CouplingError, UnsupportedError
from udrl.estimators.driver.method import Estimator, path_of
from udrl.simulation.backend import BUFFER_SIZE

_RATIO_BIAS = "a ratio of averages over finitely many regeneration cycles"


def most_frequent(states: np.ndarray) -> np.ndarray:
    """The best regeneration state in a sample."""
    rows, counts = np.unique(states, axis=0, return_counts=True)
    if counts.max() < 2:
        raise UnsupportedError(
            "This method needs a state that the chain keeps returning to, and the pilot saw none twice. "
            'Give one as z=, or use method="auto", which needs none.'
        )
    return rows[counts.argmax()]


class Regenerative(Estimator):
    """Glynn & L'Ecuyer (1995): Σ_cycles (Σ scores) · Σ (f − γ̂), over the cycles' total length."""

    bias = _RATIO_BIAS
    shows: ClassVar[tuple[str, ...]] = ("cycles", "z")

    def batch_size(self) -> int:
        return 64 if self.backend.name == "batched" else 1

    def replicate(self, groups: np.ndarray) -> None:
        for group, (path, returns) in zip(groups[:, None], self.cycles(len(groups)), strict=True):
            values, lengths = self.backend.values(path[1:]), np.diff(returns)
            excess = np.add.reduceat(values - values.mean(), returns[:-1])
            self.add_scores(group, np.repeat(excess / len(values), lengths)[None], path[None])
            self.add_direct_effect(group, np.full((1, 1), 1 / len(values)), path[None, 1:])

    def cycles(self, count: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Encoded paths that leave z and end at the last of `cycles` returns, and the times they are at z."""
        backend, wanted = self.backend, self.settings.cycles
        z = backend.encode(self.settings.z[None])
        pieces = [[z] for _ in range(count)]
        codes, seen, elapsed = np.repeat(z, count, axis=0), np.zeros(count, np.int64), 0
        while len(live := np.flatnonzero(seen < wanted)):
            pace = elapsed / max(seen[live].mean(), 1)
            if pace > backend.max_steps or pace * wanted * z.size > 64 * BUFFER_SIZE:
                raise CouplingError(
                    f"The chain returns to z={self.settings.z} about once in {pace:,.0f} steps at best, too "
                    f'rarely for {wanted:,} cycles. Ask for fewer, give another z, or use method="auto".'
                )
            # Short windows near the end, so that little is simulated past the last return.
            steps = int(
                np.clip(
                    pace * (wanted - seen.max(initial=0, where=seen < wanted)) / 2, 256, 4 * elapsed + 256
                )
            )
            run = backend.advance(backend.begin(codes[live], steps, 1), steps)
            for row, piece in zip(live, path_of(run.samples[:, 1:], run.states), strict=True):
                pieces[row].append(piece)
                seen[row] += (piece == z).all(axis=1).sum()
            codes[live], elapsed = run.states, elapsed + steps
        for path in map(np.concatenate, pieces):
            returns = np.flatnonzero((path == z).all(axis=1))[: wanted + 1]
            yield path[: returns[-1] + 1], returns


class Phantom(Regenerative):
    """Heidergott et al. (2006): at every state, a coupled pair from the two signs of ∂P, per parameter."""

    @classmethod
    def check(cls, chain: Chain) -> None:
        if not hasattr(chain, "phantoms"):
            raise UnsupportedError(
                "The phantom estimator needs the derivative of the kernel split by hand into two kernels. "
                'MM1Chain and EhrenfestChain have that. Use method="branch", which finds its pairs itself.'
            )

    def replicate(self, groups: np.ndarray) -> None:
        backend = self.backend
        for group, (path, _) in zip(groups, self.cycles(len(groups)), strict=True):
            states = backend.decode(path[:-1])
            for part in batches(self.chain, len(states)):
                plus, minus, term = self.chain.phantoms(states[part], backend.rng)  # type: ignore[attr-defined]
                differences, _ = backend.meet(backend.encode(plus), backend.encode(minus))
                self.sums[group] += flat_gradient(self.chain, term @ term.new_tensor(differences)) / len(
                    states
                )


class Pathwise(Regenerative):
    """Infinitesimal perturbation analysis (Glasserman, 1993): the mean derivative of the state itself."""

    shows = ("cycles",)

    @classmethod
    def check(cls, chain: Chain) -> None:
        if not hasattr(chain, "pathwise"):
            raise UnsupportedError(
                "IPA needs a state that moves smoothly with the parameter, which counts and spins do not. "
                'Only MM1Chain has it. Use method="auto".'
            )

    def replicate(self, groups: np.ndarray) -> None:
        for group in groups:
            self.backend.cancellation.check()
            # As in the paper, the numerator and the denominator come from separate cycles.
            (total, steps), (_, length) = (
                self.chain.pathwise(self.settings.cycles, self.backend.rng)  # type: ignore[attr-defined]
                for _ in range(2)
            )
            self.sums[group] += total / length
            self.backend.work += steps + length


class FixedHorizon(Estimator):
    """Σ_t s(X_t, X_{t+1}) · (the excess cost that follows), over `horizon` steps after a warm-up."""

    @abstractmethod
    def following_costs(self, excess: np.ndarray) -> np.ndarray:
        """[batch, horizon], from the excess cost of the states after each transition."""

    def steps(self) -> int:
        return self.settings.horizon

    def recorded_states(self) -> int:
        return self.steps()

    def replicate(self, groups: np.ndarray) -> None:
        backend, horizon = self.backend, self.settings.horizon
        start = np.repeat(backend.encode(self.settings.start[None]), len(groups), axis=0)
        warm = backend.advance(backend.begin(start), self.settings.k)
        run = backend.advance(backend.begin(warm.states, self.steps(), 1), self.steps())
        path = path_of(run.samples, run.states)
        self.note_visits(path[:, :: 1 + horizon // 256].reshape(-1, path.shape[2]))
        weights = self.following_costs(backend.values(path[:, 1:]) - self.settings.baseline) / horizon
        self.add_scores(groups, weights, path[:, : horizon + 1])
        self.add_direct_effect(groups, np.full((len(groups), 1), 1 / horizon), path[:, :horizon])


class LikelihoodRatio(FixedHorizon):
    """Glynn & Olvera-Cravioto (2019): all of the excess cost up to the horizon."""

    bias = "costs after the horizon are left out"
    shows = ("horizon", "k", "baseline")

    def following_costs(self, excess: np.ndarray) -> np.ndarray:
        return excess[:, ::-1].cumsum(axis=1)[:, ::-1]


class Reinforce(FixedHorizon):
    """The policy gradient of discounted reinforcement learning, with a constant baseline."""

    bias = "later costs are discounted"
    shows = ("discount", "horizon", "k")

    def steps(self) -> int:
        return self.settings.horizon + math.ceil(math.log(1e-3) / math.log(self.settings.discount))

    def following_costs(self, excess: np.ndarray) -> np.ndarray:
        from scipy.signal import lfilter  # slow to import, and needed only here

        returns = lfilter([1.0], [1.0, -self.settings.discount], excess[:, ::-1], axis=1)
        return returns[:, ::-1][:, : self.settings.horizon]
