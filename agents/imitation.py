"""Fits the agent's policy to another, on the states that either of them leads to."""

import numpy as np
import torch
from torch.distributions import Distribution

from udrl.agents.policies import AgentPolicy, MlpPolicy
from udrl.core.actions import Actions
from udrl.core.chains.controlled import ControlledChain
from udrl.core.chains.state_action import StateActionChain
from udrl.core.system import allowed_actions, forbids
from udrl.core.vetting.calls import vet
from udrl.estimators.tuning.pilot import sample_paths
from udrl.simulation.choice import open_backend

_WALKERS, _STATES_PER_WALKER = 64, 64
# The teacher runs for so many steps, on a compiled back end and otherwise. The student then runs on from there.
_COMPILED_STEPS, _BATCHED_STEPS, _STUDENT_STEPS = 8192, 512, 64
_ROUNDS, _FITTING_STEPS, _STATES_PER_STEP, _RATE = 3, 300, 512, 0.05
# The share of a finite choice that goes to all allowed actions alike, so that training can try them.
_DOUBT = 0.01


def imitate(
    policy: AgentPolicy, student: ControlledChain, teacher: ControlledChain, rng: np.random.Generator
) -> None:
    vet(teacher)
    backend = open_backend(teacher, "auto", rng)
    steps = _BATCHED_STEPS if backend.name == "batched" else _COMPILED_STEPS
    rows, _ = sample_paths(
        backend, backend.copies(teacher.start, _WALKERS), int(steps * backend.pace), _STATES_PER_WALKER
    )
    states = teacher.system_states(rows)
    policy.standardize(teacher.system.observe(states))
    targets = _targets(teacher, student, states)
    for later_rounds in reversed(range(_ROUNDS)):
        _fit(policy, student, states, targets, rng)
        if later_rounds:
            more = _strayed(student, rng.choice(states, _WALKERS), rng)
            states, targets = (
                np.concatenate([states, more]),
                torch.cat([targets, _targets(teacher, student, more)]),
            )


@torch.no_grad()
def _strayed(student: ControlledChain, states: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Where the student's own mistakes lead."""
    walk = [student.act(states, rng) if isinstance(student, StateActionChain) else states]
    for _ in range(_STUDENT_STEPS):
        walk.append(student.sample(walk[-1], rng))
    return np.concatenate([student.system_states(rows) for rows in walk])


@torch.no_grad()
def _targets(teacher: ControlledChain, student: ControlledChain, states: np.ndarray) -> torch.Tensor:
    """The teacher's controls, in the student's form."""
    own, theirs = student.system.actions, teacher.system.actions
    output = teacher.controller(teacher.system.observe(states))
    if isinstance(output, Distribution):
        output = torch.from_numpy(
            teacher.controller.finish(output.mean.reshape(len(states), -1).double().numpy())
        )
    output = output.expand(len(states), -1)
    if not own.finite:
        return teacher.system.admit(output)
    if own.sizes != theirs.sizes:
        is_joint = len(own.sizes) == 1
        output = theirs.chances(output) if is_joint else output @ torch.from_numpy(own.controls(own.every))
    others = np.ones((len(states), own.width))
    if forbids(student.system) and len(own.sizes) == 1:
        others = 1.0 * allowed_actions(student.system, states)
    return (1 - _DOUBT) * output + _DOUBT * _per_choice(own, others)


def _per_choice(actions: Actions, weights: np.ndarray) -> torch.Tensor:
    totals = np.add.reduceat(weights, actions.offsets[:-1], axis=1).repeat(actions.sizes, axis=1)
    return torch.from_numpy(weights / totals.clip(1))


def _fit(
    policy: AgentPolicy,
    student: ControlledChain,
    states: np.ndarray,
    targets: torch.Tensor,
    rng: np.random.Generator,
) -> None:
    observations = student.system.observe(states)
    optimizer = torch.optim.Adam(policy.parameters(), eps=1e-30)
    for step in range(_FITTING_STEPS):
        rows = rng.integers(len(states), size=_STATES_PER_STEP)
        output = student.controller(observations[rows])
        if policy.actions.finite:
            assert isinstance(output, torch.Tensor)
            losses = -targets[rows] * (output + 1e-300).log()
        else:
            losses = ((output.mean if isinstance(output, Distribution) else output) - targets[rows]).square()
        optimizer.param_groups[0]["lr"] = _RATE * (1 - step / _FITTING_STEPS)
        optimizer.zero_grad()
        losses.mean().backward()
        optimizer.step()
    if isinstance(policy, MlpPolicy) and policy.own_logits is not None and len(policy.actions.sizes) == 1:
        policy.set_logits(observations, (targets + 1e-30).log())
