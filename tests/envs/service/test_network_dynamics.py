"""The compiled table of events: its gradient, and the two ways of finding who serves whom."""

import numpy as np
import pytest
import torch
from networks import CLINIC, TANGLE, changed

import udrl
from udrl.envs import NetworkEnv

# Class a has nowhere to go while b is full.
BLOCKED = changed(TANGLE, "classes.a.routing", {"b": 1})


def random_inputs(system, count):
    rng = np.random.default_rng(0)
    states = system.nearest_states(rng.integers(5, size=(count, len(system.start))))
    return states, torch.tensor(rng.normal(size=(count, system.actions.width)), requires_grad=True)


@pytest.mark.parametrize("description", [TANGLE, BLOCKED, CLINIC])
def test_the_gradient_in_the_policy_matches_differences(description):
    system = NetworkEnv(description).system.exploring(0.1)
    states, logits = random_inputs(system, 40)

    def law_and_cost(logits):
        controls = system.actions.softmax(logits)
        return system.probabilities(states, controls), system.expected_cost(states, controls)

    assert torch.autograd.gradcheck(law_and_cost, logits, atol=1e-8, rtol=1e-5, fast_mode=True)


@pytest.mark.parametrize("description", [TANGLE, BLOCKED])
def test_the_recursion_for_single_servers_agrees_with_the_search(description):
    plain = NetworkEnv(description).system
    searched = NetworkEnv(changed(description, "classes.a.loss_cost", 1)).system
    assert plain.spec.is_plain and not searched.spec.is_plain
    states, logits = random_inputs(plain, 200)
    ours, theirs = (system.traffic(states, plain.actions.softmax(logits)) for system in (plain, searched))
    assert np.hstack(ours) == pytest.approx(np.hstack(theirs))


def test_too_many_assignments_are_refused():
    classes = {name: {"arrival_rate": 1, "abandonment_rate": 1} for name in "ab"}
    servers = {str(s): {"rates": {"a": 1, "b": 1}} for s in range(15)}
    system = NetworkEnv({"classes": classes, "servers": servers}).system
    with pytest.raises(udrl.UnsupportedError, match=r"jobs \[20 20\].*more than 16,384 ways"):
        system.channel_rates(np.array([[20, 20]]), torch.full((1, 30), 0.5))
