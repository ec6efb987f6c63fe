"""Which earlier policy training goes back to."""

import math

import numpy as np
import pytest

from udrl.agents.trainers.record import Checkpoint, Record


def recorded(costs, tolerated_rise):
    """Each policy is named by its update. Also returns the policies that it went back to."""
    record, returns = Record(Checkpoint({"update": -1}, None), cost_spread=1.0), []
    for update, cost in enumerate(costs):
        record.add(Checkpoint({"update": update}, None))
        if record.note_cost(cost, tolerated_rise):
            returns.append(record.latest.weights["update"])
    return record, returns


def test_failures_go_back_no_further_than_the_checkpoints():
    record, _ = recorded([0.0] * 20, math.inf)
    record.drop(3)
    assert record.latest.weights["update"] == 16
    record.drop(100)
    assert record.latest.weights["update"] == 12


@pytest.mark.parametrize(("tolerated_rise", "expected"), [(1.0, [31]), (3.0, [])])
def test_a_rise_in_the_cost_leads_back_to_the_best_period_once(tolerated_rise, expected):
    costs = np.repeat([5.0, 1.0, 3.0, 3.0], 16) + np.resize([0.1, -0.1], 64)
    record, returns = recorded(costs, tolerated_rise)
    assert returns == expected
    assert record.better_than_latest().weights["update"] == 31
