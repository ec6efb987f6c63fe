"""How long a warm-up must be, from meeting times.

With the meeting time τ of chains lagged by L, Biswas, Jacob & Vanetti (2019) bound the total variation
distance to stationarity after t steps by E[max(0, ⌈(τ − L − t) / L⌉)].
"""

import bisect
import warnings
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from udrl.compiled.jit import generator
from udrl.compiled.kernels import Loosening
from udrl.core.chains.base import Chain, as_state
from udrl.core.chains.density import for_one_call
from udrl.errors import CouplingError, UdrlWarning
from udrl.estimators.driver.pilot_result import PilotResult, Plan
from udrl.estimators.rare.metastability import metastable_set
from udrl.estimators.tuning.couplings import FRESH
from udrl.estimators.tuning.coverage import warning_on_failure
from udrl.estimators.tuning.pilot import PilotRun
from udrl.simulation.backend import Backend
from udrl.simulation.choice import open_backend
from udrl.support.files import PathLike
from udrl.support.plotting import new_figure, save_figure
from udrl.support.progress import current_progress, shown_progress
from udrl.support.rounding import Z_95
from udrl.support.threads import single_threaded
from udrl.support.validation import fraction, seed_sequence, whole_number

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False, eq=False)
class MixingBound:
    """An estimated upper bound on the total variation distance to stationarity, from `mixing_bound`.

    Attributes:
        meeting_times: τ − L of each pair.
        L: the lag.
        work: every transition simulated, a coupled step as two.
    """

    meeting_times: np.ndarray
    L: int
    work: int

    def distance(self, steps: Any) -> Any:
        """The bound after one number of steps, or after each of several.

        Returns:
            Values from 0 to 1, in the shape of `steps`.
        """
        return np.vectorize(lambda t: min(self._terms(t).mean(), 1.0))(steps)[()]

    def stderr(self, steps: Any) -> Any:
        """The Monte Carlo error of `distance`.

        Returns:
            Standard errors, in the shape of `steps`.
        """
        return np.vectorize(lambda t: self._terms(t).std(ddof=1) / len(self.meeting_times) ** 0.5)(steps)[()]

    def warm_up(self, distance: float = 0.01) -> int:
        """How long a simulation must run to come within this distance.

        Returns:
            The fewest steps after which the bound is at most `distance`.

        Raises:
            InputError: unless the distance lies between 0 and 1.
        """
        fraction("distance", distance)
        candidates = range(int(self.meeting_times.max()))
        return bisect.bisect_left(candidates, True, key=lambda steps: self.distance(steps) <= distance)

    def plot(self, path: PathLike | None = None) -> "Figure":
        """Draw the bound against the steps, and save the picture if there is a `path`.

        Returns:
            The matplotlib figure.
        """
        figure, axes = new_figure("steps", "bound on the distance to stationarity")
        steps = np.linspace(0, self.meeting_times.max(), 200)[:-1]
        bound, error = self.distance(steps), Z_95 * self.stderr(steps)
        axes.semilogy(steps, bound)
        axes.fill_between(
            steps, np.maximum(bound - error, bound / 4), np.minimum(bound + error, 1), alpha=0.25
        )
        axes.axvline(self.warm_up(), color="grey", linestyle="--", label=f"1% after {self.warm_up():,} steps")
        axes.legend()
        return save_figure(figure, path)

    def _terms(self, steps: float) -> np.ndarray:
        return np.maximum(np.ceil((self.meeting_times - steps) / self.L), 0)

    def __repr__(self) -> str:
        return (
            f"MixingBound: within 10% of stationarity after {self.warm_up(0.1):,} steps, and within 1% after "
            f"{self.warm_up(0.01):,} ({len(self.meeting_times):,} pairs, L={self.L:,})"
        )


@shown_progress(stage="in the pilot run")
def mixing_bound(
    chain: Chain,
    *,
    start: Any = None,
    replications: int = 1000,
    L: int | None = None,
    seed: int | np.random.SeedSequence | None = None,
    backend: str = "auto",
    max_steps: int | None = None,
) -> MixingBound:
    """Bound the distance to stationarity of a simulation from `start`, by default the chain's own.

    The arguments are those of `stationary_mean`. Continuous states that never become equal count as equal once they
    are within about a thousandth of their spread, so the bound says nothing of finer differences.

    Returns:
        A `MixingBound`. Distances below about 10 / replications rest on few pairs.

    Raises:
        InputError: if an argument is wrong.
        CouplingError: if a pair does not meet within `max_steps`.

    Example:
        ```python
        import udrl

        bound = udrl.mixing_bound(udrl.closed_loop(udrl.envs.NModelEnv(load=0.5), 1), seed=0)
        print(bound.warm_up(0.01), "steps bring a simulation within 1% of stationarity")
        ```
    """
    chain = for_one_call(chain)
    origin = chain.start if start is None else as_state(chain, "start", start)
    replications = whole_number("replications", replications, 2)
    lag = None if L is None else whole_number("L", L)
    max_steps = None if max_steps is None else whole_number("max_steps", max_steps)
    with single_threaded():
        simulator = open_backend(chain, backend, generator(seed_sequence(seed)))
        pilot = _pilot_without_pauses(simulator, origin, max_steps, Plan(replications))
        simulator.max_steps = max_steps or pilot.max_steps
        pilot = _without_metastable_set(simulator, pilot)
        lag = lag or 2 * (pilot.block_length if pilot.cautions else pilot.horizon)
        times, progress = [], current_progress()
        progress.stage("pairs", replications)
        for first in range(0, replications, simulator.batch_size):
            y = simulator.copies(origin, min(simulator.batch_size, replications - first))
            x = simulator.advance(simulator.begin(y), lag).states
            times.append(simulator.meet(x, y)[1])
            progress.advance(len(x))
    for message in pilot.cautions:
        warnings.warn(message, UdrlWarning, stacklevel=3)
    return MixingBound(np.concatenate(times), lag, simulator.work)


def _without_metastable_set(backend: Backend, pilot: PilotResult) -> PilotResult:
    """Refuse a chain with states that it does not return from. A search that fails adds a caution to the result."""
    metastable, failures = None, list(pilot.cautions)
    with warning_on_failure(failures, "a metastable set"):
        metastable = metastable_set(backend, pilot, backend.chain.f)
    if metastable:
        raise CouplingError(
            f"No warm-up can be vouched for. The chain can reach states like {metastable.state}, and does not return "
            f"from there in {metastable.steps:,} steps."
        )
    return replace(pilot, cautions=tuple(failures))


def _pilot_without_pauses(
    backend: Backend, start: np.ndarray, max_steps: int | None, plan: Plan
) -> PilotResult:
    """Pauses keep the stationary law, but not the way to it."""
    pilot = PilotRun(backend, max_steps).run(start, plan)
    if not pilot.loosening.pause:
        return pilot
    backend.loosening = Loosening()
    try:
        return PilotRun(backend, max_steps or pilot.max_steps, loosenings=FRESH).run(start, plan)
    except CouplingError as error:
        raise CouplingError(
            "The chain is periodic, or nearly so, and no warm-up brings it near stationarity. It still has a "
            "long-run average, which udrl.stationary_mean estimates."
        ) from error
