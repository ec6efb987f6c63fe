"""The default picture of a policy, for every shape of state and action."""

import numpy as np
import pytest
from gymnasium import spaces

import udrl
from udrl.core.env import SystemEnv
from udrl.core.policy_maps import PolicyView


class Still(udrl.System):
    def __init__(self, start, action_space):
        self.start, self.action_space = start, action_space
        self.observation_space = spaces.Box(0, 100, start.shape, start.dtype.type)

    def step(self, states, actions, rng):
        return states.copy()

    def cost(self, states, actions):
        return np.zeros(len(states))


def picture(visited, action_space, actions=None, probabilities=None):
    env = SystemEnv(Still(visited[0], action_space))
    return env.policy_map(PolicyView(visited, actions, probabilities)).axes[0]


def test_few_actions_over_one_coordinate_show_their_probabilities():
    axes = picture(
        np.array([[2], [4]]), spaces.Discrete(2), probabilities=lambda x: np.hstack([x, 8 - x]) / 8
    )
    assert {line.get_label(): line.get_xydata().tolist() for line in axes.lines} == {
        "action = 0": [[2, 0.25], [3, 0.375], [4, 0.5]],
        "action = 1": [[2, 0.75], [3, 0.625], [4, 0.5]],
    }


@pytest.mark.parametrize("space", [spaces.Discrete(30), spaces.Box(0, 30, (1,))])
@pytest.mark.parametrize("visited", [[[2], [9]], [[0.5], [1.5]], [[3], [3]]])
def test_other_actions_over_one_coordinate_show_as_a_curve(space, visited):
    (line,) = picture(np.array(visited), space, actions=lambda x: 2 * x).lines
    xs, ys = line.get_data()
    assert [xs[0], xs[-1]] == np.ravel(visited).tolist()
    assert (ys == 2 * xs).all()


@pytest.mark.parametrize("space", [spaces.MultiDiscrete([2, 40]), spaces.Box(0, 40, (2,))])
def test_more_coordinates_show_the_part_of_the_action_that_varies(space):
    visited = np.array([[0, 1, 5], [2, 2, 7], [1, 1, 90]])
    axes = picture(visited, space, actions=lambda x: np.column_stack([0 * x[:, 0], x @ [1, 10, 1]]))
    assert axes.get_title().lower().endswith("action[1]")
    assert axes.images[0].get_array().tolist() == [[17, 18, 19], [27, 28, 29]]
    assert list(axes.images[0].get_extent()) == [-0.5, 2.5, 0.5, 2.5]
