"""Random numbers for the engine, drawn in bulk."""

from collections.abc import Callable

import numpy as np

from udrl.compiled.lockstep.lanes import NOISE, NORMALS, UNIFORMS, Supply
from udrl.simulation.settings import SIMULATION

NewNoise = Callable[[int, np.random.Generator], tuple[np.ndarray, int]]


class Pools:
    def __init__(self, rng: np.random.Generator, is_shared: bool = False) -> None:
        """Shared pools give the same noise, however many of the other numbers a policy takes."""
        self.rng = rng
        self._streams = rng.spawn(3) if is_shared else [rng] * 3
        # Riders may double the lanes. Without that room, a pool is refilled only when its loop has run out.
        self._room = 1 if is_shared else 2
        self._pools = [np.zeros(0), np.zeros(0), np.zeros((0, 0))]
        self._used = np.zeros(len(self._pools), np.int64)

    @property
    def noise(self) -> np.ndarray:
        return self._pools[NOISE]

    def supply(self, lanes: int, per_lane: np.ndarray, new_noise: NewNoise, is_native: bool) -> Supply:
        """With enough for a tick of this many lanes. Only a native system has its noise in the supply itself."""
        for kind, needed in enumerate((self._room * lanes * per_lane).tolist()):
            pool, rng = self._pools[kind], self._streams[kind]
            if self._used[kind] + needed <= len(pool):
                continue
            most = SIMULATION.largest_pool // max(pool[:1].size, 1)
            count = max(min(max(2 * len(pool), SIMULATION.first_pool_ticks * needed), most), 2 * needed)
            if kind == NOISE:
                self._pools[kind], self._used[kind] = new_noise(count, rng)
            else:
                draw = rng.random if kind == UNIFORMS else rng.standard_normal
                self._pools[kind], self._used[kind] = draw(count), 0
        noise = self.noise if is_native else np.zeros((len(self.noise), 0))
        return Supply(self._pools[UNIFORMS], self._pools[NORMALS], noise, self._used, per_lane)
