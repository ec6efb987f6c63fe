"""Action spaces, and the controls that stand for a policy's choice in them.

A control is one flat row per state. For finite actions it holds their probabilities, one part for
each independent choice. For continuous actions it is the action itself.
"""

import math
from collections.abc import Callable
from functools import cached_property
from itertools import groupby, pairwise, product

import numpy as np
import torch
from gymnasium import spaces

from udrl.core.couplings import choose
from udrl.errors import InputError, UnsupportedError

_MOST_LISTED = 500_000
# A batch of a thousand controls then takes half a gigabyte.
_MOST_OPTIONS = 65_536
# The spacing of a central difference, beside the action's size, at which rounding and curvature do equal harm.
_SPACING = 6e-6


class Actions:
    def __init__(self, space: spaces.Space) -> None:
        self.space = space
        self.shape = space.shape or ()
        self.sizes: list[int] = []
        if isinstance(space, spaces.Discrete | spaces.MultiDiscrete) and not np.any(space.start):
            counts = space.n if isinstance(space, spaces.Discrete) else space.nvec
            self.sizes = np.ravel(counts).tolist()
        elif not isinstance(space, spaces.Box):
            raise UnsupportedError(
                f"The action space {space} is not supported. Use a Box, or a Discrete or MultiDiscrete "
                "space that starts at 0."
            )
        self.finite = bool(self.sizes)
        #: How many finite actions there are.
        self.count = math.prod(self.sizes)
        self.offsets = np.cumsum([0, *self.sizes])
        self.slices = [slice(low, high) for low, high in pairwise(self.offsets.tolist())]
        self.width = sum(self.sizes) if self.finite else int(np.prod(self.shape))

    def check_width(self) -> None:
        """Refuse actions that are too many for a policy."""
        if self.finite and self.width > _MOST_OPTIONS:
            raise UnsupportedError(
                f"A policy gives each option a probability. {self.space} has {self.width:,} options, and the limit "
                f"is {_MOST_OPTIONS:,}. Split the action into several choices, as in actions=[1000, 1000], or make "
                "it continuous."
            )

    @cached_property
    def every(self) -> np.ndarray:
        """Every finite action: [count, *shape]."""
        if self.count > _MOST_LISTED:
            raise UnsupportedError(
                f"This needs a list of all actions, and there are {self.count:.3g}, where {_MOST_LISTED:,} can be "
                "listed. Use fewer. On a StepEnv whose action is several choices, as in actions=[1000, 1000], "
                "stationary_mean, gradient and UnbiasedPG need no list, unless some actions are forbidden."
            )
        return np.array(list(product(*map(range, self.sizes))), np.int64).reshape(-1, *self.shape)

    def positions(self, actions: np.ndarray) -> np.ndarray:
        """[batch]: where finite actions stand in `every`."""
        if len(self.sizes) == 1:
            return actions.reshape(-1).astype(np.int64)
        return np.asarray(np.ravel_multi_index(tuple(actions.reshape(-1, len(self.sizes)).T), self.sizes))

    def chances(self, controls: torch.Tensor) -> torch.Tensor:
        """[batch, count]: the probability of each of `every`."""
        if len(self.sizes) == 1:
            return controls
        return controls[:, self.every.reshape(len(self.every), -1) + self.offsets[:-1]].prod(dim=2)

    def softmax(self, logits: torch.Tensor) -> torch.Tensor:
        # torch's softmax is several times quicker down columns than along short rows.
        columns = logits.T.to(torch.float64).contiguous()
        if len(self.sizes) == 1:
            return columns.softmax(dim=0).T
        # Neighbouring choices of one size go together.
        runs = [(len(list(run)), size) for size, run in groupby(self.sizes)]
        parts = columns.split([count * size for count, size in runs])
        shares = [
            part.unflatten(0, run).softmax(dim=1).flatten(0, 1) for part, run in zip(parts, runs, strict=True)
        ]
        return torch.cat(shares).T

    def draw(self, controls: np.ndarray, uniforms: np.ndarray) -> np.ndarray:
        """Actions from controls, given one uniform per state and choice."""
        if not self.finite:
            return controls
        choices = [choose(controls[:, part], uniforms[:, i]) for i, part in enumerate(self.slices)]
        return np.stack(choices, axis=1).reshape(len(controls), *self.shape)

    def likeliest(self, controls: np.ndarray) -> np.ndarray:
        choices = [controls[:, part].argmax(axis=1) for part in self.slices]
        return np.stack(choices, axis=1).reshape(len(controls), *self.shape)

    def controls(self, actions: np.ndarray) -> np.ndarray:
        """The controls that take these actions for certain."""
        flat = actions.reshape(len(actions), len(self.sizes) or self.width)
        if not self.finite:
            return flat.astype(np.float64)
        certain = np.zeros((len(flat), self.width))
        certain[np.arange(len(flat))[:, None], flat + self.offsets[:-1]] = 1.0
        return certain

    def with_slopes(
        self, function: Callable[[np.ndarray], np.ndarray], controls: torch.Tensor
    ) -> torch.Tensor:
        """A plain function's [batch, n] values at continuous actions, with central differences as their gradient."""
        assert isinstance(self.space, spaces.Box)
        actions = np.array(controls.detach().numpy(), np.float64, order="C")
        values = torch.from_numpy(function(actions))
        if not controls.requires_grad:
            return values
        low, high = self.space.low.ravel().astype(np.float64), self.space.high.ravel().astype(np.float64)
        spacings = _SPACING * np.maximum(abs(actions), np.minimum(high - low, 1.0))
        above, below = np.clip(actions + spacings, low, high), np.clip(actions - spacings, low, high)
        changes, moved = np.empty((actions.shape[1], *values.shape)), actions.copy()
        for k, change in enumerate(changes):
            moved[:, k] = above[:, k]
            change[:] = function(moved)
            moved[:, k] = below[:, k]
            change -= function(moved)
            moved[:, k] = actions[:, k]
        widths = torch.from_numpy(np.where(above > below, above - below, np.inf))
        shares = (controls - controls.detach()) / widths
        return values + torch.einsum("kbv,bk->bv", torch.from_numpy(changes), shares)

    def checked(self, actions: object, count: int) -> np.ndarray:
        """`count` actions as one array: [count, *shape] if finite, else [count, width]."""
        array = np.asarray(actions)
        each = len(self.sizes) or self.width
        if array.dtype.kind in "biuf" and array.size == count * each:
            flat = array.reshape(count, each)
            if not self.finite and np.isfinite(flat).all():
                return flat.astype(np.float64)
            if self.finite and ((flat >= 0) & (flat < self.sizes) & (flat % 1 == 0)).all():
                return flat.astype(np.int64).reshape(count, *self.shape)
        wanted = "an action" if count == 1 else f"{count} actions"
        shown = np.array2string(array, threshold=12)
        raise InputError(f"Got {shown} of shape {array.shape}; give {wanted} from {self.space}.")


class PlannedActions(Actions):
    """A choice of plan, and then all of the choices once for each plan. Only the chosen plan's take effect.

    Choices that are drawn independently can then change together, as they must to share a set-up cost. A list of
    all actions has one for each effect.
    """

    def __init__(self, choices: Actions, plans: int) -> None:
        super().__init__(spaces.MultiDiscrete([plans, *choices.sizes * plans]))
        self.choices, self.plans, self.count = choices, plans, choices.count

    @cached_property
    def every(self) -> np.ndarray:
        effects = self.choices.every.reshape(self.count, -1)
        return np.column_stack([np.zeros(self.count, np.int64), np.tile(effects, self.plans)])

    def positions(self, actions: np.ndarray) -> np.ndarray:
        return self.choices.positions(self.effects(actions))

    def chances(self, controls: torch.Tensor) -> torch.Tensor:
        by_plan = controls[:, self.plans :].chunk(self.plans, dim=1)
        parts = [controls[:, [plan]] * self.choices.chances(own) for plan, own in enumerate(by_plan)]
        return torch.stack(parts).sum(dim=0)

    def effects(self, actions: np.ndarray) -> np.ndarray:
        """The choices that take effect, for a batch of actions."""
        by_plan = actions[:, 1:].reshape(len(actions), self.plans, len(self.choices.sizes))
        return by_plan[np.arange(len(actions)), actions[:, 0].astype(np.int64)]

    def option_chances(self, controls: np.ndarray) -> np.ndarray:
        """The chance that each option of each choice takes effect, for a batch of controls."""
        by_plan = controls[:, self.plans :].reshape(len(controls), self.plans, -1)
        return (controls[:, : self.plans, None] * by_plan).sum(axis=1)
