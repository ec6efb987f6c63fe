"""One backward pass over a batch of paths gives the slope of their costs in every action and state on the way.

The gradient of the long-run cost is the stationary mean of (that slope) · ∇(the action), or ∇(the step). That is
averaged over the steps of a path's *head*. The path's *tail* only adds the later costs that those steps affect.
"""

import math
from typing import NamedTuple

import numpy as np
import torch

from udrl.core.chains.base import batches, flat_gradient
from udrl.core.system import check_paid
from udrl.estimators.critics.settings import VALUES
from udrl.estimators.slopes.checks import NoSlopesError
from udrl.estimators.slopes.stages import Pullback
from udrl.estimators.slopes.traced import TracedLoop


class LastingSlopesError(NoSlopesError):
    """A small change of state is not forgotten, or on some paths it `grows`."""

    grows = False


class Sweep(NamedTuple):
    """The result of a sweep. Its first five fields are [step of the head, path, ...]."""

    #: States and actions, with the actions as they were drawn.
    inputs: np.ndarray
    normals: np.ndarray
    noise: np.ndarray
    #: The slopes of the later costs in each action as it was drawn, and in each next state and cost.
    action_slopes: np.ndarray
    output_slopes: np.ndarray
    #: What each path paid in a step of its head, on average, and where it ended.
    costs: np.ndarray
    ends: np.ndarray
    work: int


def random_tails(memory: int, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Random lengths for tails, and each step's weight, which undoes the chance that a tail ends before it."""
    part = VALUES.tail_memories * memory
    sure, going_on = math.ceil(part), math.exp(-1 / part)
    lengths = sure + rng.geometric(1 - going_on, count) - 1
    return lengths, going_on ** -np.maximum(np.arange(lengths.max()) + 1.0 - sure, 0)


def sweep(
    loop: TracedLoop,
    starts: np.ndarray,
    head: int,
    tails: np.ndarray,
    tail_weights: np.ndarray,
    rng: np.random.Generator,
    leaders: np.ndarray | None = None,
) -> Sweep:
    """Run a path from each start, for `head` steps and then its tail, and sweep backward over them all.

    The tails' lengths must not rise from path to path. A path takes the random numbers of its entry in `leaders`.
    """
    weights = np.concatenate([np.ones(head), tail_weights])
    counts = (head + tails > np.arange(len(weights))[:, None]).sum(axis=1)
    steps = _Paths(loop, starts, rng).extended(counts, leaders)
    later = np.zeros((0, loop.size))
    action_slopes, output_slopes = [], []
    for step, weight in zip(reversed(steps), weights[::-1], strict=True):
        slopes = np.zeros(step.outputs.shape)
        slopes[: len(later), :-1], slopes[:, -1] = later, weight
        later, in_actions = step.pullback(slopes)
        action_slopes.append(in_actions)
        output_slopes.append(slopes)
    ends = np.empty(starts.shape)
    for step in steps[head - 1 :]:
        ends[: len(step.outputs)] = step.outputs[:, :-1]
    return Sweep(
        inputs=np.stack([np.hstack([step.states, step.actions]) for step in steps[:head]]),
        normals=np.stack([step.normals for step in steps[:head]]),
        noise=np.stack([step.noise for step in steps[:head]]),
        action_slopes=np.stack(action_slopes[::-1][:head]),
        output_slopes=np.stack(output_slopes[::-1][:head]),
        costs=np.mean([step.outputs[:, -1] for step in steps[:head]], axis=0),
        ends=ends,
        work=int(counts.sum()),
    )


def sweep_gradient(
    loop: TracedLoop, done: Sweep, paths: np.ndarray | slice, weights: np.ndarray
) -> np.ndarray:
    """Σ weight · (the head's average term) over these paths."""
    chain, is_policy = loop.chain, loop.chain.wrt == "policy"
    slopes = (done.action_slopes if is_policy else done.output_slopes)[:, paths] * weights[:, None]
    fields = done.inputs[:, paths], done.normals[:, paths], done.noise[:, paths], slopes / len(slopes)
    inputs, normals, noise, slopes = (np.concatenate(field) for field in fields)
    gradient = flat_gradient(chain, torch.zeros(()))
    for part in batches(chain, len(inputs), lists_moves=False):
        states, actions = np.split(inputs[part], [loop.size], axis=1)
        if is_policy:
            values = loop.drawn(states, normals[part])
        else:
            values = loop.system.traced_step(torch.from_numpy(loop.inputs_of(states, actions)), noise[part])
        gradient += flat_gradient(chain, (values * torch.from_numpy(slopes[part, : values.shape[1]])).sum())
    return gradient


def measured_memory(
    loop: TracedLoop, sample: np.ndarray, limit: int, rng: np.random.Generator
) -> tuple[int, int]:
    """The steps in which a small change of state is forgotten, and the work of finding that out."""
    scales, count = loop.scales[: loop.size], VALUES.memory_paths
    paths = _Paths(loop, rng.choice(sample, count), rng)
    if not scales.any():
        return 1, 0
    probes = rng.standard_normal((count, loop.size)) / np.where(scales > 0, scales, np.inf)
    steps = paths.extended(np.full(VALUES.shortest_path, count))
    while True:
        # The slopes of a random mixture of the last state's coordinates, in each earlier state.
        slopes = [probes]
        for step in reversed(steps):
            slopes.append(step.pullback(np.column_stack([slopes[-1], np.zeros(count)]))[0])
        by_path = np.linalg.norm(np.array(slopes) * scales, axis=2)
        growth = by_path.max() / np.quantile(by_path, VALUES.usual_quantile, axis=1).max()
        if not growth < VALUES.wild_growth:
            finding = f"On some paths a small change of state grows {growth:.2g} times as much as on most"
            raise _lasting(finding, grows=True)
        effects = np.sqrt(np.square(by_path).mean(axis=1))
        is_forgotten = effects <= VALUES.forgotten_share * effects[0]
        memory = 1 + int(np.flatnonzero(~is_forgotten).max(initial=0))
        if memory < len(steps):
            return memory, len(steps) * count
        if len(steps) >= limit:
            left = effects[-1] / effects[0]
            finding = f"After {limit:,} steps a small change still has {left:.2g} times its first effect"
            raise _lasting(finding, grows=left > VALUES.wild_growth)
        steps += paths.extended(np.full(min(len(steps), limit - len(steps)), count))


def _lasting(finding: str, grows: bool) -> LastingSlopesError:
    error = LastingSlopesError(
        f'{finding}, so the slopes of a path do not add up. Use method="auto" with a policy that returns a '
        "distribution."
    )
    error.grows = grows
    return error


class _Step(NamedTuple):
    states: np.ndarray
    normals: np.ndarray
    actions: np.ndarray
    is_unclipped: np.ndarray
    noise: np.ndarray
    outputs: np.ndarray
    policy_pullback: Pullback
    step_pullback: Pullback

    def pullback(self, slopes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From slopes in the outputs to those in the states, and in the actions as they were drawn."""
        in_inputs, size = self.step_pullback(slopes), self.states.shape[1]
        in_actions = in_inputs[:, size:] * self.is_unclipped
        return in_inputs[:, :size] + self.policy_pullback(in_actions), in_actions


class _Paths:
    """A batch of paths, which goes on from where it last stopped."""

    def __init__(self, loop: TracedLoop, starts: np.ndarray, rng: np.random.Generator) -> None:
        self._loop, self._states, self._rng = loop, np.array(starts, np.float64), rng
        self._policy, self._step = loop.policy(), loop.step()

    def extended(self, counts: np.ndarray, leaders: np.ndarray | None = None) -> list[_Step]:
        """Take one step for each of the `counts`, with only that many of the first paths."""
        loop, total, steps = self._loop, int(counts.sum()), []
        all_normals, all_noise = loop.normals(total, self._rng), loop.system.draw_noise(total, self._rng)
        for count, end in zip(counts, counts.cumsum(), strict=True):
            rows = slice(end - count, end) if leaders is None else end - count + leaders[:count]
            states, normals, noise = self._states[:count], all_normals[rows], all_noise[rows]
            actions, policy_pullback = self._policy(states, normals)
            inputs = loop.inputs_of(states, actions)
            outputs, step_pullback = self._step(inputs, noise)
            check_paid(loop.system, states, inputs[:, loop.size :], outputs[:, -1])
            is_unclipped = inputs[:, loop.size :] == actions
            steps.append(
                _Step(states, normals, actions, is_unclipped, noise, outputs, policy_pullback, step_pullback)
            )
            self._states = outputs[:, :-1]
        return steps
