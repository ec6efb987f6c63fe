"""The parameter values that a tuning may try, and the chain that each of them stands for."""

import inspect
import itertools
import numbers
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from udrl.core.chains.base import Chain
from udrl.decisions.environment import SharedEnv
from udrl.errors import InputError
from udrl.estimators.paired.settings import DECISIONS
from udrl.support.validation import real_number

Parameters = dict[str, int | float]
_EXAMPLE = '{"s": (0, 20), "rate": (0.5, 2.0)}'


class Space:
    """A point is in the unit cube, and stands for parameters between their bounds."""

    def __init__(self, bounds: Mapping[str, tuple[float, float]]) -> None:
        if not (isinstance(bounds, Mapping) and bounds and all(isinstance(name, str) for name in bounds)):
            raise InputError(f"parameters={bounds!r} must be a dict of bounds by name, like {_EXAMPLE}.")
        self.bounds = {name: _checked(name, ends) for name, ends in bounds.items()}
        #: Those that can vary. A point has a coordinate for each.
        self.names = [name for name, (low, high) in self.bounds.items() if low < high]
        self._low, high = np.array([self.bounds[name] for name in self.names], float).reshape(-1, 2).T
        self.widths = high - self._low
        self.is_whole = np.array([isinstance(self.bounds[name][0], int) for name in self.names], bool)

    def parameters(self, point: np.ndarray) -> Parameters:
        values = self._low + self.widths * point.clip(0, 1)
        chosen = zip(self.names, values.tolist(), self.is_whole, strict=True)
        fixed = {name: low for name, (low, _) in self.bounds.items()}
        return fixed | {name: round(value) if is_whole else value for name, value, is_whole in chosen}

    def point(self, parameters: Parameters) -> np.ndarray:
        return (np.array([parameters[name] for name in self.names], float) - self._low) / self.widths

    def neighbours(self, parameters: Parameters) -> list[Parameters]:
        """The settings that differ by 1 in one or two of the whole parameters."""
        changes = [
            {name: parameters[name] + step}
            for name in itertools.compress(self.names, self.is_whole)
            for step in (-1, 1)
            if self.bounds[name][0] <= parameters[name] + step <= self.bounds[name][1]
        ]
        return [parameters | one | two for one, two in itertools.combinations_with_replacement(changes, 2)]

    def on_bounds(self, parameters: Parameters) -> list[str]:
        """A real parameter counts as on a bound if it is within the optimizer's last step of it."""
        point, last_step = self.point(parameters), DECISIONS.descents[-1].last_step
        is_near = np.minimum(point, 1 - point) <= np.where(self.is_whole, 0.0, last_step)
        return [name for name, near in zip(self.names, is_near, strict=True) if near]


def _checked(name: str, ends: Any) -> tuple[float, float]:
    if not (isinstance(ends, tuple | list | np.ndarray) and len(ends) == 2):
        raise InputError(
            f"The parameter {name!r} has {ends!r}. Give its least and greatest value, as in {_EXAMPLE}."
        )
    low, high = (real_number(f"a bound of {name}", end) for end in ends)
    if low > high:
        raise InputError(f"The parameter {name!r} has the bounds {ends!r}. Give the lower one first.")
    is_whole = all(isinstance(end, numbers.Integral) for end in ends)
    return (int(low), int(high)) if is_whole else (low, high)


class Candidates:
    """The rule and the environment each get the parameters that they name."""

    def __init__(self, env: Any, make_rule: Callable[..., Any] | None, space: Space) -> None:
        if not (make_rule is None or callable(make_rule)):
            raise InputError(
                f"make_rule={make_rule!r} must be a function from the parameters to a policy, or None if the system "
                "has one action."
            )
        self._env, self._make_rule = env, make_rule
        is_maker = isinstance(env, type) or (callable(env) and not hasattr(env, "step"))
        self._of_env = _named_by(env, space, takes_rest=False) if is_maker else []
        self._of_rule = [] if make_rule is None else _named_by(make_rule, space, takes_rest=True)
        if unused := [name for name in space.bounds if name not in self._of_env + self._of_rule]:
            raise InputError(
                f"Nothing takes the parameter {unused[0]!r}. Make it an argument of make_rule or, if it belongs to the "
                "system, give as env a function that takes it and makes the environment."
            )
        self._envs: dict[tuple[float, ...], SharedEnv] = {}

    def env_and_policy(self, parameters: Parameters) -> tuple[SharedEnv, Any]:
        """The policy is None where `make_rule` says that the parameters make no rule."""
        own = {name: parameters[name] for name in self._of_env}
        if (key := tuple(own.values())) not in self._envs:
            self._envs[key] = SharedEnv(self._env(**own) if own else self._env)
        if self._make_rule is None:
            return self._envs[key], 0
        return self._envs[key], self._make_rule(**{name: parameters[name] for name in self._of_rule})

    def chain(self, parameters: Parameters) -> Chain | None:
        env, policy = self.env_and_policy(parameters)
        return None if policy is None else env.chain(policy)


def _named_by(function: Callable[..., Any], space: Space, takes_rest: bool) -> list[str]:
    arguments = inspect.signature(function).parameters
    if takes_rest and any(each.kind is each.VAR_KEYWORD for each in arguments.values()):
        return list(space.bounds)
    return [name for name in space.bounds if name in arguments]
