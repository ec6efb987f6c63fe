"""Trained Stable-Baselines3 models as controllers.

A policy's own code is run, so subclasses count. But `predict` switches it out of training mode, and
`get_distribution` keeps changing one object, which threads cannot share. So each call runs a private view
of the policy, which shares only its tensors.
"""

import copy
import inspect
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common import distributions

from udrl.core.abilities import MasksActions, MayBlock
from udrl.core.actions import Actions
from udrl.core.policies.controllers import ModuleController
from udrl.core.policies.sb3_spaces import check_nothing_lost, check_spaces
from udrl.core.policies.sb3_wrappers import ModelWrappers, mask_source, wrappers_to_apply
from udrl.core.policies.setting import Setting
from udrl.core.sampling import seeded_torch
from udrl.core.stacks.layers import bases, normalizer_of, system_in
from udrl.core.stacks.settings import DISCOVERY
from udrl.errors import InputError, UdrlWarning, UnsupportedError
from udrl.support.spaces import clipped
from udrl.support.tolerances import COMPOUNDED_ROUNDING


class SB3Controller(ModuleController):
    """The stochastic policy that was trained, not the greedy one. Value networks get a zero gradient."""

    module: Any

    def __init__(self, model: Any, setting: Setting) -> None:
        super().__init__(getattr(model, "policy", model), setting.actions)
        self._model, self._setting = model, setting
        self._own_actions = Actions(self.module.action_space)
        if getattr(getattr(self.module, "actor", self.module), "use_sde", False):
            raise UnsupportedError(
                "gSDE keeps its noise for many steps, so it is not Markov. Use use_sde=False."
            )
        self._connect()
        _warn_of_rounding(self.module.action_space, setting)
        self._masks = _masks_for(model, setting)
        view, seen = _private_view(self.module), self._seen(setting.example)
        if view.predict(seen, deterministic=True)[1] is not None:
            raise UnsupportedError(
                f"{type(self.module).__name__} is recurrent: its action depends on the past, so the state alone "
                "is not a Markov chain. Use a policy without memory, such as MlpPolicy."
            )
        actor = getattr(view, "actor", None)
        self._is_stochastic = hasattr(view, "get_distribution") or hasattr(actor, "action_dist")
        law = self._law(view, seen, {}) if self._is_stochastic else None
        self._squashes = isinstance(law, distributions.SquashedDiagGaussianDistribution)
        self._check_action_wrappers()

    def _connect(self) -> None:
        """Work out the way from the system to the model, as it is now."""
        self._own_env = getattr(self._model, "env", None)
        self._wrappers = wrappers_to_apply(self._model, self._setting)
        self._normalizer = normalizer_of(self._setting.env) or normalizer_of(self._own_env)
        check_spaces(self._model, self._setting, self._wrappers)
        check_nothing_lost(self._model, self._setting, self._normalizer is not None)

    def _check_action_wrappers(self) -> None:
        if self._wrappers is not None and self._wrappers.changes_actions and self._is_stochastic:
            both_finite = self.actions.finite and self._wrappers.table is not None
            if not both_finite and (self.actions.finite or self._own_actions.finite):
                raise UnsupportedError(
                    f"The model's own environment is wrapped in {self._wrappers.names}, which turns its random choice "
                    f"in {self._own_actions.space} into one in {self.actions.space}. Train it without that wrapper."
                )

    def parameters(self) -> list[torch.Tensor]:
        """A greedy choice, such as DQN's, has no gradient. Nor has an action that NumPy code transforms."""
        is_smooth = not (self.actions.finite or self._own_actions.finite)
        is_smooth = is_smooth and (self._wrappers is None or self._wrappers.is_differentiable)
        return super().parameters() if self._is_stochastic or is_smooth else []

    def forward(self, observations: np.ndarray) -> Any:
        view, seen = _private_view(self.module), self._seen(observations)
        if not self._is_stochastic:
            chosen = self._sent(self._choice(view, seen))
            if not self.actions.finite:
                return chosen
            return torch.from_numpy(self.actions.controls(self.actions.checked(chosen, len(chosen)))).log()
        parts = _parts(self._law(view, seen, self._mask_option(observations)))
        if not self._own_actions.finite:
            return parts[0]
        logits = torch.cat([part.logits for part in parts], dim=1)
        if self._wrappers is None or not self._wrappers.changes_actions:
            return logits
        assert self._wrappers.table is not None
        chances = self._own_actions.chances(self._own_actions.softmax(logits))
        return self._regrouped(chances, self.actions.checked(self._wrappers.table, len(self._wrappers.table)))

    def traced(self, observations: torch.Tensor) -> Any:
        raise TypeError("Its normalizers and wrappers work in NumPy.")

    def _regrouped(self, chances: torch.Tensor, table: np.ndarray) -> torch.Tensor:
        """The logits of the system's actions, from the chances of the model's and what each stands for."""
        controls = chances @ torch.from_numpy(self.actions.controls(table))
        same_action = (table[:, None] == table).reshape(len(table), len(table), -1).all(axis=2)
        joint = controls[:, table.reshape(len(table), -1) + self.actions.offsets[:-1]].prod(dim=2)
        if not torch.allclose(
            joint, chances @ torch.from_numpy(same_action).double(), atol=COMPOUNDED_ROUNDING**2
        ):
            raise UnsupportedError(
                f"The wrappers of the model's own environment tie the choices in {self.actions.space} to each "
                "other, and udrl needs them to be independent. Train the model without those wrappers."
            )
        logits = controls.clamp(min=torch.finfo(torch.float64).tiny).log()  # log(0) would spoil the gradient
        return logits.masked_fill(controls == 0, -torch.inf)

    def finish(self, draws: np.ndarray) -> np.ndarray:
        return self._sent(torch.from_numpy(self._bounded(draws))).numpy()

    def check(self, observations: np.ndarray) -> None:
        has_new_env = getattr(self._model, "env", None) is not self._own_env
        if has_new_env or (self._wrappers is not None and self._wrappers.is_outdated(observations)):
            self._connect()
        wrappers = self._wrappers
        if wrappers is not None and wrappers.check(observations) and not wrappers.changes_observations:
            wrappers.changes_observations = True
            raise InputError(
                f"{wrappers.names} in the model's own environment changes only rare observations, which came to "
                "light in the middle of this call. They are applied from now on, so make the call again on this chain."
            )
        self._check_against_predict(observations)

    def _check_against_predict(self, observations: np.ndarray) -> None:
        """Under the same random numbers, `predict` must take the actions that we draw."""
        count = DISCOVERY.compared_rows // len(observations) + 1
        seen = _repeated(self._seen(observations), count)
        masks = _repeated(self._mask_option(observations), count)
        owner = view = _private_view(self.module)
        if self._model is not None and self._model is not self.module:
            owner = copy.copy(self._model)
            owner.policy = view
        # DQN explores in `predict`, which is no part of the policy that it learned.
        is_greedy = self._own_actions.finite and not self._is_stochastic
        with seeded_torch(0):
            theirs = owner.predict(seen, **masks, deterministic=is_greedy)[0]
        with seeded_torch(0):
            ours = self._own_draws(seen, masks)
        theirs = theirs.reshape(ours.shape)
        differs = ~np.isclose(theirs, ours, COMPOUNDED_ROUNDING, COMPOUNDED_ROUNDING).all(axis=1)
        if differs.any():
            row = differs.argmax()
            raise UnsupportedError(
                f"At {observations[row % len(observations)]} the model's predict takes the action {theirs[row]}, and "
                f"its distribution, with the same random numbers, {ours[row]}. Put the difference into "
                f"{type(self.module).__name__}.get_distribution, or pass a function or a torch module."
            )

    def _own_draws(self, seen: Any, masks: dict[str, np.ndarray]) -> np.ndarray:
        """Actions in the model's own space, drawn in the way in which SB3 draws them."""
        view = _private_view(self.module)
        if not self._is_stochastic:
            return self._choice(view, seen).numpy()
        parts = _parts(self._law(view, seen, masks))
        draws = [part.rsample() if part.has_rsample else part.sample() for part in parts]
        values = torch.cat([draw.reshape(len(draw), -1) for draw in draws], dim=1).numpy()
        return values if self._own_actions.finite else self._bounded(values)

    def _seen(self, observations: np.ndarray) -> Any:
        """What the model is shown in these states."""
        if (interface := self._setting.interface) is not None:
            observations = interface.observations.batch(interface.own_part(observations))
        if self._wrappers is not None:
            observations = self._wrappers.observe(observations)
        return observations if self._normalizer is None else self._normalizer.normalize_obs(observations)

    def _mask_option(self, observations: np.ndarray) -> dict[str, np.ndarray]:
        return {} if self._masks is None else {"action_masks": self._masks(observations)}

    def _law(self, view: Any, seen: Any, masks: dict[str, np.ndarray]) -> Any:
        inputs = view.obs_to_tensor(seen)[0]
        if hasattr(view, "get_distribution"):
            return view.get_distribution(inputs, **masks)
        view.actor(inputs, deterministic=True)  # SAC's actor leaves its law behind
        return view.actor.action_dist

    def _choice(self, view: Any, seen: Any) -> torch.Tensor:
        """[batch, size]: a deterministic policy's action, in its own space."""
        output = view._predict(view.obs_to_tensor(seen)[0], deterministic=True)
        output = output.reshape(len(output), -1)
        if self._own_actions.finite:
            return output
        low, high = (torch.tensor(bound.ravel()) for bound in (view.action_space.low, view.action_space.high))
        return low + (output + 1) * (high - low) / 2 if view.squash_output else output.clamp(low, high)

    def _bounded(self, draws: np.ndarray) -> np.ndarray:
        """What `predict` makes of continuous draws."""
        draws = np.tanh(draws) if self._squashes else draws
        if not self.module.squash_output:
            return clipped(draws, self.module.action_space)
        return self.module.unscale_action(draws.reshape(-1, *self._own_actions.shape)).reshape(draws.shape)

    def _sent(self, actions: torch.Tensor) -> torch.Tensor:
        return actions if self._wrappers is None else self._wrappers.act(actions)

    def __getstate__(self) -> dict[str, Any]:
        """Workers only run the policy. The model and the environments may hold open files."""
        state = vars(self) | {"_model": None, "_own_env": None, "_setting": self._setting._replace(env=None)}
        if self._normalizer is not None:  # its own `__getstate__` drops these, and fails without them
            state["_normalizer"] = object.__new__(type(self._normalizer))
            vars(state["_normalizer"]).update(vars(self._normalizer), class_attributes={}, returns=None)
        if self._wrappers and not (self._wrappers.changes_observations or self._wrappers.changes_actions):
            state["_wrappers"] = None
        return state


def _warn_of_rounding(space: Any, setting: Setting) -> None:
    if setting.interface is not None and isinstance(space, spaces.Box) and space.dtype.kind != "f":  # type: ignore[union-attr]
        warnings.warn(
            f"The actions in {space} are whole numbers, so udrl rounds the model's. SB3 hands the environment "
            "fractions, with which it may do otherwise.",
            UdrlWarning,
            stacklevel=2,
        )


def _private_view(module: Any, views: dict[int, Any] | None = None) -> Any:
    """The module in evaluation mode, with the same tensors but with attributes and distributions of its own."""
    views = {} if views is None else views
    if module is None or isinstance(module, torch.jit.ScriptModule):  # its mode is in compiled code
        return module
    if id(module) not in views:
        view = views[id(module)] = object.__new__(type(module))
        fields = vars(view)
        fields.update(vars(module), training=False, _buffers=dict(module._buffers))
        fields["_modules"] = {name: _private_view(child, views) for name, child in module._modules.items()}
        if "action_dist" in fields:
            fields["action_dist"] = copy.copy(fields["action_dist"])
    return views[id(module)]


def _repeated(batch: Any, count: int) -> Any:
    if isinstance(batch, dict):
        return {key: _repeated(rows, count) for key, rows in batch.items()}
    return np.concatenate([batch] * count)


def _parts(law: Any) -> list[Any]:
    """The torch distributions in one of SB3's: one, or one for each finite choice."""
    parts = getattr(law, "distributions", None) or law.distribution
    return parts if isinstance(parts, list) else [parts]


def _masks_for(model: Any, setting: Setting) -> Callable[[np.ndarray], np.ndarray] | None:
    """For a policy that takes masks, their function. The user's own come before those of our environments."""
    if "action_masks" not in inspect.signature(getattr(model, "policy", model).predict).parameters:
        return None
    if setting.interface is not None and setting.interface.flags:
        return setting.interface.masks
    sources = [mask_source(env) for env in (setting.env, getattr(model, "env", None))]
    sources = [source for source in sources if source is not None and system_in(bases(source)[0]) is not None]
    own = [each for each in sources if not getattr(each.action_masks, "__module__", "").startswith("udrl.")]
    system = system_in(bases(setting.env)[0])
    if not own and isinstance(system, MayBlock):
        return system.useful_options
    if not own and isinstance(system, MasksActions):
        return partial(_above_levels, *system.action_masks())
    if not sources:
        raise InputError(
            "The model takes action masks, but no udrl environment here has an action_masks method. Pass the "
            "environment in the ActionMasker that the model was trained with."
        )
    return ModelWrappers((own or sources)[0]).masks


def _above_levels(coordinates: np.ndarray, levels: np.ndarray, observations: np.ndarray) -> np.ndarray:
    return observations[:, coordinates] > levels
