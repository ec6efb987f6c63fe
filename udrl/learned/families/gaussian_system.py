"""A Gaussian model as a system: its coupling, its forks, the moments of its step, and its slopes."""

from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.special import ndtr
from torch import Tensor

from udrl.core.couplings import maximal_coupling
from udrl.core.moves import Forks, Moments
from udrl.core.system import draw_actions, fork_actions
from udrl.learned.common.memory import advanced
from udrl.learned.common.settings import FITTING, REPORTING
from udrl.learned.common.system import LearnedSystem
from udrl.learned.data.columns import spread
from udrl.learned.families.gaussian_law import GaussianLaw, MixtureLaw, mix, unrolled_steps


class GaussianSystem(LearnedSystem):
    """Under an ensemble, the two chains of a pair take the same member's step."""

    traces_cost = False

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._units = spread(self.data.states)
        sample = self.data[:: 1 + len(self.data) // FITTING.small_sample]
        law: Any = self.predictor.frozen_law(sample.states, sample.controls)
        self._is_mixture, parts = isinstance(law, MixtureLaw), law.parts
        # The noise that each column has beyond that of the earlier ones, beside the size of its steps.
        own_noise = np.median((parts.std * parts.mixing.diagonal(dim1=-2, dim2=-1)).numpy(), axis=0)
        steps = spread(unrolled_steps(self.data, parts.angles))[parts.columns.numpy()]
        self.has_noiseless_column = bool((own_noise <= REPORTING.thin_noise * steps).any())
        if not self.actions.finite:
            # It brings riders and a compiled policy. Finite actions would lose their density, and with it the critic.
            self.advance = self._advance

    @torch.no_grad()
    def _advance(
        self,
        states: np.ndarray,
        actions: np.ndarray,
        noise: np.ndarray,
        leaders: np.ndarray,
        rng: np.random.Generator,
    ) -> tuple[np.ndarray, np.ndarray]:
        values = self.values(actions)
        law = self.law(states, values).picked(ndtr(noise[:, -1]))
        followers = np.flatnonzero(leaders != np.arange(len(states)))
        followers = followers[(noise[followers] == noise[leaders[followers]]).all(axis=1)]
        inputs, leaders = np.hstack([states, values]), leaders[followers]
        same = (inputs[followers] == inputs[leaders]).all(axis=1)
        share = REPORTING.attempts_under_thin_noise if self.has_noiseless_column else 1.0
        helped = same | (rng.random(len(same)) < share)
        reached = _coupled(
            law, noise[:, : len(law.columns)], leaders[helped], followers[helped], same[helped], rng
        )
        return advanced(self.layout, states, reached), self.costs_of(states, values)

    @torch.no_grad()
    def coupled_step(
        self,
        x: np.ndarray,
        y: np.ndarray,
        x_actions: np.ndarray,
        y_actions: np.ndarray,
        rng: np.random.Generator,
    ) -> tuple[np.ndarray, np.ndarray]:
        x_values, y_values = self.values(x_actions), self.values(y_actions)
        law = self.law(np.concatenate([x, y]), np.concatenate([x_values, y_values]))
        same = (x == y).all(axis=1) & (x_values == y_values).all(axis=1)
        next_x, next_y = couple_gaussians(law.picked(np.tile(self._picks(len(x), rng), 2)), same, rng)
        return advanced(self.layout, x, next_x), advanced(self.layout, y, next_y)

    def draw_noise(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """A last column picks the member."""
        return rng.standard_normal((count, self.layout.named + self._is_mixture))

    @torch.no_grad()
    def plain_step(self, inputs: np.ndarray, noise: np.ndarray) -> np.ndarray:
        following = self.traced_step(torch.tensor(inputs), noise).numpy()
        return np.hstack([following, self.plain_cost(inputs, noise)])

    def plain_cost(self, inputs: np.ndarray, noise: np.ndarray) -> np.ndarray:
        states, actions = np.split(inputs, [len(self.start)], axis=1)
        return self.cost(states, actions.astype(np.int64) if self.actions.finite else actions)[:, None]

    def traced_step(self, inputs: Tensor, noise: np.ndarray) -> Tensor:
        states, actions = inputs.tensor_split([len(self.start)], dim=1)
        if self.actions.finite:  # there is only one
            actions = torch.from_numpy(self.choices).expand(len(states), -1)
        if not inputs.requires_grad:
            return self._traced(self.law_of_tensors(states, actions), noise)
        self._check_not_running_away(states.detach().numpy())
        return self._traced(self.predictor.law_with_fixed_weights(states, actions), noise)

    def fork(self, states: np.ndarray, controls: torch.Tensor, rng: np.random.Generator) -> Forks:
        """Two steps that differ in one coordinate of the noise, picked at random.

        A coordinate with little noise has a huge score. This way that score never multiplies the
        effect of the other coordinates' noise.
        """
        if controls.requires_grad:
            return fork_actions(self, states, controls, rng)
        law: GaussianLaw = self.law(states, self.values(draw_actions(self, controls, rng)))
        law = law.picked(self._picks(len(states), rng))
        count, size = law.mean.shape
        noise = rng.standard_normal((count, size))
        picked = np.arange(count), rng.integers(size, size=count)
        sides = [law.values(noise)]
        noise[picked] = rng.standard_normal(count)
        sides.append(law.values(noise))
        # The log density of that coordinate given the earlier ones, up to a term common to both sides.
        left_score, right_score = (
            -law.whitened(torch.from_numpy(side) - law.mean)[picked].square() / 2 for side in sides
        )
        left, right = (advanced(self.layout, states, law.completed(side)) for side in sides)
        return Forks(left, right, size * (left_score - right_score) / 2)

    def scenarios(
        self, states: np.ndarray, values: np.ndarray, rng: np.random.Generator
    ) -> tuple[Tensor, Tensor]:
        """Draws in opposite pairs, which move with the parameters."""
        pairs = REPORTING.antithetic_pairs
        noise = self.draw_noise(pairs * len(states), rng).reshape(pairs, len(states), -1)
        law = self.law(states, values)
        reached = torch.stack([self._traced(law, each) for each in (*noise, *-noise)], dim=1)
        return reached, torch.full(reached.shape[:2], 1 / reached.shape[1], dtype=torch.float64)

    def _picks(self, count: int, rng: np.random.Generator) -> np.ndarray:
        return rng.random(count) if self._is_mixture else np.zeros(count)

    def _traced(self, law: GaussianLaw | MixtureLaw, noise: np.ndarray) -> Tensor:
        """Whole next states, with slopes."""
        law = law.picked(ndtr(noise[:, -1]))
        states, drawn = law.states, law.traced(noise[:, : len(law.columns)])
        named, history = self.layout.named, self.layout.named * (self.layout.lags - 1)
        unmodelled = advanced(self.layout, *[states.detach().numpy()] * 2)[:, named + history :]
        return torch.cat([drawn[:, :named], states[:, :history], torch.from_numpy(unmodelled)], dim=1)

    def moments(self, states: np.ndarray, controls: torch.Tensor) -> Moments | None:
        if self.predictor.angles.wrapped:
            return None
        repeated, values, chances = self.options(states, controls)
        law = self.law(repeated, values)
        changed, means, within = law.parts.moments()
        columns, size = changed.numpy(), len(changed)
        # In units of the data's spread, or the sums below would lose a small column beside a large one.
        units, shape = torch.from_numpy(self._units[columns]), (law.members, *chances.shape, size)
        changes = ((means - law.parts.states[:, changed]) / units).view(shape)
        within, shares = (within / (units * units[:, None])).view(*shape, size), chances / law.members
        change = (shares[..., None] * changes).sum(dim=(0, 2))
        if law.members * chances.shape[1] > 1:
            between = changes - change[:, None]
            within = within + between[..., None] * between[..., None, :]
        covariance = (shares[..., None, None] * within).sum(dim=(0, 2))

        # Any covariance is a combination of the squares of the directions e_i and e_i + e_j.
        first, second = np.triu_indices(size, k=1)
        axes = np.diag(self._units)[columns]
        on_axes = 2 * covariance.diagonal(dim1=1, dim2=2) - covariance.sum(dim=2)
        exact_change = advanced(self.layout, states, states) - states  # of the history and the clock
        return Moments(
            weights=torch.cat([on_axes, covariance[:, first, second]], dim=1),
            directions=np.vstack([axes, axes[first] + axes[second]]),
            mean=change @ torch.from_numpy(axes) + torch.from_numpy(exact_change),
        )


def couple_gaussians(
    law: GaussianLaw, same: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Next states for the first half of the law's rows and for the second, coupled row by row."""
    x_rows, noise = np.arange(len(same)), rng.standard_normal((len(same), law.mean.shape[1]))
    next_x, next_y = np.split(_coupled(law, np.tile(noise, (2, 1)), x_rows, x_rows + len(same), same, rng), 2)
    return next_x, next_y


def _coupled(
    law: GaussianLaw,
    noise: np.ndarray,
    leaders: np.ndarray,
    followers: np.ndarray,
    same: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """Next states after this noise, where each of the `followers` has its leader's and tries to meet it.

    Far apart, the pair shares its noise, which lets stable dynamics draw it together. Once near, it passes
    through a third law, with a maximal coupling on each leg:

        N(μx, Σx)  ── rejection ──  N(μx, Σy)  ── reflection ──  N(μy, Σy)

    Rejection alone would throw the pair apart after every failure. Here it is needed only for the small
    difference in covariance, and a failed reflection moves the pair along a single line.

    `same` marks the pairs with equal inputs, whose outputs a perceptron may still round differently.
    """
    values = law.values(noise)
    values[followers[same]] = values[leaders[same]]
    x, y = leaders[~same], followers[~same]
    if not len(y):
        return law.completed(values)
    mean, std, mixing = law.mean.numpy(), law.std.numpy(), law.mixing.numpy()
    scales, before = _Scales(std, mixing, np.linalg.inv(mixing)), law.angles.unrolled(law.states.numpy())
    before = before[:, law.columns.numpy()]
    apart, apart_before = (law.angles.shortest(each[x] - each[y], law.columns) for each in (mean, before))
    gap = scales.whitened(y, apart)
    distance = np.linalg.norm(gap, axis=1)
    near = distance < REPORTING.near_means
    near[near] = scales.mismatch(x[near], y[near]) < REPORTING.near_scales

    # Where it would land if its mean were the leader's.
    noise, differ = noise[y], scales.differ(x, y)
    beside_leader = np.where((differ & ~near)[:, None], values[y] + apart, values[x])
    rows = np.flatnonzero(near & differ)
    if len(rows):
        steps = values[x[rows]] - mean[x[rows]]
        own_steps = scales.coupled(steps, x[rows], y[rows], rng)
        beside_leader[rows] += own_steps - steps
        noise[rows] = scales.whitened(y[rows], own_steps)
        values[y[rows]] = mean[y[rows]] + own_steps

    stalled = distance > REPORTING.stalled * np.linalg.norm(scales.whitened(y, apart_before), axis=1)
    trying = near | stalled
    along = (noise * gap).sum(axis=1)
    accepted = trying & (rng.standard_exponential(len(y)) >= along + distance**2 / 2)
    reflection = np.divide(-2 * along, distance**2, out=np.zeros(len(y)), where=trying & ~accepted)
    values[y] = np.where(accepted[:, None], beside_leader, values[y] + reflection[:, None] * apart)
    return law.completed(values)


class _Scales(NamedTuple):
    """The covariances of a law's rows, which the methods pick by number."""

    std: np.ndarray
    mixing: np.ndarray
    unmixing: np.ndarray

    def whitened(self, rows: np.ndarray, steps: np.ndarray) -> np.ndarray:
        return mix(_of_rows(self.unmixing, rows), steps / self.std[rows])

    def differ(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        in_mixing = (_of_rows(self.mixing, x) != _of_rows(self.mixing, y)).any(axis=(-2, -1))
        return (self.std[x] != self.std[y]).any(axis=1) | in_mixing

    def mismatch(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """How far x's noise is from white, as y sees it."""
        scaled = (self.std[x] / self.std[y])[:, :, None] * _of_rows(self.mixing, x)
        return np.linalg.norm(_of_rows(self.unmixing, y) @ scaled - np.eye(self.std.shape[1]), axis=(1, 2))

    def coupled(
        self, steps: np.ndarray, x: np.ndarray, y: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """y's centred steps, in the maximal coupling with these of x's. The row numbers play the part of states."""
        log_volume = np.log(self.std * np.diagonal(self.mixing, axis1=-2, axis2=-1)).sum(axis=1)
        given = [steps]

        def sample(rows: np.ndarray, rng: np.random.Generator) -> np.ndarray:
            if given:  # x draws first
                return given.pop()
            noise = rng.standard_normal((len(rows), steps.shape[1]))
            return self.std[rows[:, 0]] * mix(_of_rows(self.mixing, rows[:, 0]), noise)

        def log_density(rows: np.ndarray, steps: np.ndarray) -> np.ndarray:
            return -0.5 * np.square(self.whitened(rows[:, 0], steps)).sum(axis=1) - log_volume[rows[:, 0]]

        return maximal_coupling(sample, log_density, x[:, None], y[:, None], rng)[1]


def _of_rows(matrices: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """One matrix may serve all rows."""
    return matrices if matrices.ndim == 2 else matrices[rows]
