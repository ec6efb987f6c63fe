"""Fits the agent's policy to another, on the states that either of them leads to."""

import numpy as np
import torch
from torch.distributions import Distribution

from udrl.agents.policies import AgentPolicy, MlpPolicy
from udrl.agents.settings import TRAINING
from udrl.core.actions import Actions, PlannedActions
from udrl.core.chains.controlled import ControlledChain
from udrl.core.system import allowed_actions, forbids
from udrl.core.vetting.calls import vet
from udrl.estimators.tuning.paths import sample_paths
from udrl.simulation.backend import Backend
from udrl.simulation.choice import open_backend
from udrl.simulation.table import TableFullError


def imitate(
    policy: AgentPolicy, student: ControlledChain, teacher: ControlledChain, rng: np.random.Generator
) -> None:
    vet(teacher)
    states = _visited(teacher, teacher.system.start[None], rng)
    policy.soften()
    policy.standardize(teacher.system.observe(states))
    # A student that has only seen the teacher's states may find no way back to them.
    states = np.concatenate([states, _visited(student, states, rng, TRAINING.first_student_share)])
    targets = _targets(teacher, student, states)
    for later_rounds in reversed(range(TRAINING.imitation_rounds)):
        _fit(policy, student, states, targets, rng)
        if later_rounds:
            more = _visited(student, states, rng, TRAINING.student_share)
            states = np.concatenate([states, more])
            targets = torch.cat([targets, _targets(teacher, student, more)])


def _visited(
    chain: ControlledChain, starts: np.ndarray, rng: np.random.Generator, share: float = 1.0
) -> np.ndarray:
    """The system's states on walks from some of these."""
    try:
        return _walked(open_backend(chain, "auto", rng), chain, starts, share)
    except TableFullError:
        return _walked(open_backend(chain, "auto", rng, allow_table=False), chain, starts, share)


def _walked(backend: Backend, chain: ControlledChain, starts: np.ndarray, share: float) -> np.ndarray:
    rng = backend.rng
    length = TRAINING.compiled_walk if backend.is_compiled else TRAINING.batched_walk
    steps = max(int(share * backend.pace * length), TRAINING.imitation_walks)
    codes = backend.encode(chain.rows_at(rng.choice(starts, TRAINING.imitation_walks), rng))
    rows, _ = sample_paths(backend, codes, steps, TRAINING.imitation_walks)
    return chain.system_states(rows)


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
    if own.sizes != theirs.sizes or student.controller.plans > 1:
        own = own if student.controller.is_joint else student.system.own_actions  # type: ignore[attr-defined]
        output = _in_own_form(output, teacher, student)
    others = np.ones((len(states), own.width))
    if forbids(student.system) and len(own.sizes) == 1:
        others = 1.0 * allowed_actions(student.system, states)
    return (1 - TRAINING.left_to_chance) * output + TRAINING.left_to_chance * _per_choice(own, others)


def _in_own_form(controls: torch.Tensor, teacher: ControlledChain, student: ControlledChain) -> torch.Tensor:
    """Either may choose among combinations, or among plans. The student's plans share one set of chances."""
    choices: Actions = student.system.own_actions  # type: ignore[attr-defined]
    if teacher.controller.is_joint:
        controls = controls @ torch.from_numpy(choices.controls(choices.every))
    elif isinstance(teacher.system.actions, PlannedActions):
        controls = torch.from_numpy(teacher.system.actions.option_chances(controls.numpy()))
    return choices.chances(controls) if student.controller.is_joint else controls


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
    for step in range(TRAINING.imitation_steps):
        rows = rng.integers(len(states), size=TRAINING.batch_states)
        output = student.controller(observations[rows])
        if policy.actions.finite:
            assert isinstance(output, torch.Tensor)
            losses = policy.cross_entropy(output, targets[rows])
        else:
            losses = ((output.mean if isinstance(output, Distribution) else output) - targets[rows]).square()
        optimizer.param_groups[0]["lr"] = policy.greatest_rate * (1 - step / TRAINING.imitation_steps)
        optimizer.zero_grad()
        losses.mean().backward()
        policy.step(optimizer)
    if isinstance(policy, MlpPolicy) and policy.has_own_logits:
        policy.set_logits(observations, (targets + 1e-30).log())
