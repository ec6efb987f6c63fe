"""Two baselines that average over regeneration cycles."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import ClassVar, Protocol, Self, runtime_checkable

import numpy as np

from udrl.core.chains.base import Chain
from udrl.errors import CouplingError, UnsupportedError
from udrl.estimators.driver.accumulator import Accumulator, path_of
from udrl.estimators.driver.method import Method, named, option, state_option
from udrl.estimators.driver.pilot_result import PilotResult, Plan
from udrl.simulation.backend import BUFFER_SIZE, Backend

# A path is held whole, in at most this many buffers.
_BUFFERS_PER_PATH = 64
_SHORTEST_WINDOW, _WINDOW_GROWTH = 256, 4


@named("regenerative")
@dataclass(frozen=True, kw_only=True, eq=False)
class Regenerative(Method):
    """Glynn & L'Ecuyer (1995): Σ_cycles (Σ scores) · Σ (f − γ̂), over the cycles' total length."""

    bias = "a ratio of averages over finitely many regeneration cycles"
    shows: ClassVar[tuple[str, ...]] = ("cycles", "z")
    runs_pairs = False

    #: Returns to z in one replication.
    cycles: int = option(default=1000)
    z: np.ndarray = state_option()

    def tuned(self, backend: Backend, pilot: PilotResult, plan: Plan) -> Self:
        method = super().tuned(backend, pilot, plan)
        return replace(method, z=_most_frequent(pilot.states)) if self.z is None else method

    def batch_size(self, backend: Backend) -> int:
        return backend.fewest_chains

    def replicate(self, accumulator: Accumulator, groups: np.ndarray) -> None:
        for group, (path, returns) in zip(
            groups[:, None], self.paths(accumulator.backend, len(groups)), strict=True
        ):
            values, lengths = accumulator.backend.values(path[1:]), np.diff(returns)
            excess = np.add.reduceat(values - values.mean(), returns[:-1])
            accumulator.add_scores(group, np.repeat(excess / len(values), lengths)[None], path[None])
            accumulator.add_direct_effect(group, np.full((1, 1), 1 / len(values)), path[None, 1:])

    def paths(self, backend: Backend, count: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Encoded paths that leave z and end at the last of `cycles` returns, and the times they are at z."""
        z = backend.encode(self.z[None])
        pieces = [[z] for _ in range(count)]
        codes, returned, elapsed = np.repeat(z, count, axis=0), np.zeros(count, np.int64), 0
        while len(live := np.flatnonzero(returned < self.cycles)):
            pace = elapsed / max(returned[live].mean(), 1)
            if pace > backend.max_steps or pace * self.cycles * z.size > _BUFFERS_PER_PATH * BUFFER_SIZE:
                raise CouplingError(
                    f"The chain returns to z={self.z} about once in {pace:,.0f} steps at best, too rarely "
                    f'for {self.cycles:,} cycles. Ask for fewer, give another z, or use method="auto".'
                )
            # Short windows near the end, so that little is simulated past the last return.
            halfway = pace * (self.cycles - returned[live].max()) / 2
            steps = int(np.clip(halfway, _SHORTEST_WINDOW, _WINDOW_GROWTH * elapsed + _SHORTEST_WINDOW))
            run = backend.advance(backend.begin(codes[live], steps, 1), steps)
            for row, piece in zip(live, path_of(run.samples[:, 1:], run.states), strict=True):
                pieces[row].append(piece)
                returned[row] += (piece == z).all(axis=1).sum()
            codes[live], elapsed = run.states, elapsed + steps
        for path in map(np.concatenate, pieces):
            returns = np.flatnonzero((path == z).all(axis=1))[: self.cycles + 1]
            yield path[: returns[-1] + 1], returns


@runtime_checkable
class HasPathwise(Protocol):
    def pathwise(self, cycles: int, rng: np.random.Generator) -> tuple[float, int]:
        """The sum of ∂X/∂θ over this many regeneration cycles, and their length."""


@named("ipa")
class Ipa(Regenerative):
    """Infinitesimal perturbation analysis (Glasserman, 1993): the mean derivative of the state itself."""

    shows = ("cycles",)

    @classmethod
    def check(cls, chain: Chain) -> None:
        if not isinstance(chain, HasPathwise):
            raise UnsupportedError(
                "IPA needs a state that moves smoothly with the parameter, which counts and spins do not. "
                'Only MM1Chain has it. Use method="auto" or "pathwise".'
            )

    def replicate(self, accumulator: Accumulator, groups: np.ndarray) -> None:
        backend, chain = accumulator.backend, accumulator.chain
        assert isinstance(chain, HasPathwise)
        for group in groups:
            backend.cancellation.check()
            # As in the paper, the numerator and the denominator come from separate cycles.
            total, steps = chain.pathwise(self.cycles, backend.rng)
            _, length = chain.pathwise(self.cycles, backend.rng)
            accumulator.sums[group] += total / length
            backend.work += steps + length


def _most_frequent(states: np.ndarray) -> np.ndarray:
    rows, counts = np.unique(states, axis=0, return_counts=True)
    if counts.max() < 2:
        raise UnsupportedError(
            "This method needs a state that the chain keeps returning to, and the pilot saw none twice. "
            'Give one as z=, or use method="auto", which needs none.'
        )
    return rows[counts.argmax()]
