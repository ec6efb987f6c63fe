"""Holds a rewrite of an ordinary environment against the original, one step at a time."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch

from udrl.core.abilities import HasNoise
from udrl.core.chains.controlled import ControlledChain
from udrl.core.chains.loop import ClosedLoop
from udrl.core.policies.controllers import ConstantController
from udrl.core.simulators.system import Simulator
from udrl.core.stacks.probes import for_system, random_actions
from udrl.core.system import System, draw_actions
from udrl.core.vetting.settings import VETTING
from udrl.core.vetting.systems import restarting
from udrl.core.wrappers import made, members, simulated_system, system_of
from udrl.errors import InputError


def rewrite_faults(rewritten: Any, env: Any, samples: int, rng: np.random.Generator) -> list[str]:
    """`rewritten` is an environment with known dynamics, or a closed loop of one."""
    chain = rewritten if isinstance(rewritten, ControlledChain) else None
    rewrite = system_of(rewritten) if chain is None else chain.system
    original = simulated_system(built := made(env), env)
    if not isinstance(original, Simulator):
        original = Simulator.of(members(built)[0], None)
    # Its policy plays no part. The chain is there to follow the system, should that turn out to need other rows.
    holder = ClosedLoop(original, ConstantController(torch.Tensor, []))
    return restarting(lambda own: [*_faults(rewrite, own.system, chain, samples, rng)])(holder)


def _faults(
    rewrite: System, original: Any, chain: ControlledChain | None, samples: int, rng: np.random.Generator
) -> Iterator[str]:
    """The original walks, and the rewrite steps from each of its observations, with the same action.

    The differences in the next observation and in the cost must have mean 0, in all steps and in groups of them.
    """
    interface = original.interface
    if len(rewrite.start) != interface.observations.size or rewrite.actions.width != original.actions.width:
        raise InputError(
            f"The rewrite has states of {len(rewrite.start)} numbers and the actions {rewrite.action_space}, and the "
            f"original has observations of {interface.observations.size} and {original.action_space}. To compare their "
            "steps they must agree, so wrap the original to show its whole state. Or compare their stationary means."
        )
    before, actions, after, costs = _walk(original, rewrite, chain, samples, rng)
    states = before.astype(rewrite.start.dtype)
    if not np.allclose(states, before, VETTING.rewrite_rounding):
        yield f"The original reaches {before[(states != before).any(axis=1)][0]}, and the rewrite's states are whole."
        return
    # A cost that is averaged over the noise would make the differences lopsided.
    if isinstance(rewrite, HasNoise):
        noise = rewrite.draw_noise(len(states), rng)
        own_after, own_costs = rewrite.advance(states, actions, noise, np.arange(len(states)), rng)
    else:
        own_after, own_costs = rewrite.paid_step(states, actions, rng)
    if not np.isfinite(own_costs).all():
        step = np.isfinite(own_costs).argmin()
        yield f"At {before[step]} the original takes the action {actions[step]}, and the rewrite forbids it."
        return
    labels = interface.observations.labels()
    theirs, ours = _measures(before, after, costs), _measures(before, own_after, own_costs)
    names = [
        "the cost",
        *(f"the {kind} of {label}" for kind in ("change", "squared change") for label in labels),
    ]
    gaps = theirs - ours
    sizes = (abs(theirs) + abs(ours)).max(axis=0) + np.append(0, np.tile(abs(before).max(axis=0), 2))
    gaps[abs(gaps) <= VETTING.rewrite_rounding * sizes] = 0
    # A small group may lack the rare large gap that would balance its others, so each is allowed one.
    allowance = np.square(gaps).max(axis=0) + np.finfo(float).tiny
    groups = dict(_groups(before, actions.reshape(len(actions), -1), labels))
    for where, steps in groups.items():
        # By Hoeffding's inequality, gaps of random signs pass any size of this with a chance of 2 exp(−size).
        evidence = gaps[steps].sum(axis=0) ** 2 / (2 * (np.square(gaps[steps]).sum(axis=0) + allowance))
        if evidence.max() > np.log(2 * len(groups) * len(names) / VETTING.level):
            worst = evidence.argmax()
            yield (
                f"In {where}, {names[worst]} is {theirs[steps, worst].mean():.4g} on average in the original, and "
                f"{ours[steps, worst].mean():.4g} in the rewrite."
            )
            return


def _walk(
    original: Any, rewrite: System, chain: ControlledChain | None, samples: int, rng: np.random.Generator
) -> list[np.ndarray]:
    """The observations, actions, next observations and costs of the original's steps."""
    rows, interface = np.tile(original.start, (VETTING.states, 1)), original.interface
    steps: list[tuple[np.ndarray, ...]] = []
    for _ in range(1 + samples // VETTING.states):
        seen = interface.own_part(rows).copy()
        actions = for_system(original, random_actions(original.actions, VETTING.states, rng))
        if chain is not None and steps:
            follows = rng.random(VETTING.states) > VETTING.random_share
            with torch.no_grad():
                controls = chain.controlled(chain.rows_at(seen.astype(rewrite.start.dtype), rng))[1]
            actions[follows] = draw_actions(rewrite, controls, rng).reshape(actions.shape)[follows]
        if not (original.actions.finite or np.dtype(_first_part(interface.actions).dtype).kind == "f"):
            actions = actions.round()
        rows, costs = original.paid_step(rows, actions, rng)
        steps.append((seen, actions, interface.own_part(rows), costs))
    columns = [np.concatenate(column) for column in zip(*steps[1:], strict=True)]  # the first is a reset
    return [column[columns[-1] < np.inf] for column in columns]


def _first_part(flat: Any) -> Any:
    return _first_part(flat.parts[0]) if flat.parts else flat


def _measures(before: np.ndarray, after: np.ndarray, costs: np.ndarray) -> np.ndarray:
    changes = after[:, : before.shape[1]] - before
    return np.column_stack([costs, changes, changes**2])


def _groups(before: np.ndarray, actions: np.ndarray, labels: list[str]) -> Iterator[tuple[str, np.ndarray]]:
    yield "all steps", np.ones(len(before), bool)
    choices = actions.shape[1]
    names = labels + (["the action"] if choices == 1 else [f"action[{k}]" for k in range(choices)])
    for name, values in zip(names, np.hstack([before, actions]).T, strict=True):
        if len(options := np.unique(values)) <= VETTING.few_values:
            yield from ((f"the steps where {name} is {option:g}", values == option) for option in options)
            continue
        for cut in np.quantile(values, [0.05, 0.5, 0.95], method="nearest"):
            yield f"the steps where {name} is at most {cut:g}", values <= cut
            yield f"the steps where {name} is at least {cut:g}", values >= cut
