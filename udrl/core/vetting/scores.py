"""The score of a density gives the derivative of a law only if the density tells the whole story.

It does not if the support or an atom moves with the parameters, if the sampler reads a parameter that
the density ignores, or if the density lacks a normalizing term.
"""

from functools import partial

import numpy as np
import torch

from udrl.core.chains.base import Chain
from udrl.core.vetting.parameters import FlatParameters, jump_along
from udrl.core.vetting.settings import VETTING
from udrl.errors import InputError, UnsupportedError
from udrl.support.tolerances import LIKELY

_NO_SCORE = "so the score of the density misses a part of the gradient."


def check_support(chain: Chain, states: np.ndarray) -> None:
    _Steps(chain, states).check_support()


def check_score(chain: Chain, states: np.ndarray) -> None:
    steps = _Steps(chain, states)
    steps.check_atoms()
    score = steps.parameters.gradient(steps.log_density(steps.draws), np.ones(len(steps.draws)))
    if np.isfinite(score).all():
        steps.check_ignored(score == 0)
        steps.check_mean(score)


class _Steps:
    """Many draws from each of some states."""

    def __init__(self, chain: Chain, states: np.ndarray) -> None:
        self.chain, self.parameters, self.rng = chain, FlatParameters(chain), np.random.default_rng(1)
        self.origins = np.repeat(states, VETTING.draws // len(states), axis=0)
        self.draws = self.same_draws()
        self.densities = self.log_density(self.draws).detach().numpy()

    def same_draws(self) -> np.ndarray:
        return self.chain.sample(self.origins, np.random.default_rng(0))

    def log_density(self, draws: np.ndarray) -> torch.Tensor:
        return self.chain.log_density(self.origins, draws)

    def check_support(self) -> None:
        if not np.isfinite(self.densities).all():
            return  # another fault, which the estimate reports
        shift = self.parameters.shift(VETTING.long_shift, self.rng)
        if self._crosses_edge(shift) or self._crosses_edge(-shift):
            raise UnsupportedError(
                f"The support of the distribution moves with the parameters, {_NO_SCORE} That is so for a "
                "uniform, Pareto or shifted exponential law whose edge is learned. Use a law with a fixed "
                "support, such as a Normal, or a Beta between fixed bounds."
            )

    def check_atoms(self) -> None:
        """The same noise must not take many draws from one value to another that was not there before."""
        if self.draws.dtype.kind != "f":
            return
        moved = self.parameters.at(self.parameters.shift(VETTING.short_shift, self.rng), self.same_draws)
        if moved is None:
            return
        for column, (before, after) in enumerate(zip(self.draws.T, moved.T, strict=True)):
            values, first, counts = np.unique(before, return_index=True, return_counts=True)
            is_atom = counts >= VETTING.repeats_of_atom
            for value, row in zip(values[is_atom], first[is_atom], strict=True):
                is_new = value not in after and after[row] not in before
                if is_new and (after[before == value] == after[row]).sum() >= VETTING.repeats_of_atom:
                    raise UnsupportedError(
                        f"From {self.origins[row]}, coordinate {column} steps to exactly {value:.6g} with a "
                        f"positive probability. That atom moves with the parameters, {_NO_SCORE} Give the "
                        "coordinate some noise, or keep in the state the value before the parameters act on it, "
                        "and let a torch f apply them."
                    )

    def check_ignored(self, silent: np.ndarray) -> None:
        """Entries that the density does not change with must not change the sampler."""
        if not silent.any():
            return
        shift = silent * self.parameters.shift(VETTING.long_shift, self.rng)
        if not self._moves_only_sampler(shift):
            return
        tensors = (self.parameters.owners == number for number in np.unique(self.parameters.owners[silent]))
        entries = next((each for each in tensors if self._moves_only_sampler(shift * each)), silent)
        raise InputError(
            f"The sampler depends on an entry of {self.parameters.name(entries)} that the log density ignores, so "
            "its gradient would be missed. Compute the log density from it, in torch. If it only moves the "
            "support, as the centre of a uniform law does, there is no score: use a law with a fixed support."
        )

    def check_mean(self, score: np.ndarray) -> None:
        """No other parameters may explain the sampler's draws better. `score` points to the likeliest ones."""
        relative = score * self.parameters.sizes
        if not relative.any():
            return
        shift = VETTING.long_shift * self.parameters.sizes * relative / np.linalg.norm(relative)
        share = VETTING.short_shift / VETTING.long_shift
        slopes = self._fresh_ratios(share * shift) / share
        mean, variance = slopes.mean(), slopes.var()
        if not mean > LIKELY * np.sqrt(variance / len(slopes)):
            return
        shift *= mean / max(variance, mean)  # about where the likelihood peaks
        # Under the true density, the likelihood ratio ever reaches 1 / level with a chance of at most level.
        evidence, proof = 0.0, -np.log(VETTING.level)
        # Going on past the proof gives a rare outcome the time to show that the shift left the valid range.
        for _ in range(VETTING.many_batches):
            evidence += self._fresh_ratios(shift).sum()
            if not evidence > -proof:
                return
        if evidence > proof:
            where = self.parameters.name(abs(relative) == abs(relative).max())
            raise InputError(
                f"The score in {where} does not have mean 0, so the log density does not match the sampler. It "
                "lacks a normalizing term that depends on the parameters; or the sampler uses other values of "
                "them; or the support moves with them, as that of a uniform, Pareto or shifted exponential law "
                "can, which no score accounts for."
            )

    def _ratios(self, shift: np.ndarray, draws: np.ndarray, densities: np.ndarray) -> np.ndarray:
        """How the shift changes each log density. NaN where it cannot be had."""
        shifted = self.parameters.at(shift, partial(self.log_density, draws))
        with np.errstate(invalid="ignore"):
            return np.full(len(draws), np.nan) if shifted is None else shifted - densities

    def _fresh_ratios(self, shift: np.ndarray) -> np.ndarray:
        draws = self.chain.sample(self.origins, self.rng)
        ratios = self._ratios(shift, draws, self.log_density(draws).detach().numpy())
        return np.where(np.isfinite(ratios), ratios, np.nan)

    def _moves_only_sampler(self, shift: np.ndarray) -> bool:
        moved = self.parameters.at(shift, self.same_draws)
        if moved is None or np.array_equal(moved, self.draws):
            return False
        return not self._ratios(shift, self.draws, self.densities).any()

    def _crosses_edge(self, shift: np.ndarray) -> bool:
        """Whether a draw becomes impossible along the shift, and not by fading out."""
        impossible = np.log(VETTING.level)

        def greatest_fall(share: float) -> float:
            worst = self._ratios(share * shift, self.draws, self.densities).min()
            return min(worst, 0.0) if worst > impossible else impossible

        # A density that fades out makes no half of that fall in one jump.
        outside = jump_along(greatest_fall, 0.0, greatest_fall(1.0), -impossible / 2)
        if outside is None:
            return False
        # The parameters may have left their own range, and then no draw has a density.
        own = self.parameters.at(min(2 * outside, 1) * shift, lambda: self.log_density(self.same_draws()))
        return own is not None and bool(np.isfinite(own).all())
