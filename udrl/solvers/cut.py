"""Truncates a system that has too many states, and moves the cut outward until it is harmless.

The cut is a box around the start. With d coordinates, side j is its upper wall in coordinate j, and side d + j is
its lower one. The *mass* of a state is its share of the long run or, for a transient state at the edge, the chance
of reaching it. The mass of a side is that of the states which have a move over it.
"""

import math

import numpy as np
from scipy.sparse import csr_array

from udrl.errors import UdrlError, UnstableError, UnsupportedError
from udrl.solvers.graph import NONE
from udrl.solvers.linear.equations import first_entry
from udrl.solvers.listing import Lister, SampleLister, SystemLister
from udrl.solvers.region import MOST_STATES, MOST_TRANSITIONS, Effort, Limits, Model, Region
from udrl.solvers.settings import SOLVERS

#: No radius is larger, so that sums of states cannot overflow. It also stands for no bound.
ENDLESS = 2**61
#: The outer quarter of a cut begins at this share of the way to its side.
OUTER_QUARTER = 3 / 4

#: How far to explore beyond the cut, in case the system ends there: as a matter of routine, for a proof that a policy
#: is optimal, before a refusal or a warning, and when the declared bounds show that it does end.
BRIEF_SEARCH = Effort(states=5_000, batches=1_000, moves=1e6)
MEDIUM_SEARCH = Effort(states=30_000, batches=2_000, moves=3e6)
LONG_SEARCH = Effort(states=100_000, batches=20_000, moves=3e7)
EVERYTHING = Effort(states=MOST_STATES, batches=np.inf, moves=np.inf)


class Cut:
    """A box around the start, and the `region` that has been explored within it and sometimes beyond."""

    def __init__(self, lister: Lister, limits: Limits | None = None) -> None:
        self.region = Region(lister, limits)
        self._start = self.region.start
        size = len(self._start)
        self._radius = np.full(2 * size, SOLVERS.first_radius)
        #: The distance to each side's declared bound.
        self._bounds = np.full(2 * size, ENDLESS)
        if (space := lister.bounds) is not None:
            start = self._start[: len(space.low)]
            self._bounds[: len(start)] = np.clip(space.high.astype(float) - start, 0, ENDLESS)
            self._bounds[size : size + len(start)] = np.clip(start - space.low.astype(float), 0, ENDLESS)
        if isinstance(lister, SystemLister) and len(lister.actions) >= SOLVERS.many_actions:
            self._check_sample(lister)
        self._explore()

    @property
    def is_bounded(self) -> bool:
        return bool((self._bounds < ENDLESS).all())

    @property
    def declared_states(self) -> float:
        """How many points lie within the declared bounds."""
        return _volume(self._bounds)

    def model(self) -> Model:
        return self.region.model(*self._box(self._radius))

    def look_further(self, effort: Effort) -> bool:
        """Explore past the cut, up to any declared bounds. Returns whether that found a new state."""
        size = self.region.size
        self.region.explore(*self._box(np.maximum(self._radius, self._bounds)), effort)
        return self.region.size > size

    def open_to_bounds(self, model: Model) -> bool:
        """Move each side out to its declared bound, if there is room. Returns whether that found a new state."""
        sides = self.sides(model) & (self._radius < self._bounds) & (self._bounds < ENDLESS)
        extent, size = self._extent(model), self.region.size
        opened = np.where(sides, self._bounds, extent)
        if not sides.any() or _volume(opened) > self.region.room * _volume(extent):
            return False
        radius = np.where(sides, self._bounds, self._radius)
        if self.region.explore(*self._box(radius), EVERYTHING):
            self._radius = radius
        return self.region.size > size

    def sides(self, model: Model) -> np.ndarray:
        """The mask of the sides that cut a move."""
        return np.any(self.distances(model.beyond) > self._radius, axis=0)

    def distances(self, states: np.ndarray) -> np.ndarray:
        """[states, sides]: how far each state is from the start toward each side."""
        return np.hstack([states - self._start, self._start - states])

    def inner_box(self, model: Model, mass: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """The part in which a policy has no cause to exploit the cut: the inner half, and all likely states."""
        sides = self.sides(model)
        reach = np.where(sides, self._radius // 2, ENDLESS)
        if mass is None:
            return self._box(reach)
        for side in np.flatnonzero(sides):
            distances = self.distances(model.states)[:, side]
            order = np.argsort(-distances)
            likely = order[np.cumsum(mass[order]) > SOLVERS.noticeable]
            reach[side] = max(reach[side], distances[likely[0]])
        return self._box(reach)

    def widen(self, model: Model, mass: np.ndarray, costs: np.ndarray) -> bool:
        """Move the sides that the mass reaches. False if there is no need, or no room.

        Raises:
            UnstableError: if the mass follows the cut however far it goes.
            UnsupportedError: if the states that matter are too many.
        """
        if len(model.leavers) == 0:
            return False
        masses = self._side_masses(model, mass, costs)
        worst = masses.max()
        if worst <= SOLVERS.harmless_mass:
            return False
        # While the law piles up at one side, the masses at the others say little.
        tolerated = SOLVERS.piled_up_mass if worst > SOLVERS.piled_up_mass else SOLVERS.harmless_mass
        sides = np.flatnonzero(masses > tolerated)
        if not any(self._escapes(model, side, mass, masses[side]) for side in sides.tolist()):
            if self._move(model, sides, mass, masses):
                return True
            outer = max(_outer_mass(distances, mass) for distances in self.distances(model.states).T[sides])
            if worst <= SOLVERS.fatal_mass and outer <= SOLVERS.fatal_outer_mass:
                return False
        if self.look_further(LONG_SEARCH) and self.region.is_whole:
            return True
        raise self._refusal(model, int(masses.argmax()), worst)

    def warning(self, model: Model, mass: np.ndarray, costs: np.ndarray) -> str | None:
        """The warning that is due, if any, once the cut can be widened no more."""
        worst = self._side_masses(model, mass, costs).max()
        if worst <= SOLVERS.noticeable:
            return None
        return f"The largest cut that fits has mass {worst:.1e} at its edge, so the last digits are off."

    def _box(self, radius: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        above, below = np.split(radius, 2)
        return self._start - below, self._start + above

    def _extent(self, model: Model) -> np.ndarray:
        """How far the model's states reach toward each side."""
        return self.distances(model.states).max(axis=0)

    def _check_sample(self, lister: SystemLister) -> None:
        """One random policy shows far sooner than all the actions that the states are too many."""
        limits, count = self.region.limits, len(lister.actions)
        most_states = min(limits.states, limits.transitions / count)
        if _volume(np.minimum(self._radius, self._bounds)) <= most_states:
            return
        sample = Region(SampleLister(lister), limits._replace(states=most_states))
        if not sample.explore(*self._box(self._radius)):
            raise _too_many(
                f"The system has too many states near its start: over {most_states:,.0f}, with {count:,} actions each"
            )

    def _explore(self) -> None:
        if not self.region.explore(*self._box(self._radius)):
            raise _too_many(
                f"The system has too many states near its start: {self.region.size:,} were listed, with no end in sight"
            )

    def _side_masses(self, model: Model, mass: np.ndarray, costs: np.ndarray) -> np.ndarray:
        """The mass of the states with a move over each side. Very costly states count for more."""
        over = np.zeros((len(mass), len(self._radius)), bool)
        moves, sides = np.nonzero(self.distances(model.beyond) > self._radius)
        over[model.leavers[moves], sides] = True
        shares = mass * abs(costs) / (mass @ abs(costs) or 1.0)
        return np.maximum(mass @ over, shares @ over / SOLVERS.cost_allowance)

    def _escapes(self, model: Model, side: int, mass: np.ndarray, at_side: float) -> bool:
        """Whether the law has not begun to fall off toward this side, although the side is far out."""
        radius = self._radius[side]
        distances, beyond = self.distances(model.states)[:, side], self.distances(model.beyond)[:, side]
        longest_step = int((beyond - distances[model.leavers])[beyond > radius].max())
        if radius < self._bounds[side] < MOST_STATES * longest_step:  # a declared bound is within reach
            return False
        is_far = (
            len(distances) >= MEDIUM_SEARCH.states
            and radius >= SOLVERS.far_steps * longest_step
            and len(np.unique(distances)) >= SOLVERS.far_values
        )
        is_flat = _outer_mass(distances, mass) > SOLVERS.flat_outer_mass
        return is_far and (is_flat or at_side > SOLVERS.piled_up_mass)

    def _move(self, model: Model, sides: np.ndarray, mass: np.ndarray, masses: np.ndarray) -> bool:
        """Move these sides as far as their tails ask for and there is room for. False if that is not worth a solve."""
        distances, beyond = self.distances(model.states), self.distances(model.beyond)
        extent = distances.max(axis=0)
        extent[sides] = np.maximum(extent, self._radius)[sides]
        wanted = extent.copy()
        for side in sides:
            nearest_beyond = beyond[beyond[:, side] > self._radius[side], side].min()
            wider = _wider(int(extent[side]), distances[:, side], mass, masses[side])
            wanted[side] = min(max(wider, nearest_beyond), ENDLESS)
        if (wanted[sides] >= ENDLESS).any():
            return False

        room = self.region.room
        largest = room * _volume(extent)
        if _volume(wanted) > largest and room < SOLVERS.least_growth:
            return False
        while _volume(wanted) > largest:
            wanted = extent + ((wanted - extent) * 0.95).astype(np.int64)
        if (wanted == extent).all():
            return False
        self._radius[sides] = wanted[sides]
        self._explore()
        return True

    def _refusal(self, model: Model, side: int, mass: float) -> UdrlError:
        coordinate = side % len(self._start)
        values = model.states[:, coordinate]
        where = (
            f"with coordinate {coordinate} cut at {values.max() if side == coordinate else values.min():,} "
            f"({len(values):,} states), the cut is still met with probability {mass:.2g}"
        )
        if self._radius[side] < self._bounds[side] < ENDLESS:
            return _too_many(f"The system heads for a declared bound that is too far away: {where}")
        return UnstableError(
            f"The system is unstable, or spreads too far for an exact solve: {where}. Use a policy that keeps "
            "it stable, or lower the load. If the state has bounds, declare them."
        )


def long_run(
    model: Model, moves: csr_array, classes: np.ndarray, law: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For a chain on a model's states, the `mass`, and the chance of entering each class before the edge.

    `law` is the stationary law within each of the closed `classes`.
    """
    recurrent = classes != NONE
    if len(model.leavers) == 0 and classes.max() == 0:
        return law, np.ones(1)
    at_edge = model.at_edge
    visits = first_entry(moves, recurrent | at_edge, model.states)
    weights = np.bincount(classes[recurrent], visits[recurrent])
    return np.where(recurrent, law * weights[classes], visits * at_edge), weights


def describe(states: np.ndarray, edge_mass: float, is_cut: bool) -> str:
    cut = f" up to {states.max(axis=0)}, mass {edge_mass:.1e} at the edge" if is_cut else ""
    return f"{len(states):,} states{cut}"


def _volume(radius: np.ndarray) -> float:
    above, below = np.split(radius.astype(np.float64), 2)
    return math.prod((above + below + 1).tolist())


def _outer_mass(distances: np.ndarray, mass: np.ndarray) -> float:
    return float(mass[distances > OUTER_QUARTER * distances.max()].sum())


def _wider(radius: int, distances: np.ndarray, mass: np.ndarray, at_side: float) -> int:
    """The radius at which a geometric tail would be thin enough, but at most four times the present one."""
    quarters = np.floor(distances / radius * 4)
    second, third = mass[quarters == 1].sum(), mass[quarters == 2].sum()
    if at_side > SOLVERS.piled_up_mass or not 0 < third < second:
        return 2 * radius
    needed = radius / 4 * math.log(at_side / SOLVERS.harmless_mass) / math.log(second / third)
    # A little more than is needed costs less than another solve would.
    return min(radius + math.ceil(1.25 * needed) + 4, 4 * radius)


def _too_many(reason: str) -> UnsupportedError:
    return UnsupportedError(
        f"{reason}. An exact solve takes about {MOST_STATES:,} states and "
        f"{MOST_TRANSITIONS:,} transitions. Estimate with udrl.stationary_mean and udrl.gradient."
    )
